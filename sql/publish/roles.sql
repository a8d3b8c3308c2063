-- Each role, and whether the current one can give it objects in the schemas $1 and still act on them. Only a superuser
-- can give objects to a role that cannot create any in their schema.
select rolname::text,
       current_setting('is_superuser')::boolean
       or pg_has_role(oid, 'usage')
          and pg_has_role(oid, case when current_setting('server_version_num')::int >= 160000 then 'set' else 'member' end)
          and (select bool_and(has_schema_privilege(r.oid, name, 'create')) from unnest($1::text[]) name)
from pg_roles r
