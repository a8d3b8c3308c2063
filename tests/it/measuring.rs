//! What `aspect rehearse` measures is what a client of production would feel.

use serde_json::Value;

use crate::rehearse::{SHOP, by_step, named, rehearse};
use crate::support::{Db, assert_has};

const TWICE: &str = "--factor 2 --steps 2";

/// A statement's measurement today.
fn today<'a>(found: &'a Value, name: &str) -> &'a Value {
    let step = &named(&found["statements"], "name", name)["steps"][0];
    assert_eq!(step["status"], "ran", "{name}: {}", step["error"]);
    step
}

fn count(step: &Value, key: &str) -> u64 {
    step[key].as_u64().unwrap_or_else(|| panic!("no {key} in {step}"))
}

#[test]
fn a_transaction_is_one_unit_with_its_statements_beneath() {
    let db = Db::new(SHOP);
    db.run(
        "create table shop.notes (id serial primary key, order_id int references shop.orders deferrable initially deferred)",
    );
    db.file(
        "app.sql",
        "-- name: forget\nbegin isolation level serializable;
         delete from orders where customer_id = :c; delete from customers where id = :c; commit;
         -- name: child first\nbegin; insert into notes (order_id) values (-1);
         insert into orders values (-1, 1, 0, now()); commit;
         -- name: orphan\nbegin; select 1; insert into notes (order_id) values (-2); commit;
         -- name: chain\nbegin; insert into customers (email, created_at) values ('new', now()) returning id \\gset
         insert into orders (customer_id, total, created_at) values (:id, 1, now()); commit;",
    );
    let found = rehearse(&db, &format!("{TWICE} --workload app.sql"));
    let forget = today(&found, "forget");
    let parts = forget["statements"].as_array().unwrap();
    assert_eq!(parts.len(), 3);
    assert_eq!(parts[2]["sql"], "COMMIT");
    assert_eq!(count(forget, "buffers"), parts.iter().map(|part| count(part, "buffers")).sum::<u64>());
    assert_eq!(forget["parameters"].as_object().unwrap().len(), 1);
    today(&found, "child first");
    assert!(count(today(&found, "chain"), "buffers") > 0);
    let orphan = named(&found["statements"], "name", "orphan");
    assert_has(orphan["error"].as_str().unwrap(), "notes_order_id_fkey\", in `COMMIT`");
}

#[test]
fn work_that_no_plan_shows_is_counted() {
    let db = Db::new(SHOP);
    db.run(
        "alter table shop.orders drop constraint orders_customer_id_fkey,
             add foreign key (customer_id) references shop.customers on delete cascade;
         create table shop.manuals (id int primary key, body text, created_at timestamptz);
         alter table shop.manuals alter body set storage external;
         insert into shop.manuals select n, repeat(md5(n::text), 2000), date '2020-01-01' + 50 * n from generate_series(1, 20) n;
         create procedure shop.raise_all() language sql as 'update shop.orders set total = total + 1'",
    );
    db.file(
        "app.sql",
        "-- name: cascade\ndelete from customers where id = 1;
         -- name: large\nselect body from manuals;
         -- name: small\nselect id from manuals;
         -- name: call\ncall raise_all();",
    );
    let found = rehearse(&db, &format!("{TWICE} --workload app.sql"));
    // The first customer has over 548 orders, and the manuals have 8 pages each.
    assert!(count(today(&found, "cascade"), "wal_bytes") > 548 * 40);
    assert!(count(today(&found, "cascade"), "buffers") > 548);
    assert!(count(today(&found, "large"), "buffers") > 160);
    assert!(count(today(&found, "small"), "buffers") < 5);
    assert!(count(today(&found, "call"), "wal_bytes") > 2192 * 40);
}

#[test]
fn a_write_that_was_undone_does_not_weigh_on_the_next() {
    let db = Db::new(SHOP);
    let scan = "delete from orders where total < 0";
    db.file(
        "app.sql",
        format!("-- name: before\n{scan};\nupdate orders set customer_id = 1;\n-- name: after\n{scan};"),
    );
    let found = rehearse(&db, &format!("{TWICE} --workload app.sql"));
    let [before, after] = ["before", "after"].map(|name| count(today(&found, name), "buffers"));
    assert!(after < before + before / 2, "{before} and then {after}");
}

