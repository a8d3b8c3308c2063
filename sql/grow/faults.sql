-- Whether this database itself is marked as a clone, and what in the schemas $1 stands in the way of growing them.
with own as (
    select c.* from pg_class c join pg_namespace n on n.oid = relnamespace where nspname = any ($1)
), member as (
    select oid, relkind, relowner from own
    union
    select c.oid, c.relkind, c.relowner from own, pg_partition_tree(own.oid) part join pg_class c on c.oid = part.relid
    where own.relkind = 'p'
)
select quote_ident(current_database()),
       exists (select from pg_db_role_setting s join pg_database d on d.oid = setdatabase, unnest(setconfig) setting
               where datname = current_database() and setrole = 0 and lower(setting) ~ '^aspect\.clone=(on|true|yes|1)$'),
       array(select oid::regclass::text from member
             where relkind in ('r', 'p', 'm') and not pg_has_role(relowner, 'usage') order by 1),
       array(select oid::regclass::text from member
             where relkind = 'f' and oid in (select inhrelid from pg_inherits) order by 1)
