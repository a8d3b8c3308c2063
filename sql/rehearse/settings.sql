-- The settings that choose plans or bound their memory, as this role has them by default.
select name, reset_val
from pg_settings
where context = 'user'
  and (category like 'Query Tuning%' or name like 'max\_parallel\_%'
       or name in ('work_mem', 'hash_mem_multiplier', 'maintenance_work_mem', 'temp_buffers', 'effective_io_concurrency',
                   'parallel_leader_participation', 'TimeZone', 'default_text_search_config', 'default_toast_compression'))
