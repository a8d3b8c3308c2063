//! A source that is altered while it is read. Each run is held at a lock, so nothing depends on timing.

use std::process::Stdio;

use crate::support::{Db, Process, Session, wait_for};

const TABLES: &str = "
    create schema app;
    create table app.users (id int primary key, name text);
    insert into app.users select n, 'user ' || n from generate_series(1, 50) n;
    create table app.events (id int primary key, user_id int references app.users, body text) partition by range (id);
    create table app.early partition of app.events for values from (0) to (1000);
    insert into app.events select n, 1 + n % 50, 'event' from generate_series(1, 200) n;
    create table public.late (like app.events including all);
    insert into public.late select n, 1, 'late' from generate_series(1001, 1030) n;";

fn start(db: &Db, arguments: &str) -> Process {
    Process(db.command(arguments).stdout(Stdio::null()).spawn().unwrap())
}

fn wait_until_blocked(db: &Db, sessions: usize) {
    let sql = "select count(*) from pg_stat_activity where datname = current_database() and wait_event_type = 'Lock'";
    wait_for("a session to wait for a lock", || db.number(sql) >= sessions as f64);
}

/// Runs a command that starts while `migration` is under way, and which goes on with `rest` once the command waits.
fn during(db: &Db, migration: &str, rest: &str, arguments: &str) {
    let session = Session::open(&db.url).unwrap();
    session.query(&format!("begin; {migration}")).unwrap();
    let mut run = start(db, arguments);
    wait_until_blocked(db, 1);
    session.query(&format!("{rest}; commit")).unwrap();
    assert!(run.0.wait().unwrap().success(), "{migration}");
}

#[test]
fn a_copy_is_of_the_state_after_a_migration_that_was_under_way() {
    let db = Db::new(TABLES);
    for (migration, rest) in [
        ("alter table app.events alter body type varchar(20)", ""),
        ("alter table app.users add token uuid default gen_random_uuid()", ""),
        ("truncate app.early", "insert into app.events select n, 1, 'again' from generate_series(1, 70) n"),
        // A run that held `users` while it waited for `events` would deadlock with this.
        ("lock app.events", "alter table app.users drop token; create table app.added as select 1 as id"),
        ("drop table app.added", "create table app.added as select 'other' as word"),
    ] {
        during(&db, migration, rest, "scale --schema app --into big --replace --no-report");
        assert_eq!(db.digest("big"), db.digest("app"), "{migration}");
    }
}

#[test]
fn tweak_sees_the_rows_of_a_table_that_was_being_rewritten() {
    let db = Db::new(TABLES);
    db.file("c.toml", "[columns.\"users.name\"]\nnull_share = 0.2");
    during(
        &db,
        "alter table app.users alter name type varchar(20)",
        "",
        "tweak --schema app --config c.toml",
    );
    assert_eq!(db.one("select count(*), count(name) from app.users"), "50|40");
}

#[test]
fn what_is_attached_or_waits_for_a_lock_during_the_read_changes_nothing() {
    let db = Db::new(TABLES);
    // The two largest tables are read first, and each holds its connection at this mask.
    db.run(
        "create table app.a as select n, repeat('x', 500) as body from generate_series(1, 400) n;
         create table app.b as table app.a",
    );
    let mask = "mask_sql = \"n + length(pg_advisory_xact_lock_shared(7)::text)\"";
    db.file("c.toml", format!("[columns.\"a.n\"]\n{mask}\n[columns.\"b.n\"]\n{mask}"));
    let gate = Session::open(&db.url).unwrap();
    gate.query("select pg_advisory_lock(7)").unwrap();
    let mut run = start(&db, "scale --schema app --into big --config c.toml --jobs 2 --no-report");
    wait_until_blocked(&db, 2);
    db.run("alter table app.events attach partition public.late for values from (1000) to (2000)");
    std::thread::scope(|scope| {
        scope.spawn(|| db.run("begin; lock app.users, app.events; commit"));
        wait_until_blocked(&db, 3);
        drop(gate);
        assert!(run.0.wait().unwrap().success());
    });
    assert_eq!(db.one("select count(*) from big.events"), "200");
}
