-- For the statements that choose and read a part of the source. $1 is the search path of users' conditions.
set local row_security = off;
set local synchronize_seqscans = off;
set local max_parallel_workers_per_gather = 0;
-- Keys of an extension's type are compared by that extension's operators.
select pg_catalog.set_config('search_path', pg_catalog.concat_ws(', ', $1, pg_catalog.string_agg(distinct extnamespace::regnamespace::text, ', ')), true)
from pg_catalog.pg_extension
where extnamespace <> 'pg_catalog'::regnamespace
