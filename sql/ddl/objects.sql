-- The objects that a copy consists of, as (class, oid) pairs: all in the schemas $1, the tables $2, what belongs
-- to those, and the sequences that they use. With $3, for another database, also everything that they depend on.
with recursive member as materialized (
    select classid, objid from pg_depend where deptype = 'e'
), edge (classid, objid, next_class, next_id) as materialized (
    select refclassid, refobjid, classid, objid from pg_depend
    where deptype in ('a', 'i') and refobjid >= 16384 and (classid, objid) not in (table member)
    union all
    select classid, objid, refclassid, refobjid from pg_depend
    where objid >= 16384 and refobjid >= 16384 and deptype in ('n', 'i', 'e') and refclassid <> 'pg_namespace'::regclass
      and ((classid, objid) not in (table member) or deptype = 'e') and classid <> 'pg_extension'::regclass
      and ($3 or refclassid = 'pg_class'::regclass and refobjid in (select seqrelid from pg_sequence))
), wanted (classid, objid) as (
    select classid, objid from pg_depend join pg_namespace n on refclassid = 'pg_namespace'::regclass and refobjid = n.oid
    where n.nspname = any ($1::text[]) and deptype = 'n' and classid <> 'pg_extension'::regclass
      and (classid, objid) not in (table member)
    union
    select 'pg_class'::regclass::oid, unnest($2::oid[])
    union
    select next_class, next_id from wanted join edge using (classid, objid)
)
select classid, objid from wanted where (classid, objid) not in (table member)
-- A copy needs neither Citus nor the statistics of a coordinator's shards, which Citus hides from pg_class.
except select tableoid, oid from pg_extension where extname = 'citus'
except select tableoid, oid from pg_statistic_ext where stxrelid not in (select oid from pg_class)
