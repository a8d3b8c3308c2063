-- Functions, aggregates, operators and operator classes. See prelude.sql.
operator_name (oid, name) as (
    select oid, format('operator(%s.%s)', oprnamespace::regnamespace, oprname) from pg_operator
), family as (
    select classid, f.oid, format('%s.%I using %I', opfnamespace::regnamespace, opfname, amname) as name
    from pg_opfamily f join wanted on (classid, objid) = (f.tableoid, f.oid) join pg_am a on a.oid = opfmethod
), member as (
    -- An operator or a support function of a family, with the class that it is bound to, if any.
    select m.*, (select refobjid from pg_depend d
                 where (d.classid, d.objid, d.refclassid) = (m.classid, m.objid, 'pg_opclass'::regclass)) as class
    from (select tableoid, oid, amopfamily, concat(format('operator %s %s', amopstrategy, amopopr::regoperator),
                 (select format(' for order by %s.%I', opfnamespace::regnamespace, opfname) from pg_opfamily f where f.oid = amopsortfamily))
          from pg_amop
          union all
          select tableoid, oid, amprocfamily, format('function %s (%s, %s) %s', amprocnum, format_type(amproclefttype, null),
                 format_type(amprocrighttype, null), amproc::oid::regprocedure)
          from pg_amproc) m (classid, objid, family, sql)
    join wanted using (classid, objid)
), definition (classid, objid, sql) as (
    select classid, objid, format('create aggregate %s.%I (%s) (%s)', pronamespace::regnamespace, proname,
           coalesce(nullif(pg_get_function_arguments(p.oid), ''), '*'), concat_ws(', ',
           'sfunc = ' || aggtransfn, 'stype = ' || format_type(aggtranstype, null), 'sspace = ' || nullif(aggtransspace, 0),
           'initcond = ' || quote_literal(agginitval),
           'finalfunc = ' || nullif(aggfinalfn::oid, 0)::regproc, case when aggfinalextra then 'finalfunc_extra' end,
           'finalfunc_modify = ' || case aggfinalmodify when 'r' then 'read_only' when 's' then 'shareable' else 'read_write' end,
           'combinefunc = ' || nullif(aggcombinefn::oid, 0)::regproc,
           'serialfunc = ' || nullif(aggserialfn::oid, 0)::regproc, 'deserialfunc = ' || nullif(aggdeserialfn::oid, 0)::regproc,
           'msfunc = ' || nullif(aggmtransfn::oid, 0)::regproc, 'minvfunc = ' || nullif(aggminvtransfn::oid, 0)::regproc,
           'mstype = ' || format_type(nullif(aggmtranstype, 0), null), 'msspace = ' || nullif(aggmtransspace, 0),
           'minitcond = ' || quote_literal(aggminitval),
           'mfinalfunc = ' || nullif(aggmfinalfn::oid, 0)::regproc, case when aggmfinalextra then 'mfinalfunc_extra' end,
           'mfinalfunc_modify = ' || case aggmfinalmodify when 'r' then 'read_only' when 's' then 'shareable' else 'read_write' end,
           (select 'sortop = ' || name from operator_name where oid = aggsortop),
           case aggkind when 'h' then 'hypothetical' end,
           case proparallel when 's' then 'parallel = safe' when 'r' then 'parallel = restricted' end))
    from pg_aggregate join pg_proc p on p.oid = aggfnoid join wanted on (classid, objid) = (p.tableoid, p.oid)
    union all
    -- A commutator or a negator outside the copy is not named, since PostgreSQL would change it to point back.
    select classid, objid, format('create operator %s.%s (%s)', oprnamespace::regnamespace, oprname, concat_ws(', ',
           'function = ' || oprcode, 'leftarg = ' || format_type(nullif(oprleft, 0), null), 'rightarg = ' || format_type(oprright, null),
           (select 'commutator = ' || name from operator_name where oid = oprcom and (o.tableoid, oid) in (table wanted)),
           (select 'negator = ' || name from operator_name where oid = oprnegate and (o.tableoid, oid) in (table wanted)),
           'restrict = ' || nullif(oprrest::oid, 0)::regproc, 'join = ' || nullif(oprjoin::oid, 0)::regproc,
           case when oprcanhash then 'hashes' end, case when oprcanmerge then 'merges' end))
    from pg_operator o join wanted on (classid, objid) = (o.tableoid, o.oid) where oprcode::oid <> 0
    union all
    select classid, oid, 'create operator family ' || name from family
    union all
    -- A type has one default class in a database.
    select classid, objid, format('create operator class %s.%I %s for type %s using %I family %s.%I as %s',
           opcnamespace::regnamespace, opcname,
           case when opcdefault and (is_elsewhere or ('pg_type'::regclass::oid, opcintype) in (table wanted)) then 'default' end,
           format_type(opcintype, null), amname, opfnamespace::regnamespace, opfname,
           concat_ws(', ', 'storage ' || format_type(coalesce(nullif(opckeytype, 0), opcintype), null),
                     (select string_agg(sql, ', ' order by m.objid) from member m where class = c.oid)))
    from pg_opclass c join wanted on (classid, objid) = (c.tableoid, c.oid)
    join pg_am a on a.oid = opcmethod join pg_opfamily f on f.oid = opcfamily, destination
    union all
    select m.classid, m.objid, format('alter operator family %s add %s', f.name, m.sql)
    from member m join family f on f.oid = m.family where class is null
), statement (kind, details, classid, objid, relid, needs, sql) as (
    select 'type', null::jsonb, classid, objid, 0::oid, null::oid[], sql from definition
    union all
    select 'function', jsonb_build_object('is_sql', lanname in ('sql', 'plpgsql')), classid, objid, 0, null, pg_get_functiondef(p.oid)
    from pg_proc p join wanted on (classid, objid) = (p.tableoid, p.oid) join pg_language l on l.oid = prolang
    where prokind <> 'a' and (classid, objid) not in (table implicit)
)
