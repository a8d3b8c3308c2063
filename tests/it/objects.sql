-- Two schemas with most kinds of object, and a third that they point into.
create extension citext;
create extension btree_gist;
create schema ref;
create type ref.zone as enum ('north', 'south');
create table ref.region (code char(2) primary key, zone ref.zone not null);
insert into ref.region values ('NO', 'north'), ('IT', 'south');

create schema app;
create schema "Billing ü";
comment on schema app is 'It''s app.team that counts';
set search_path = app, public;
create type mood as enum ('low', 'high');
create type point2 as (x int, y text collate "C");
create type span as range (subtype = float8);
create domain slug as varchar(14) not null check (value ~ '^[a-z]+-[0-9]+$');
create function twice(n int) returns int language sql immutable return 2 * n;
create function quadruple(n int) returns int language plpgsql immutable as $$ begin return app.twice(app.twice(n)); end $$;
create aggregate total(int) (sfunc = int4pl, stype = int, initcond = '0');
create sequence tickets start 500;

create table team (id uuid primary key, slug slug unique, region char(2) references ref.region, lead_id int) with (fillfactor = 80);
create table "Per""son" (
    id int generated always as identity (start 10) primary key,
    team_id uuid not null references team,
    email citext not null,
    boss_id int references "Per""son" check (boss_id <> id),
    moods mood[], place point2, reach span, doc json, address inet, pay numeric(8, 2) default 1.5,
    size int not null check (quadruple(size) < 1000),
    big int generated always as (twice(size)) stored,
    ticket bigint default nextval('tickets'),
    label text default 'app.team',
    unique (team_id, id)
);
create unique index on "Per""son" (lower(email)) where size > 0;
create index on "Per""son" (size desc) include (pay) with (fillfactor = 70);
alter table team add foreign key (lead_id) references "Per""son" deferrable initially deferred;
alter table "Per""son" alter doc set storage external, alter size set statistics 300, replica identity full;
create table room_use (person_id int not null references "Per""son", days daterange, exclude using gist (person_id with =, days with &&));
create table visit (id serial, person_id int, at timestamptz not null, primary key (id, at)) partition by range (at);
create table visit_old partition of visit for values from (minvalue) to ('2024-02-01Z') partition by hash (id);
create table visit_old_0 partition of visit_old for values with (modulus 1, remainder 0);
create table visit_new partition of visit default;
alter table visit_new add foreign key (person_id) references "Per""son";
create index on visit (person_id);
create table log (what text);
create table log_more (more int) inherits (log);
create table "Billing ü".bill (
    team_id uuid references team, number int, person_id int not null,
    primary key (team_id, number), foreign key (team_id, person_id) references "Per""son" (team_id, id)
);

insert into team select md5(n::text)::uuid, 'team-' || n, (array['NO', 'IT'])[1 + n % 2] from generate_series(1, 12) n;
insert into "Per""son" (team_id, email, moods, place, reach, doc, address, size)
select md5((1 + n % 12)::text)::uuid, 'P' || n || '@x.test', '{low,high}', (n, 'a "b"')::point2, span(0, n), '{"a": 1}', '10.0.0.1', n % 50
from generate_series(1, 240) n;
update "Per""son" set boss_id = id - 24 where id >= 34 and id % 3 = 0;
update team set lead_id = (select min(id) from "Per""son" where team_id = team.id);
insert into room_use select id, daterange('2024-01-01'::date + 9 * n, '2024-01-05'::date + 9 * n) from "Per""son", generate_series(1, id % 3) n;
insert into visit (person_id, at) select id, '2024-01-01Z'::timestamptz + (id * 5 + n) * interval '61 minutes' from "Per""son", generate_series(1, id % 4) n;
insert into log values ('kept');
insert into "Billing ü".bill select team_id, row_number() over (partition by team_id order by id), id from "Per""son", generate_series(1, id % 3);
set constraints all immediate;
alter table log add constraint unchecked check (what <> 'kept') not valid;

create view bosses with (security_barrier) as select p.id, p.email, total(q.size) from "Per""son" p join "Per""son" q on q.boss_id = p.id group by p.id;
create function first_boss() returns bosses language sql as 'select * from app.bosses limit 1';
create materialized view sizes as select count(*) as people from "Per""son";
create materialized view sizes_again as table sizes;
create unique index on sizes (people);
create statistics place_size on team_id, size from "Per""son";
create function note() returns trigger language plpgsql as $$ begin insert into app.log values ('team'); return new; end $$;
create function note_anywhere() returns trigger language plpgsql as $$ begin insert into log values ('bill'); return new; end $$;
create trigger note after insert on team for each row execute function note();
create trigger note_anywhere after insert on "Billing ü".bill for each row execute function note_anywhere();
create rule keep_log as on delete to log do instead nothing;
alter table room_use enable row level security;
create policy own on room_use for select using (person_id in (select id from bosses));
comment on table team is 'See app.team';
comment on column "Per""son".size is 'In "units"';
comment on trigger note on team is 'Logs';
comment on constraint unchecked on log is 'Old rows break it';
comment on function twice is 'Doubles';
analyze;
