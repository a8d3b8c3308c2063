-- The foreign keys of the tables $1 that no index serves, each with the table or partitions that lack one.
with recursive foreign_key as (
    select oid, conrelid, confdeltype, coalesce(pg_partition_root(conrelid)::oid, conrelid) as child,
           coalesce(pg_partition_root(confrelid)::oid, confrelid) as parent,
           array(select attname::text from unnest(conkey) with ordinality u (a, n)
                 join pg_attribute on (attrelid, attnum) = (conrelid, a) order by n) as columns
    from pg_constraint
    where contype = 'f' and conparentid = 0
), member (key, oid) as (
    select oid, conrelid from foreign_key where child = any ($1::oid[])
    union all
    select key, c.oid from member join pg_inherits on inhparent = member.oid join pg_class c on c.oid = inhrelid and c.relispartition
), leaf as (
    select k.*, c.oid as leaf, greatest(c.reltuples::float8, pg_stat_get_live_tuples(c.oid)) as rows, exists (
        select from pg_index i join pg_attribute first on (first.attrelid, first.attnum) = (i.indrelid, i.indkey[0])
        where i.indrelid = c.oid and i.indisvalid and first.attname = any (k.columns)
          and (i.indpred is null or pg_get_expr(i.indpred, i.indrelid) in (select format('(%I IS NOT NULL)', unnest(k.columns))))
          -- The first column of a longer key is mostly a tenant, which narrows too little by itself.
          and (first.attname <> k.columns[1] or k.columns <@ array(
              select attname::text from pg_attribute where attrelid = c.oid and attnum = any (i.indkey[0:i.indnkeyatts - 1])))
    ) as is_served
    from member m join foreign_key k on k.oid = m.key join pg_class c on c.oid = m.oid and c.relkind = 'r'
)
select json_build_object(
    'child', child::bigint,
    'parent', parent::bigint,
    'columns', columns,
    'cascades', bool_or(confdeltype in ('c', 'n', 'd')),
    'share', coalesce(sum(rows) filter (where not is_served) / nullif(sum(rows), 0), 1),
    'partitions', coalesce(array_agg(distinct leaf::regclass::text) filter (where not is_served and leaf <> child), '{}')
)
from leaf
group by child, parent, columns
having not bool_and(is_served)
order by child, columns
