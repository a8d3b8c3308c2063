-- The kind and name of each object in the schema $1 that no extension brought.
select case o.type when 'statistics object' then 'statistics' when 'composite type' then 'type' else o.type end || ' ' || o.identity
from pg_depend d, pg_namespace n, pg_identify_object(d.classid, d.objid, 0) o
where (d.refclassid, d.refobjid, d.deptype) = (n.tableoid, n.oid, 'n') and nspname = $1::text
  and d.classid <> 'pg_extension'::regclass
  and not exists (select from pg_depend own
                  where (own.classid, own.objid, own.objsubid) = (d.classid, d.objid, 0)
                    and (own.deptype = 'e' or own.deptype = 'i' and own.refobjid <> own.objid))
order by o.type <> 'table', d.objid desc
