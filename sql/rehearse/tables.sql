-- The tables that the schemas $1 have now, whatever a migration has done.
select format('%I.%I', nspname, relname)
from pg_class c join pg_namespace n on n.oid = relnamespace
where nspname = any ($1::text[]) and relkind in ('r', 'p', 'm') and not relispartition
