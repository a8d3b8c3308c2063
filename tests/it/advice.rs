//! `aspect rehearse --advise`.

use serde_json::{Value, json};

use crate::checkup::{planted, risk};
use crate::risks::{command, workload};
use crate::support::{Session, assert_has};

/// The one piece of advice that helps a statement.
#[track_caller]
fn helping<'a>(found: &'a Value, statement: &str) -> &'a Value {
    let helps = |own: &&Value| own["helps"].as_array().unwrap().contains(&json!(statement));
    let all: Vec<_> = found["advice"].as_array().unwrap().iter().filter(helps).collect();
    assert_eq!(all.len(), 1, "for {statement}: {:#}", found["advice"]);
    all[0]
}

#[test]
fn each_kind_of_index_is_found_once_and_the_migration_runs() {
    let db = planted(
        "create type state as enum ('open', 'done');
         create table shops (id int primary key, created_at timestamptz not null);
         insert into shops select n, made(n, 200, 360) - interval '3 days' from generate_series(1, 200) n;
         create table orders (id int primary key, created_at timestamptz not null, shop_id int not null references shops on delete cascade,
                              customer int not null, state state not null, \"Code\" text not null, tags int[] not null);
         insert into orders select n, made(n, 8000, 360), 1 + n / 41, n % 12, case when n % 200 = 0 then 'open' else 'done' end::state,
                md5(n::text), array[n % 1000] from generate_series(1, 8000) n;
         create table log (n int, at timestamptz not null) partition by hash (n);
         create table log_0 partition of log for values with (modulus 2, remainder 0);
         create table log_1 partition of log for values with (modulus 2, remainder 1);
         insert into log select n, made(n, 7000, 360) from generate_series(1, 7000) n",
    );
    workload(
        &db,
        &[
            ("latest", "select * from orders where customer = $1 order by created_at desc limit 20"),
            ("recent", "select * from orders where customer = $1 and created_at > now() - interval '3 days'"),
            ("open", "select * from orders where state <> 'done'"),
            ("code", "select * from orders where upper(\"Code\") = 'A'"),
            ("part of a code", "select * from orders where \"Code\" like '%c4ca42%'"),
            ("tagged", "select * from orders where tags @> '{7}'"),
            ("logged", "select * from log where at = now()"),
            ("lookup", "select * from orders where id = $1"),
            ("total", "select count(tags) from orders"),
            ("close shops", "delete from shops where id <= 90"),
        ],
    );
    let found = db.json(&command("--until +1y --workload workload.sql --advise --write-advice advice.sql"));
    let expected = [
        ("latest", "(customer, created_at);"),
        ("recent", "(customer, created_at);"),
        ("open", "WHERE state <> 'done'::state;"),
        ("code", "((upper(\"Code\")));"),
        ("part of a code", "USING gin (\"Code\" gin_trgm_ops);"),
        ("tagged", "USING gin (tags);"),
        ("logged", "CONCURRENTLY ON public.log_1 (at);"),
        ("close shops", "(shop_id);"),
    ];
    for (statement, definition) in expected {
        let advice = helping(&found, statement);
        assert_has(advice["sql"].as_str().unwrap(), definition);
        assert!(advice["bytes"].as_u64() > Some(0) && advice["hurts"] == json!([]), "{advice}");
    }
    assert_eq!(found["advice"].as_array().unwrap().len(), 7, "{:#}", found["advice"]);
    let (risk, fix) = (risk(&found, "orders.shop_id"), helping(&found, "close shops"));
    assert_eq!(fix["mends"], json!(["orders.shop_id"]));
    assert!(fix["needed_by"].is_string() && fix["needed_by"].as_str() <= risk["on"].as_str(), "{fix}");

    let migration = db.read("advice.sql");
    assert_eq!(migration.matches("SET lock_timeout").count(), 1);
    let session = Session::open(&db.url).unwrap();
    migration.lines().for_each(|line| _ = session.query(line).unwrap());
    assert_eq!(
        db.one("select count(*) from pg_index where indrelid in ('orders'::regclass, 'log'::regclass) and indisvalid"),
        "8"
    );
}

#[test]
fn statistics_and_memory_are_offered_where_no_index_helps() {
    let db = planted(
        "create table places (a int, b int, c int, n int);
         insert into places select n % 50, n % 50, n % 50, n from generate_series(1, 2500) n;
         create index on places (a, b, c);
         create table seen as select generate_series(1, 5000) as n",
    );
    db.file(
        "workload.sql",
        "-- name: join\nselect count(*) from places p join places q on p.n + p.a = q.n + q.b where (p.a, p.b, p.c, q.a, q.b, q.c) = (1, 1, 1, 1, 1, 1);
         set work_mem = '64kB';\n-- name: unseen\nselect count(*) from places where n % 100 = 0 and n not in (select n from seen)",
    );
    let said = db.aspect(&command("--keep= --factor 2 --workload workload.sql --advise"));
    assert_has(&said, "statistics on places (a, b, c)");
    assert_has(&said, "4MB of work_mem, in the sessions that run unseen");
    db.refuses("rehearse --factor 2 --advise", 2, "add --workload");
}
