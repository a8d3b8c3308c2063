-- The enabled triggers on the tables among the objects $1, with their table and function.
select tgname::text, tgrelid::regclass::text, tgfoid
from pg_trigger
where tgrelid = any ($1::oid[]) and not tgisinternal and tgenabled <> 'D'
order by oid
