-- The partitioned tables among the relations $1, at any level, each with its partitions.
select json_build_object(
    'oid', partrelid::bigint,
    'printed', partrelid::regclass::text,
    'is_range', partstrat = 'r',
    'column', (select attname from pg_attribute where (attrelid, attnum) = (partrelid, partattrs[0])),
    'key_length', partnatts,
    'partitions', array(
        select json_build_object('oid', c.oid::bigint, 'name', c.relname, 'schema', c.relnamespace::regnamespace::text,
                                 'bounds', pg_get_expr(c.relpartbound, 0), 'age', age(i.xmin))
        from pg_inherits i join pg_class c on c.oid = inhrelid where inhparent = partrelid)
)
from pg_partitioned_table
where partrelid = any ($1::oid[])
