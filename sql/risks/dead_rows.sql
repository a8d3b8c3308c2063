-- The relations among $1 that have dead rows or are never vacuumed by themselves, with their autovacuum settings.
select json_build_object(
    'oid', c.oid::bigint,
    'printed', c.oid::regclass::text,
    'live', greatest(s.n_live_tup, c.reltuples, 0),
    'dead', s.n_dead_tup,
    'is_off_here', not own.is_enabled,
    'is_off_everywhere', not current_setting('autovacuum')::boolean,
    'threshold', own.threshold + own.scale_factor * greatest(c.reltuples, 0),
    'vacuumed', ((extract(epoch from greatest(s.last_vacuum, s.last_autovacuum)) - 946684800) * 1e6)::bigint,
    'autovacuums', s.autovacuum_count,
    'bytes', c.relpages::float8 * current_setting('block_size')::int,
    -- A row has 28 bytes of header and pointer.
    'needed_bytes', case when not own.is_enabled and c.reltuples > 0 then (
        select c.reltuples::float8 * (28 + sum(avg_width)) * 100 / own.fillfactor from pg_stats
        where (schemaname, tablename, inherited) = (s.schemaname, s.relname, false)) end
)
from pg_class c
join pg_stat_all_tables s on s.relid = c.oid,
lateral (
    select coalesce(max(option_value) filter (where option_name = 'autovacuum_enabled'), 'on')::boolean as is_enabled,
           coalesce(max(option_value) filter (where option_name = 'fillfactor'), '100')::float8 as fillfactor,
           coalesce(max(option_value) filter (where option_name = 'autovacuum_vacuum_threshold'),
                    current_setting('autovacuum_vacuum_threshold'))::float8 as threshold,
           coalesce(max(option_value) filter (where option_name = 'autovacuum_vacuum_scale_factor'),
                    current_setting('autovacuum_vacuum_scale_factor'))::float8 as scale_factor
    from pg_options_to_table(c.reloptions)) own
where c.oid = any ($1::oid[]) and c.relkind = 'r' and (s.n_dead_tup > 0 or not own.is_enabled)
order by c.oid
