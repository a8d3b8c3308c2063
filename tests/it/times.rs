//! Times that are held as numbers, as texts, in parts, and inside arrays and documents.

use crate::future::holds;
use crate::support::{Db, assert_has};

/// The view `moments` has a time `t` about every ten hours, from 2022 to the middle of 2024, and its number `n`.
fn app(sql: &str) -> Db {
    Db::new(&format!(
        "create view moments as select n, '2022-01-01'::timestamp + n * interval '10:07:13' t from generate_series(1, 2160) n;
         create function epoch(t timestamp) returns bigint return extract(epoch from t);
         create schema app; set search_path = app, public; {sql}"
    ))
}

const LATER: &str = "scale --schema app --into copy --until 2025-12-01";

#[test]
fn a_database_of_epoch_times_grows_in_time() {
    let db = app("
        create table accounts (id serial primary key, angelegt bigint not null, quota bigint not null);
        insert into accounts (angelegt, quota) select epoch(t) * 1000, 1000000000 + n * 7919 % 1000 * 100000 from moments where n % 10 = 1;
        create table notes (id serial primary key, account_id int not null references accounts, created_unix int not null,
                            closed_unix int not null, check (closed_unix = 0 or closed_unix > created_unix));
        insert into notes (account_id, created_unix, closed_unix)
        select 1 + (n - 1) / 10 * (n % 7) / 6, epoch(t), case when n % 3 = 0 then epoch(t) + 600 else 0 end from moments;");
    let report = db.json(LATER);
    assert_eq!(report["warnings"], serde_json::json!([]));
    holds(
        &db,
        &[
            "select max(to_timestamp(created_unix)) between '2025-11-25' and '2025-12-01' and count(*) > 3000 from notes",
            "select bool_and(closed_unix = 0 or closed_unix - created_unix between 1 and 600) and min(closed_unix) = 0 from notes where id > 2160",
            "select max(to_timestamp(angelegt / 1000)) > '2025-11-15' and max(quota) < 1100000000 from accounts",
            "select bool_and(created_unix >= angelegt / 1000) from notes join accounts a on a.id = account_id",
        ],
    );
    db.aspect("scale --schema app --into copy --factor 2.5 --replace --tools none");
    holds(&db, &["select max(created_unix) = (select max(created_unix) from app.notes) from notes"]);
    db.refuses(
        "scale --schema app --into x --until 2039-01-01",
        1,
        "`notes.created_unix` (integer) cannot hold times",
    );
}

#[test]
fn written_dates_and_their_parts_follow_the_row() {
    let db = app(r#"
        create table sales (id serial primary key, at timestamp not null, key int not null, german text, iso text, y smallint, m int,
                            quarter text, period text, seen timestamptz[], data jsonb, copied text, check (y = extract(year from at)));
        insert into sales (at, key, german, iso, y, m, quarter, period, seen, data, copied)
        select t, to_char(t, 'YYYYMMDD')::int, to_char(t, 'DD.MM.YYYY'), to_char(t + '2h', 'YYYY-MM-DD"T"HH24:MI:SS.MS+02:00'),
               extract(year from t), extract(month from t), to_char(t, 'YYYY-"Q"Q'), to_char(t, 'YYYY-MM'), array[t at time zone 'UTC'],
               jsonb_build_object('sent_at', epoch(t), 'size', 1500000000 + n * 7919 % 1000, 'steps', jsonb_build_array(jsonb_build_object('on', t::date))),
               json_build_object('when', t)
        from moments;"#);
    let agree = "select bool_and(key = to_char(at, 'YYYYMMDD')::int and german = to_char(at, 'DD.MM.YYYY')
        and iso::timestamptz = date_trunc('second', at) and iso like '%.000+02:00' and (y, m) = (extract(year from at), extract(month from at))
        and quarter = to_char(at, 'YYYY-\"Q\"Q') and period = to_char(at, 'YYYY-MM') and seen[1] = date_trunc('second', at)
        and (data ->> 'sent_at')::int = epoch(date_trunc('second', at)) and (data ->> 'size')::int < 1500001000
        and (data #>> '{steps,0,on}')::date = at::date and (copied::json ->> 'when')::timestamp = date_trunc('second', at)) from sales";
    db.aspect(LATER);
    holds(&db, &["select max(at) > '2025-11-25' from sales", agree]);
    db.aspect("scale --schema app --into copy --factor 2 --replace");
    holds(&db, &[agree]);
}

#[test]
fn keys_over_written_dates_use_the_room_of_later_ones() {
    let db = app("
        create table daily (day text, shop int, total int, primary key (day, shop));
        insert into daily select distinct t::date::text, shop, 1 from moments, generate_series(1, 2) shop order by 1;
        create table monthly (created_at timestamp not null, y int, m int, shop int, primary key (y, m, shop));
        insert into monthly select min(t), extract(year from t), extract(month from t), shop from moments, generate_series(1, 3) shop group by 2, 3, 4 order by 1;
        create table invoices (created_at timestamp not null, y int, number int, primary key (y, number));
        insert into invoices select t, extract(year from t), row_number() over (partition by extract(year from t) order by t) from moments;");
    db.aspect(LATER);
    holds(
        &db,
        &[
            "select max(day::date) > '2025-11-25' and count(*) > 2700 from daily",
            "select bool_and((y, m) = (extract(year from created_at), extract(month from created_at))) and count(*) > 130 from monthly",
            "select bool_and(y = extract(year from created_at)) and count(*) > 3200 from invoices",
        ],
    );
    db.aspect("scale --schema app --into copy --factor 2 --replace");
    holds(&db, &["select count(day::date) = 2 * (select count(*) from app.daily) from daily"]);
}

#[test]
fn a_calendar_that_is_filled_ahead_is_followed_to_its_end() {
    let db = app("
        create table days (key int primary key, day date not null);
        insert into days select to_char(d, 'YYYYMMDD')::int, d from generate_series('2022-01-01'::timestamp, '2025-12-31', '1 day') d;
        create table facts (id serial primary key, date_key int not null references days);
        insert into facts (date_key) select to_char(t, 'YYYYMMDD')::int from moments;");
    db.aspect(LATER);
    holds(
        &db,
        &[
            "select max(date_key) between 20251125 and 20251201 and (select count(*) from days) = 1461 from facts",
        ],
    );
    db.refuses("scale --schema app --into x --until 2026-06-01", 1, "`days` ends on 2025-12-31");
}

#[test]
fn a_time_that_the_config_names_must_hold_times_and_pass_its_checks() {
    let db = app("
        create table log (id serial primary key, x int not null check (x < 1750000000), size int not null);
        insert into log (x, size) select epoch(t), n from moments;");
    db.file("x.toml", "[tables.log]\ntime = 'x'");
    db.file("size.toml", "[tables.log]\ntime = 'size'");
    db.refuses(LATER, 1, "no growing table has a usable time column");
    db.refuses(&format!("{LATER} --config size.toml"), 1, "name a column that holds times");
    db.refuses(&format!("{LATER} --config x.toml"), 1, "log_x_check would refuse");
    assert_has(&db.aspect("scale --schema app --into copy --until 2025-01-01 --config x.toml"), "2025-01-01");
}

#[test]
fn partitions_on_written_times_go_on_in_their_form() {
    let db = app("
        create table by_epoch (id bigserial, ts bigint not null, primary key (id, ts)) partition by range (ts);
        create table by_key (id bigserial, day int not null) partition by range (day);
        create table by_year (id bigserial, at timestamp not null, y int not null, primary key (id, y)) partition by list (y);
        do $$ begin for y in 2022..2024 loop
            execute format('create table by_epoch_%s partition of by_epoch for values from (%s) to (%s)', y, 1000 * epoch(make_date(y, 1, 1)), 1000 * epoch(make_date(y + 1, 1, 1)));
            execute format('create table by_key_%s partition of by_key for values from (%1$s0101) to (%s0101)', y, y + 1);
            execute format('create table by_year_%s partition of by_year for values in (%1$s)', y);
        end loop; end $$;
        insert into by_epoch (ts) select 1000 * epoch(t) from moments;
        insert into by_key (day) select to_char(t, 'YYYYMMDD')::int from moments;
        insert into by_year (at, y) select t, extract(year from t) from moments;");
    db.aspect(LATER);
    for table in ["by_epoch", "by_key", "by_year"] {
        holds(&db, &[&format!("select count(*) between 700 and 900 from {table}_2025")]);
    }
}
