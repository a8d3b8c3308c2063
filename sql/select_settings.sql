-- For the statements that choose and read a part of the source. $1 is the search path of users' conditions.
set local row_security = off;
set local synchronize_seqscans = off;
set local max_parallel_workers_per_gather = 0;
-- Rows are fetched by their places in order, which the planner prices as one random read each. It would scan whole
-- tables for a hundredth of their rows.
set local random_page_cost = 0.1;
set local search_path = $1
