-- Runs, their side tables, and the copies that they published.
-- Any role may start runs. Row security shows each role its own.

create table aspect.run (
    id bigint generated always as identity primary key,
    owner name not null default current_user,
    -- Chosen by whoever starts the run, to find it again.
    tag text,
    source text[] not null,
    copy text[] not null,
    -- The last step whose work is committed.
    step text not null default 'started' check (step in ('started', 'staged', 'scaled', 'tweaked', 'published', 'finished')),
    -- The options. They hold no connection string.
    request json not null,
    -- Tells the source's database from any other, for a run that has to read it again.
    source_database text not null,
    -- The catalog, the statements that make the copy's objects and the recipes for new values.
    plan json,
    targets json,
    -- Where the coordinator stood at the last committed batch.
    schedule json,
    -- What publishing has to tell.
    notes text[] not null default '{}',
    report json,
    started_at timestamptz not null default now(),
    finished_at timestamptz,
    check ((step = 'finished') = (finished_at is not null))
);

-- The side table: each tool's statistics of the working tables, committed with every batch.
create table aspect.statistic (
    run bigint not null references aspect.run on delete cascade,
    tool text not null,
    instance text not null,
    cell text not null,
    -- As the scaler left it.
    scaled bigint not null check (scaled >= 0),
    current bigint not null check (current >= 0),
    primary key (run, tool, instance, cell)
);

-- The schemas that Aspect made, which are the only ones that --replace replaces.
create table aspect.copy (
    name text primary key,
    -- A schema that was dropped and made again by hand has another oid.
    namespace oid not null,
    run bigint references aspect.run on delete set null,
    owner name not null default current_user
);

alter table aspect.run enable row level security;
alter table aspect.statistic enable row level security;
alter table aspect.copy enable row level security;

create function aspect.is_mine(owner name) returns boolean language sql stable
return exists (select from pg_catalog.pg_roles r where r.rolname = owner and pg_catalog.pg_has_role(r.oid, 'usage'));

create policy own on aspect.run using (aspect.is_mine(owner));
create policy own on aspect.statistic using (run in (select id from aspect.run));
create policy own on aspect.copy
    using (aspect.is_mine(owner) or not exists (select from pg_catalog.pg_namespace n where n.oid = namespace));

grant usage on schema aspect to public;
grant select, insert, update, delete on aspect.run, aspect.statistic, aspect.copy to public;
grant select on aspect.migration to public;
