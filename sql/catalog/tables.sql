-- The tables of the schemas $1 and those that their foreign keys reach, one JSON object each.
-- A partitioned table is one table, with the constraints of all its partitions.
with recursive foreign_key as (
    select coalesce(pg_partition_root(conrelid)::oid, conrelid) as child,
           coalesce(pg_partition_root(confrelid)::oid, confrelid) as parent,
           (select array_agg(attname::text order by n) from unnest(conkey) with ordinality u (a, n)
            join pg_attribute on attrelid = conrelid and attnum = a) as columns,
           (select array_agg(attname::text order by n) from unnest(confkey) with ordinality u (a, n)
            join pg_attribute on attrelid = confrelid and attnum = a) as keys
    from pg_constraint
    where contype = 'f' and conparentid = 0
), wanted (oid) as (
    select c.oid from pg_class c join pg_namespace n on n.oid = c.relnamespace
    where n.nspname = any ($1::text[]) and c.relkind in ('r', 'p') and not c.relispartition
      and not exists (select from pg_depend where classid = 'pg_class'::regclass and objid = c.oid and deptype = 'e')
    union
    select parent from foreign_key join wanted on child = wanted.oid
), member (root, oid) as materialized (
    select oid, oid from wanted
    union
    select root, c.oid from member m join pg_inherits on inhparent = m.oid join pg_class c on c.oid = inhrelid and c.relispartition
), heir (root, oid) as (
    -- All that inherits from a table of the schemas, where some table that is not read for itself does so directly.
    select inhparent, inhrelid from pg_inherits where inhparent in (
        select p.oid from wanted join pg_class p using (oid) join pg_namespace n on n.oid = p.relnamespace
        join pg_inherits on inhparent = p.oid join pg_class c on c.oid = inhrelid
        where n.nspname = any ($1::text[]) and p.relkind = 'r' and c.relnamespace not in (
            select oid from pg_namespace where nspname = any ($1::text[])) and c.oid not in (table wanted))
    union
    select root, inhrelid from heir join pg_inherits on inhparent = heir.oid
), heirs as materialized (
    select root, array_agg(distinct relnamespace::regnamespace::text) filter (where oid not in (table wanted)) as schemas,
           bool_or(oid in (table wanted)) as are_mixed, sum(pg_table_size(oid))::bigint as heap, sum(pg_indexes_size(oid))::bigint as indexes
    from heir join pg_class using (oid)
    group by root
), layer (relid, attnum, type, typmod) as (
    -- A column's type, and each type under it while that is a domain.
    select attrelid, attnum, atttypid, atttypmod from pg_attribute join wanted on attrelid = oid
    where attnum > 0 and not attisdropped
    union all
    select relid, attnum, typbasetype, typtypmod from layer join pg_type on oid = type where typtype = 'd'
), typed as materialized (
    select relid, attnum, max(type) filter (where typtype <> 'd') as base, max(typmod) as typmod,
           bool_or(typnotnull) as not_null, array_agg(type) filter (where typtype = 'd') as domains
    from layer join pg_type on oid = type
    group by relid, attnum
), columns as materialized (
    select a.attrelid as root, json_agg(json_build_object(
        'name', a.attname,
        'type_name', format_type(a.atttypid, a.atttypmod),
        'base_type', format_type(t.base, t.typmod),
        'base', case when b.typtype = 'e' then 'enum'
                     when b.typname = 'citext' then 'citext'
                     when b.oid >= 10000 or b.typreceive = 0 or b.typname ~ '^_?(reg|aclitem)' then 'other'
                     else b.typname end,
        'typmod', t.typmod,
        'not_null', a.attnotnull or t.not_null,
        'generated', case when a.attgenerated <> '' then pg_get_expr(d.adbin, d.adrelid) end,
        'sequence', (
            select min(s.seqrelid::bigint) from pg_depend join pg_sequence s on s.seqrelid = refobjid
            where classid = 'pg_attrdef'::regclass and objid = d.oid),
        'sequence_max', (
            select min(s.seqmax) from pg_sequence s
            where s.seqincrement > 0 and s.seqrelid in (
                select refobjid from pg_depend where classid = 'pg_attrdef'::regclass and objid = d.oid
                union all
                select objid from pg_depend
                where refclassid = 'pg_class'::regclass and refobjid = a.attrelid and refobjsubid = a.attnum and deptype = 'i')),
        'domain_checks', array(select pg_get_expr(conbin, 0) from pg_constraint
                               where contypid = any (t.domains) and contype = 'c' order by oid),
        'fields', array(select f.attname from pg_type e join pg_attribute f on f.attrelid = e.typrelid
                        where e.oid in (b.oid, b.typelem) and f.attnum > 0 and not f.attisdropped order by f.attnum),
        'loose', not coalesce((select collisdeterministic from pg_collation where oid = a.attcollation), true)
    ) order by a.attnum) as list
    from typed t
    join pg_attribute a on a.attrelid = t.relid and a.attnum = t.attnum
    join pg_type b on b.oid = t.base
    left join pg_attrdef d on d.adrelid = a.attrelid and d.adnum = a.attnum
    group by a.attrelid
), uniques as materialized (
    select m.root, json_agg(json_build_object(
        'name', x.relname,
        'primary', i.indisprimary,
        'of_partition', m.oid <> m.root,
        'items', array(select pg_get_indexdef(i.indexrelid, n, false) from generate_series(1, i.indnkeyatts) n),
        'operators', array(select oprname from pg_constraint, unnest(conexclop) with ordinality u (operator, n)
                           join pg_operator o on o.oid = operator
                           where conindid = i.indexrelid and conrelid = i.indrelid and contype <> 'f' order by n),
        'predicate', pg_get_expr(i.indpred, i.indrelid),
        'nulls_distinct', not coalesce((to_jsonb(i) ->> 'indnullsnotdistinct')::boolean, false)
    ) order by not i.indisprimary, x.relname) as list
    from member m join pg_index i on i.indrelid = m.oid join pg_class x on x.oid = i.indexrelid
    where (i.indisunique or i.indisexclusion) and i.indisvalid and not x.relispartition
    group by m.root
), checks as materialized (
    select m.root, json_agg(json_build_array(k.conname, case
        when m.oid = m.root then pg_get_expr(k.conbin, k.conrelid)
        else format('(not (%s) or %s)', coalesce(pg_get_partition_constraintdef(m.oid), 'true'), pg_get_expr(k.conbin, k.conrelid))
    end) order by k.conname) as list
    from member m join pg_constraint k on k.conrelid = m.oid
    where k.contype = 'c' and k.convalidated and (m.oid = m.root or k.coninhcount = 0)
    group by m.root
), storage as materialized (
    select m.root, sum(pg_table_size(m.oid))::bigint as heap, sum(pg_indexes_size(m.oid))::bigint as indexes,
           bool_or(c.relkind = 'f') as is_foreign,
           string_agg(substring(pg_get_partkeydef(m.oid) from ' (.*)'), ' ') as partition_keys,
           string_agg(format('(%s)', coalesce(pg_get_partition_constraintdef(m.oid), 'true')), ' or ')
               filter (where c.relispartition and c.relkind = 'r') as bounds
    from member m join pg_class c on c.oid = m.oid
    group by m.root
)
select json_build_object(
    'oid', c.oid::bigint,
    'schema', n.nspname,
    'name', c.relname,
    'partition_keys', s.partition_keys,
    'bounds', s.bounds,
    'is_foreign', s.is_foreign,
    'readable', has_schema_privilege(n.oid, 'usage') and has_table_privilege(c.oid, 'select'),
    'hides_rows', row_security_active(c.oid),
    'inherits', array(select inhparent::bigint from pg_inherits where inhrelid = c.oid order by inhseqno),
    'heir_schemas', coalesce(heirs.schemas, '{}'),
    'has_mixed_heirs', coalesce(heirs.are_mixed, false),
    'heap_bytes', s.heap + coalesce(heirs.heap, 0),
    'index_bytes', s.indexes + coalesce(heirs.indexes, 0),
    'columns', coalesce(columns.list, '[]'),
    'uniques', coalesce(uniques.list, '[]'),
    'checks', coalesce(checks.list, '[]'),
    'links', coalesce(links.list, '[]')
)
from wanted
join pg_class c using (oid)
join pg_namespace n on n.oid = c.relnamespace
join storage s on s.root = c.oid
left join heirs on heirs.root = c.oid
left join columns on columns.root = c.oid
left join uniques on uniques.root = c.oid
left join checks on checks.root = c.oid
left join (select child, json_agg(json_build_array(f.columns, parent::bigint, keys)) as list from foreign_key f group by child) links
    on links.child = c.oid
