-- Sets some cells of the side table of run $1; with $6, also as the scaler left them. A new cell is one that its
-- instance's target, if there is one, does not name.
insert into aspect.statistic (run, tool, instance, cell, scaled, current, target)
select $1, tool, instance, cell, case when $6 then n else 0 end, n,
       case when (tool, instance) in (select tool, instance from aspect.statistic where run = $1 and target is not null) then 0 end
from unnest($2::text[], $3::text[], $4::text[], $5::bigint[]) as cells (tool, instance, cell, n)
on conflict (run, tool, instance, cell) do update set current = excluded.current
