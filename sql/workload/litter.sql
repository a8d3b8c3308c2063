-- The commands that clear away what this transaction's undone writes have left, where that is enough to tell.
-- VACUUM leaves the pages of an index in place, however empty.
select format(command, oid::regclass)
from pg_class,
     lateral (select pg_stat_get_xact_tuples_inserted(oid) + pg_stat_get_xact_tuples_updated(oid)
                     + pg_stat_get_xact_tuples_deleted(oid)) written (row_count),
     (values (1, 'vacuum %s', 0.01), (2, 'reindex table %s', 0.5)) commands (turn, command, share)
where oid >= 16384 and relkind = 'r' and relpersistence <> 't' and row_count > 100 + share * reltuples
order by turn
