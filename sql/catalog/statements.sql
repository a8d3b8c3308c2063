-- The SQL of the views and functions in the schemas $1, other than those of extensions.
with own as (select oid from pg_namespace where nspname = any ($1::text[]))
select pg_get_viewdef(c.oid) from pg_class c
where relkind in ('v', 'm') and relnamespace in (table own)
  and not exists (select from pg_depend where classid = 'pg_class'::regclass and objid = c.oid and deptype = 'e')
union all
select coalesce(pg_get_function_sqlbody(p.oid), prosrc) from pg_proc p join pg_language l on l.oid = prolang
where lanname in ('sql', 'plpgsql') and pronamespace in (table own)
  and not exists (select from pg_depend where classid = 'pg_proc'::regclass and objid = p.oid and deptype = 'e')
