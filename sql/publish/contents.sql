-- The start of a query on all that would go with the schema $1, apart from extensions. `name` is an object's kind and
-- name. `key` also tells a table from one that was made in its place. A part, such as an index, belongs to a table.
-- `made` is the transaction that put the object there.
with member as materialized (
    select classid, objid from pg_depend where deptype = 'e'
), whole as materialized (
    select d.classid, d.objid, d.xmin as made
    from pg_depend d join pg_namespace n on (d.refclassid, d.refobjid) = (n.tableoid, n.oid)
    where nspname = $1::text and deptype = 'n' and classid <> 'pg_extension'::regclass and (classid, objid) not in (table member)
      -- Citus hides a coordinator's shards from pg_class.
      and (classid <> 'pg_class'::regclass or objid in (select oid from pg_class))
), object (classid, objid, objsubid, is_part, made) as (
    select classid, objid, 0, false, made from whole
    union all
    select d.classid, d.objid, 0, true, d.xmin
    from pg_depend d join whole w on (d.refclassid, d.refobjid) = (w.classid, w.objid)
    where deptype = 'a' and d.classid in ('pg_class'::regclass, 'pg_constraint'::regclass, 'pg_trigger'::regclass,
                                          'pg_rewrite'::regclass, 'pg_policy'::regclass)
      and (d.classid, d.objid) not in (select classid, objid from whole)
    union all
    select classid, objid, attnum, true, null
    from whole join pg_class c on (c.tableoid, c.oid) = (classid, objid) and relkind in ('r', 'p') and not relispartition
    join pg_attribute on attrelid = objid and attnum > 0 and not attisdropped
), content as (
    select o.type || ' ' || o.identity as name, concat_ws(' ', o.type, o.identity, case o.type when 'table' then objid end) as key,
           is_part, made
    from object, pg_identify_object(classid, objid, objsubid) o
)
