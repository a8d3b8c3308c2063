-- Every object outside the system's schemas that SQL can name: its class and oid, schema and name, its kind and full
-- identity, the extension that brings it, whether a built-in function has its name, and its kind alone.
with recursive named (classid, objid, namespace, name) as (
    select tableoid, oid, relnamespace, relname from pg_class
    union all select tableoid, oid, typnamespace, typname from pg_type
    union all select tableoid, oid, pronamespace, proname from pg_proc
    union all select tableoid, oid, oprnamespace, oprname from pg_operator
    union all select tableoid, oid, opcnamespace, opcname from pg_opclass
    union all select tableoid, oid, opfnamespace, opfname from pg_opfamily
    union all select tableoid, oid, collnamespace, collname from pg_collation
    union all select tableoid, oid, stxnamespace, stxname from pg_statistic_ext
    union all select tableoid, oid, cfgnamespace, cfgname from pg_ts_config
    union all select tableoid, oid, dictnamespace, dictname from pg_ts_dict
    union all select tableoid, oid, tmplnamespace, tmplname from pg_ts_template
    union all select tableoid, oid, prsnamespace, prsname from pg_ts_parser
), member (classid, objid, extension) as (
    -- An extension's indexes, row types and array types are not always listed as its own.
    select classid, objid, refobjid from pg_depend where deptype = 'e'
    union
    select d.classid, d.objid, extension from member m
    join pg_depend d on (d.refclassid, d.refobjid) = (m.classid, m.objid) and (d.deptype = 'i' or d.deptype = 'a' and d.refclassid = 'pg_class'::regclass)
)
select named.classid, named.objid, nspname::text, named.name::text, concat(o.type, ' ', o.identity), e.oid, extname::text,
       named.name in (select proname from pg_proc where pronamespace = 'pg_catalog'::regnamespace),
       o.type
from named
join pg_namespace n on n.oid = namespace and nspname !~ '^(pg_|information_schema$|aspect$|aspect_(work|build)_)'
left join member using (classid, objid)
left join pg_extension e on e.oid = extension
cross join pg_identify_object(named.classid, named.objid, 0) o
order by named.objid
