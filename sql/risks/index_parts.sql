-- The names of the index $1 and of its partitions, and their bytes.
select array_agg(relname::text), sum(pg_relation_size(oid))::bigint
from pg_class
where oid = $1::text::regclass or oid in (select relid from pg_partition_tree($1::text::regclass))
