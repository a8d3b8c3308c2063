-- A firm that rents out bikes, as it stands at the time in the setting `world.at`, in the first schema of the search path.
-- Every draw is a hash, so a later time gives the true future of an earlier one.
set timezone = 'UTC';
create function pg_temp.now() returns timestamptz stable return current_setting('world.at')::timestamptz;
create function pg_temp.past(t timestamptz) returns timestamptz stable return case when t < pg_temp.now() then t end;
create function pg_temp.draw(n bigint, salt int) returns float8 immutable
    return ((hashint8extended(n, salt) & 1099511627775) + 0.5) / 1099511627776;
create function pg_temp.wait(n bigint, salt int, mean interval) returns interval immutable
    return date_trunc('second', interval '2 minutes' - mean * ln(pg_temp.draw(n, salt)));
-- The nth of a steady stream that began with 2022.
create function pg_temp.nth(n bigint, salt int, gap interval) returns timestamptz immutable
    return date_trunc('second', timestamptz '2022-01-01Z' + gap * (n + pg_temp.draw(n, salt)));

create table customers (id int primary key, created_at timestamptz not null, deleted_at timestamptz);
create table models (id int primary key, created_at timestamptz not null, view_count int not null check (view_count >= 0));
create table prices (
    id serial primary key, valid_from timestamptz not null, valid_to timestamptz, model_id int not null references models, cents int not null,
    check (valid_from < valid_to));
create unique index on prices (model_id) where valid_to is null;
create table bikes (id int primary key, created_at timestamptz not null, model_id int not null references models, retired_at timestamptz);
create table repairs (id serial primary key, created_at timestamptz not null, bike_id int not null references bikes, fixed_at timestamptz);
create unique index on repairs (bike_id) where fixed_at is null;
create table orders (
    id int primary key, created_at timestamptz not null, customer_id int not null references customers, status text not null,
    shipped_at timestamptz, returned_at timestamptz, tracking_code text, updated_at timestamptz not null,
    check (shipped_at <= returned_at), check ((status = 'placed') = (shipped_at is null)));
create table lines (order_id int references orders, line int, model_id int not null references models, primary key (order_id, line));
create table payments (id int primary key, created_at timestamptz not null, order_id int not null references orders, state text not null);
create table pings (id int primary key, created_at timestamptz not null, bike_id int not null references bikes);
create table ping_faults (ping_id int primary key references pings on delete cascade, code int not null);

create temp table customer as
select n, t, t + pg_temp.wait(n, 2, '500 days') as leaves from generate_series(1, 1000) n, pg_temp.nth(n, 1, '36 hours') t where t < pg_temp.now();
insert into customers select n, t, pg_temp.past(leaves) from customer;

insert into models
select n, t, extract(epoch from pg_temp.now() - t) / 86400 * (0.5 + pg_temp.draw(n, 4))
from generate_series(0, 400) n, pg_temp.nth(n, 3, '4 days') t where t < pg_temp.now();
insert into prices (valid_from, valid_to, model_id, cents)
select t, lead(t) over (partition by id order by t), id, 100 * ceil(9 * pg_temp.draw(id * 100 + k, 6))
from models, generate_series(0, 20) k, lateral (select created_at + interval '1 second' * floor(8e6 * (k + sign(k) * pg_temp.draw(id * 100 + k, 5)))) x (t)
where t < pg_temp.now() order by t;

create temp table bike as
select n, t, t + interval '20 days' + pg_temp.wait(n, 8, '700 days') as retires
from generate_series(1, 300) n, pg_temp.nth(n, 7, '5 days') t where t < pg_temp.now();
insert into bikes select n, t, floor(n * pg_temp.draw(n, 9)), pg_temp.past(retires) from bike;
insert into repairs (created_at, bike_id, fixed_at)
select made, n, pg_temp.past(made + least('29 days', pg_temp.wait(n * 100 + k, 11, '9 days')))
from bike, generate_series(0, 30) k, lateral (select t + date_trunc('second', interval '30 days' * (2 * k + pg_temp.draw(n * 100 + k, 10)))) x (made)
where made < least(retires, pg_temp.now()) order by made;

create temp table rental as
select row_number() over (order by made, k) as id, *, made + pg_temp.wait(k, 13, '3 days') as ships,
       made + pg_temp.wait(k, 13, '3 days') + pg_temp.wait(k, 14, '20 days') as returns
from (select n, n * 100 + i as k, t + date_trunc('second', interval '45 days' * (i + pg_temp.draw(n * 100 + i, 12))) as made, leaves
      from customer, generate_series(0, 40) i) x
where made < least(leaves, pg_temp.now());
insert into orders
select id, made, n, case when returns < pg_temp.now() then 'returned' when ships < pg_temp.now() then 'shipped' else 'placed' end,
       pg_temp.past(ships), pg_temp.past(returns), case when ships < pg_temp.now() then md5(k::text) end,
       coalesce(pg_temp.past(returns), pg_temp.past(ships), made)
from rental order by id;
insert into lines
select id, line, floor(extract(epoch from made - timestamptz '2022-01-05Z') / 345600 * pg_temp.draw(k * 4 + line, 15))::int * (made > '2022-01-05Z')::int
from rental, generate_series(1, 1 + k % 2) line;
insert into payments
select id, made, id, case when made + pg_temp.wait(k, 16, '10 days') < pg_temp.now() then 'settled' else 'pending' end from rental order by id;

-- Each bike reports once a day, and reports are kept for two weeks.
insert into pings
select * from (
    select row_number() over (order by at, n), at, n
    from bike, generate_series(t + date_trunc('second', interval '1 day' * pg_temp.draw(n, 17)), least(retires, pg_temp.now()), '1 day') at) x
where at > pg_temp.now() - interval '14 days';
insert into ping_faults select id, 1 + id % 3 from pings where pg_temp.draw(id, 18) < 0.2;
analyze;
