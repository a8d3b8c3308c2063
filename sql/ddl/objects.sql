-- The objects that a copy consists of, as (class, oid) pairs: all in the schemas $1, the objects ($2, $3), what belongs
-- to those, the sequences that they use and the tables that they inherit from. With $4, for another database, also
-- everything that they depend on, apart from the objects $5, which that database has. Only the foreign tables $6
-- need their servers.
with recursive member as materialized (
    select classid, objid from pg_depend where deptype = 'e'
), edge (classid, objid, next_class, next_id) as materialized (
    select refclassid, refobjid, classid, objid from pg_depend
    where (deptype in ('a', 'i') or classid = 'pg_cast'::regclass and ($4 or refclassid = 'pg_type'::regclass))
      and refobjid >= 16384 and (classid, objid) not in (table member)
    union all
    select classid, objid, refclassid, refobjid from pg_depend
    where objid >= 16384 and refobjid >= 16384 and refclassid <> 'pg_namespace'::regclass
      and (deptype in ('n', 'i', 'e') or classid = 'pg_opclass'::regclass)
      and classid not in ('pg_extension'::regclass, 'pg_publication_rel'::regclass)
      and ((classid, objid) not in (table member) or deptype = 'e')
      and refobjid not in (select unnest($5::oid[]))
      and (refclassid <> 'pg_foreign_server'::regclass or objid = any ($6::oid[]))
      and ($4 or refclassid = 'pg_class'::regclass and refobjid in (select seqrelid from pg_sequence))
    union all
    select c.tableoid, inhrelid, c.tableoid, inhparent from pg_inherits join pg_class c on c.oid = inhrelid where not relispartition
), wanted (classid, objid) as (
    select classid, objid from pg_depend join pg_namespace n on refclassid = 'pg_namespace'::regclass and refobjid = n.oid
    where n.nspname = any ($1::text[]) and deptype = 'n' and classid <> 'pg_extension'::regclass
      and (classid, objid) not in (table member)
    union
    select * from unnest($2::oid[], $3::oid[])
    union
    select next_class, next_id from wanted join edge using (classid, objid)
)
select classid, objid from wanted where (classid, objid) not in (table member)
-- A copy needs neither Citus nor the statistics of a coordinator's shards, which Citus hides from pg_class.
except select tableoid, oid from pg_extension where extname = 'citus'
except select tableoid, oid from pg_statistic_ext where stxrelid not in (select oid from pg_class)
