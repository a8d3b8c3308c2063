-- What must be locked to read the schemas $1: their tables and those that their foreign keys reach, where this role may
-- read them. Each has its name, whether it is in those schemas, and its own oid with those of the tables under it.
-- This takes no lock itself, and sees only its snapshot.
with recursive tree (root, oid) as (
    select oid, oid from pg_class where relkind in ('r', 'p') and not relispartition
    union
    select root, inhrelid from tree join pg_inherits on inhparent = oid
), reference as materialized (
    select distinct child.root as child, parent.root as parent
    from pg_constraint join tree child on child.oid = conrelid join tree parent on parent.oid = confrelid
    where contype = 'f' and conparentid = 0
), wanted (oid) as (
    select c.oid from pg_class c join pg_namespace n on n.oid = c.relnamespace
    where n.nspname = any ($1::text[]) and c.relkind in ('r', 'p') and not c.relispartition
      and not exists (select from pg_depend where classid = 'pg_class'::regclass and objid = c.oid and deptype = 'e')
    union
    select parent from reference join wanted on child = wanted.oid
)
select format('%I.%I', n.nspname, c.relname), n.nspname = any ($1::text[]), c.oid, members
from wanted
join pg_class c using (oid)
join pg_namespace n on n.oid = c.relnamespace
join (select root, array_agg(oid order by oid) as members from tree group by root) trees on root = c.oid
where has_schema_privilege(n.oid, 'usage') and has_table_privilege(c.oid, 'select')
order by c.oid
