-- A command that defines anew each object of the schemas $1 whose definition may read the clock.
with own_relation as (
    select c.oid, relkind, reloptions
    from pg_class c join pg_namespace n on n.oid = relnamespace
    where nspname = any ($1::text[])
      and not exists (select from pg_depend where (classid, objid, deptype) = (c.tableoid, c.oid, 'e')))
select format('create or replace view %s %s as %s', oid::regclass,
              'with (' || array_to_string(reloptions, ', ') || ')', pg_get_viewdef(oid))
from own_relation
where relkind = 'v'
union all
select format('alter table only %s alter %I set default %s', c.oid::regclass, attname, pg_get_expr(adbin, adrelid))
from pg_attrdef join pg_attribute on (attrelid, attnum) = (adrelid, adnum) join own_relation c on c.oid = adrelid
where relkind in ('r', 'p') and attgenerated = ''
union all
select format('alter policy %I on %s %s %s', polname, c.oid::regclass, 'using (' || pg_get_expr(polqual, polrelid) || ')',
              'with check (' || pg_get_expr(polwithcheck, polrelid) || ')')
from pg_policy join own_relation c on c.oid = polrelid
union all
select format('alter table %s drop constraint %I, add constraint %2$I check (%s) %s not valid', c.oid::regclass, conname,
              pg_get_expr(conbin, conrelid), case when connoinherit then 'no inherit' end)
from pg_constraint join own_relation c on c.oid = conrelid
where contype = 'c' and coninhcount = 0
union all
select pg_get_functiondef(p.oid)
from pg_proc p join pg_namespace n on n.oid = pronamespace join pg_language l on l.oid = prolang
where nspname = any ($1) and prokind in ('f', 'p') and lanname in ('sql', 'plpgsql')
  and not exists (select from pg_depend where (classid, objid, deptype) = (p.tableoid, p.oid, 'e'))
