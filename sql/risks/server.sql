-- What a checkup needs to know of the server. Times are microseconds since 2000.
select json_build_object(
    'version', current_setting('server_version_num')::int,
    'now', ((extract(epoch from now()) - 946684800) * 1e6)::bigint,
    'role', quote_ident(current_user),
    'is_standby', pg_is_in_recovery(),
    -- Counters that were never reset are at least as old as the server's start, unless it crashed since.
    'counted_since', ((extract(epoch from coalesce(stats_reset, pg_postmaster_start_time())) - 946684800) * 1e6)::bigint,
    'was_reset', stats_reset is not null,
    'schemas', array(select nspname from pg_namespace where nspname !~ '^(pg_|information_schema$|aspect($|_))' order by 1),
    'shared_buffers', pg_size_bytes(current_setting('shared_buffers')),
    'statistics_target', current_setting('default_statistics_target')::int,
    'max_locks_per_transaction', current_setting('max_locks_per_transaction')::int,
    'max_connections', current_setting('max_connections')::int,
    'other_lock_holders', coalesce(current_setting('autovacuum_worker_slots', true), current_setting('autovacuum_max_workers'))::int
        + current_setting('max_worker_processes')::int
        + current_setting('max_wal_senders')::int + current_setting('max_prepared_transactions')::int + 1
)
from pg_stat_database
where datname = current_database()
