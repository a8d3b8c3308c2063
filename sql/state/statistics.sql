-- Sets some cells of the side table of run $1; with $6, also as the scaler left them.
insert into aspect.statistic (run, tool, instance, cell, scaled, current)
select $1, tool, instance, cell, case when $6 then n else 0 end, n
from unnest($2::text[], $3::text[], $4::text[], $5::bigint[]) as cells (tool, instance, cell, n)
on conflict (run, tool, instance, cell) do update set current = excluded.current
