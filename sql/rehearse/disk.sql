-- The bytes of each of the tables $1 and of its indexes, over all its partitions.
select sum(pg_table_size(part))::bigint as bytes, sum(pg_indexes_size(part))::bigint as index_bytes
from unnest($1::text[]) with ordinality wanted (name, nth),
     lateral (select name::regclass union select relid from pg_partition_tree(name::regclass)) parts (part)
group by nth
order by nth
