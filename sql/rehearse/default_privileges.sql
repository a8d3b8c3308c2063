-- What each role grants on the tables and sequences that it makes. A schema and a grantee are as SQL.
select coalesce(jsonb_agg(defaults), '[]')
from (select pg_get_userbyid(defaclrole) as grantor, nullif(defaclnamespace, 0)::regnamespace::text as schema, defaclobjtype as kind,
             privilege_type as privilege, coalesce(nullif(grantee, 0)::regrole::text, 'public') as grantee
      from pg_default_acl, aclexplode(defaclacl)) defaults
