//! `aspect rehearse`.

use std::process::Stdio;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

use crate::support::{Db, Process, assert_has, text, wait_for};

/// A shop with three years of history, whose last order was on 2023-01-01. The first customer is the busiest.
pub const SHOP: &str = "
    create schema shop;
    create table shop.customers (id serial primary key, email text not null unique, created_at timestamptz not null);
    create table shop.orders (id serial primary key, customer_id int not null references shop.customers, total int not null,
                              created_at timestamptz not null);
    create index on shop.orders (customer_id);
    create view shop.this_month as select * from shop.orders where created_at > now() - interval '30 days';
    insert into shop.customers (email, created_at)
    select 'c' || n || '@example.com', timestamptz '2020-01-01Z' + n * interval '5 days' from generate_series(0, 199) n;
    insert into shop.orders (customer_id, total, created_at)
    select case when n % 4 = 0 then 1 else 1 + n * 7919 % least(200, 1 + n / 10) end, n % 50,
           timestamptz '2020-01-01Z' + n * interval '12 hours'
    from generate_series(1, 2192) n;
    analyze shop.customers, shop.orders;";

/// Rehearses in a new database, which is quicker than starting a server.
pub fn rehearse(db: &Db, options: &str) -> Value {
    db.json(&format!("rehearse --schema shop --tools none --to-db {} {options}", Db::new("").url))
}

pub fn named<'a>(list: &'a Value, key: &str, name: &str) -> &'a Value {
    let found = list.as_array().unwrap().iter().find(|item| item[key] == name);
    found.unwrap_or_else(|| panic!("no {name} in {list}"))
}

pub fn by_step<'a>(item: &'a Value, pointer: &str) -> Vec<&'a Value> {
    item["steps"]
        .as_array()
        .unwrap()
        .iter()
        .map(|step| step.pointer(pointer).unwrap_or(&Value::Null))
        .collect()
}

fn contents(db: &Db) -> Vec<String> {
    db.run("select nspname from pg_namespace where nspname !~ '^pg_' union all select relname from pg_class where oid >= 16384 order by 1")
}

#[test]
fn parameters_come_from_the_data_and_times_move_on_with_each_step() {
    let db = Db::new(SHOP);
    db.file(
        "app.sql",
        "-- name: page\nselect o.id from orders o join shop.customers c on c.id = customer_id where email = :email limit $1;
         -- name: week\nselect count(*) from orders where created_at > now() - interval $1 and total not in ($2, $3);
         -- name: view\nselect count(*) from this_month;
         \\set since '2022-12-02'
         -- name: since\nselect count(*) from orders where created_at > :'since';
         -- name: untyped\nselect sum(case total when $1 then $2 else $3 end), max(created_at)::date - $4 > current_date from orders;
         -- name: sign up\ninsert into customers values ($1, $2, now());
         -- name: purge\ndelete from orders;
         -- name: all\nselect count(*) from orders;",
    );
    let before = db.digest("shop");
    let found = rehearse(&db, "--until +3y --factor 2 --steps 3 --workload app.sql --show-rows");
    assert_eq!(db.digest("shop"), before);
    assert_eq!(by_step(&found, "/until"), ["2023-01-01", "2024-07-02", "2026-01-01"]);
    assert_eq!(found["steps"][0]["rows"], 2392);
    assert_eq!(found["steps"][2]["rows"], 4784);

    for statement in found["statements"].as_array().unwrap() {
        assert_eq!(statement["status"], "ran", "{statement}");
    }
    let statement = |name| named(&found["statements"], "name", name);
    assert_eq!(statement("page")["busiest"]["steps"][0]["parameters"][":email"], "'c0@example.com'");
    assert_eq!(by_step(statement("since"), "/parameters/:since")[2], "'2025-12-02'");
    // Two orders a day go on coming, so a window of days holds about as many at each step.
    for (name, orders) in [("week", 14.0), ("view", 60.0), ("since", 60.0)] {
        for count in by_step(statement(name), "/result/value") {
            assert!((orders / 2.0..orders * 2.0).contains(&count.as_f64().unwrap()), "{name}: {count}");
        }
    }
    assert!(statement("purge")["steps"][0]["wal_bytes"].as_u64() > Some(2192 * 30));
    assert_eq!(
        statement("all")["steps"][2]["result"]["value"].as_f64(),
        found["steps"][2]["tables"]["orders"]["rows"].as_f64()
    );
}

