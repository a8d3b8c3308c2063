-- What each of the schemas $1 is, where it exists: its oid, whether it holds an extension, whether this role may create
-- objects in it, and the kind and name of every object in it that ALTER ... SET SCHEMA must move by itself.
select n.nspname::text, n.oid::bigint,
       exists (select from pg_extension where extnamespace = n.oid), has_schema_privilege(n.oid, 'create'),
       array(select case o.type when 'statistics object' then 'statistics' else o.type end || ' ' || o.identity
             from pg_depend d, pg_identify_object(d.classid, d.objid, 0) o
             where (d.refclassid, d.refobjid, d.deptype) = (n.tableoid, n.oid, 'n') and d.classid <> 'pg_extension'::regclass
               -- Citus hides a coordinator's shards from pg_class, and moves and drops them with their tables.
               and case d.classid when 'pg_class'::regclass then d.objid in (select oid from pg_class)
                   when 'pg_statistic_ext'::regclass then d.objid in (select s.oid from pg_statistic_ext s join pg_class c on c.oid = stxrelid)
                   else true end
               and not exists (select from pg_depend own
                               where (own.classid, own.objid, own.objsubid) = (d.classid, d.objid, 0)
                                 and (own.deptype = 'e' or own.deptype = 'i' and own.refobjid <> own.objid and o.type <> 'function'
                                                              and own.objid not in (select rngmultitypid from pg_range)
                                      or own.deptype = 'a' and o.type = 'sequence'))
             -- The name of a function or an operator holds the types of its arguments, so those move later.
             order by d.classid not in ('pg_proc'::regclass, 'pg_operator'::regclass), d.objid desc)
from pg_namespace n
where n.nspname = any ($1::text[])
