//! The risks that `aspect rehearse` finds: each kind is planted beside a healthy twin.

use serde_json::Value;

use crate::checkup::{MADE, assert_due, objects, planted, risk};
use crate::rehearse::named;
use crate::server::Server;
use crate::support::{Db, assert_has, text};

pub fn command(options: &str) -> String {
    format!("rehearse --tools none --steps 2 --to-db {} {options}", Db::new("").url)
}

/// A workload of named statements.
pub fn workload(db: &Db, statements: &[(&str, &str)]) {
    let parts: Vec<_> = statements.iter().map(|(name, sql)| format!("-- name: {name}\n{sql};\n")).collect();
    db.file("workload.sql", parts.concat());
}

#[test]
fn plans_and_pages_that_will_go_wrong_are_told_from_those_that_will_not() {
    let db = planted(
        "create table docs (id int primary key, created_at timestamptz not null, tenant int not null);
         insert into docs select n, made(n, 36000, 360), case when n % 3 > 0 then 1 else 2 + n % 2999 end
         from generate_series(1, 36000) n;
         create index on docs (tenant); create index on docs (created_at);
         create table events (n int, rare int, common int);
         alter table events alter n set statistics 1, alter rare set statistics 1, alter common set statistics 1;
         insert into events select n, case when n % 1500 = 0 then n end, case when n % 2 = 0 then n end
         from generate_series(1, 31000) n",
    );
    let join = |column: &str| {
        format!(
            "select count(*) from events a join events b on b.n = a.n where a.{column} is not null and b.{column} is not null"
        )
    };
    workload(
        &db,
        &[
            ("latest", "select * from docs where tenant = $1 order by created_at desc limit 20"),
            ("by id", "select * from docs where id = $1"),
            ("last page", "select * from docs order by created_at limit 50 offset 35950"),
            ("early page", "select * from docs order by created_at limit 50 offset 1000"),
            ("rare", &join("rare")),
            ("common", &join("common")),
        ],
    );
    let found = db.json(&command("--until +1y --workload workload.sql"));
    assert_eq!(objects(&found, "generic_plan"), ["latest"]);
    assert_eq!(objects(&found, "plan_on_edge"), ["rare"]);
    assert_eq!(objects(&found, "deep_offset"), ["last page"]);
    assert_eq!(found["risks"].as_array().unwrap().len(), 3, "{}", found["risks"]);
    // It skips 50,000 rows when the table has gained 14,000, at 100 a day.
    assert_due(&db, &found, "last page", 110..=170);
    db.run(risk(&found, "rare")["fix"]["sql"].as_str().unwrap());
}

#[test]
fn locks_and_pages_are_held_against_the_sources_own_settings() {
    let settings = "fsync = off\nshared_buffers = 1MB\nmax_connections = 20\nmax_locks_per_transaction = 10";
    let server = Server::start(settings).unwrap();
    let db = Db::on(
        &server,
        &format!(
            "{MADE} create table hits (id int primary key, visitor int) partition by hash (id);
             do $$ begin for n in 0..39 loop
                 execute format('create table hits_%s partition of hits for values with (modulus 40, remainder %1$s)', n);
             end loop; end $$;
             create table counters (name text primary key, n int); insert into counters values ('orders', 0);
             create table orders (id int primary key, created_at timestamptz not null, body text);
             insert into orders select n, made(n, 3000, 360), repeat(md5(n::text), 6) from generate_series(1, 3000) n;
             analyze"
        ),
    );
    let slowly = |sql: &str| format!("begin; {sql}; select pg_sleep(0.01); commit");
    workload(
        &db,
        &[
            ("all partitions", "select * from hits where visitor = 1"),
            ("one partition", "select * from hits where id = 1"),
            ("count", &slowly("update counters set n = n + 1 where name = 'orders'")),
            ("edit", &slowly("update orders set body = '' where id = $1")),
            ("report", "select pg_sleep(0.11) from counters"),
        ],
    );
    db.file(
        "migration.sql",
        "alter table counters add a int; alter table orders add a int; set lock_timeout = '1s'; alter table counters add b int",
    );
    let found = db.json(&command("--until +1y --workload workload.sql --migration migration.sql"));
    assert_eq!(objects(&found, "lock_table"), ["all partitions"]);
    assert_eq!(objects(&found, "hot_row"), ["counters"]);
    assert_eq!(objects(&found, "cache"), ["orders"]);
    assert_due(&db, &found, "orders", 30..=200);
    assert_eq!(objects(&found, "lock_queue"), ["counters"]);
    let queue = named(&found["risks"], "kind", "lock_queue");
    assert_eq!(queue["fix"]["sql"], "SET lock_timeout = '100ms';\nalter table counters add a int;");
}

#[test]
fn a_rehearsal_goes_past_the_end_of_keys_and_partitions_and_tells_of_both() {
    let db = planted(
        "create table \"<b>\" (id smallserial primary key, created_at timestamptz not null);
         insert into \"<b>\" select 30767 + n, made(n, 1000, 200) from generate_series(1, 1000) n;
         select setval('\"<b>_id_seq\"', 31767);
         create table visits (b_id smallint not null references \"<b>\", created_at timestamptz not null) partition by range (created_at);
         do $$ declare month timestamptz; begin for n in -7..1 loop
             month := date_trunc('month', now()) + n * interval '1 month';
             execute format('create table %I partition of visits for values from (%L) to (%L)',
                            to_char(month, '\"visits_\"YYYY_MM'), month, month + '1 month');
         end loop; end $$;
         insert into visits select id, created_at from \"<b>\";
         create view newest as select max(id) from \"<b>\"",
    );
    workload(&db, &[("newest", "table newest")]);
    let options = "--until +1y --workload workload.sql --fail-within 3mo --html page.html --markdown page.md --junit tests.xml";
    let output = db.command(&command(&format!("{options} --json"))).output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert_has(&text(&output.stderr), "visits (partition_runs_out)");

    let found: Value = serde_json::from_slice(&output.stdout).unwrap();
    let kinds: Vec<_> = found["risks"].as_array().unwrap().iter().map(|risk| &risk["kind"]).collect();
    assert_eq!(kinds, ["partition_runs_out", "key_runs_out"]);
    assert_due(&db, &found, "<b>.id", 170..=230);
    assert_eq!(found["failures"].as_array().unwrap().len(), 1, "{}", found["failures"]);
    assert_eq!(found["statements"][0]["steps"][1]["status"], "ran");
    let notes = found["notes"].to_string();
    assert_has(&notes, "<b>.id has too few numbers for step 2");
    assert_has(&notes, &db.one("select to_char(now() + '2 months', '\"partitions, from visits_\"YYYY_MM')"));
    assert_has(&db.read("page.md"), "\\<b\\>.id, about");
    assert_has(&db.read("tests.xml"), "at risk by");
    assert!(db.read("page.html").contains("runs out of numbers") && !db.read("page.html").contains("<b>.id"));
}

#[test]
fn without_dates_a_key_runs_out_at_a_size() {
    let db = Db::new(
        "create table t (id smallint primary key); insert into t select generate_series(31768, 32267)",
    );
    let said = db.aspect(&command("--keep= --factor 3"));
    assert_has(&said, "t.id runs out of numbers, at about 2× the data");
}