#[test]
fn a_cliff_is_narrowed_down_with_its_cause_and_a_fix_is_tried() {
    let db = Db::new(SHOP);
    // The private server takes these from the source.
    db.run(&format!(
        "alter database {0} set work_mem = '128kB'; alter database {0} set hash_mem_multiplier = 1",
        db.name()
    ));
    db.file(
        "app.sql",
        "-- name: not in\nselect count(*) from customers where id not in (select -total from orders);
         -- name: by key\nselect * from customers where id = 5;",
    );
    db.file("fix.sql", "set work_mem = '16MB'; create index concurrently on orders (total); alter system set work_mem = '1GB'");
    let found =
        db.json("rehearse --schema shop --tools none --factor 3 --steps 2 --workload app.sql --try fix.sql");
    assert_has(found["place"].as_str().unwrap(), "private server");
    assert_has(&found["notes"].to_string(), "`alter system set work_mem = '1GB'` of --try was not run");

    let not_in = named(&found["statements"], "name", "not in");
    let cliff = named(&not_in["findings"], "event", "cliff");
    assert_has(cliff["cause"].as_str().unwrap(), "does not fit in work_mem (128kB)");
    assert_has(cliff["explain"].as_str().unwrap(), "actual rows=");
    // 128 kB hold 4,096 hashed integers, which is 1.87 times the orders.
    let [after, at] = ["after", "at"].map(|side| cliff[side]["size"].as_f64().unwrap());
    assert!(after < 1.87 && 1.87 < at && at / after < 1.2, "{after} to {at}");
    assert_eq!(not_in["growth"], "faster than the data");
    assert_ne!(not_in["tried"]["growth"], "faster than the data");
    assert_eq!(named(&found["statements"], "name", "by key")["growth"], "level");
    assert!(not_in["steps"][0]["result"].is_null());
}

#[test]
fn a_migration_is_timed_and_the_database_is_left_as_it_was() {
    let db = Db::new(SHOP);
    db.run(
        "drop view shop.this_month; update shop.orders set id = id + (2147483647 - 3650 - 2192);
         select setval('shop.orders_id_seq', 2147483647 - 3650); analyze shop.orders",
    );
    let scratch = Db::new("create table precious as select 1 as n");
    db.file(
        "up.sql",
        "begin; alter table shop.orders alter id type bigint; alter table orders add note text; commit;
         create index concurrently on orders (total); create index on orders (created_at);
         create table public.log (n int); create schema extra; drop table precious;
         copy orders to program 'true'",
    );
    let before = contents(&scratch);
    let options = format!("--tools none --until +1y --steps 2 --migration up.sql --to-db {}", scratch.url);
    let found = db.json(&format!("rehearse --schema shop {options}"));
    assert_eq!(contents(&scratch), before);

    let migrations = found["migrations"].as_array().unwrap();
    let told: Vec<_> = migrations
        .iter()
        .map(|own| format!("{} {} {}", own["status"], own["lock"], own["rewrite"]).replace('"', ""))
        .collect();
    let expected = [
        "ran AccessExclusiveLock true",
        "ran AccessExclusiveLock false",
        "ran ShareUpdateExclusiveLock false",
        "ran ShareLock false",
        "ran null false",
        "ran null false",
        "skipped null false",
        "skipped null false",
    ];
    assert_eq!(told, expected);
    assert!(
        by_step(&migrations[0], "/extra_bytes")[1].as_u64()
            >= found["steps"][1]["tables"]["orders"]["bytes"].as_u64()
    );
    assert_eq!(by_step(&migrations[1], "/extra_bytes")[1].as_u64().map(|bytes| bytes < 10_000), Some(true));
    // 3,650 numbers last five years at two a day.
    let runs_out = named(&found["keys"], "column", "orders.id")["runs_out"].as_str().unwrap();
    assert!(("2027-07".."2028-07").contains(&runs_out), "{runs_out}");
}