#[test]
fn statements_run_under_their_roles_policies_and_settings() {
    let db = Db::new(SHOP);
    let (web, _) = db.role("web");
    let (admin, _) = db.role("admin");
    db.run(&format!(
        "alter table shop.orders enable row level security;
         create policy own on shop.orders to {web} using (customer_id = current_setting('app.customer')::int);
         create policy recent on shop.orders to {admin} using (created_at > now() - interval '30 days');
         grant usage on schema shop to {web}, {admin}; grant select on shop.orders to {web}, {admin};
         alter role {web} set app.customer = 2; alter role {web} set statement_timeout = '200ms'"
    ));
    db.file(
        "app.sql",
        format!(
            "-- name: own\nselect count(*) from orders;
             -- name: denied\nselect count(*) from customers;
             -- name: long\nselect pg_sleep(20);
             set role {admin};
             -- name: recent\nselect count(*) from orders;"
        ),
    );
    let command = "rehearse --schema shop --tools none --until +1y --steps 2 --workload app.sql --show-rows";
    let found = db.json(&format!("{command} --role {web}"));
    let statement = |name| named(&found["statements"], "name", name);
    let own = db.number("select count(*) from shop.orders where customer_id = 2");
    assert_eq!(today(&found, "own")["result"]["value"], own);
    assert_eq!(statement("own")["role"], web);
    assert_has(statement("denied")["error"].as_str().unwrap(), "permission denied");
    assert_eq!(statement("long")["steps"][0]["stopped_at_ms"], 200.0);
    for recent in by_step(statement("recent"), "/result/value") {
        assert!((30.0..120.0).contains(&recent.as_f64().unwrap()), "{recent}");
    }
    db.refuses(&format!("{command} --role nobody_at_all"), 2, "there is no role `nobody_at_all`");
}

#[test]
fn a_prepared_statement_has_the_plan_that_the_server_would_give_it() {
    let db = Db::new(SHOP);
    let query = "select * from orders where customer_id = $1";
    db.file(
        "app.sql",
        format!(
            "-- name: custom\n{query};
             -- name: prepared\nprepare one as select * from orders where id = $1; execute one(7);
             set plan_cache_mode = force_generic_plan;\n-- name: generic\n{query};
             -- name: not preparable\nselect count(*) from orders where created_at > now() - interval $1;"
        ),
    );
    let found = rehearse(&db, &format!("{TWICE} --workload app.sql"));
    let statements = found["statements"].as_array().unwrap();
    let is_generic = |own: &Value| own["steps"][0]["explain"].as_str().unwrap().contains("= $1");
    assert_eq!(statements.iter().map(is_generic).collect::<Vec<_>>(), [false, true, true, false]);
    today(&found, "not preparable");
}

#[test]
fn the_private_server_sorts_and_locks_as_the_source_does() {
    let admin = Db::new("");
    let name = crate::support::unique("icu");
    let locale = "template template0 locale_provider icu icu_locale 'en-US' locale 'C'";
    if admin.attempt(&format!("create database {name} {locale}")).is_err() {
        return crate::support::skip("icu");
    }
    let db = Db::at(&admin.url.replace(admin.name(), &name));
    db.run(&format!("{SHOP}; alter database {name} set temp_file_limit = '1MB'"));
    db.file(
        "app.sql",
        "-- name: sorted\nselect count(*) from customers where email < 'D';
         -- name: locks\nselect current_setting('max_locks_per_transaction');
         -- name: spill\nselect count(*) from generate_series(1, 1000000);",
    );
    let found =
        db.json(&format!("rehearse --schema shop --tools none {TWICE} --workload app.sql --show-rows"));
    assert_eq!(today(&found, "sorted")["result"]["value"], 200.0);
    assert_eq!(today(&found, "locks")["result"]["value"], db.number("show max_locks_per_transaction"));
    assert_has(named(&found["statements"], "name", "spill")["error"].as_str().unwrap(), "temp_file_limit");
    assert!(!found["notes"].to_string().contains("Difference"), "{}", found["notes"]);

    let elsewhere = rehearse(&db, TWICE);
    assert_has(
        &elsewhere["notes"].to_string(),
        "the setting locale is C with en-US for the source and C for the copy",
    );
}

