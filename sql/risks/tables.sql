-- The tables of the schemas $1 and the parents of their foreign keys, one JSON object each, with all their partitions
-- as one. It locks none of them, so a table that is being altered does not hold it up.
with recursive own as (
    select c.oid from pg_class c join pg_namespace n on n.oid = c.relnamespace
    where n.nspname = any ($1::text[]) and c.relkind in ('r', 'p') and not c.relispartition
      and not exists (select from pg_depend where classid = 'pg_class'::regclass and objid = c.oid and deptype = 'e')
), link as materialized (
    select distinct coalesce(pg_partition_root(conrelid)::oid, conrelid) as child,
           coalesce(pg_partition_root(confrelid)::oid, confrelid) as parent,
           cardinality(conkey) = 1 as is_single, confdeltype = 'c' as deletes, mine.attname as name, theirs.attname as key
    from pg_constraint, unnest(conkey, confkey) pair (mine, theirs), pg_attribute mine, pg_attribute theirs
    where contype = 'f' and conparentid = 0
      and (mine.attrelid, mine.attnum, theirs.attrelid, theirs.attnum) = (conrelid, pair.mine, confrelid, pair.theirs)
), wanted as materialized (
    select oid from own union select parent from link join own on child = own.oid
), member (root, oid) as materialized (
    select oid, oid from wanted
    union
    select root, inhrelid from member join pg_inherits on inhparent = member.oid
), storage as materialized (
    select root, array_agg(oid::bigint) as members, bool_or(relkind = 'f') as is_foreign,
           coalesce(sum(reltuples::float8) filter (where relkind = 'r' and reltuples > 0), 0) as rows,
           coalesce(sum(relpages::float8) filter (where relkind = 'r' and reltuples > 0), 0) as pages,
           sum(pg_stat_get_tuples_inserted(oid)) as inserted, sum(pg_stat_get_tuples_deleted(oid)) as deleted,
           array_agg(format('%s.%I', relnamespace::regnamespace, relname) order by relname)
               filter (where relispartition and relkind = 'r') as partitions
    from member join pg_class using (oid)
    group by root
), range_key as materialized (
    select distinct root, attname
    from member join pg_partitioned_table on partrelid = member.oid
    join pg_attribute on (attrelid, attnum) = (partrelid, partattrs[0])
    where partstrat = 'r'
), indexed as materialized (
    select indrelid, indkey[0] as attnum, bool_or(indisprimary and indnkeyatts = 1) as is_key
    from pg_index join wanted on indrelid = wanted.oid join pg_class x on x.oid = indexrelid join pg_am am on am.oid = x.relam
    where indisvalid and indpred is null and amname = 'btree'
    group by 1, 2
), few_valued as materialized (
    select distinct c.oid, attname
    from pg_stats join pg_namespace n on nspname = schemaname join pg_class c on (relnamespace, relname) = (n.oid, tablename)
    where schemaname = any ($1::text[]) and n_distinct between 1 and 20
), layer (relid, attnum, type, typmod) as (
    -- A column's type, and each type under it while that is a domain.
    select attrelid, attnum, atttypid, atttypmod from pg_attribute join wanted on attrelid = oid
    where attnum > 0 and not attisdropped
    union all
    select relid, attnum, typbasetype, typtypmod from layer join pg_type on oid = type where typtype = 'd'
), columns as materialized (
    select a.attrelid as root, json_agg(json_build_object(
        'name', a.attname,
        'printed', quote_ident(a.attname),
        'base', t.typname,
        'typmod', layer.typmod,
        'not_null', a.attnotnull,
        'is_key', coalesce(i.is_key, false),
        'is_indexed', i.attnum is not null,
        'is_range_key', r.root is not null,
        'is_fixed_size', t.typlen > 0 or t.typname = 'numeric',
        'has_few_values', t.typcategory in ('B', 'E') or f.oid is not null
    ) order by a.attnum) as list
    from layer
    join pg_type t on t.oid = layer.type and t.typtype <> 'd'
    join pg_attribute a on (a.attrelid, a.attnum) = (layer.relid, layer.attnum)
    left join indexed i on (i.indrelid, i.attnum) = (a.attrelid, a.attnum)
    left join range_key r on (r.root, r.attname) = (a.attrelid, a.attname)
    left join few_valued f on (f.oid, f.attname) = (a.attrelid, a.attname)
    group by a.attrelid
), links as materialized (
    select child, json_agg(json_build_object('column', name, 'parent', parent::bigint, 'key', key, 'is_single', is_single,
                                             'deletes', deletes)
                           order by name, parent) as list
    from link group by child
)
select json_build_object(
    'oid', c.oid::bigint,
    'name', c.relname,
    'label', case when n.nspname = ($1::text[])[1] then c.relname::text else n.nspname || '.' || c.relname end,
    'printed', format('%I.%I', n.nspname, c.relname),
    'schema', quote_ident(n.nspname),
    'is_own', n.nspname = any ($1::text[]),
    'is_partitioned', c.relkind = 'p',
    'is_foreign', s.is_foreign,
    'is_readable', has_schema_privilege(n.oid, 'usage') and has_table_privilege(c.oid, 'select'),
    'hides_rows', row_security_active(c.oid),
    'members', s.members,
    'partitions', coalesce(s.partitions, '{}'),
    'rows', s.rows,
    'pages', s.pages,
    'inserted', s.inserted,
    'deleted', s.deleted,
    'columns', coalesce(columns.list, '[]'),
    'links', coalesce(links.list, '[]')
)
from wanted
join pg_class c using (oid)
join pg_namespace n on n.oid = c.relnamespace
join storage s on s.root = c.oid
left join columns on columns.root = c.oid
left join links on links.child = c.oid
order by n.nspname, c.relname
