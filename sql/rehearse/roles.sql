-- The commands that give another server this one's roles, without their logins.
select format('create role %I %ssuperuser %sinherit %sbypassrls', rolname, case when not rolsuper then 'no' end,
              case when not rolinherit then 'no' end, case when not rolbypassrls then 'no' end), 1 as turn
from pg_roles
where rolname !~ '^pg_'
union all
select format('grant %s to %s', roleid::regrole, member::regrole), 2
from pg_auth_members m
where to_jsonb(m) -> 'inherit_option' is distinct from 'false'
order by turn
