-- Definitions with parts that are easily lost, in an order of oids that is not their order of dependence.
create schema app;
set search_path = app;
create table item (id int primary key, name text, size int);
insert into item select n, 'item ' || n, n % 7 from generate_series(1, 40) n;
create index item_name on item (lower(name));
alter index item_name alter 1 set statistics 1000;
create table labelled (state varchar(9) check (state in ('new', 'old')), kind varchar check (kind not in ('a', 'b')));
create table base (a int);
create table kid (c int) inherits (base);
alter table kid alter a set not null;

create type pair as (x int, y int);
create table typed of pair (x with options not null);
create type span as range (subtype = float8);
create domain positive as int not null check (value > 0);
comment on constraint positive_check on domain positive is 'Above 0';
create function width(pair) returns int language sql immutable as 'select $1.x';
create cast (pair as int) with function width(pair) as assignment;
comment on cast (pair as int) is 'Its width';

create function near(int, int) returns boolean language sql immutable as 'select abs($1 - $2) < 2';
create function far(int, int) returns boolean language sql immutable as 'select abs($1 - $2) > 1';
create operator ~== (function = near, leftarg = int, rightarg = int, commutator = ~==, negator = ~<>, restrict = eqsel, join = eqjoinsel);
create operator ~<> (function = far, leftarg = int, rightarg = int, negator = ~==);
create operator class backwards for type int using btree as
    operator 1 >, operator 2 >=, operator 3 =, operator 4 <=, operator 5 <, function 1 btint4cmp(int, int);
create operator family wide using hash;
alter operator family wide using hash add operator 1 = (int, bigint);
create index on base (a backwards);
create aggregate moving(int) (sfunc = int4pl, stype = int, initcond = '0', msfunc = int4pl, minvfunc = int4mi, mstype = int, minitcond = '0');
create aggregate least_of(int) (sfunc = int4smaller, stype = int, sortop = <);

-- The first view comes to read the second. The third needs a primary key.
create view early as select 1 as id;
create view later as select id from item;
create view grouped as select id, name from item where size ~== 1 group by id;
create or replace view early as select id from later;
create function fits(item) returns boolean language sql immutable as 'select $1.size < 100';
alter table item add constraint fitting check (fits(row(id, name, size)::item));

-- The first reads the second only through a function's body.
create function counted() returns bigint language plpgsql as 'begin return 0; end';
create materialized view indirect as select counted() as items;
create materialized view direct as select count(*) as items from item;
create or replace function counted() returns bigint language plpgsql as 'begin return (select items from app.direct); end';
create materialized view words as select sum(ndoc) as items from ts_stat('select ''w''::tsvector from app.item');

create table event (id int, day int, primary key (id, day)) partition by range (day);
create table event_1 partition of event for values from (0) to (10);
create table event_2 partition of event for values from (10) to (20);
alter table event_1 add constraint early_day check (day < 10);
create function pass() returns trigger language plpgsql as 'begin return new; end';
create trigger pass after insert on event for each row execute function pass();
alter table event_2 disable trigger pass;
create rule keep as on delete to base do instead nothing;
alter table base disable rule keep;
alter table item cluster on item_pkey, replica identity using index item_pkey;
comment on index item_pkey is 'The key';
grant select, update (name) on item to public;
