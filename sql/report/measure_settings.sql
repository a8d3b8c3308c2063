-- Measures read whole tables, and the pool already runs one statement for each core.
set transaction read only;
set local work_mem = '128MB';
set local max_parallel_workers_per_gather = 0;
set local enable_nestloop = off;
set local enable_sort = off;
-- An error is better than counts of some of the rows.
set local row_security = off;
