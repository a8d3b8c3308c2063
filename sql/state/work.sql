-- A run's working tables, in a schema that only its role can use, which is the search path here.

-- The source's rows after masking, in binary COPY format and physical order.
create table staged (source_table integer, n integer, tuples bytea not null, primary key (source_table, n));
alter table staged alter tuples set storage external;

-- The part of the copy that is scaled and tweaked. For each table, the source row that each row is modelled on; for each
-- link or attribute, the parent's row or the value's number, with -1 for NULL. Each page holds 256 rows.
create table list (id integer primary key, kind text not null check (kind in ('models', 'field')), name text not null);
create table page (list integer, n integer, cells integer[] not null, primary key (list, n));

create view entry as
select kind, name, page.n * 256 + place::integer - 1 as "row", nullif(cell, -1) as value
from list join page on page.list = list.id, unnest(cells) with ordinality as cells (cell, place);

-- The large objects that the source's rows hold, in pieces. The empty role name is PUBLIC.
create table piece (id oid, start bigint, content bytea not null, owner text, readers text[], writers text[], primary key (id, start));

-- Makes a large object for one row of `holder`. An id that is no large object of the source stays as it is.
create function copy_large_object(model oid, holder regclass) returns oid language plpgsql strict set search_path from current as $$
declare
    made oid;
    part record;
begin
    for part in select start, content from piece where id = model order by start loop
        made := coalesce(made, lo_create(0));
        perform lo_put(made, part.start, part.content);
    end loop;
    if made is null then
        return model;
    end if;
    insert into aspect.large_object (id, holder, model) values (made, holder, model);
    return made;
end $$;

-- The statements that give those large objects the grants and owners of their models, as far as the roles exist here.
create view large_object_access as
select holder, statement
from aspect.large_object made
join piece on piece.id = made.model and start = 0,
lateral (
    select 1, format('grant %s on large object %s to %s', privilege, made.id, case role when '' then 'public' else quote_ident(role) end)
    from (select 'select', unnest(readers) union all select 'update', unnest(writers)) granted (privilege, role)
    where role <> current_user and (role = '' or role in (select rolname from pg_roles))
    union all
    select 2, format('alter large object %s owner to %I', made.id, rolname)
    from pg_roles where rolname = piece.owner and rolname <> current_user and pg_has_role(oid, 'usage')
) statements (step, statement)
order by made.id, step;
