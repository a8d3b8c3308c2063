-- A foreign key to the table $1. One whose table and column are among the names $2 comes first, and then the largest.
select conrelid::regclass::text as relation, reltuples::float8 as rows, child.attname::text as link, parent.attname::text as key
from pg_constraint k
join pg_class c on c.oid = conrelid
join pg_attribute child on (child.attrelid, child.attnum) = (conrelid, conkey[1])
join pg_attribute parent on (parent.attrelid, parent.attnum) = (confrelid, confkey[1])
where confrelid = $1 and contype = 'f' and cardinality(conkey) = 1
order by relname = any ($2::text[]) and child.attname = any ($2) desc, reltuples desc, conname
limit 1
