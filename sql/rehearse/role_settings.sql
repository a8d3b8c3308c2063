-- The settings that each role logs in to this database with, the weakest first. Those of every role have no role.
--
-- Left out are those that the rehearsal's server has taken from the source already, and those that Aspect must choose.
select rolname::text as role, own.name, substr(item, length(own.name) + 2) as value,
       1 + 2 * (setrole <> 0)::int + (setdatabase <> 0)::int as strength
from pg_db_role_setting
left join pg_roles r on r.oid = setrole
cross join unnest(setconfig) item
cross join split_part(item, '=', 1) own (name)
left join pg_settings known on lower(known.name) = lower(own.name)
where setdatabase in (0, (select oid from pg_database where datname = current_database()))
  and coalesce(known.context = 'user', own.name like '%.%')
  and (setrole <> 0 or own.name like '%.%' or own.name = 'statement_timeout')
  and own.name !~* '^(client_|idle_|local_preload)|tablespace|^(datestyle|standard_conforming_strings|transaction_timeout)$'
union all
-- The server's own timeout, unless that of the role that asks hides it.
select null, name, reset_val, 0
from pg_settings
where name = 'statement_timeout' and reset_val <> '0'
  and not exists (select from pg_db_role_setting, unnest(setconfig) item
                  where pg_get_userbyid(setrole) = session_user and item like 'statement\_timeout=%')
order by strength
