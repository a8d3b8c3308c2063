-- The first column of each index of the tables $1.
select distinct indrelid, attname::text
from pg_index join pg_attribute on attrelid = indrelid and attnum = indkey[0]
where indrelid = any ($1)
