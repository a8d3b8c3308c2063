//! Futures of a source that is larger than their memory. How much they then hold is for `aspect bench` to say.
#![cfg(target_os = "linux")]

use std::process::Command;

use crate::support::{self, Db, assert_has, succeeded, text};

const LIMIT: &str = "--memory-limit 128MB";
const FUTURE: &str = "--schema app --until +2mo --seed 5 --no-report";

/// Its seventeen million values take about 200 MB to analyse.
fn large_source() -> Db {
    let readings = (1..=25).map(|n| format!(", (n * {n} % 7)::smallint as sensor_{n}")).collect::<String>();
    Db::new(&format!(
        "create schema app; set search_path = app;
         create table devices as
         select n as id, '2022-01-01'::timestamp + n * interval '8 hours' as created_at, 'unit-' || n as name, 0 as reading_count
         from generate_series(1, 2000) n;
         create table readings as
         select n as id, 1 + n * 7919::bigint % (1 + n / 301) as device_id, '2022-01-01'::timestamp + n * interval '96 s' as created_at{readings}
         from generate_series(1, 600000) n;
         update devices set reading_count = n from (select device_id as id, count(*) as n from readings group by 1) c where c.id = devices.id;
         alter table devices add primary key (id), add unique (name);
         alter table readings add primary key (id), add foreign key (device_id) references devices"
    ))
}

/// The system's own temporary folder may be in memory.
fn on_disk(mut command: Command) -> Command {
    command.env("TMPDIR", env!("CARGO_TARGET_TMPDIR"));
    command
}

fn rows(db: &Db, schema: &str) -> [String; 2] {
    ["devices", "readings"].map(|table| {
        db.one(&format!("select count(*) || ' ' || sum(hash_record_extended(t, 0)) from {schema}.{table} t"))
    })
}

#[test]
fn a_future_pages_to_the_same_rows_or_says_why_it_cannot() {
    let db = large_source();
    db.refuses(&format!("scale --schema app --into copy --factor 2 {LIMIT}"), 1, "the source alone needs");
    db.refuses(&format!("scale {FUTURE} --into copy --memory-limit 100MB"), 1, "a limit of at least 128 MB");
    let scale = format!("scale {FUTURE} --into paged {LIMIT}");
    let in_memory = db.command(&scale).env("TMPDIR", "/dev/shm").output().unwrap();
    assert_has(&text(&in_memory.stderr), "set TMPDIR to one on a disk");

    // The rows fit into a file of this size, and the pages do not.
    let mut cramped = on_disk(support::command("bash"));
    cramped.args(["-c", "trap '' XFSZ; ulimit -f 125000; exec \"$@\"", "bash", env!("CARGO_BIN_EXE_aspect")]);
    let stopped = cramped.args(scale.split_whitespace()).args(["--db", &db.url]).output().unwrap();
    assert_has(&text(&stopped.stderr), "no room to page memory");
    assert_eq!(stopped.status.code(), Some(1));
    succeeded(on_disk(db.command("resume")).output().unwrap());

    db.run(&format!("alter database {} set aspect.clone = on", db.name()));
    assert!(db.json(&format!("grow {FUTURE}"))["changes"]["readings"]["inserted"].as_u64().unwrap() > 10_000);
    assert_eq!(rows(&db, "paged"), rows(&db, "app"));
}
