-- Runs the commands in the setting aspect.widening, with the views of the database set aside meanwhile. A column's
-- type cannot change while a view reads it.
do $$
declare
    command text;
    drops text[];
    makes text[];
begin
    with recursive reader (oid, depth) as (
        select oid, 0 from pg_class where relkind in ('r', 'p') and oid >= 16384
        union
        select ev_class, depth + 1
        from reader join pg_depend on refobjid = reader.oid and classid = 'pg_rewrite'::regclass
        join pg_rewrite r on r.oid = objid and ev_class <> reader.oid and rulename = '_RETURN'
    ), view as (
        select c.*, depth, c.oid::regclass as name, case relkind when 'm' then 'materialized view' else 'view' end as kind
        from (select oid, max(depth) as depth from reader group by oid) deepest join pg_class c using (oid)
        where depth > 0
    )
    select array_agg(format('drop %s %s', kind, name) order by depth desc), array_agg(concat_ws(';',
        format('create %s %s %s as %s', kind, name, 'with (' || array_to_string(reloptions, ', ') || ')', pg_get_viewdef(oid)),
        format('alter %s %s owner to %s', kind, name, relowner::regrole),
        (select string_agg(pg_get_indexdef(indexrelid), ';') from pg_index where indrelid = view.oid),
        (select string_agg(pg_get_triggerdef(t.oid), ';') from pg_trigger t where tgrelid = view.oid),
        (select string_agg(pg_get_ruledef(r.oid), ';') from pg_rewrite r where ev_class = view.oid and rulename <> '_RETURN'),
        (select string_agg(format('grant %s on %s to %s', privilege_type, name, coalesce(nullif(grantee, 0)::regrole::text, 'public')), ';')
         from aclexplode(relacl))) order by depth)
    into drops, makes from view;
    foreach command in array drops || current_setting('aspect.widening') || makes loop
        execute command;
    end loop;
end $$
