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
