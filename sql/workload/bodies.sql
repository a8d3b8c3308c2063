-- The database's own functions and views with their text, and without any its foreign tables and the functions of the
-- extensions $1.
select proname::text as name, case when extname is null then coalesce(pg_get_function_sqlbody(p.oid), prosrc) end as body
from pg_proc p
left join pg_depend on (classid, objid, deptype) = (p.tableoid, p.oid, 'e')
left join pg_extension e on e.oid = refobjid
where p.oid >= 16384 and (extname is null or extname = any ($1::text[]))
union all
select relname::text, case relkind when 'v' then pg_get_viewdef(oid) end
from pg_class
where oid >= 16384 and relkind in ('v', 'f')
