-- The commands that make plans repeat on the tables of the schemas $1.
--
-- ANALYZE reads a random sample, so two copies with the same rows could get different plans. It reads as many rows
-- as the most demanding statistics ask for, while each column keeps its own level of detail. So a passing statistics
-- object makes it read the whole table, up to a million rows.
select command
from pg_class c
join pg_namespace n on n.oid = relnamespace
cross join lateral (select attname from pg_attribute
                    where attrelid = c.oid and attnum > 0 and not attisdropped and attgenerated = '' order by attnum limit 1) a
cross join lateral (values
    (format('alter table %s set (autovacuum_enabled = off)', c.oid::regclass), relkind = 'r'),
    (format('create statistics %1$I.aspect_sample on (%2$I is null) from %3$s; alter statistics %1$I.aspect_sample set statistics 3400;
             analyze %3$s; drop statistics %1$I.aspect_sample', nspname, attname, c.oid::regclass),
     reltuples > 300 * current_setting('default_statistics_target')::int)
) commands (command, is_needed)
where nspname = any ($1::text[]) and relkind in ('r', 'p') and is_needed
-- A partitioned table's ANALYZE also samples its partitions, so they come after it.
order by relkind, c.oid
