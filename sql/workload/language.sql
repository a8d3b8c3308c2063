-- The configuration of text search that an index or a generated column is made with, or else the default one.
select oid::regconfig::text
from pg_ts_config, format('%L::regconfig', oid::regconfig) constant
order by exists (select from pg_index where strpos(pg_get_expr(indexprs, indrelid), constant) > 0)
         or exists (select from pg_attrdef where strpos(pg_get_expr(adbin, adrelid), constant) > 0) desc,
         oid = get_current_ts_config() desc, oid
limit 1
