-- The views, defaults and functions of the schemas $1: a command that defines each anew, and a function's body.
select format('create or replace view %s %s as %s', c.oid::regclass,
              'with (' || array_to_string(reloptions, ', ') || ')', pg_get_viewdef(c.oid)) as command, '' as body
from pg_class c join pg_namespace n on n.oid = relnamespace
where nspname = any ($1::text[]) and relkind = 'v'
  and not exists (select from pg_depend where (classid, objid, deptype) = (c.tableoid, c.oid, 'e'))
union all
select format('alter table only %s alter %I set default %s', c.oid::regclass, attname, pg_get_expr(adbin, adrelid)), ''
from pg_attrdef join pg_attribute on (attrelid, attnum) = (adrelid, adnum)
join pg_class c on c.oid = adrelid join pg_namespace n on n.oid = relnamespace
where nspname = any ($1) and relkind in ('r', 'p') and attgenerated = ''
union all
select pg_get_functiondef(p.oid), prosrc
from pg_proc p join pg_namespace n on n.oid = pronamespace join pg_language l on l.oid = prolang
where nspname = any ($1) and prokind = 'f' and lanname in ('sql', 'plpgsql')
  and not exists (select from pg_depend where (classid, objid, deptype) = (p.tableoid, p.oid, 'e'))
