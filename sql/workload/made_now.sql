-- The kind and name of each object that this transaction has put outside the schemas $1.
select case o.type when 'statistics object' then 'statistics' when 'composite type' then 'type' else o.type end || ' ' || o.identity
from pg_depend d, pg_namespace n, pg_identify_object(d.classid, d.objid, 0) o
where (d.refclassid, d.refobjid) = (n.tableoid, n.oid) and nspname <> all ($1::text[]) and nspname !~ '^pg_temp'
  and d.xmin = pg_current_xact_id()::xid
  and not exists (select from pg_depend e where (e.classid, e.objid, e.deptype) = (d.classid, d.objid, 'e'))
  -- Extensions go when the whole rehearsal ends.
  and d.classid <> 'pg_extension'::regclass
