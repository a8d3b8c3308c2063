-- What belongs to the objects, or acts on them, and is not in a copy. This continues prelude.sql.
omission (what, name) as (
    select 'event triggers', evtname::text from pg_event_trigger e, destination
    where is_elsewhere and not exists (select from pg_depend where (classid, objid, deptype) = (e.tableoid, e.oid, 'e'))
    union
    select 'publications', pubname::text from pg_publication_tables p join relation r on r.relname = p.tablename
    where r.relnamespace::regnamespace::text = quote_ident(p.schemaname)
    union
    select 'extensions, unless the target has them', extname::text from pg_extension e, destination
    where is_elsewhere and extnamespace in (select relnamespace from relation) and (e.tableoid, e.oid) not in (table wanted)
    union
    select 'tablespaces', spcname::text from relation join pg_tablespace t on t.oid = reltablespace
    union
    select 'security labels', (pg_identify_object(classoid, objoid, objsubid)).identity
    from pg_seclabel join wanted on (classid, objid) = (classoid, objoid)
    union
    select 'default privileges in schemas', defaclnamespace::regnamespace::text from pg_default_acl
    where defaclnamespace in (select relnamespace from relation)
    union
    select 'invalid indexes', name from relation join pg_index on indexrelid = oid where relkind = 'i' and not indisvalid
    union
    select 'objects of kinds that Aspect cannot make', o.type || ' ' || o.identity
    from wanted, pg_identify_object(classid, objid, 0) o
    where classid in ('pg_conversion'::regclass, 'pg_ts_parser'::regclass, 'pg_ts_template'::regclass, 'pg_transform'::regclass,
                      'pg_foreign_server'::regclass, 'pg_language'::regclass, 'pg_am'::regclass)
       or classid = 'pg_type'::regclass and objid in (select oid from pg_type where typtype = 'b') and (classid, objid) not in (table implicit)
)
select what, array_agg(name order by name) from omission group by what order by what
