-- The statements that make the types, sequences, functions, tables and views among the objects ($1, $2):
-- phase, table, SQL. The order of oids is nearly that of dependence; the rest is settled by trying again.
with wanted (classid, objid) as (select * from unnest($1::oid[], $2::oid[])),
relation as materialized (
    select c.*, c.oid::regclass::text as name,
           coalesce(' with (' || nullif(concat_ws(', ',
               (select string_agg(format('%s=%L', option_name, option_value), ', ') from pg_options_to_table(c.reloptions)),
               (select string_agg(format('toast.%s=%L', option_name, option_value), ', ')
                from pg_class t, pg_options_to_table(t.reloptions) where t.oid = c.reltoastrelid)), '') || ')', '') as options
    from pg_class c join wanted on (classid, objid) = (c.tableoid, c.oid)
), sequence as materialized (
    select r.*, d.deptype, d.refobjid, d.refobjsubid, s.seqtypid,
           format('start %s increment %s minvalue %s maxvalue %s cache %s %s cycle',
                  seqstart, seqincrement, seqmin, seqmax, seqcache, case when not seqcycle then 'no' end) as parameters
    from relation r join pg_sequence s on s.seqrelid = r.oid
    left join pg_depend d on (d.classid, d.objid) = ('pg_class'::regclass, r.oid) and d.deptype in ('a', 'i')
                         and d.refobjid in (select oid from relation)
), attribute as materialized (
    select a.*, r.name as relation, r.relkind, r.relispartition, t.typstorage,
           format('%I %s', attname, format_type(atttypid, atttypmod))
               || case when attcollation <> t.typcollation then ' collate ' || attcollation::regcollation else '' end as head,
           pg_get_expr(d.adbin, d.adrelid) as expression
    from relation r join pg_attribute a on attrelid = r.oid and attnum > 0 and not attisdropped
    join pg_type t on t.oid = atttypid
    left join pg_attrdef d on (adrelid, adnum) = (attrelid, attnum)
), element (relid, rank, sql) as (
    select attrelid, attnum::bigint, concat_ws(' ', head,
               case attgenerated when 's' then format('generated always as (%s) stored', expression)
                                 when 'v' then format('generated always as (%s) virtual', expression) end,
               (select format('generated %s as identity (sequence name %s %s)',
                              case attidentity when 'a' then 'always' else 'by default' end, s.name, s.parameters)
                from sequence s where attidentity <> '' and (s.refobjid, s.refobjsubid, s.deptype) = (attrelid, attnum, 'i')),
               case when attnotnull then coalesce(
                   (select case when convalidated then format('constraint %I not null', conname) else '' end
                    from pg_constraint where conrelid = attrelid and contype = 'n' and conkey = array[attnum]), 'not null') end)
    from attribute where relkind in ('r', 'p', 'f') and (attislocal or relispartition)
    union all
    select r.oid, k.oid::bigint, format('constraint %I %s', conname, pg_get_constraintdef(k.oid))
    from relation r join pg_constraint k on conrelid = r.oid
    where contype = 'c' and convalidated and (conislocal or relispartition)
), own_type as (
    select t.*, format_type(t.oid, null) as name from pg_type t join wanted on (classid, objid) = (t.tableoid, t.oid)
), statement (phase, relid, rank, sql) as (
    select 'before', 0::oid, c.oid, format('create collation %s (provider = %s, %s, deterministic = %s)', c.oid::regcollation,
           case collprovider when 'i' then 'icu' when 'b' then 'builtin' else 'libc' end,
           case when collprovider = 'c' then format('lc_collate = %L, lc_ctype = %L', collcollate, collctype)
                else format('locale = %L', coalesce(j ->> 'colllocale', j ->> 'colliculocale', collcollate)) end,
           collisdeterministic::text)
    from pg_collation c join wanted on (classid, objid) = (c.tableoid, c.oid), to_jsonb(c) j
    union all
    select 'before', 0, oid, format('create type %s as enum (%s)', name,
           (select string_agg(quote_literal(enumlabel), ', ' order by enumsortorder) from pg_enum where enumtypid = t.oid))
    from own_type t where typtype = 'e'
    union all
    select 'before', 0, oid, concat_ws(' ', format('create domain %s as %s', name, format_type(typbasetype, typtypmod)),
           (select 'collate ' || t.typcollation::regcollation from pg_type b where b.oid = t.typbasetype and b.typcollation <> t.typcollation),
           'default ' || pg_get_expr(typdefaultbin, 0), case when typnotnull then 'not null' end)
    from own_type t where typtype = 'd'
    union all
    select case when convalidated then 'before' else 'after' end, 0, k.oid,
           format('alter domain %s add constraint %I %s', name, conname, pg_get_constraintdef(k.oid))
    from own_type t join pg_constraint k on contypid = t.oid and contype = 'c'
    union all
    select 'before', 0, oid, format('create type %s as range (%s)', name, concat_ws(', ',
           'subtype = ' || format_type(rngsubtype, null), 'multirange_type_name = ' || format_type(rngmultitypid, null),
           'collation = ' || nullif(rngcollation, 0)::regcollation, 'subtype_diff = ' || nullif(rngsubdiff::oid, 0)::regproc))
    from own_type join pg_range on rngtypid = oid
    union all
    select 'before', 0, oid, format('create type %s as (%s)', name,
           (select string_agg(head, ', ' order by attnum) from attribute where attrelid = r.oid))
    from relation r where relkind = 'c'
    union all
    select 'before', 0, oid, format('create sequence %s as %s %s', name, format_type(seqtypid, null), parameters)
    from sequence where deptype is distinct from 'i'
    union all
    select 'after', 0, s.oid, format('alter sequence %s owned by %s.%I', s.name, a.relation, attname)
    from sequence s join attribute a on (attrelid, attnum) = (refobjid, refobjsubid) where deptype = 'a'
    union all
    select 'function', 0, p.oid, pg_get_functiondef(p.oid)
    from pg_proc p join wanted on (classid, objid) = (p.tableoid, p.oid)
    where prokind <> 'a' and not exists (select from pg_depend d where (d.classid, d.objid, d.deptype) = (p.tableoid, p.oid, 'i'))
    union all
    select 'before', 0, p.oid, format('create aggregate %s.%I (%s) (%s)', pronamespace::regnamespace, proname,
           coalesce(nullif(pg_get_function_arguments(p.oid), ''), '*'), concat_ws(', ',
           'sfunc = ' || aggtransfn, 'stype = ' || format_type(aggtranstype, null), 'initcond = ' || quote_literal(agginitval),
           'finalfunc = ' || nullif(aggfinalfn::oid, 0)::regproc, case when aggfinalextra then 'finalfunc_extra' end,
           'combinefunc = ' || nullif(aggcombinefn::oid, 0)::regproc,
           case proparallel when 's' then 'parallel = safe' when 'r' then 'parallel = restricted' end))
    from pg_aggregate join pg_proc p on p.oid = aggfnoid join wanted on (classid, objid) = (p.tableoid, p.oid)
    union all
    select 'before', 0, o.oid, format('create operator %s.%s (%s)', oprnamespace::regnamespace, oprname, concat_ws(', ',
           'function = ' || oprcode, 'leftarg = ' || format_type(nullif(oprleft, 0), null), 'rightarg = ' || format_type(oprright, null)))
    from pg_operator o join wanted on (classid, objid) = (o.tableoid, o.oid) where oprcode::oid <> 0
    union all
    select 'before', 0, d.oid, format('create text search dictionary %s (%s)', d.oid::regdictionary,
           concat_ws(', ', format('template = %s.%I', tmplnamespace::regnamespace, tmplname), dictinitoption))
    from pg_ts_dict d join wanted on (classid, objid) = (d.tableoid, d.oid) join pg_ts_template t on t.oid = dicttemplate
    union all
    select 'before', 0, c.oid, format('create text search configuration %s (parser = %s.%I); %s', c.oid::regconfig,
           prsnamespace::regnamespace, prsname,
           (select string_agg(format('alter text search configuration %s add mapping for %I with %s', c.oid::regconfig, alias,
                       (select string_agg(mapdict::regdictionary::text, ', ' order by mapseqno) from pg_ts_config_map
                        where (mapcfg, maptokentype) = (c.oid, tokid))), '; ')
            from ts_token_type(cfgparser) where tokid in (select maptokentype from pg_ts_config_map where mapcfg = c.oid)))
    from pg_ts_config c join wanted on (classid, objid) = (c.tableoid, c.oid) join pg_ts_parser p on p.oid = cfgparser
    union all
    select 'table', oid, oid, concat(format('create %s table %s (%s)', case relpersistence when 'u' then 'unlogged' end, name, elements.sql),
           (select ' inherits (' || string_agg(inhparent::regclass::text, ', ' order by inhseqno) || ')'
            from pg_inherits where inhrelid = r.oid and not relispartition),
           ' partition by ' || pg_get_partkeydef(oid), options)
    from relation r
    left join (select relid, string_agg(sql, ', ' order by rank) as sql from element group by relid) elements on relid = oid
    where relkind in ('r', 'p')
    union all
    select 'before', 0, oid, format('create foreign table %s (%s) server %I %s', name,
           (select string_agg(sql, ', ' order by rank) from element where relid = r.oid),
           (select srvname from pg_foreign_server s where s.oid = ftserver),
           (select 'options (' || string_agg(format('%I %L', option_name, option_value), ', ') || ')' from pg_options_to_table(ftoptions)))
    from relation r join pg_foreign_table on ftrelid = oid
    union all
    select 'table', oid, oid, format('alter table only %s attach partition %s %s', inhparent::regclass, name, pg_get_expr(relpartbound, oid))
    from relation join pg_inherits on inhrelid = oid where relispartition and relkind in ('r', 'p')
    union all
    select 'after', 0, attrelid, format('alter table only %s alter %I set default %s', relation, attname, expression)
    from attribute where expression is not null and attgenerated = ''
    union all
    select 'before', 0, attrelid, format('alter table only %s alter %I set %s', relation, attname, setting)
    from attribute, lateral (values
        (case when attstorage <> typstorage then 'storage ' || case attstorage
             when 'p' then 'plain' when 'e' then 'external' when 'm' then 'main' else 'extended' end end),
        ('compression ' || case attcompression when 'p' then 'pglz' when 'l' then 'lz4' end),
        ('statistics ' || nullif(attstattarget, -1)),
        ('(' || array_to_string(attoptions, ', ') || ')')) settings (setting)
    where relkind in ('r', 'p', 'm') and setting is not null
    union all
    select 'before', 0, oid, format('create view %s%s as %s', name, options, pg_get_viewdef(oid)) from relation where relkind = 'v'
    union all
    select 'before', 0, oid, format('create materialized view %s%s as %s with no data', name, options, rtrim(pg_get_viewdef(oid), ';'))
    from relation where relkind = 'm'
    union all
    select 'after', 0, oid, format('refresh materialized view %1$s; analyze %1$s', name) from relation where relkind = 'm' and relispopulated
    union all
    select 'before', 0, s.oid, concat(pg_get_statisticsobjdef(s.oid),
           '; alter statistics ' || format('%s.%I', stxnamespace::regnamespace, stxname) || ' set statistics ' || nullif(stxstattarget, -1))
    from pg_statistic_ext s join wanted on (classid, objid) = (s.tableoid, s.oid)
    union all
    select 'after', 0, oid, format('select setval(%L::regclass, %s)', name, last)
    from (select *, case when has_sequence_privilege(oid, 'select, usage') then pg_sequence_last_value(oid) end as last from sequence) s
    where last is not null
    union all
    select 'last', 0, s.oid, format(
           'select setval(%1$L::regclass, least(top, %4$s)::bigint) from (select max(%2$I) as top from %3$s) t, %1$s s where top >= s.last_value',
           s.name, attname, a.relation, seqmax)
    from sequence s join pg_sequence on seqrelid = s.oid and seqincrement > 0
    join (select oid, refobjid, refobjsubid from sequence
          union
          select d.refobjid, adrelid, adnum from pg_attrdef x
          join pg_depend d on (d.classid, d.objid, d.refclassid) = (x.tableoid, x.oid, 'pg_class'::regclass)) fills (sequence, relid, number)
        on fills.sequence = s.oid
    join attribute a on (attrelid, attnum) = (fills.relid, number) and a.relkind in ('r', 'p') and not a.relispartition
    join pg_type t on t.oid = atttypid and t.typcategory = 'N'
)
select phase, relid, sql from statement order by rank, sql !~* '^create'
