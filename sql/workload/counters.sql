-- What this connection has done so far that no plan shows.
select /* aspect */
       coalesce(sum(pg_stat_get_xact_tuples_returned(oid)) filter (where not is_toast), 0)::bigint as rows_read,
       coalesce(sum(pg_stat_get_xact_blocks_fetched(oid)) filter (where is_toast), 0)::bigint as toast_buffers,
       -- A savepoint gets an id of its own with its first write.
       (select count(*) from pg_locks where pid = pg_backend_pid() and locktype = 'transactionid') as transaction_ids,
       current_setting('synchronous_commit') <> 'off' as waits_for_disk
from (select oid, relnamespace = 'pg_toast'::regnamespace as is_toast from pg_class where oid >= 16384) relations
