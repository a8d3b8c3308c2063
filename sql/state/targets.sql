-- Sets the targets of run $1 in the side table. A cell that an instance's target does not name should count nothing.
-- An anti-join would be quadratic, since the planner has no statistics of a new run.
with wanted (tool, instance, cell, target) as (
    select * from unnest($2::text[], $3::text[], $4::text[], $5::float8[])
), unnamed as (
    select tool, instance, cell from aspect.statistic where run = $1
    except select tool, instance, cell from wanted
)
insert into aspect.statistic (run, tool, instance, cell, scaled, current, target)
select $1, tool, instance, cell, 0, 0, greatest(target, 0) from wanted
union all
select $1, tool, instance, cell, 0, 0, case when (tool, instance) in (select distinct tool, instance from wanted) then 0 end
from unnamed
on conflict (run, tool, instance, cell) do update set target = excluded.target
