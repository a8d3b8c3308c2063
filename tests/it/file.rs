//! A copy in a file, and the dumps that Docker Compose restores.

use std::path::Path;
use std::process::Command;

use crate::server::{Server, programs};
use crate::support::{Db, assert_has, command, succeeded, unique};

/// A shop whose policy names `role`.
fn shop(role: &str) -> Db {
    Db::new(&format!(
        "create role {role}; create extension unaccent; create schema app; create table public.notes (id serial);
         create function app.plain(text) returns text language sql immutable as 'select unaccent($1)';
         create table app.users (id serial primary key, name text); create index on app.users (app.plain(name));
         create table app.orders (id serial primary key, user_id int not null references app.users, note text);
         insert into app.users (name) select 'é' || n from generate_series(1, 60) n;
         insert into app.orders (user_id, note) select 1 + n * n % 60, E'a\\nGRANT b;\\n\\\\.' from generate_series(1, 200) n;
         create policy own on app.orders to {role} using (user_id = 1); grant select on app.orders to {role}"
    ))
}

fn forget(db: &Db, role: &str) {
    db.run(&format!("drop owned by {role}; drop role {role}"));
}

pub fn restore(db: &Db, file: &Path) {
    let script = r#"set -o pipefail; gzip -dcf "$0" | "$1" -Xq -v ON_ERROR_STOP=1 "$2""#;
    let mut shell = command("bash");
    shell.args(["-c", script]).arg(file).arg(programs().unwrap().join("psql")).arg(&db.url);
    succeeded(shell.output().unwrap());
}

#[test]
fn a_file_restores_to_the_copy_that_a_database_would_get() {
    let role = unique("customer");
    let source = shop(&role);
    let direct = Db::new("");
    source.aspect(&format!("scale --schema app --factor 2.5 --no-report --to-db {}", direct.url));
    let report = source.json("scale --schema app --factor 2.5 --to-file copy.sql.gz");
    assert!(report["run"].is_null());
    assert_eq!(source.one("select count(*) from pg_namespace where nspname like 'aspect%'"), "0");
    source.refuses("scale --schema app --to-file copy.sql.gz", 1, "already exists; add --replace");
    source.refuses("scale --schema app --to-file nowhere/copy.sql", 1, "a folder that exists");

    let file = source.folder.path().join("copy.sql.gz");
    assert_eq!(std::fs::read(&file).unwrap()[..2], [0x1f, 0x8b]);
    let definitions = direct.dump(&["app"]);
    direct.run(&format!("drop owned by {role}"));
    forget(&source, &role);
    let restored = Db::new("");
    restore(&restored, &file);
    assert_eq!(restored.dump(&["app"]), definitions);
    assert_eq!(restored.digest("app"), direct.digest("app"));
    assert_eq!(restored.one("insert into app.users default values returning id > 150"), "t");
}

/// docker/provision.sh on a server of its own, with the files of `source`'s folder as its dumps.
struct Compose {
    server: Server,
    reports: tempfile::TempDir,
}

impl Compose {
    fn new() -> Compose {
        let server = Server::start("fsync = off").unwrap();
        Db::at(&server.url("postgres")).run("create database scaled");
        Compose { server, reports: tempfile::tempdir().unwrap() }
    }

    fn up(&self, dumps: &Path, settings: &[(&str, &str)]) -> Db {
        let binary = Path::new(env!("CARGO_BIN_EXE_aspect")).parent().unwrap().to_owned();
        let inherited = std::env::var_os("PATH").unwrap();
        let path = [binary, programs().unwrap()].into_iter().chain(std::env::split_paths(&inherited));
        let login = self.server.client("psql");
        let mut script = command("bash");
        script.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/docker/provision.sh"));
        script.envs(login.get_envs().filter_map(|(name, value)| Some((name, value?))));
        script.env("PGDATABASE", "scaled").env("PATH", std::env::join_paths(path).unwrap());
        script
            .env("ASPECT_DUMPS", dumps)
            .env("ASPECT_REPORTS", self.reports.path())
            .envs(settings.iter().copied());
        assert_has(&succeeded(script.output().unwrap()), "The copy is ready");
        Db::at(&self.server.url("scaled"))
    }
}

fn pg_dump(db: &Db) -> Command {
    let mut dump = command(programs().unwrap().join("pg_dump"));
    dump.arg(&db.url).current_dir(db.folder.path());
    dump
}

#[test]
fn compose_serves_a_file_as_it_is() {
    let source = shop(&unique("customer"));
    source.aspect("scale --schema app --factor 0.5 --no-report --to-file half.sql");
    let restored = Db::new("");
    restore(&restored, &source.folder.path().join("half.sql"));
    assert_eq!(Compose::new().up(source.folder.path(), &[]).digest("app"), restored.digest("app"));
}

#[test]
fn compose_restores_ordinary_dumps() {
    let role = format!("\"{}, or not\"", unique("Customer"));
    let source = shop(&role);
    source.run("drop function app.plain cascade; drop extension unaccent");
    let compose = Compose::new();
    for options in
        ["-Fc -n public -n app -f all.dump", "-n public -n app -f all.sql", "--clean -Z1 -f all.sql.gz"]
    {
        succeeded(pg_dump(&source).args(options.split(' ')).output().unwrap());
        let settings = [("ASPECT_SCHEMA", "app"), ("ASPECT_FACTOR", "2"), ("ASPECT_OPTIONS", "--tools none")];
        let scaled = compose.up(source.folder.path(), &settings);
        assert_eq!(scaled.one("select count(*) from app.orders where note like 'a_GRANT b;%'"), "400");
        assert_eq!(scaled.one("select roles[1] like 'Customer%, or not' from pg_policies"), "t");
        std::fs::remove_file(source.folder.path().join(options.rsplit(' ').next().unwrap())).unwrap();
    }
}
