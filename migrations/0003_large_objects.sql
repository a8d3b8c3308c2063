-- The large objects that Aspect made for the rows of copies. They belong to no schema, so dropping a copy leaves them;
-- this list lets Aspect remove them once their table is gone.
create table aspect.large_object (
    id oid not null,
    holder regclass not null,
    -- The source's large object whose content and grants it has.
    model oid not null,
    owner name not null default current_user,
    primary key (holder, id)
);

alter table aspect.large_object enable row level security;
create policy own on aspect.large_object using (aspect.is_mine(owner));
grant select, insert, delete on aspect.large_object to public;
