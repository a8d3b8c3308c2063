-- The settings that can change a statement's plan, time or outcome, as this role has them by default.
-- A new database can be given those that are not the server's.
select name, reset_val as value, concat(reset_val, ' ' || unit) as shown, context not in ('user', 'superuser') as is_of_server
from pg_settings
where category like 'Query Tuning%'
   or category like 'Resource Usage%' and context = 'user'
   or name in ('shared_buffers', 'max_worker_processes', 'temp_file_limit', 'max_connections', 'max_locks_per_transaction',
               'max_pred_locks_per_transaction', 'max_pred_locks_per_relation', 'max_pred_locks_per_page', 'deadlock_timeout',
               'default_transaction_isolation', 'fsync', 'synchronous_commit', 'full_page_writes', 'commit_delay', 'wal_level',
               'wal_compression', 'wal_log_hints', 'max_wal_size', 'checkpoint_timeout', 'TimeZone', 'DateStyle', 'IntervalStyle',
               'default_text_search_config', 'default_toast_compression', 'gin_fuzzy_search_limit', 'gin_pending_list_limit',
               'array_nulls', 'transform_null_equals', 'bytea_output', 'xmloption')
union all
select name, null, shown, false
from pg_database d, to_jsonb(d) fields,
     lateral (values ('server_version', (current_setting('server_version_num')::int / 10000)::text),
                     ('locale', concat_ws(' ', datcollate, 'with ' || coalesce(fields ->> 'datlocale', fields ->> 'daticulocale')))
             ) facts (name, shown)
where datname = current_database()
