-- The owner, comment and grants of the schemas $1, and whether each holds an extension.
select nspname::text, pg_get_userbyid(nspowner)::text, obj_description(oid, 'pg_namespace'),
       (select coalesce(json_agg(json_build_array(privilege_type, case when grantee = 0 then '' else pg_get_userbyid(grantee)::text end)), '[]')
        from aclexplode(coalesce(nspacl, acldefault('n', nspowner)))),
       exists (select from pg_extension where extnamespace = n.oid)
from pg_namespace n
where nspname = any ($1::text[])
