-- Indexes, and the constraints that are made once the tables have their rows. See prelude.sql.
index as materialized (
    select i.*, r.classid, r.name, r.relkind, x.relname as index, k.oid as constraint_id, k.conname, k.contype,
           pg_get_indexdef(indexrelid) as definition,
           -- A plain key is built as an index, beside the table's others, and becomes a constraint afterwards.
           k.contype in ('p', 'u') and not i.indisexclusion and r.relkind = 'r' as is_built_first,
           concat(case when condeferrable then 'deferrable' end, case when condeferred then ' initially deferred' end) as timing,
           (select string_agg(format('; alter index %s alter %s set statistics %s', indexrelid::regclass, attnum, attstattarget), '')
            from pg_attribute where attrelid = indexrelid and attstattarget >= 0) as statistics
    from relation r join pg_index i on indrelid = r.oid join pg_class x on x.oid = indexrelid
    left join pg_constraint k on conindid = indexrelid and conrelid = r.oid and contype in ('p', 'u', 'x')
    where r.relkind in ('r', 'p', 'm') and (indisvalid or r.relkind = 'p')
), late_constraint as materialized (
    -- Foreign keys are added unchecked, which is quick, and then validated side by side. A partitioned table allows neither.
    select k.tableoid as classid, k.*, r.name, format('alter table %s add constraint %I %s', name, conname, pg_get_constraintdef(k.oid)) as sql,
           convalidated and relkind = 'r' and pg_partition_root(confrelid) is null as is_validated_later
    from relation r join pg_constraint k on conrelid = r.oid
    where contype = 'f' and conparentid = 0 or contype in ('c', 'n') and not convalidated and conislocal
), statement (kind, details, classid, objid, relid, needs, sql) as (
    select 'index', jsonb_build_object('is_partitioned', relkind = 'p', 'unique', case when indisunique then jsonb_build_object(
               'name', index, 'table', name,
               'plain_index', 'CREATE' || replace(substr(definition, length('CREATE UNIQUE ')), ' NULLS NOT DISTINCT', '')) end),
           classid, indexrelid, indrelid, array[indrelid], concat(definition, statistics)
    from index where constraint_id is null or is_built_first
    union all
    select 'key_on_index', null, 'pg_constraint'::regclass, constraint_id, indrelid, array[indexrelid],
           format('alter table only %s add constraint %I %s using index %I %s', name, conname,
                  case contype when 'p' then 'primary key' else 'unique' end, index, timing)
    from index where is_built_first
    union all
    select 'key', jsonb_build_object('name', conname, 'table', name), 'pg_constraint'::regclass, constraint_id, indrelid, array[indrelid],
           concat(format('alter table only %s add constraint %I %s', name, conname, pg_get_constraintdef(constraint_id)), statistics)
    from index where not is_built_first and constraint_id is not null
    union all
    select 'index_partition', null, classid, indexrelid, indrelid, array[inhparent],
           format('alter index %s attach partition %s', inhparent::regclass, indexrelid::regclass)
    from index join pg_inherits on inhrelid = indexrelid where inhparent in (select indexrelid from index)
    union all
    select 'index_use', null, classid, indexrelid, indrelid, null, format('alter table %s cluster on %I', name, index)
    from index where indisclustered
    union all
    select 'index_use', null, classid, indexrelid, indrelid, null, format('alter table only %s replica identity using index %I', name, index)
    from index where indisreplident
    union all
    select 'index_use', null, classid, oid, oid, null,
           format('alter table only %s replica identity %s', name, case relreplident when 'f' then 'full' else 'nothing' end)
    from relation where relreplident in ('f', 'n') and relkind in ('r', 'p')
    union all
    select 'foreign_key', jsonb_build_object('name', conname, 'table', name, 'parent', confrelid::regclass::text,
               'columns', array(select attname from unnest(conkey) with ordinality u (number, n)
                                join pg_attribute on (attrelid, attnum) = (conrelid, number) order by n),
               'keys', array(select attname from unnest(confkey) with ordinality u (number, n)
                             join pg_attribute on (attrelid, attnum) = (confrelid, number) order by n)),
           classid, oid, conrelid, null, concat(sql, case when is_validated_later then ' not valid' end)
    from late_constraint where convalidated
    union all
    select 'unchecked_constraint', jsonb_build_object('name', conname), classid, oid, conrelid, null, sql
    from late_constraint where not convalidated
    union all
    select 'validation', null, classid, oid, conrelid, null, format('alter table %s validate constraint %I', name, conname)
    from late_constraint where is_validated_later
)
