-- The statements that make the indexes and constraints of the tables among the objects ($1, $2), once they have their rows:
-- phase, the table (of a partition, its root), SQL.
with wanted (classid, objid) as (select * from unnest($1::oid[], $2::oid[])),
relation as materialized (
    select c.*, c.oid::regclass::text as name, coalesce(pg_partition_root(c.oid)::oid, c.oid) as root
    from pg_class c join wanted on (classid, objid) = (c.tableoid, c.oid) where relkind in ('r', 'p', 'm')
), index as materialized (
    select i.*, r.name, r.root, r.relkind, r.relispartition, x.relname as index, x.reloptions, k.oid as constraint_id, k.conname, k.contype,
           -- A plain key is built as an index, beside the table's others, and attached afterwards.
           k.contype in ('p', 'u') and not i.indisexclusion and r.relkind = 'r' as is_attached,
           concat(case when condeferrable then 'deferrable' end, case when condeferred then ' initially deferred' end) as timing
    from relation r join pg_index i on indrelid = r.oid join pg_class x on x.oid = indexrelid
    left join pg_constraint k on conindid = indexrelid and conrelid = r.oid and contype in ('p', 'u', 'x')
    where indisvalid or r.relkind = 'p'
), statement (phase, relid, rank, sql) as (
    select case relkind when 'r' then 'index' when 'p' then 'attach' else 'after' end, root, indexrelid::bigint, pg_get_indexdef(indexrelid)
    from index where constraint_id is null or is_attached
    union all
    select 'attach', root, indexrelid::bigint, format('alter table only %s add constraint %I %s', name, conname, case
           when is_attached then format('%s using index %I %s', case contype when 'p' then 'primary key' else 'unique' end, index, timing)
           else pg_get_constraintdef(constraint_id) end)
    from index where constraint_id is not null
    union all
    select 'attach', root, 1e10::bigint - (select count(*) from pg_partition_ancestors(indexrelid)),
           format('alter index %s attach partition %s', inhparent::regclass, indexrelid::regclass)
    from index join pg_inherits on inhrelid = indexrelid
    union all
    select 'after', root, indexrelid::bigint, format('alter table %s cluster on %I', name, index) from index where indisclustered
    union all
    select 'after', root, oid::bigint, format('alter table only %s replica identity %s', name, case relreplident
           when 'f' then 'full' when 'n' then 'nothing'
           else (select format('using index %I', index) from index where indrelid = r.oid and indisreplident) end)
    from relation r where relreplident <> 'd' and relkind <> 'm'
    union all
    -- Keys are added unchecked, which is quick, and then validated side by side. A partitioned table allows neither.
    select 'foreign', root, k.oid::bigint, format('alter table %s add constraint %I %s%s', name, conname, pg_get_constraintdef(k.oid),
           case when convalidated and relkind = 'r' and pg_partition_root(confrelid) is null then ' not valid' end)
    from relation r join pg_constraint k on conrelid = r.oid
    where contype = 'f' and conparentid = 0 or contype in ('c', 'n') and not convalidated and conislocal
    union all
    select 'validate', root, k.oid::bigint, format('alter table %s validate constraint %I', name, conname)
    from relation r join pg_constraint k on conrelid = r.oid
    where contype = 'f' and conparentid = 0 and convalidated and relkind = 'r' and pg_partition_root(confrelid) is null
)
select phase, relid, sql from statement order by rank