#[test]
fn every_clock_moves_and_stays_as_volatile_as_it_was() {
    let db = Db::new(SHOP);
    db.run(
        "create index on shop.orders (created_at);
         create function shop.now() returns timestamptz language sql stable as 'select pg_catalog.now()'",
    );
    let windows = [
        "created_at > shop.now() - interval '30 days'",
        "created_at > date 'today' - 30",
        "created_at::date + 30 > 'yesterday'",
        "age(created_at) < interval '30 days'",
        "'today' = any (array(select created_at::date + generate_series(0, 29)))",
        "created_at > clock_timestamp() - interval '30 days'",
    ];
    db.file(
        "app.sql",
        windows.map(|window| format!("select count(*) from orders where {window};\n")).concat(),
    );
    let found = rehearse(&db, "--until +2y --steps 2 --workload app.sql --show-rows");
    for statement in found["statements"].as_array().unwrap() {
        for count in by_step(statement, "/result/value") {
            assert!((30.0..120.0).contains(&count.as_f64().unwrap()), "{}: {count}", statement["sql"]);
        }
    }
    let uses_the_index =
        |at: usize| found["statements"][at]["steps"][0]["explain"].to_string().contains("Index Cond");
    assert_eq!([uses_the_index(0), uses_the_index(5)], [true, false]);
}

#[test]
fn clients_commit_whole_transactions_and_the_migration_gets_a_fresh_copy() {
    let db = Db::new(SHOP);
    db.run(
        "create table shop.stock (left_over int check (left_over >= 0)); insert into shop.stock values (3)",
    );
    db.file("app.sql", "-- name: sell\nbegin; select 1; update stock set left_over = left_over - 1; commit;");
    db.file("up.sql", "alter table stock add check (left_over = 3 or left_over = 2)");
    let found = rehearse(
        &db,
        &format!("{TWICE} --also-keep stock --workload app.sql --clients 2 --migration up.sql"),
    );
    for load in by_step(&found, "/clients") {
        assert!(load["per_second"].as_f64() > Some(0.0));
        assert_has(load["first_errors"]["sell"].as_str().unwrap(), "stock_left_over_check");
    }
    assert_eq!(found["migrations"][0]["status"], "ran");
}

#[test]
fn locks_are_observed_and_held_to_their_commit() {
    let db = Db::new(SHOP);
    db.file(
        "up.sql",
        "begin; set local lock_timeout = '5s';
         create temp table cheap on commit drop as select id from orders where total < 5;
         alter table orders add note text;
         update orders set note = 'cheap' where id in (table cheap);
         commit;
         update orders set note = null;
         create or replace view this_month as select id, customer_id, total, created_at from orders;
         reindex table customers;
         do $$ begin alter table customers add n int; commit; end $$;
         create index concurrently by_total on orders (total);
         drop index concurrently by_total;
         vacuum customers;
         begin; create table tags (id int); create index on tags (id); commit;",
    );
    let found = rehearse(&db, &format!("{TWICE} --migration up.sql"));
    let migrations = found["migrations"].as_array().unwrap();
    let locks: Vec<_> = migrations.iter().map(|own| own["lock"].as_str().unwrap_or("none")).collect();
    let (all, gentle) = ("AccessExclusiveLock", "ShareUpdateExclusiveLock");
    let expected = [
        "AccessShareLock",
        all,
        all,
        "RowExclusiveLock",
        all,
        all,
        all,
        gentle,
        gentle,
        gentle,
        "none",
        "none",
    ];
    assert_eq!(locks, expected);
    let [alter, backfill, alone] = [1, 2, 3].map(|at| &migrations[at]["steps"][0]);
    assert!(alter["held_ms"].as_f64() > backfill["held_ms"].as_f64());
    assert_eq!([&backfill["has_lock_timeout"], &alone["has_lock_timeout"]], [true, false]);
}
