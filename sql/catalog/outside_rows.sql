-- For each of the materialized views $1, a query for what it reads from each relation that is not among the copied $2.
with recursive reads (reader, relation, attnum) as (
    select oid, oid, 0 from unnest($1::oid[]) oid
    union
    select reader, refobjid, refobjsubid
    from reads
    join pg_rewrite r on ev_class = relation and relation = any ($2::oid[])
    join pg_depend on classid = 'pg_rewrite'::regclass and objid = r.oid and refclassid = 'pg_class'::regclass
)
select reader::regclass::text, relation::regclass::text,
       format('select concat_ws('' | '', %s) from %s t',
              string_agg(coalesce(quote_ident(attname), 't.*'), ', ' order by reads.attnum), relation::regclass)
from reads
join pg_class c on c.oid = relation
left join pg_attribute a on attrelid = relation and a.attnum = reads.attnum
where relation <> all ($2::oid[]) and relkind in ('r', 'p', 'v', 'm') and relispopulated
group by reader, relation
order by 1, 2
