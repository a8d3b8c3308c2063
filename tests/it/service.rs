//! The job queue and its workers.

use std::os::unix::fs::PermissionsExt;
use std::process::Stdio;

use crate::support::{Db, Process, Session, assert_has, wait_for};

/// Starts a worker that knows the passwords of `roles`.
fn worker(db: &Db, roles: &[&str], options: &str) -> Process {
    let passwords = db
        .file("pgpass", roles.iter().map(|role| format!("*:*:*:{role}:secret-{role}\n")).collect::<String>());
    std::fs::set_permissions(&passwords, PermissionsExt::from_mode(0o600)).unwrap();
    let mut command = db.command(&format!("serve --jobs 1 --log-format json {options}"));
    let worker = Process(command.env("PGPASSFILE", passwords).stderr(Stdio::null()).spawn().unwrap());
    let migrations = std::fs::read_dir("migrations").unwrap().count().to_string();
    wait_for("the queue", || {
        db.attempt("select count(*) from aspect.migration") == Ok(vec![migrations.clone()])
    });
    worker
}

/// Submits a job, and returns its state and error once it has ended.
fn outcome(db: &Db, arguments: &str) -> String {
    outcome_of(db, &format!("aspect.submit({arguments})"))
}

fn outcome_of(db: &Db, call: &str) -> String {
    let job = db.one(&format!("select {call}"));
    let ended = || {
        db.run(&format!("select state, error from aspect.jobs where id = {job} and finished_at is not null"))
            .pop()
    };
    wait_for("the job", || ended().is_some());
    ended().unwrap()
}

/// Holds every run into `schema` as it commits its staged rows, until the session is dropped.
fn hold(db: &Db, schema: &str) -> Session {
    db.run(&format!(
        "create function public.hold() returns trigger language plpgsql as 'begin perform pg_advisory_xact_lock_shared(7); return new; end';
         create trigger hold after update of step on aspect.run for each row when (new.step = 'tweaked' and new.copy = '{{{schema}}}') execute function public.hold()"
    ));
    let session = Session::open(&db.url).unwrap();
    session.query("select pg_advisory_lock(7)").unwrap();
    session
}

fn is_held(db: &Db) -> bool {
    db.one("select count(*) from pg_stat_activity where datname = current_database() and wait_event = 'advisory'") != "0"
}

#[test]
fn two_workers_finish_twenty_jobs_once_each_though_one_is_killed() {
    let db = Db::site(30);
    let doomed = worker(&db, &[], "");
    let holder = hold(&db, "copy_1");
    db.run("select aspect.submit('site', 'copy_' || n, factor => 2, report => n = 1) from generate_series(1, 20) n");
    wait_for("the first job", || is_held(&db));
    let _others = [worker(&db, &[], ""), worker(&db, &[], "")];
    drop(doomed);
    wait_for("the takeover", || db.one("select attempts from aspect.jobs where id = 1") == "2");
    drop(holder);
    wait_for("all jobs", || db.one("select count(finished_at) from aspect.jobs") == "20");
    assert_eq!(db.one("select count(*), sum(attempts) from aspect.jobs where state = 'done'"), "20|21");
    assert_eq!(db.one("select count(*), count(distinct copy) from aspect.run"), "20|20");
    assert_eq!(db.digest("copy_1"), db.digest("copy_20"));
    assert_eq!(db.one("select rows from aspect.report_tables where (job, \"table\") = (1, 'users')"), "60");
    assert_eq!(
        db.one("select max(error), (select count(*) from aspect.report_queries) from aspect.report_features"),
        "0|8"
    );
    assert_eq!(db.json("jobs")["jobs"][19]["state"], "done");
}

