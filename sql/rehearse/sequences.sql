-- The rising sequences of the schemas $1, with each column that one fills. A role without rights sees no last value.
select s.schemaname::text, s.sequencename::text, s.last_value, s.max_value, s.increment_by,
       filled.table_oid, filled.column_name
from pg_sequences s
join pg_namespace n on n.nspname = s.schemaname
join pg_class c on (c.relnamespace, c.relname) = (n.oid, s.sequencename)
left join lateral (
    select attrelid as table_oid, attname::text as column_name
    from pg_depend d join pg_attribute on (attrelid, attnum) = (refobjid, refobjsubid)
    where (classid, objid, refclassid) = (c.tableoid, c.oid, c.tableoid)
    union
    select attrelid, attname::text
    from pg_depend d join pg_attrdef def on (def.tableoid, def.oid) = (classid, objid)
    join pg_attribute on (attrelid, attnum) = (adrelid, adnum)
    where (refclassid, refobjid) = (c.tableoid, c.oid)
) filled on true
where s.increment_by > 0 and not s.cycle and (s.schemaname = any ($1::text[]) or filled.table_oid is not null)
order by 1, 2
