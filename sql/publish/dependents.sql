-- The objects outside the schemas $1 that dropping the objects in them would take along.
with recursive inside (classid, objid) as (
    select d.classid, d.objid from pg_depend d join pg_namespace n on (d.refclassid, d.refobjid) = (n.tableoid, n.oid)
    where n.nspname = any ($1::text[]) and d.classid <> 'pg_extension'::regclass
      and not exists (select from pg_depend e where (e.classid, e.objid, e.deptype) = (d.classid, d.objid, 'e'))
    union
    select d.classid, d.objid from inside i join pg_depend d on (d.refclassid, d.refobjid) = (i.classid, i.objid)
    where (d.deptype in ('a', 'i') or d.classid = 'pg_cast'::regclass)
      -- A partition or a statistics object in another schema belongs to that schema, and a trigger to its own table.
      and not exists (select from pg_depend home where (home.classid, home.objid, home.refclassid) = (d.classid, d.objid, 'pg_namespace'::regclass))
      and d.classid <> 'pg_publication_rel'::regclass
)
select distinct pg_describe_object(d.classid, d.objid, d.objsubid)
from inside i join pg_depend d on (d.refclassid, d.refobjid) = (i.classid, i.objid)
where (d.classid, d.objid) not in (table inside)
order by 1
