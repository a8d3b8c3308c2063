-- The sequences of the schemas $1, one JSON object each.
select json_build_object(
    'schema', n.nspname,
    'name', c.relname,
    'printed', format('%I.%I', n.nspname, c.relname),
    'increment', s.seqincrement,
    'max', s.seqmax,
    'grant', case when not has_sequence_privilege(c.oid, 'select, usage')
                  then format('GRANT SELECT ON ALL SEQUENCES IN SCHEMA %I TO %I', n.nspname, current_user) end,
    'last', case when has_sequence_privilege(c.oid, 'select, usage') then pg_sequence_last_value(c.oid) end,
    'fills', array(
        select json_build_array(attrelid::bigint, attname)
        from (select refobjid, refobjsubid from pg_depend
              where (classid, objid, refclassid) = (c.tableoid, c.oid, c.tableoid) and deptype in ('a', 'i')
              union
              select adrelid, adnum from pg_depend d join pg_attrdef x on (d.classid, d.objid) = (x.tableoid, x.oid)
              where (d.refclassid, d.refobjid) = (c.tableoid, c.oid)) filled (relid, number)
        join pg_attribute on (attrelid, attnum) = (relid, number))
)
from pg_sequence s join pg_class c on c.oid = s.seqrelid join pg_namespace n on n.oid = c.relnamespace
where n.nspname = any ($1::text[])
order by n.nspname, c.relname
