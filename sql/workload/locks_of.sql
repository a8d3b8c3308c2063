-- The locks on relations that the process $1 has or waits for, and whether it is held up by this one.
-- VACUUM does not queue for the lock that it shortens a table under, but tries again and again.
select coalesce(array_agg(relation), '{}') as relations, coalesce(array_agg(mode), '{}') as modes,
       pg_backend_pid() = any (pg_blocking_pids($1))
       or exists (select from pg_stat_get_activity($1) where wait_event = 'VacuumTruncate') as is_held_up
from pg_locks
where pid = $1 and locktype = 'relation'
