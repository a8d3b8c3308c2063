-- The partitions that hold the rows of the tables $1, each with its table and its name as SQL.
select root, format('%I.%I', nspname, relname), relname::text
from unnest($1::text[]) root, pg_partition_tree(to_regclass(root)) tree
join pg_class c on c.oid = relid
join pg_namespace n on n.oid = relnamespace
where isleaf
order by root, length(relname), relname
