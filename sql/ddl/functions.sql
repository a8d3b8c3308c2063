-- Every function that users wrote, other than in C: its name in full, its schema, its text, whether that is SQL or
-- PL/pgSQL, its own search path, whether it is volatile, and whether its language can use the server's files and network.
select p.oid, p.oid::regprocedure::text, nspname::text, coalesce(pg_get_function_sqlbody(p.oid), prosrc), lanname in ('sql', 'plpgsql'),
       (select substring(setting from 13) from unnest(proconfig) setting where setting like 'search\_path=%'),
       provolatile = 'v', not lanpltrusted
from pg_proc p join pg_language l on l.oid = prolang join pg_namespace n on n.oid = pronamespace
where p.oid >= 16384 and lanname not in ('c', 'internal')
  and not exists (select from pg_depend where (classid, objid, deptype) = (p.tableoid, p.oid, 'e'))
