-- Each name by which printed SQL may refer to one of the objects ($1, $2), or to a member of one that is an
-- extension: its schema, the name, and the extension.
with wanted (classid, objid) as (select * from unnest($1::oid[], $2::oid[])),
named (classid, objid, namespace, name) as (
    select tableoid, oid, relnamespace, relname from pg_class
    union all select tableoid, oid, typnamespace, typname from pg_type
    union all select tableoid, oid, pronamespace, proname from pg_proc
    union all select tableoid, oid, oprnamespace, oprname from pg_operator
    union all select tableoid, oid, opcnamespace, opcname from pg_opclass
    union all select tableoid, oid, collnamespace, collname from pg_collation
    union all select tableoid, oid, stxnamespace, stxname from pg_statistic_ext
    union all select tableoid, oid, cfgnamespace, cfgname from pg_ts_config
    union all select tableoid, oid, dictnamespace, dictname from pg_ts_dict
), owned (classid, objid, extension) as (
    select classid, objid, null::text from wanted
    union all
    select d.classid, d.objid, e.extname::text from wanted w
    join pg_extension e on (e.tableoid, e.oid) = (w.classid, w.objid)
    join pg_depend d on (d.refclassid, d.refobjid) = (e.tableoid, e.oid) and d.deptype = 'e'
)
select distinct n.nspname::text, name::text, extension
from owned join named using (classid, objid) join pg_namespace n on n.oid = namespace
where n.nspname !~ '^pg_'
order by 1, 2, 3
