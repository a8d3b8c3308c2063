-- The extensions with the oids $1, in the order of their making: oid, name, schema, and the tables in which they keep
-- rows that users added, each with the condition that finds those.
select e.oid, extname::text, nspname::text,
       array(select c::regclass::text from unnest(extconfig) with ordinality u (c, n) join pg_class r on r.oid = c
             where relkind = 'r' and has_table_privilege(c, 'select') order by n),
       array(select extcondition[n] from unnest(extconfig) with ordinality u (c, n) join pg_class r on r.oid = c
             where relkind = 'r' and has_table_privilege(c, 'select') order by n)
from pg_extension e join pg_namespace n on n.oid = extnamespace
where e.oid = any ($1::oid[])
order by e.oid
