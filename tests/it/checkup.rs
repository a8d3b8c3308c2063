//! `aspect checkup`: each kind of risk is planted beside a healthy twin.

use serde_json::Value;

use crate::server::Server;
use crate::support::{Db, Session, assert_has, succeeded, text};

/// `made(n, of, days)` is when the nth of so many rows was made, if they came evenly over the last days.
pub const MADE: &str = "create function made(n float8, of float8, days float8) returns timestamptz
                    return now() - interval '1 day' * days * (1 - n / of);";

pub fn planted(sql: &str) -> Db {
    Db::new(&format!("{MADE} {sql}; analyze"))
}

/// The objects that are at this kind of risk, by name.
pub fn objects(found: &Value, kind: &str) -> Vec<String> {
    let risks = found["risks"].as_array().unwrap().iter().filter(|risk| risk["kind"] == kind);
    let mut objects: Vec<String> = risks.map(|risk| risk["object"].as_str().unwrap().into()).collect();
    objects.sort();
    objects
}

#[track_caller]
pub fn risk<'a>(found: &'a Value, object: &str) -> &'a Value {
    let risk = found["risks"].as_array().unwrap().iter().find(|risk| risk["object"] == object);
    risk.unwrap_or_else(|| panic!("no {object} in {}", found["risks"]))
}

#[track_caller]
pub fn assert_due(db: &Db, found: &Value, object: &str, days: std::ops::RangeInclusive<i32>) {
    let risk = risk(found, object);
    let ahead = db.number(&format!("select '{}' - current_date", risk["on"].as_str().unwrap())) as i32;
    assert!(days.contains(&ahead), "in {ahead} days: {risk}");
    assert!(risk["earliest"].as_str() <= risk["on"].as_str(), "{risk}");
}

/// Runs the SQL of every fix, each command by itself.
fn apply_fixes(db: &Db, found: &Value) {
    for sql in found["risks"].as_array().unwrap().iter().filter_map(|risk| risk["fix"]["sql"].as_str()) {
        sql.lines().for_each(|command| _ = db.run(command));
    }
}

#[test]
fn keys_are_dated_however_their_numbers_go_and_the_fixes_mend_them() {
    let db = planted(
        "create table steady (id smallserial primary key, created_at timestamptz);
         insert into steady select 29767 + n, made(n, 2000, 200) from generate_series(1, 2000) n;
         select setval('steady_id_seq', 31767);
         create table timeless (id int generated always as identity (start 2147480647) primary key, steady_id smallint references steady);
         insert into timeless (steady_id) select id from steady order by id;
         create table burnt (id serial primary key, created_at timestamptz);
         insert into burnt (created_at) select made(n, 1000, 400) from generate_series(1, 20) n;
         select setval('burnt_id_seq', 1700000000);
         create table wide (id bigint primary key, created_at timestamptz);
         insert into wide select 2147480647 + n, made(n, 2000, 200) from generate_series(1, 2000) n;
         create table notes (wide_id int);
         insert into notes select id from wide;
         create sequence down increment -1 minvalue -3000;
         create table falling (id int primary key default nextval('down'), created_at timestamptz);
         insert into falling (created_at) select made(n, 2000, 200) from generate_series(1, 2000) n;
         create sequence numbers maxvalue 3000;
         create table invoices (number text default 'A-' || nextval('numbers'), created_at timestamptz);
         insert into invoices (created_at) select made(n, 2000, 200) from generate_series(1, 2000) n;
         create sequence blocks increment 50 maxvalue 3050;
         create table pooled (id bigint primary key, created_at timestamptz);
         insert into pooled select n, made(n, 2010, 200) from generate_series(1, 2010) n;
         select setval('blocks', 2051);

         create table hashed (id int primary key, created_at timestamptz);
         insert into hashed select distinct on (1) hashint4(n), made(n, 2000, 200) from generate_series(1, 2000) n;
         create table with_placeholder (id serial primary key, created_at timestamptz);
         insert into with_placeholder (created_at) select made(n, 500, 200) from generate_series(1, 500) n;
         insert into with_placeholder values (2147483647, now());
         create table moved_on (id serial primary key, created_at timestamptz);
         insert into moved_on (created_at) select made(n, 500, 200) from generate_series(1, 500) n;
         alter sequence moved_on_id_seq restart with 1500000000;
         create sequence ring maxvalue 100 cycle start 99",
    );
    let found = db.json("checkup");
    let expected = [
        "burnt.id",
        "falling.id",
        "invoices.number",
        "notes.wide_id",
        "pooled.id",
        "steady.id",
        "timeless.id",
    ];
    assert_eq!(objects(&found, "key_runs_out"), expected);
    expected.iter().for_each(|object| assert_due(&db, &found, object, 90..=110));

    db.refuses("checkup --fail-within 6mo", 1, "steady.id (key_runs_out)");
    db.aspect("checkup --fail-within 1mo");
    assert_eq!(db.json("checkup --until +1mo")["risks"], serde_json::json!([]));
    apply_fixes(&db, &found);
    assert_has(&db.aspect("checkup"), "No risk up to");
}

