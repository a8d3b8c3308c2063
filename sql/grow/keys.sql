-- The foreign keys of the tables $1 that rows of the tables $2 could break, by their own or by their parents' changes,
-- and the keys of any other table into $3. Each has the statements that drop it, put it back, and check it.
-- Where only written rows can break it, it also has the test for one among those that does.
with key as (
    select k.*, relkind = 'p' as is_partitioned, conrelid::regclass::text as child,
           coalesce(pg_partition_root(conrelid), conrelid)::oid as root,
           coalesce(pg_partition_root(confrelid), confrelid)::oid as parent_root
    from pg_constraint k join pg_class c on c.oid = conrelid
    where contype = 'f' and conparentid = 0
)
select conname::text as name, child, conrelid, root = any ($1) as is_inside, is_partitioned,
       format('alter table %s drop constraint %I', child, conname) as drop,
       format('do %L', format(
           'begin if not exists (select from pg_constraint where conrelid = %s and conname = %L) then %s; %s end if; end',
           conrelid, conname,
           -- A partitioned table's key is checked as it is added.
           format('alter table %s add constraint %I %s %s', child, conname, pg_get_constraintdef(oid),
                  case when convalidated and not is_partitioned then 'not valid' end),
           (select format('comment on constraint %I on %s is %L;', conname, child, description)
            from pg_description where (classoid, objoid) = ('pg_constraint'::regclass, key.oid)))) as put_back,
       case when convalidated and not is_partitioned then format('alter table %s validate constraint %I', child, conname) end as validate,
       columns,
       case when convalidated and not is_partitioned and confmatchtype = 's' and parent_root <> all ($3) then format(
           'exists (select from (select distinct %1$s from written where (%1$s) is not null) c '
           'where not exists (select from %2$s %3$s p where %4$s))',
           array_to_string(columns, ', '), (select 'only' from pg_class where oid = confrelid and relkind = 'r'),
           confrelid::regclass, matching) end as has_orphans
from key
cross join lateral (
    select array_agg(quote_ident(own.attname)) as columns,
           string_agg(format('p.%I operator(%s.%s) c.%I', other.attname, oprnamespace::regnamespace, oprname, own.attname), ' and ') as matching
    from unnest(conkey, confkey, conpfeqop) pair (own, other, equality)
    join pg_attribute own on (own.attrelid, own.attnum) = (conrelid, pair.own)
    join pg_attribute other on (other.attrelid, other.attnum) = (confrelid, pair.other)
    join pg_operator on pg_operator.oid = equality
) pairs
where root = any ($1) and root = any ($2) or parent_root = any ($3)
order by child, conname
