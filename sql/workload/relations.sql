-- Each of the database's own relations, with its file, and its size if it is in one of the schemas $1.
select c.oid, relname::text as name, format('%I.%I', nspname, relname) as sql, relfilenode as file, relkind::text as kind,
       coalesce((select t.relname from pg_index join pg_class t on t.oid = indrelid where indexrelid = c.oid), relname)::text as table,
       nspname = any ($1::text[]) as is_of_copy,
       case when nspname = any ($1) then coalesce(pg_table_size(c.oid), 0) else 0 end as bytes
from pg_class c join pg_namespace n on n.oid = relnamespace
where c.oid >= 16384 and relkind in ('r', 'p', 'm', 'i', 'I', 'v', 'S', 'f') and nspname !~ '^pg_'
