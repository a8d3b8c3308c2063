-- What each tool aims at, beside what it has reached.
alter table aspect.statistic add column target double precision check (target >= 0);

-- A view reads with its owner's rights, so it repeats the policy of aspect.run.
create view aspect.features with (security_barrier) as
select s.run, r.copy, r.step, s.tool as feature, s.instance, s.cell, s.target, s.scaled, s.current
from aspect.statistic s join aspect.run r on r.id = s.run
where aspect.is_mine(r.owner);

grant select on aspect.features to public;
