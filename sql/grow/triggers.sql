-- The statements that keep the triggers and rules of the tables $1 and of their partitions from firing, and those that
-- let them fire as before.
with member as (
    select oid, relkind from pg_class
    where relkind in ('r', 'p') and coalesce(pg_partition_root(oid), oid)::oid = any ($1)
), firing as (
    -- A partitioned table's row triggers fire as those of its partitions.
    select tgrelid as relation, 'trigger' as kind, tgname as name, tgenabled as enabled
    from pg_trigger t join member m on m.oid = tgrelid
    where (not tgisinternal or tgparentid <> 0 and tgconstrrelid = 0 and tgconstrindid = 0) and (relkind = 'r' or tgtype & 1 = 0)
    union all
    select ev_class, 'rule', rulename, ev_enabled from pg_rewrite join member m on m.oid = ev_class
)
select coalesce(string_agg(format('alter table only %s disable %s %I;', relation::regclass, kind, name), ''), ''),
       coalesce(string_agg(format('alter table only %s enable %s %s %I;', relation::regclass,
                                  case enabled when 'A' then 'always' when 'R' then 'replica' end, kind, name), ''), '')
from firing
where enabled <> 'D'
