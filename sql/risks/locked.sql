-- The tables and indexes that this transaction has locked, each with the table that it is, or is a part or an index of.
select json_build_object(
    'name', c.relname,
    'table', (select format('%I.%I', nspname, relname) from pg_class root join pg_namespace n on n.oid = relnamespace
              where root.oid = coalesce(pg_partition_root(owner), owner)),
    'is_index', i.indexrelid is not null,
    'is_partial', i.indpred is not null,
    'is_written', is_written,
    'bytes', pg_relation_size(c.oid))
from (select relation, bool_or(mode not in ('AccessShareLock', 'RowShareLock')) as is_written from pg_locks
      where pid = pg_backend_pid() and locktype = 'relation' and relation >= 16384 group by relation) locked
join pg_class c on c.oid = relation and relkind in ('r', 'p', 'm', 'v', 'i', 'I')
left join pg_index i on i.indexrelid = c.oid,
lateral (select coalesce(indrelid, c.oid)::regclass as owner) own
order by c.oid
