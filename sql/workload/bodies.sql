-- The database's own functions and views with their text, and its foreign tables without any.
select proname::text as name,
       coalesce(pg_get_function_sqlbody(p.oid), prosrc) as body,
       array(select relname::text from pg_trigger join pg_class c on c.oid = tgrelid where tgfoid = p.oid) as triggers_on
from pg_proc p
where p.oid >= 16384 and not exists (select from pg_depend where (classid, objid, deptype) = (p.tableoid, p.oid, 'e'))
union all
select relname::text, case relkind when 'v' then pg_get_viewdef(oid) end, '{}'
from pg_class
where oid >= 16384 and relkind in ('v', 'f')
