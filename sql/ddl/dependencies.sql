-- What each object that users made depends on, and how. A sequence does not need the column that owns it.
select distinct classid, objid, refclassid, refobjid, deptype::text
from pg_depend
where objid >= 16384 and refobjid >= 16384 and deptype in ('n', 'a', 'i', 'P') and refclassid <> 'pg_namespace'::regclass
  and (classid, objid) <> (refclassid, refobjid)
  and not (deptype = 'a' and classid = 'pg_class'::regclass and objid in (select seqrelid from pg_sequence))
order by 1, 2, 3, 4, 5
