-- What keeps VACUUM from removing and freezing rows, the oldest first. Any role sees the ages; the times of other
-- roles' sessions need pg_read_all_stats. `holds_rows` is whether it bears on the tables of this database.
select json_build_object(
    'what', what, 'age', age, 'since', ((extract(epoch from since) - 946684800) * 1e6)::bigint,
    'is_unattended', is_unattended, 'holds_rows', holds_rows, 'release', release)
from (
    select format('the transaction of process %s', pid), greatest(age(backend_xid), age(backend_xmin)), xact_start, false,
           datname is null or datname = current_database(), format('SELECT pg_terminate_backend(%s)', pid)
    from pg_stat_activity
    where pid <> pg_backend_pid() and usesysid is not null and pid not in (select pid from pg_stat_progress_vacuum)
    union all
    select format('the prepared transaction %L', gid), age(transaction), prepared, true,
           database = current_database(), format('ROLLBACK PREPARED %L', gid)
    from pg_prepared_xacts
    union all
    select format('the replication slot %s', slot_name), greatest(age(xmin), age(catalog_xmin)), null, not active,
           xmin is not null, format('SELECT pg_drop_replication_slot(%L)', slot_name)
    from pg_replication_slots
) holder (what, age, since, is_unattended, holds_rows, release)
where age > 0
order by age desc
limit 20
