-- Sequences and their values. An identity column's sequence is made with its table. See prelude.sql.
sequence as materialized (
    select r.*, s.*, d.deptype, d.refobjid, d.refobjsubid,
           case when has_sequence_privilege(r.oid, 'select, usage') then pg_sequence_last_value(r.oid) end as last
    from relation r join pg_sequence s on s.seqrelid = r.oid
    left join pg_depend d on (d.classid, d.objid) = (r.classid, r.oid) and d.deptype in ('a', 'i')
                         and d.refobjid in (select oid from relation)
), filled (sequence, relid, number) as (
    select oid, refobjid, refobjsubid from sequence
    union
    select d.refobjid, adrelid, adnum from pg_attrdef x
    join pg_depend d on (d.classid, d.objid, d.refclassid) = (x.tableoid, x.oid, 'pg_class'::regclass)
), statement (kind, details, classid, objid, relid, needs, sql) as (
    select 'sequence', null::jsonb, classid, oid, 0::oid, null::oid[],
           format('create %s sequence %s as %s start %s increment %s minvalue %s maxvalue %s cache %s %s cycle',
                  case relpersistence when 'u' then 'unlogged' end, name, format_type(seqtypid, null),
                  seqstart, seqincrement, seqmin, seqmax, seqcache, case when not seqcycle then 'no' end)
    from sequence where deptype is distinct from 'i'
    union all
    select 'setting', null, classid, oid, 0, array[refobjid], format('alter sequence %s owned by %s.%I', name, refobjid::regclass, attname)
    from sequence join pg_attribute on (attrelid, attnum) = (refobjid, refobjsubid) where deptype = 'a'
    union all
    select 'sequence_value', null, classid, oid, 0, null, format('select pg_catalog.setval(%L::regclass, %s)', name, last)
    from sequence where last is not null
    union all
    select 'sequence_advance', null, s.classid, s.oid, 0, array[r.oid], format(
           'select pg_catalog.setval(%1$L::regclass, least(top, %4$s)::bigint) from (select max(%2$I) as top from %3$s) t, %1$s s where top >= s.last_value',
           s.name, attname, r.name, seqmax)
    from sequence s join filled on filled.sequence = s.oid
    join relation r on r.oid = filled.relid and r.relkind in ('r', 'p') and not r.relispartition
    join pg_attribute on (attrelid, attnum) = (r.oid, number)
    join pg_type t on t.oid = atttypid and t.typcategory = 'N'
    where seqincrement > 0
)
