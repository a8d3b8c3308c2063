-- The enabled triggers on the tables, not views, among the objects $1: oid, name, table's oid and name, function, whether a
-- partition has the trigger from its parent, and the oid of the whole table.
select oid, tgname::text, tgrelid, tgrelid::regclass::text, tgfoid, tgparentid <> 0, coalesce(pg_partition_root(tgrelid)::oid, tgrelid)
from pg_trigger
where tgrelid = any ($1::oid[]) and (not tgisinternal or tgparentid <> 0) and tgenabled <> 'D'
  and tgrelid not in (select oid from pg_class where relkind = 'v')
order by oid