#[test]
fn a_job_can_do_nothing_that_its_submitter_could_not() {
    let (db, other) = (Db::site(30), Db::new(""));
    let [(ann, as_ann), (_, as_bob), (cy, as_cy)] = ["ann", "bob", "cy"].map(|stem| db.role(stem));
    db.run("create schema vault; create table vault.secrets as select 1 as n");
    let _worker = worker(&db, &[&ann], &format!("--alias staging={}", other.url));
    db.run(&format!(
        "grant execute on function aspect.submit to {ann}, {cy}; grant create on database {}, {} to {ann};
         grant usage on schema site to {ann}; grant select on all tables in schema site to {ann}",
        db.name(),
        other.name()
    ));
    assert_has(&as_bob.attempt("select aspect.submit('site', 'x')").unwrap_err(), "permission denied");
    assert_has(
        &as_bob.attempt("insert into aspect.job (options) values ('{}')").unwrap_err(),
        "row-level security",
    );
    assert_has(
        &as_ann.attempt("insert into aspect.job (submitter, options) values ('postgres', '{}')").unwrap_err(),
        "permission denied",
    );
    assert_has(
        &as_ann.attempt("select aspect.submit('site', to_db => 'host=elsewhere')").unwrap_err(),
        "aliases",
    );

    assert_has(&outcome(&as_ann, "'vault', 'x'"), "failed|permission denied");
    let mask = "[columns.\"users.karma\"]\nmask_sql = \"length(set_config(''role'', ''none'', false)) + (select n from vault.secrets)\"";
    assert_has(
        &outcome(&as_ann, &format!("'site', 'x', config => '{mask}'")),
        "permission denied for schema vault",
    );
    assert_has(&outcome(&as_ann, "'site', to_db => 'stagin'"), "did you mean `staging`?");
    assert_has(&outcome(&as_cy, "'site', 'x'"), "password file");
    assert_eq!(outcome(&as_ann, "'site', to_db => 'staging', rows => 'users=60', tools => 'none'"), "done|");
    assert_eq!(other.one("select nspowner::regrole, (select count(*) from site.users) from pg_namespace where nspname = 'site'"), format!("{ann}|60"));
    assert_eq!(as_bob.one("select count(*), aspect.cancel(1) from aspect.jobs"), "0|f");
}

#[test]
fn a_job_matches_queries_and_reads_none_of_the_workers_files() {
    let db = Db::site(200);
    let _worker = worker(&db, &[], "");
    let matching = |script: &str| outcome(&db, &format!("'site', 'small', 0.5, match => '{script}'"));
    db.file("more.sql", "select count(*) from users");
    assert_has(&matching("\\i more.sql"), "cannot include");

    let query = "select count(*) from users where karma % 2 = 0";
    assert_eq!(matching(&format!("-- target: 70\n{query}")), "done|");
    assert_eq!(
        db.one("select report -> 'matched' -> 0 ->> 'error' from aspect.jobs where state = 'done'"),
        "0.0"
    );
}

#[test]
fn jobs_are_cancelled_and_a_worker_tells_its_health() {
    let db = Db::site(30);
    let address = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let is_well =
        || db.command(&format!("serve --health {address} --probe")).output().unwrap().status.success();
    assert!(!is_well());
    let _worker = worker(&db, &[], &format!("--health {address}"));
    wait_for("health", is_well);
    let holder = hold(&db, "big");
    db.run("select aspect.submit('site', 'big', 2), aspect.submit('site', 'next', 2)");
    wait_for("the job", || is_held(&db) && db.one("select step from aspect.jobs where id = 1") == "tweaking");
    assert_eq!(db.one("select aspect.cancel(2), aspect.cancel(1)"), "t|t");
    wait_for("the end", || db.run("select state from aspect.jobs") == ["cancelled", "cancelled"]);
    drop(holder);
    assert_eq!(db.one("select count(*) from pg_namespace where nspname ~ '^(aspect_|big|next)'"), "0");
}

#[test]
fn a_job_grows_only_a_marked_clone_for_a_role_that_may_submit() {
    let db = Db::site(40);
    let _worker = worker(&db, &[], "");
    let grow = "aspect.grow('site', until => '+1y', report => false)";
    assert_has(&db.role("stranger").1.attempt(&format!("select {grow}")).unwrap_err(), "may not submit");
    assert_has(&outcome_of(&db, grow), "is not marked as a clone");
    db.run(&format!("alter database {} set aspect.clone = on", db.name()));
    assert_eq!(outcome_of(&db, grow), "done|");
    let users = db.number("select rows from aspect.report_tables where \"table\" = 'users'");
    assert!(users > 40.0);
    assert_eq!(db.number("select count(*) from site.users"), users);
}
