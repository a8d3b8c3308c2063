//! Aspect removes and overwrites only what it made, and what a killed run left goes.

use std::process::Stdio;

use crate::support::{Db, Process, assert_has, text, wait_for};

const NOTES: &str = "create schema app; create extension citext;
    create table app.note (id serial primary key, body citext, made_at timestamptz not null);
    insert into app.note (body, made_at) select md5(n::text), '2024-01-01'::timestamptz + n * interval '1 day' from generate_series(1, 80) n;";

#[test]
fn replace_names_what_aspect_did_not_make() {
    let db = Db::new(NOTES);
    let scale = "scale --schema app --into big --no-report --replace";
    for is_of_first_release in [false, true] {
        db.aspect(scale);
        if is_of_first_release {
            db.run("update aspect.copy set objects = null");
        }
        db.run("insert into big.note (made_at) values (now()); reindex table big.note; analyze big.note");
        db.run("create table big.results (n int); create index mine on big.note (made_at); create function big.f() returns int return 1");
        db.refuses(scale, 1, "function big.f(); table big.results; index big.mine");
        db.refuses(&format!("{scale} --dry-run"), 1, "table big.results");
        db.run("drop table big.results; drop index big.mine; drop function big.f");
    }
    db.aspect(scale);
    db.run("drop table big.note; create table big.note (id int)");
    db.refuses(scale, 1, "table big.note");
}

#[test]
fn the_later_of_two_runs_to_one_file_is_refused() {
    let db = Db::new(NOTES);
    let start = || {
        db.command("scale --schema app --no-report --to-file copy.sql")
            .stdout(Stdio::null())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap()
    };
    let outputs = [start(), start()].map(|run| run.wait_with_output().unwrap());
    let refused: Vec<_> = outputs.iter().filter(|output| !output.status.success()).collect();
    assert_eq!(refused.len(), 1);
    assert_has(&text(&refused[0].stderr), "already exists");
    assert!(db.read("copy.sql").ends_with("ANALYZE;\n"));
    assert_eq!(std::fs::read_dir(db.folder.path()).unwrap().count(), 1);
}

#[test]
fn a_file_is_built_under_the_sources_locale() {
    let server = Db::new("");
    let name = format!("{}_utf8", server.name());
    server.run(&format!("create database {name} template template0 locale 'C.UTF-8'"));
    let db = Db::at(&format!("{}_utf8", server.url));
    db.run("create table town (id int primary key, name text check (upper(name) = 'ÅRHUS')); insert into town values (1, 'århus')");
    db.aspect("scale --factor 3 --no-report --to-file copy.sql --dry-run");
    db.aspect("scale --factor 3 --no-report --to-file copy.sql");
    assert_eq!(db.read("copy.sql").matches("århus").count(), 3);
}

#[test]
fn a_rehearsal_clears_what_a_killed_one_left() {
    let (source, scratch) = (Db::new(NOTES), Db::new("create table mine (n int)"));
    let state = || {
        scratch.run("select nspname from pg_namespace where nspname !~ '^pg_' union all select extname from pg_extension order by 1")
    };
    let before = state();
    let rehearse = format!("rehearse --schema app --until +1mo --steps 2 --to-db {}", scratch.url);
    source.file("slow.sql", "select pg_sleep(600)");
    let mut slow = source.command(&format!("{rehearse} --workload slow.sql"));
    let killed = Process(slow.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap());
    wait_for("the first copy", || scratch.one("select to_regclass('app.note') is not null") == "t");
    let seed = format!(
        "select from pg_database where datname = '{}'",
        scratch.one("select tag from aspect.rehearsal")
    );
    source.refuses(&rehearse, 1, "already has a schema `app`");
    assert_eq!(scratch.run(&seed).len(), 1);

    drop(killed);
    scratch.run("create extension hstore");
    source.aspect(&rehearse);
    scratch.run("drop extension hstore; table mine");
    assert_eq!(state(), before);
    assert!(scratch.run(&seed).is_empty());
}
