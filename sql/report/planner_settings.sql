-- The settings that choose plans or bound their memory, as this role has them by default.
select name, concat(reset_val, ' ' || unit)
from pg_settings
where category like 'Query Tuning%'
   or name in ('work_mem', 'hash_mem_multiplier', 'shared_buffers', 'max_parallel_workers_per_gather', 'effective_io_concurrency', 'server_version')
