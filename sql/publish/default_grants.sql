-- Statements that take back what default privileges granted on the schemas $1 and on the relations in them.
select format('revoke all on %s from %s', object, case when grantee = 0 then 'public' else grantee::regrole::text end)
from (
    select 'schema ' || quote_ident(nspname), nspacl, nspowner from pg_namespace where nspname = any ($1::text[])
    union all
    select case relkind when 'S' then 'sequence ' else 'table ' end || c.oid::regclass, relacl, relowner
    from pg_class c join pg_namespace n on n.oid = relnamespace where nspname = any ($1::text[])
) objects (object, acl, owner), aclexplode(acl)
where grantee <> owner
group by 1
