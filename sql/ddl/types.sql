-- Collations, types, casts and text search objects. See prelude.sql.
own_type as (
    select t.tableoid as classid, t.*, format_type(t.oid, null) as name
    from pg_type t join wanted on (classid, objid) = (t.tableoid, t.oid)
), definition (classid, objid, sql) as (
    select classid, objid, format('create collation %s (%s)', c.oid::regcollation, concat_ws(', ',
           'provider = ' || case collprovider when 'i' then 'icu' when 'b' then 'builtin' else 'libc' end,
           case when collprovider = 'c' then format('lc_collate = %L, lc_ctype = %L', collcollate, collctype)
                else format('locale = %L', coalesce(j ->> 'colllocale', j ->> 'colliculocale', collcollate)) end,
           'rules = ' || quote_literal(j ->> 'collicurules'),
           'deterministic = ' || collisdeterministic))
    from pg_collation c join wanted on (classid, objid) = (c.tableoid, c.oid), to_jsonb(c) j
    union all
    select classid, oid, format('create type %s as enum (%s)', name,
           (select string_agg(quote_literal(enumlabel), ', ' order by enumsortorder) from pg_enum where enumtypid = t.oid))
    from own_type t where typtype = 'e'
    union all
    select classid, oid, concat_ws(' ', format('create domain %s as %s', name, format_type(typbasetype, typtypmod)),
           (select 'collate ' || t.typcollation::regcollation from pg_type b where b.oid = t.typbasetype and b.typcollation <> t.typcollation),
           'default ' || pg_get_expr(typdefaultbin, 0),
           (select format('constraint %I', conname) from pg_constraint where contypid = t.oid and contype = 'n'),
           case when typnotnull then 'not null' end)
    from own_type t where typtype = 'd'
    union all
    select classid, oid, format('create type %s as range (%s)', name, concat_ws(', ',
           'subtype = ' || format_type(rngsubtype, null),
           'multirange_type_name = ' || format_type(rngmultitypid, null),
           (select format('subtype_opclass = %s.%I', opcnamespace::regnamespace, opcname) from pg_opclass c where c.oid = rngsubopc and not opcdefault),
           'collation = ' || nullif(rngcollation, 0)::regcollation,
           'subtype_diff = ' || nullif(rngsubdiff::oid, 0)::regproc))
    from own_type join pg_range on rngtypid = oid
    union all
    select classid, oid, format('create type %s as (%s)', name,
           (select string_agg(concat(format('%I %s', attname, format_type(atttypid, atttypmod)),
                                     ' collate ' || nullif(attcollation, t.typcollation)::regcollation), ', ' order by attnum)
            from pg_attribute join pg_type t on t.oid = atttypid where attrelid = own.typrelid and not attisdropped))
    from own_type own where typrelid in (select oid from relation where relkind = 'c')
    union all
    select classid, objid, format('create cast (%s as %s) %s %s', format_type(castsource, null), format_type(casttarget, null),
           case castmethod when 'f' then 'with function ' || castfunc::regprocedure when 'i' then 'with inout' else 'without function' end,
           case castcontext when 'a' then 'as assignment' when 'i' then 'as implicit' end)
    from pg_cast c join wanted on (classid, objid) = (c.tableoid, c.oid)
    where (classid, objid) not in (table implicit)
    union all
    select classid, objid, format('create text search dictionary %s (%s)', d.oid::regdictionary,
           concat_ws(', ', format('template = %s.%I', tmplnamespace::regnamespace, tmplname), dictinitoption))
    from pg_ts_dict d join wanted on (classid, objid) = (d.tableoid, d.oid) join pg_ts_template t on t.oid = dicttemplate
    union all
    select classid, objid, format('create text search configuration %s (parser = %s.%I); %s', c.oid::regconfig,
           prsnamespace::regnamespace, prsname,
           (select string_agg(format('alter text search configuration %s add mapping for %I with %s', c.oid::regconfig, alias,
                       (select string_agg(mapdict::regdictionary::text, ', ' order by mapseqno) from pg_ts_config_map
                        where (mapcfg, maptokentype) = (c.oid, tokid))), '; ')
            from ts_token_type(cfgparser) where tokid in (select maptokentype from pg_ts_config_map where mapcfg = c.oid)))
    from pg_ts_config c join wanted on (classid, objid) = (c.tableoid, c.oid) join pg_ts_parser p on p.oid = cfgparser
), statement (kind, details, classid, objid, relid, needs, sql) as (
    select 'type', null::jsonb, classid, objid, 0::oid, null::oid[], sql from definition
    union all
    select case when convalidated then 'type' else 'unchecked_constraint' end,
           case when not convalidated then jsonb_build_object('name', conname) end, k.tableoid, k.oid, 0, null,
           format('alter domain %s add constraint %I %s', name, conname, pg_get_constraintdef(k.oid))
    from own_type t join pg_constraint k on contypid = t.oid and contype = 'c'
)
