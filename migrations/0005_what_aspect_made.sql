-- What a copy's schema held when it was published. --replace refuses to drop anything else.
-- It is NULL for a copy that is older than this column.
alter table aspect.copy add column objects text[];

-- The rehearsals in this database, so that the next one can clear what a killed one left.
create table aspect.rehearsal (
    -- Its runs have this tag, and its second database has this name.
    tag text primary key,
    owner name not null default current_user,
    schemas_before text[] not null,
    -- The source's extensions that this database lacked.
    extensions text[] not null,
    -- The kind and name of each object that a migration has made outside the copy's schemas.
    made text[] not null default '{}'
);

alter table aspect.rehearsal enable row level security;
create policy own on aspect.rehearsal using (aspect.is_mine(owner));
grant select, insert, update, delete on aspect.rehearsal to public;
