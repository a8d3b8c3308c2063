-- Tenants, a lookup, and one of each thing that Citus treats in its own way.
create type state as enum ('new', 'paid');
create table countries (code text primary key);
create table tenants (id serial primary key, slug text not null unique);
create table users (
    tenant_id int references tenants,
    id int,
    email text not null unique,
    country text references countries,
    orders_count int not null default 0,
    primary key (tenant_id, id)
);
create table orders (
    tenant_id int,
    id bigserial,
    user_id int not null,
    state state not null default 'new',
    primary key (tenant_id, id),
    foreign key (tenant_id, user_id) references users
);
create table sessions (id int primary key, tenant_id int references tenants, during int4range, exclude using gist (during with &&));
create table events (at date not null, session_id int references sessions) partition by range (at);
create table events_early partition of events for values from (minvalue) to ('2025-01-01');
create table events_late partition of events default;
create table visits (id int not null, session_id int not null) partition by range (id);
create table visits_all partition of visits default partition by range (session_id);
create table visits_rest partition of visits_all default;
create statistics users_place on country, tenant_id from users;

insert into countries values ('DE'), ('JP');
insert into tenants (slug) select 'shop-' || n from generate_series(1, 30) n;
insert into users select 1 + n % 30, n, 'u' || n || '@example.com', 'DE', n % 7 from generate_series(1, 600) n;
insert into orders (tenant_id, user_id) select tenant_id, id from users, generate_series(1, orders_count);
insert into sessions select n, 1 + n % 30, int4range(2 * n, 2 * n + 1) from generate_series(1, 300) n;
insert into events select '2024-12-01'::date + n % 60, case when n % 9 > 0 then 1 + n * n % 300 end from generate_series(1, 900) n;
insert into visits select n, 1 + n * 7 % 300 from generate_series(1, 500) n;

create function keep() returns trigger language plpgsql as 'begin return new; end';
create trigger keep before insert on orders for each row execute function keep();
create view paid as select * from orders where state = 'paid';
grant select on users to public;
