-- How old the oldest unfrozen transaction id and multixact id of the whole server are, and where they are.
select json_build_object(
    'multixacts', is_multi,
    'age', oldest.age,
    'database', oldest.datname,
    'is_here', oldest.datname = current_database(),
    'table', (select c.oid::regclass::text from pg_class c left join pg_class toast on toast.oid = c.reltoastrelid
              where c.relkind in ('r', 'm')
              order by case when is_multi then greatest(mxid_age(c.relminmxid), mxid_age(toast.relminmxid))
                            else greatest(age(c.relfrozenxid), age(toast.relfrozenxid)) end desc, c.relpages desc
              limit 1),
    'forced_at', current_setting(setting)::bigint,
    'setting', setting,
    'used', case when is_multi then (mxid_age('1') + 4294967296) % 4294967296
                 else pg_snapshot_xmax(pg_current_snapshot())::text::numeric end
)
from (values (false, 'autovacuum_freeze_max_age'), (true, 'autovacuum_multixact_freeze_max_age')) counter (is_multi, setting),
lateral (select datname, case when is_multi then mxid_age(datminmxid) else age(datfrozenxid) end as age
         from pg_database order by 2 desc, datname <> current_database() limit 1) oldest
order by is_multi
