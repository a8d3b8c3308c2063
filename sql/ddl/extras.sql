-- The triggers, rules, policies, comments, owners and grants of the objects ($1, $2): phase, SQL, and
-- for a statement that names roles, the roles and the SQL after them; and for a grant, whether the role can use the schema.
with wanted (classid, objid) as (
    select * from unnest($1::oid[], $2::oid[])
), relation as materialized (
    select c.*, c.oid::regclass::text as name from pg_class c join wanted on (classid, objid) = (c.tableoid, c.oid)
), object (classid, objid, namespace, owner, acl, kind, name) as materialized (
    select 'pg_class'::regclass::oid, oid, relnamespace, relowner, relacl, case relkind when 'S' then 'sequence' else 'table' end, name
    from relation where relkind in ('r', 'p', 'v', 'm', 'f', 'S')
    union all
    select classid, objid, pronamespace, proowner, proacl, 'routine', (pg_identify_object(classid, objid, 0)).identity
    from pg_proc p join wanted on (classid, objid) = (p.tableoid, p.oid)
    where not exists (select from pg_depend d where (d.classid, d.objid, d.deptype) = (p.tableoid, p.oid, 'i'))
    union all
    select classid, objid, typnamespace, typowner, typacl, 'type', format_type(objid, null)
    from pg_type t join wanted on (classid, objid) = (t.tableoid, t.oid)
    where typtype in ('e', 'd', 'r') or typrelid in (select oid from relation where relkind = 'c')
), privilege (namespace, grantee, what, is_grantable) as (
    select namespace, grantee, format('%s on %s %s', privilege_type, kind, name), is_grantable
    from object, aclexplode(coalesce(acl, case kind when 'table' then acldefault('r', owner) when 'sequence' then acldefault('s', owner) end))
    where privilege_type <> 'MAINTAIN'
    union all
    select relnamespace, grantee, format('%s (%I) on table %s', privilege_type, attname, name), is_grantable
    from relation r join pg_attribute on attrelid = r.oid and not attisdropped, aclexplode(attacl)
), statement (phase, sql, roles, tail, has_usage) as (
    select 'after', pg_get_triggerdef(t.oid), null::text[], '', true
    from relation r join pg_trigger t on tgrelid = r.oid where not tgisinternal and tgparentid = 0
    union all
    select 'last', format('alter table %s %s trigger %I', name,
           case tgenabled when 'D' then 'disable' when 'A' then 'enable always' else 'enable replica' end, tgname), null, '', true
    from relation r join pg_trigger t on tgrelid = r.oid where not tgisinternal and tgenabled <> 'O'
    union all
    select 'after', pg_get_ruledef(w.oid), null, '', true from relation r join pg_rewrite w on ev_class = r.oid where rulename <> '_RETURN'
    union all
    select 'after', format('create policy %I on %s as %s for %s to ', polname, name,
           case when polpermissive then 'permissive' else 'restrictive' end,
           case polcmd when 'r' then 'select' when 'a' then 'insert' when 'w' then 'update' when 'd' then 'delete' else 'all' end),
           array(select case when role = 0 then '' else pg_get_userbyid(role)::text end from unnest(polroles) role),
           concat(' using (' || pg_get_expr(polqual, polrelid) || ')', ' with check (' || pg_get_expr(polwithcheck, polrelid) || ')'), true
    from relation r join pg_policy on polrelid = r.oid
    union all
    select 'security', format('alter table %s %s row level security', name, verb), null, '', true
    from relation, lateral (values ('enable', relrowsecurity), ('force', relforcerowsecurity)) verbs (verb, applies) where applies
    union all
    select 'comment', format('comment on %s %s is %L',
           case when o.type ~ ' column$' then 'column' when o.type ~ ' constraint$' then 'constraint'
                when o.type = 'statistics object' then 'statistics' when o.type = 'composite type' then 'type' else o.type end,
           case when o.type = 'domain constraint' then regexp_replace(o.identity, ' on ', ' on domain ') else o.identity end, description),
           null, '', true
    from pg_description join wanted on (classid, objid) = (classoid, objoid), pg_identify_object(classoid, objoid, objsubid) o
    where classid <> 'pg_extension'::regclass and o.type not in ('publication relation', 'operator class', 'operator family', 'server', 'foreign-data wrapper', 'language')
      and not exists (select from pg_depend d where (d.classid, d.objid, d.deptype) = (classoid, objoid, 'i') and o.type ~ '^(function|trigger)$')
    union all
    select case when kind = 'routine' and (select prosecdef from pg_proc where oid = objid) then 'definer' else 'owner' end,
           format('alter %s %s', kind, name), array[pg_get_userbyid(owner)::text], '', true
    from object o
    where not exists (select from pg_depend d where (d.classid, d.objid) = (o.classid, o.objid) and d.deptype in ('a', 'i') and kind = 'sequence')
    union all
    select 'revoke', format('revoke all on %s %s from public', kind, name), null, '', true from object where acl is not null and kind in ('routine', 'type')
    union all
    select 'grant', format('grant %s to ', what), array[role], case when is_grantable then ' with grant option' else '' end,
           has_schema_privilege(coalesce(nullif(role, ''), 'public'), namespace, 'usage')
    from privilege, lateral (select case when grantee = 0 then '' else pg_get_userbyid(grantee)::text end as role) roles
)
select phase, sql, roles, tail, has_usage from statement
