-- The start of each query about the objects ($1, $2) of a copy. $3 says whether the copy goes to another database.
-- $4 are the foreign tables that stay foreign. Any other becomes a plain table, which leads to no other server.
--
-- A query for statements continues this WITH list, and ends it with
--     statement (kind, details, classid, objid, relid, needs, sql)
-- `kind` and `details` are a `Kind` of src/catalog/definitions. (`classid`, `objid`) is the object that the statement
-- makes or changes, and `relid` the table that it belongs to, or 0. `needs` lists relations that must exist first,
-- beyond those that pg_depend knows.
with wanted (classid, objid) as (
    select * from unnest($1::oid[], $2::oid[])
), destination (is_elsewhere) as (
    select $3::boolean
), relation as materialized (
    select c.tableoid as classid, c.*, c.oid::regclass::text as name, c.oid = any ($4::oid[]) as is_remote
    from pg_class c join wanted on (classid, objid) = (c.tableoid, c.oid)
), implicit (classid, objid) as materialized (
    -- What PostgreSQL makes along with something else, as the constructors of a range type.
    select classid, objid from pg_depend join wanted using (classid, objid) where deptype = 'i' and objsubid = 0
),
