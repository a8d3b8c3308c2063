-- The tables of the schema $1, in an order in which dropping one takes few other objects along: partitions and children
-- before their parents, and those that many keys point at last.
select c.oid::regclass::text
from pg_class c
join pg_namespace n on n.oid = relnamespace
left join (select confrelid, count(*) as keys from pg_constraint group by confrelid) incoming on confrelid = c.oid
where nspname = $1 and relkind in ('r', 'p')
order by relhassubclass, not relispartition, coalesce(keys, 0), c.oid desc
