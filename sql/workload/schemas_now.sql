-- Each schema, and whether this transaction made or changed it.
select nspname::text as name, coalesce(xmin = pg_current_xact_id_if_assigned()::xid, false) as is_own
from pg_namespace
where nspname !~ '^pg_'
