-- Sets the targets of run $1 in the side table. A cell that an instance's target does not name should count nothing.
with wanted (tool, instance, cell, target) as (
    select * from unnest($2::text[], $3::text[], $4::text[], $5::float8[])
), unnamed as (
    update aspect.statistic s set target = case when (tool, instance) in (select tool, instance from wanted) then 0 end
    where run = $1 and not exists (select from wanted w where (w.tool, w.instance, w.cell) = (s.tool, s.instance, s.cell))
)
insert into aspect.statistic (run, tool, instance, cell, scaled, current, target)
select $1, tool, instance, cell, 0, 0, greatest(target, 0) from wanted
on conflict (run, tool, instance, cell) do update set target = excluded.target
