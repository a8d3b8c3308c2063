-- Every function that users wrote in a procedural language: its name, its text, and whether it sets its own search path.
select p.oid, proname::text, coalesce(pg_get_function_sqlbody(p.oid), prosrc),
       (select substring(setting from 13) from unnest(proconfig) setting where setting like 'search\_path=%')
from pg_proc p join pg_language l on l.oid = prolang
where p.oid >= 16384 and lanname not in ('c', 'internal')
  and not exists (select from pg_depend where (classid, objid, deptype) = (p.tableoid, p.oid, 'e'))
