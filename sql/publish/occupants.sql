-- What each of the schemas $1 is, where it exists: whether Aspect made it, whether it holds an extension, and the kind
-- and name of every other object in it, for ALTER and DROP.
select n.nspname::text, n.oid::bigint,
       exists (select from pg_extension where extnamespace = n.oid),
       array(select case o.type when 'statistics object' then 'statistics' else o.type end || ' ' || o.identity
             from pg_depend d, pg_identify_object(d.classid, d.objid, 0) o
             where (d.refclassid, d.refobjid, d.deptype) = (n.tableoid, n.oid, 'n') and d.classid <> 'pg_extension'::regclass
               -- Citus hides a coordinator's shards from pg_class, and moves and drops them with their tables.
               and case d.classid when 'pg_class'::regclass then d.objid in (select oid from pg_class)
                   when 'pg_statistic_ext'::regclass then d.objid in (select s.oid from pg_statistic_ext s join pg_class c on c.oid = stxrelid)
                   else true end
               and not exists (select from pg_depend own
                               where (own.classid, own.objid, own.objsubid) = (d.classid, d.objid, 0)
                                 and (own.deptype = 'e' or own.deptype = 'i' and (own.refobjid <> own.objid)
                                      or own.deptype = 'a' and o.type = 'sequence'))
             order by d.objid desc)
from pg_namespace n
where n.nspname = any ($1::text[])
