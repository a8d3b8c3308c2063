-- When the server was made, which the upper half of its identifier says, and the ids used since its last checkpoint.
select json_build_object(
    'made', ((system_identifier >> 32) - 946684800) * 1000000,
    'checkpoint', ((extract(epoch from checkpoint_time) - 946684800) * 1e6)::bigint,
    'transactions', age(split_part(next_xid, ':', 2)::xid),
    'multixacts', mxid_age(next_multixact_id))
from pg_control_system(), pg_control_checkpoint()
