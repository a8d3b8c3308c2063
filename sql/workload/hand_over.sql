-- The commands that give the schemas $1 and their relations, as far as a migration made them, to the role that owns most
-- of the tables $2, with the privileges that this role grants by default. $3 lists those of all roles.
with owner as (
    select relowner as oid from pg_class where oid = any ($2::oid[]) and relkind in ('r', 'p')
    group by 1 order by count(*) desc, 1 limit 1),
made as (
    select c.oid, relkind, relnamespace from pg_class c join pg_namespace n on n.oid = relnamespace, owner
    where nspname = any ($1::text[]) and c.oid <> all ($2) and relkind in ('r', 'p', 'v', 'm', 'S')
      and pg_get_userbyid(relowner) = session_user and relowner <> owner.oid)
select format('alter schema %s owner to %s', n.oid::regnamespace, owner.oid::regrole)
from pg_namespace n, owner
where n.oid in (select relnamespace from made) and n.oid not in (select relnamespace from pg_class where oid = any ($2))
union all
select format('alter table %s owner to %s', made.oid::regclass, owner.oid::regrole) from made, owner
union all
select format('grant %s on %s to %s', privilege, made.oid::regclass, grantee)
from made, owner, jsonb_to_recordset($3) defaults (grantor text, schema text, kind text, privilege text, grantee text)
where grantor = pg_get_userbyid(owner.oid) and coalesce(schema = relnamespace::regnamespace::text, true)
  and kind = case relkind when 'S' then 'S' else 'r' end
