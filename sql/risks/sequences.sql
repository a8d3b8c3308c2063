-- The sequences of the schemas $1, and those that fill a column of the tables $2, one JSON object each.
with filled as materialized (
    select sequence, json_agg(json_build_array(attrelid::bigint, attname) order by attrelid, attnum) as columns
    from (select objid, refobjid, refobjsubid from pg_depend
          where classid = 'pg_class'::regclass and refclassid = 'pg_class'::regclass and deptype in ('a', 'i')
          union
          select refobjid, adrelid, adnum from pg_depend d join pg_attrdef x on (d.classid, d.objid) = (x.tableoid, x.oid)
          where d.refclassid = 'pg_class'::regclass) use (sequence, relid, number)
    join pg_attribute on (attrelid, attnum) = (relid, number)
    where relid = any ($2::oid[])
    group by sequence
)
select json_build_object(
    'oid', c.oid::bigint,
    'label', case when n.nspname = ($1::text[])[1] then c.relname::text else n.nspname || '.' || c.relname end,
    'printed', format('%I.%I', n.nspname, c.relname),
    'schema', quote_ident(n.nspname),
    'start', s.seqstart,
    'increment', s.seqincrement,
    'limit', case when s.seqincrement > 0 then s.seqmax else s.seqmin end,
    'cycles', s.seqcycle,
    'may_select', has_schema_privilege(n.oid, 'usage') and has_sequence_privilege(c.oid, 'select'),
    'may_use', has_sequence_privilege(c.oid, 'select, usage'),
    'fills', coalesce(filled.columns, '[]')
)
from pg_sequence s
join pg_class c on c.oid = s.seqrelid
join pg_namespace n on n.oid = c.relnamespace
left join filled on filled.sequence = c.oid
where n.nspname = any ($1::text[]) or filled.sequence is not null
order by n.nspname, c.relname
