-- When autovacuum takes each of the tables that are named $1: at so many dead rows and so many more for each row, and
-- likewise for inserted rows. A threshold below 0 is never reached. A partitioned table counts as one.
select bool_and(coalesce(is_enabled, true)),
       array_agg(coalesce(own.option_value, current_setting(wanted.name))::float8 order by wanted.n)
from unnest($1::text[]) with ordinality as named (name, n)
left join pg_class c on c.oid = (select c.oid from pg_class c join pg_namespace s on s.oid = relnamespace
                                 where named.name = nspname || '.' || relname limit 1)
cross join unnest(array['autovacuum_vacuum_threshold', 'autovacuum_vacuum_scale_factor',
                        'autovacuum_vacuum_insert_threshold', 'autovacuum_vacuum_insert_scale_factor'])
           with ordinality as wanted (name, n)
left join pg_options_to_table(reloptions) own on own.option_name = wanted.name
left join lateral (select option_value::boolean as is_enabled from pg_options_to_table(reloptions)
                   where option_name = 'autovacuum_enabled') switch on true
group by named.n
order by named.n
