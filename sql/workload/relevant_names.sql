-- The names of the tables, views and functions of the schemas $1, and the names by which a statement reads catalogs.
select array(select relname::text from pg_class c join pg_namespace n on n.oid = relnamespace
             where nspname = any ($1::text[]) and relkind in ('r', 'p', 'v', 'm')
               and not exists (select from pg_depend where (classid, objid, deptype) = (c.tableoid, c.oid, 'e'))
             union
             select proname::text from pg_proc p join pg_namespace n on n.oid = pronamespace
             where nspname = any ($1::text[])
               and not exists (select from pg_depend where (classid, objid, deptype) = (p.tableoid, p.oid, 'e'))) as objects,
       array(select relname::text from pg_class where relnamespace = 'pg_catalog'::regnamespace)
           || array['pg_catalog', 'information_schema', 'pg_stat_statements', 'aspect'] as catalogs,
       current_database()::text as database,
       array(select rolname::text from pg_roles) as roles
