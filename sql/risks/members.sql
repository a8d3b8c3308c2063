-- The mean number of members of 100 of the last $1 multixacts. No function gives the total before PostgreSQL 19.
select to_json(avg((select count(*) from pg_get_multixact_members(id::text::xid))))
from generate_series(1, 100) step,
lateral (select (mxid_age('1') + 8589934593 - greatest(1, $1::bigint * step / 101)) % 4294967296 as id) drawn
where id > 0