#[test]
fn partitions_run_out_at_their_end_or_first_gap() {
    let db = planted(
        "create procedure monthly(name text, first int, last int) language plpgsql as $$
         declare month timestamptz;
         begin
             execute format('create table if not exists %I (at timestamptz) partition by range (at)', name);
             for n in first..last loop
                 month := date_trunc('month', now()) + n * interval '1 month';
                 execute format('create table %I partition of %I for values from (%L) to (%L)',
                                name || to_char(month, '_YYYY_MM'), name, month, month + '1 month');
             end loop;
         end $$;
         call monthly('ends', -2, 2);
         call monthly('gap', -2, 1); call monthly('gap', 3, 30);
         create table regions (region int, at timestamptz) partition by list (region);
         create table north partition of regions for values in (1) partition by range (at);
         call monthly('north', -1, 4);
         create table numbered (id bigserial, created_at timestamptz) partition by range (id);
         create table numbered_0 partition of numbered for values from (0) to (1500);
         create table numbered_1 partition of numbered for values from (1500) to (3000);
         insert into numbered (created_at) select made(n, 2000, 200) from generate_series(1, 2000) n;

         call monthly('archive', -20, -12);
         call monthly('far', 0, 30);
         call monthly('caught', 0, 1); create table caught_rest partition of caught default;
         create table open (at date) partition by range (at);
         create table open_all partition of open for values from ('2020-01-01') to (maxvalue)",
    );
    let found = db.json("checkup");
    assert_eq!(objects(&found, "partition_runs_out"), ["ends", "gap", "numbered", "regions"]);
    for (object, months) in [("ends", 3), ("gap", 2), ("regions", 5)] {
        let end = db.one(&format!("select (date_trunc('month', now()) + '{months} months')::date"));
        assert_eq!(risk(&found, object)["on"], end.as_str());
    }
    assert_due(&db, &found, "numbered", 90..=110);
    apply_fixes(&db, &found);
    db.aspect("checkup --fail-within 11mo");
}

#[test]
fn a_foreign_key_needs_an_index_where_parents_go_and_the_child_grows_large() {
    let db = planted(
        "create table kinds (id int primary key); insert into kinds values (1);
         create table orders (id int primary key, created_at timestamptz);
         insert into orders select n, made(n, 100, 100) from generate_series(1, 100) n;
         create table lines (id int primary key, order_id int, first_order_id int, kind int, created_at timestamptz)
             partition by hash (id);
         create table lines_0 partition of lines for values with (modulus 2, remainder 0);
         create table lines_1 partition of lines for values with (modulus 2, remainder 1);
         insert into lines select n, 1, 1, 1, made(n, 20000, 50) from generate_series(1, 20000) n;
         alter table lines add foreign key (order_id) references orders on delete cascade,
             add foreign key (first_order_id) references orders on delete set null,
             add foreign key (kind) references kinds on delete cascade;
         create index on lines (first_order_id) where first_order_id is not null;
         create index on lines (order_id) where kind = 2;
         create table refunds (order_id int references orders on delete cascade, created_at timestamptz);
         insert into refunds select id, created_at from orders",
    );
    let found = db.json("checkup");
    assert_eq!(objects(&found, "unindexed_foreign_key"), ["lines.order_id"]);
    assert_due(&db, &found, "lines.order_id", 150..=250);
    apply_fixes(&db, &found);
    assert_has(&db.aspect("checkup"), "No risk up to");
}

