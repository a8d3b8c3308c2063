-- Lowers the statement timeout to $1 milliseconds, unless it is lower already, and returns it.
select ms, set_config('statement_timeout', ms::text, true)
from least($1::bigint, nullif(1000 * extract(epoch from current_setting('statement_timeout')::interval), 0)::bigint) ms
