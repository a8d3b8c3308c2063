-- The first of the relations $1 that has the column $2, or where that is empty, the column at the position $3.
-- $4 has the names in the statement.
select wanted.nth::int - 1 as nth, c.oid, c.oid::regclass::text as relation, attname::text as name,
       -- A view cannot be sampled, and counts as small.
       case when relkind in ('r', 'p', 'm') then reltuples::float8 else 0 end as rows,
       typcategory = 'D' as is_time, typcategory = 'S' as is_text, typname::text as type_name,
       exists (select from pg_index i where indrelid = c.oid and indisunique
               and (attnum = any (indkey) or exists (select from pg_depend d where indexprs is not null
                                                     and (objid, refobjid, refobjsubid) = (indexrelid, c.oid, attnum))))
       and not exists (select from pg_constraint where conrelid = c.oid and contype = 'f' and attnum = any (conkey)) as is_unique,
       coalesce((select confrelid || '.' || confkey[array_position(conkey, attnum)] from pg_constraint
                 where conrelid = c.oid and contype = 'f' and attnum = any (conkey) order by cardinality(conkey), conname limit 1),
                c.oid || '.' || attnum) as key,
       coalesce(partial.predicates, '{}') as predicates, coalesce(partial.serves, '{}') as serves,
       (select concat(string_agg(pg_get_expr(indexprs, indrelid), ' ')) from pg_index where indrelid = c.oid) as indexed
from unnest($1::text[]) with ordinality wanted (name, nth)
join pg_class c on c.oid = to_regclass(wanted.name)
join lateral (select *, row_number() over (order by attnum) - 1 as position
              from pg_attribute where attrelid = c.oid and attnum > 0 and not attisdropped) a
  on attname = $2::text or $2 = '' and position = $3::bigint
join pg_type t on t.oid = atttypid
cross join lateral (
    select array_agg(predicate order by serves desc, predicate) as predicates, array_agg(serves order by serves desc, predicate) as serves
    from (select pg_get_expr(indpred, indrelid) as predicate,
                 exists (select from pg_attribute k where (k.attrelid, k.attnum) = (indrelid, indkey[0]) and k.attname = any ($4::text[])) as serves
          from pg_index where indrelid = c.oid and indpred is not null and indisvalid) i) partial
order by wanted.nth
limit 1
