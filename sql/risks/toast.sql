-- The relations among $1 whose TOAST table has over ten million chunks. Each value has at least one chunk, and a row
-- has at most one value in each column that can be stored out of line.
select json_build_object(
    'oid', c.oid::bigint,
    'printed', c.oid::regclass::text,
    'chunks', chunks,
    'places', case when c.reltuples > 0 then c.reltuples::float8 * (
        select count(*) from pg_attribute where attrelid = c.oid and attnum > 0 and not attisdropped and attstorage <> 'p') end,
    'is_in_range', exists (select from pg_partition_ancestors(c.oid) join pg_partitioned_table on partrelid = relid where partstrat = 'r')
)
from pg_class c
join pg_class toast on toast.oid = c.reltoastrelid,
lateral (select greatest(toast.reltuples::float8, pg_stat_get_live_tuples(toast.oid)) as chunks) counted
where c.oid = any ($1::oid[]) and chunks > 1e7
