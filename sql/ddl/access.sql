-- Owners and grants. See prelude.sql.
object (classid, objid, relid, namespace, owner, acl, kind, name) as materialized (
    select classid, oid, oid, relnamespace, relowner,
           coalesce(relacl, acldefault(case relkind when 'S' then 's' else 'r' end::"char", relowner)),
           case relkind when 'S' then 'sequence' else 'table' end, name
    from relation where relkind in ('r', 'p', 'v', 'm', 'f', 'S')
    union all
    select classid, objid, 0, namespace, owner, acl, kind, (pg_identify_object(classid, objid, 0)).identity
    from (select tableoid, oid, pronamespace, proowner, proacl, 'routine' from pg_proc
          union all
          select tableoid, oid, typnamespace, typowner, typacl, 'type' from pg_type
          where typtype in ('e', 'd', 'r') or typrelid in (select oid from relation where relkind = 'c')
          union all select tableoid, oid, collnamespace, collowner, null, 'collation' from pg_collation
          union all select tableoid, oid, oprnamespace, oprowner, null, 'operator' from pg_operator where oprleft <> 0
          union all select tableoid, oid, stxnamespace, stxowner, null, 'statistics' from pg_statistic_ext
          union all select tableoid, oid, cfgnamespace, cfgowner, null, 'text search configuration' from pg_ts_config
          union all select tableoid, oid, dictnamespace, dictowner, null, 'text search dictionary' from pg_ts_dict
    ) other (classid, objid, namespace, owner, acl, kind)
    join wanted using (classid, objid)
    where (classid, objid) not in (table implicit)
), privilege (classid, objid, relid, namespace, object, grantee, is_grantable, is_maintain, privilege, rank) as (
    select classid, objid, relid, namespace, kind || ' ' || name, grantee, is_grantable, privilege_type = 'MAINTAIN', privilege_type, ordinality
    from object, aclexplode(acl) with ordinality
    union all
    select classid, oid, oid, relnamespace, 'table ' || name, grantee, is_grantable, false, format('%s (%I)', privilege_type, attname), 1000 + ordinality
    from relation r join pg_attribute on attrelid = r.oid and not attisdropped, aclexplode(attacl) with ordinality
), statement (kind, details, classid, objid, relid, needs, sql) as (
    -- A sequence that belongs to a column changes owner with its table.
    select 'owner', jsonb_build_object('role', pg_get_userbyid(owner),
               'definer', case when kind = 'routine' and (select prosecdef from pg_proc where oid = objid) then name end),
           classid, objid, relid, null::oid[], format('alter %s %s', kind, name)
    from object o
    where not exists (select from pg_depend d where (d.classid, d.objid) = (o.classid, o.objid) and d.deptype in ('a', 'i') and kind = 'sequence')
    union all
    select 'revoke', null, classid, objid, relid, null, format('revoke all on %s %s from public', kind, name)
    from object where acl is not null and kind in ('routine', 'type')
    union all
    (select 'grant', jsonb_build_object('role', role, 'is_grantable', is_grantable, 'is_maintain', is_maintain,
                'has_usage', has_schema_privilege(coalesce(nullif(role, ''), 'public'), namespace, 'usage')),
            classid, objid, relid, null, format('grant %s on %s', string_agg(distinct privilege, ', '), object)
     from privilege, lateral (select case when grantee = 0 then '' else pg_get_userbyid(grantee)::text end as role) roles
     group by classid, objid, relid, namespace, object, role, is_grantable, is_maintain
     order by min(rank))
)
