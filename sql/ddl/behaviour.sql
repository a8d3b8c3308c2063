-- Triggers, rules, policies and comments. See prelude.sql.
statement (kind, details, classid, objid, relid, needs, sql) as (
    select 'trigger', null::jsonb, t.tableoid, t.oid, r.oid, null::oid[], pg_get_triggerdef(t.oid)
    from relation r join pg_trigger t on tgrelid = r.oid where not tgisinternal and tgparentid = 0
    union all
    -- A partition's trigger follows its parent's, unless it was set apart.
    select 'firing', null, t.tableoid, t.oid, r.oid, null, format('alter table %s %s trigger %I', name,
           case t.tgenabled when 'D' then 'disable' when 'A' then 'enable always' when 'R' then 'enable replica' else 'enable' end, t.tgname)
    from relation r join pg_trigger t on t.tgrelid = r.oid left join pg_trigger parent on parent.oid = t.tgparentid
    where (not t.tgisinternal or t.tgparentid <> 0 and t.tgconstraint = 0) and (t.tgenabled <> 'O' or parent.tgenabled <> 'O')
    union all
    select 'rule', null, w.tableoid, w.oid, r.oid, null, pg_get_ruledef(w.oid)
    from relation r join pg_rewrite w on ev_class = r.oid where rulename <> '_RETURN'
    union all
    select 'firing', null, w.tableoid, w.oid, r.oid, null, format('alter table %s %s rule %I', name,
           case ev_enabled when 'D' then 'disable' when 'A' then 'enable always' else 'enable replica' end, rulename)
    from relation r join pg_rewrite w on ev_class = r.oid where ev_enabled <> 'O'
    union all
    select 'policy', jsonb_build_object('is_restrictive', not polpermissive,
               'roles', array(select case when role = 0 then '' else pg_get_userbyid(role)::text end from unnest(polroles) role),
               'conditions', concat(' using (' || pg_get_expr(polqual, polrelid) || ')', ' with check (' || pg_get_expr(polwithcheck, polrelid) || ')')),
           p.tableoid, p.oid, r.oid, null, format('create policy %I on %s as %s for %s', polname, name,
           case when polpermissive then 'permissive' else 'restrictive' end,
           case polcmd when 'r' then 'select' when 'a' then 'insert' when 'w' then 'update' when 'd' then 'delete' else 'all' end)
    from relation r join pg_policy p on polrelid = r.oid
    union all
    select 'row_security', null, classid, oid, oid, null, format('alter table %s %s row level security', name, verb)
    from relation, lateral (values ('enable', relrowsecurity), ('force', relforcerowsecurity)) verbs (verb, applies) where applies
    union all
    select 'comment', null, classid, objid, 0, null, format('comment on %s %s is %L',
           case when objsubid <> 0 then 'column' when o.type in ('table constraint', 'domain constraint') then 'constraint'
                when o.type = 'statistics object' then 'statistics' when o.type = 'composite type' then 'type'
                when o.type = 'foreign table' and objid not in (select oid from relation where is_remote) then 'table' else o.type end,
           case when o.type = 'domain constraint'
                then (select format('%I on domain %s', conname, contypid::regtype) from pg_constraint where oid = objid)
                when o.type = 'cast'
                then (select format('(%s as %s)', castsource::regtype, casttarget::regtype) from pg_cast where oid = objid)
                else o.identity end, description)
    from pg_description join wanted on (classid, objid) = (classoid, objoid), pg_identify_object(classoid, objoid, objsubid) o
    where not (o.type in ('function', 'trigger') and (classid, objid) in (table implicit))
      and not (o.type = 'index' and objid in (select indexrelid from pg_index where not indisvalid))
)
