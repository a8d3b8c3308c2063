-- Tables with their defaults and checks, views and statistics objects. See prelude.sql.
stored as materialized (
    select r.*, coalesce(' with (' || nullif(concat_ws(', ',
               (select string_agg(format('%s=%L', option_name, option_value), ', ') from pg_options_to_table(r.reloptions)),
               (select string_agg(format('toast.%s=%L', option_name, option_value), ', ')
                from pg_class t, pg_options_to_table(t.reloptions) where t.oid = r.reltoastrelid)), '') || ')', '') as options
    from relation r where relkind in ('r', 'p', 'f', 'v', 'm')
), attribute as materialized (
    select a.*, r.classid, r.name as relation, r.relkind, r.is_remote, r.relispartition, r.reloftype, t.typstorage, t.typcollation,
           d.oid as default_id,
           -- Naming the table costs time for each of its columns, and only a generated column can refer to any.
           pg_get_expr(d.adbin, case when attgenerated = '' then 0 else d.adrelid end) as expression
    from stored r join pg_attribute a on attrelid = r.oid and attnum > 0 and not attisdropped
    join pg_type t on t.oid = atttypid
    left join pg_attrdef d on (adrelid, adnum) = (attrelid, attnum)
), reads_tables (function) as materialized (
    select objid from pg_depend
    where classid = 'pg_proc'::regclass and (refobjid in (select oid from stored) or refobjid in (select reltype from stored))
), own_check as materialized (
    -- A check is apart from its table's definition where its function may need that table, and where it is one partition's own.
    select k.tableoid as classid, k.oid, conrelid, conislocal, relispartition, r.name as relation,
           format('constraint %I %s', conname, pg_get_constraintdef(k.oid)) as sql,
           relispartition and coninhcount = 0 or contype = 'n'
               or exists (select from pg_depend d where (d.classid, d.objid) = (k.tableoid, k.oid) and refobjid in (table reads_tables)) as is_apart
    from stored r join pg_constraint k on conrelid = r.oid
    where convalidated and (contype = 'c' or contype = 'n' and not relispartition
                            and not (select attislocal from pg_attribute where (attrelid, attnum) = (conrelid, conkey[1])))
), element (relid, rank, sql) as (
    select attrelid, attnum::bigint, concat_ws(' ', quote_ident(attname),
               case when reloftype = 0 then format_type(atttypid, atttypmod) else 'with options' end,
               (select 'options (' || string_agg(format('%I %L', option_name, option_value), ', ') || ')'
                from pg_options_to_table(attfdwoptions) where is_remote),
               case when reloftype = 0 then 'collate ' || nullif(attcollation, typcollation)::regcollation end,
               case attgenerated when 's' then format('generated always as (%s) stored', expression)
                                 when 'v' then format('generated always as (%s) virtual', expression) end,
               (select format('generated %s as identity (sequence name %s start %s increment %s minvalue %s maxvalue %s cache %s %s cycle)',
                              case attidentity when 'a' then 'always' else 'by default' end, seqrelid::regclass,
                              seqstart, seqincrement, seqmin, seqmax, seqcache, case when not seqcycle then 'no' end)
                from pg_depend d join pg_sequence on (d.classid, d.objid) = (a.classid, seqrelid)
                where attidentity <> '' and (refclassid, refobjid, refobjsubid, deptype) = (a.classid, attrelid, attnum, 'i')),
               case when attnotnull then coalesce(
                   (select case when convalidated and (conislocal or relispartition)
                                then format('constraint %I not null %s', conname, case when connoinherit then 'no inherit' end) else '' end
                    from pg_constraint where conrelid = attrelid and contype = 'n' and conkey = array[attnum]), 'not null') end)
    from attribute a where relkind in ('r', 'p', 'f') and (attislocal or relispartition)
    union all
    select conrelid, oid::bigint, sql from own_check where not is_apart and (conislocal or relispartition)
), elements as (
    select relid, string_agg(sql, ', ' order by rank) as sql from element group by relid
), statement (kind, details, classid, objid, relid, needs, sql) as (
    select 'table', jsonb_build_object('partition_key', pg_get_partkeydef(oid)), classid, oid, oid, null::oid[], concat(
           format('create %s table %s', case relpersistence when 'u' then 'unlogged' end, name),
           ' of ' || nullif(reloftype, 0)::regtype, format(' (%s)', elements.sql),
           (select ' inherits (' || string_agg(inhparent::regclass::text, ', ' order by inhseqno) || ')'
            from pg_inherits where inhrelid = r.oid and not relispartition),
           ' partition by ' || pg_get_partkeydef(oid),
           (select format(' using %I', amname) from pg_am a where a.oid = relam and amname <> 'heap'), options)
    from stored r left join elements on relid = oid where relkind in ('r', 'p', 'f') and not is_remote
    union all
    select 'view', null, classid, oid, oid, null, format('create foreign table %s (%s) server %I %s', name, elements.sql,
           (select srvname from pg_foreign_server s where s.oid = ftserver),
           (select 'options (' || string_agg(format('%I %L', option_name, option_value), ', ') || ')' from pg_options_to_table(ftoptions)))
    from stored join pg_foreign_table on ftrelid = oid left join elements on relid = oid where is_remote
    union all
    select 'partition', jsonb_build_object('parent', inhparent::bigint, 'bounds', pg_get_expr(relpartbound, oid)), classid, oid, oid,
           array[inhparent], format('alter table only %s attach partition %s', inhparent::regclass, name)
    from stored join pg_inherits on inhrelid = oid
    where relispartition and relkind in ('r', 'p', 'f') and not is_remote and inhparent in (select oid from stored)
    union all
    select 'check', null, classid, oid, conrelid, null, format('alter table %s add %s', relation, sql)
    from own_check where is_apart and conislocal
    union all
    select 'default', null, 'pg_attrdef'::regclass, default_id, attrelid, null,
           format('alter table only %s alter %I set default %s', relation, attname, expression)
    from attribute where expression is not null and attgenerated = ''
    union all
    select 'setting', null, classid, attrelid, attrelid, null, format('alter table only %s alter %I set %s', relation, attname, setting)
    from attribute, lateral (values
        (case when attstorage <> typstorage then 'storage ' || case attstorage
             when 'p' then 'plain' when 'e' then 'external' when 'm' then 'main' else 'extended' end end),
        ('compression ' || case attcompression when 'p' then 'pglz' when 'l' then 'lz4' end),
        ('statistics ' || nullif(attstattarget, -1)),
        ('(' || array_to_string(attoptions, ', ') || ')'),
        -- From PostgreSQL 18 on, this is a constraint with a name.
        (case when attnotnull and not attislocal and not relispartition and current_setting('server_version_num')::int < 180000
              then 'not null' end)) settings (setting)
    where relkind in ('r', 'p', 'm') and setting is not null
    union all
    select 'view', null, classid, oid, oid, null, format('create view %s%s as %s', name, options, pg_get_viewdef(oid))
    from stored where relkind = 'v'
    union all
    select 'view', null, classid, oid, oid, null,
           format('create materialized view %s%s as %s with no data', name, options, rtrim(pg_get_viewdef(oid), ';'))
    from stored where relkind = 'm'
    union all
    select 'refresh', null, classid, oid, oid, null, format('refresh materialized view %1$s; analyze %1$s', name)
    from stored where relkind = 'm' and relispopulated
    union all
    select 'statistics', null, classid, objid, stxrelid, null, concat(pg_get_statisticsobjdef(s.oid),
           '; alter statistics ' || format('%s.%I', stxnamespace::regnamespace, stxname) || ' set statistics ' || nullif(stxstattarget, -1))
    from pg_statistic_ext s join wanted on (classid, objid) = (s.tableoid, s.oid)
    where stxrelid in (select oid from stored)
)