#[test]
fn a_log_and_a_script_run_with_their_own_values_and_under_many_clients() {
    let db = Db::new(SHOP);
    db.file(
        "server.log",
        "2023-01-01 10:00:00 UTC [7] LOG:  duration: 1.0 ms  execute <unnamed>: select * from orders where customer_id = $1\n\
         2023-01-01 10:00:00 UTC [7] DETAIL:  parameters: $1 = '17'\n\
         2023-01-01 10:00:01 UTC [7] LOG:  duration: 5.0 ms  statement: insert into customers (id, email, created_at)\n\
         \tvalues (200, 'c199@example.com', '2022-09-22 00:00:00+00')\n\
         2023-01-01 10:00:02 UTC [8] LOG:  duration: 9.0 ms  statement: VACUUM orders\n\
         2023-01-01 10:00:03 UTC [8] LOG:  duration: 0.1 ms  statement: select pg_reload_conf() from orders\n",
    );
    db.file(
        "bench.sql",
        "\\set id random(1, 99)\nbegin;\nupdate orders set total = total + 1 where id = :id;\nend;",
    );
    let found = rehearse(&db, "--factor 2 --steps 2 --workload server.log --workload bench.sql --clients 2");
    let statements = found["statements"].as_array().unwrap();
    assert_eq!(
        statements.iter().map(|own| &own["status"]).collect::<Vec<_>>(),
        ["ran", "ran", "ran", "skipped"]
    );
    assert_eq!(statements[0]["steps"][0]["parameters"][":id"], "50");
    assert_eq!(statements[2]["steps"][1]["parameters"]["$1"], "'17'");
    assert_has(&found["notes"].to_string(), "utility statements (1)");
    for clients in by_step(&found, "/clients") {
        assert!(clients["per_second"].as_f64() > Some(0.0) && clients["p95_ms"].is_number(), "{clients}");
        assert_eq!(clients["errors"], 0);
    }
}

#[test]
fn the_exit_code_and_the_headline_never_reassure_in_vain() {
    let db = Db::new("create table t (id int primary key); insert into t select generate_series(1, 50)");
    let command = format!("rehearse --keep= --factor 2 --steps 2 --to-db {}", Db::new("").url);
    db.file("slow.sql", "-- name: nap\nselect pg_sleep(0.01)");
    db.refuses(&format!("{command} --workload slow.sql --budget 5ms"), 1, "over the budget of 5 ms: nap");
    db.file("broken.sql", "select nothing; vacuum t");
    let said = db.aspect(&format!("{command} --workload broken.sql"));
    assert!(said.starts_with("No statement ran"), "{said}");
    assert_has(&said, "The steps have no dates");

    db.refuses("rehearse", 2, "say how far to grow");
    db.refuses("rehearse --factor 0.5", 2, "above 1");
    db.refuses("rehearse --factor 2 --clients 2", 2, "add --workload");
    db.refuses(&format!("rehearse --factor 2 --to-db {}", db.url), 2, "--to-db is the source");
    let taken = Db::new("create table t ()");
    db.refuses(&format!("rehearse --factor 2 --to-db {}", taken.url), 1, "already has a schema `public`");
}

#[test]
fn ctrl_c_leaves_nothing_behind() {
    let db = Db::new(SHOP);
    let scratch = Db::new("");
    let before = contents(&scratch);
    db.file("slow.sql", "select pg_sleep(600), count(*) from orders");
    let arguments =
        format!("rehearse --schema shop --factor 2 --timeout 1h --workload slow.sql --to-db {}", scratch.url);
    let mut process = Process(db.command(&arguments).stderr(Stdio::piped()).spawn().unwrap());
    let sleepers =
        "select count(*) from pg_stat_activity where datname = current_database() and wait_event = 'PgSleep'";
    wait_for("the statement to run", || scratch.one(sleepers) == "1");
    let seeds = format!(
        "select count(*) from pg_database where datname like 'aspect_rehearsal_%\\_{}'",
        process.0.id()
    );
    assert_eq!(scratch.one(&seeds), "1");

    kill(Pid::from_raw(process.0.id() as i32), Signal::SIGINT).unwrap();
    let mut said = Vec::new();
    std::io::Read::read_to_end(process.0.stderr.as_mut().unwrap(), &mut said).unwrap();
    assert_eq!(process.0.wait().unwrap().code(), Some(1));
    assert_has(&text(&said), "error: interrupted");
    assert_eq!(contents(&scratch), before);
    assert_eq!([scratch.one(sleepers), scratch.one(&seeds)], ["0", "0"]);
}