#[test]
fn dead_rows_are_a_risk_where_something_keeps_them() {
    let db = planted(
        "create table queue with (autovacuum_enabled = off) as select generate_series(1, 6000) n;
         create table still with (autovacuum_enabled = off) as table queue;
         create table held as table queue; create index on queue (n); create index on held (n)",
    );
    let churn = |table: &str| db.run(&format!("update {table} set n = n + 1;").repeat(3));
    let dead = |table: &str| db.number(&format!("select pg_stat_get_dead_tuples('{table}'::regclass)"));
    churn("queue");
    let reader = Session::open(&db.url).unwrap();
    reader.query("begin isolation level repeatable read; select count(*) from still").unwrap();
    churn("held");
    db.run("vacuum held");
    crate::support::wait_for("the statistics", || dead("queue") > 1e4 && dead("held") > 1e4);

    let found = db.json("checkup");
    assert_eq!(objects(&found, "bloat"), ["held", "queue"]);
    assert_has(&risk(&found, "held")["evidence"].to_string(), "the transaction of process");
    assert_has(&risk(&found, "queue")["fix"]["sql"].to_string(), "RESET (autovacuum_enabled)");
}

#[test]
fn large_values_are_counted_by_their_chunks_and_their_rows() {
    // Nobody can make three billion rows here, so the planner's counts say that there are.
    let db = planted(
        "create table documents (body text); create table films (body text);
         update pg_class set reltuples = 3.9e9 where oid in (select reltoastrelid from pg_class where relname in ('documents', 'films'))",
    );
    db.run("update pg_class set reltuples = case relname when 'films' then 1e6 else 3.9e9 end where relname in ('documents', 'films')");
    let found = db.json("checkup");
    assert_eq!(objects(&found, "toast_ids"), ["documents"]);
    assert_due(&db, &found, "documents", 0..=0);
}

#[test]
fn old_transaction_ids_are_dated_by_the_rate_at_which_they_go() {
    let server =
        Server::start("fsync = off\nautovacuum = off\nautovacuum_freeze_max_age = 2000000000").unwrap();
    let db = Db::on(
        &server,
        &format!(
            "{MADE} create table readings as select n, made(n, 100, 300) as created_at from generate_series(1, 100) n"
        ),
    );
    assert!(objects(&db.json("checkup"), "wraparound").is_empty());

    let data = server.folder.join("data");
    succeeded(server.client("pg_ctl").args(["stop", "-m", "fast", "-D"]).arg(&data).output().unwrap());
    // The first id of the log's file 0x0600, which has to be there.
    server.write("data/pg_xact/0600", &"\0".repeat(8192)).unwrap();
    let mut reset = server.client("pg_resetwal");
    succeeded(reset.args(["-x", "1610612736"]).arg(&data).output().unwrap());
    server.control("start").unwrap();
    let found = db.json("checkup");
    let object = objects(&found, "wraparound").pop().unwrap();
    assert_due(&db, &found, &object, 90..=110);
    assert_has(&risk(&found, &object)["evidence"].to_string(), "autovacuum_freeze_max_age");
}

#[test]
fn what_a_role_cannot_see_is_unknown_until_it_gets_the_grants() {
    let db = planted(
        "create schema \"A <b>\"; create table \"A <b>\".\"<i>`t\" (id smallserial primary key, created_at timestamptz);
         insert into \"A <b>\".\"<i>`t\" (created_at) select made(n, 2000, 200) from generate_series(1, 2000) n;
         alter sequence \"A <b>\".\"<i>`t_id_seq\" restart with 32000",
    );
    let (_, as_role) = db.role("viewer");
    let checkup = |db: &Db| {
        let mut command = db.command("checkup --json --html page.html --markdown page.md --schema");
        serde_json::from_str::<Value>(&succeeded(command.arg("A <b>").output().unwrap())).unwrap()
    };
    let blind = checkup(&as_role);
    assert_eq!(blind["unknowns"].as_array().unwrap().len(), 2, "{blind}");
    assert_has(&db.read("page.md"), "No risk was seen");
    for unknown in blind["unknowns"].as_array().unwrap() {
        db.run(unknown["grant"].as_str().unwrap());
    }
    let found = checkup(&as_role);
    assert_eq!(found["unknowns"], serde_json::json!([]));
    assert_due(&db, &found, "<i>`t.id", 70..=85);
    assert!(!db.read("page.html").contains("<i>`"));
    assert_has(&db.read("page.md"), "\\<i\\>\\`t.id");

    let altering = Session::open(&db.url).unwrap();
    altering.query("begin; lock \"A <b>\".\"<i>`t\"").unwrap();
    assert_has(&checkup(&as_role)["unknowns"].to_string(), "lock timeout");
    let output = db.command("checkup --schema nope").output().unwrap();
    assert_has(&text(&output.stderr), "there is no schema `nope`");
}
