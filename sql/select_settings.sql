-- For the statements that choose and read a part of the source. $1 is the search path of users' conditions.
set local row_security = off;
set local synchronize_seqscans = off;
set local max_parallel_workers_per_gather = 0;
-- Rows are fetched by their places in order, which the planner prices as one random read each. It would scan whole
-- tables for a hundredth of their rows.
set local random_page_cost = 0.1;
-- Keys of an extension's type are compared by that extension's operators.
select pg_catalog.set_config('search_path', pg_catalog.concat_ws(', ', $1, pg_catalog.string_agg(distinct extnamespace::regnamespace::text, ', ')), true)
from pg_catalog.pg_extension
where extnamespace <> 'pg_catalog'::regnamespace
