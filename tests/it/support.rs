//! One server for all tests, with a database for each.

use std::path::PathBuf;
use std::process::{Child, Command, Output, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use serde_json::Value;
use tokio_postgres::{NoTls, SimpleQueryMessage};

use crate::server::{Server, programs};

static SHARED: LazyLock<Arc<Server>> = LazyLock::new(|| {
    Arc::new(
        Server::start("fsync = off\nmax_connections = 200\nshared_preload_libraries = 'pg_stat_statements'")
            .unwrap(),
    )
});
static RUNTIME: LazyLock<tokio::runtime::Runtime> = LazyLock::new(|| tokio::runtime::Runtime::new().unwrap());

pub fn unique(stem: &str) -> String {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    format!("{stem}_{}", NEXT.fetch_add(1, Ordering::Relaxed))
}

/// A program that sees none of the developer's own connection settings.
pub fn command(program: impl AsRef<std::ffi::OsStr>) -> Command {
    let mut command = Command::new(program);
    for (name, _) in std::env::vars().filter(|(name, _)| name.starts_with("PG") || name == "DATABASE_URL") {
        command.env_remove(name);
    }
    command.env("HOME", "/nonexistent").stdin(Stdio::null());
    command
}

pub fn aspect() -> Command {
    command(env!("CARGO_BIN_EXE_aspect"))
}

pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into()
}

#[track_caller]
pub fn succeeded(output: Output) -> String {
    assert!(output.status.success(), "{}", text(&output.stderr));
    text(&output.stdout)
}

#[track_caller]
pub fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "`{part}` is not in: {text}");
}

#[track_caller]
pub fn wait_for(what: &str, mut is_so: impl FnMut() -> bool) {
    let start = Instant::now();
    while !is_so() {
        assert!(start.elapsed() < Duration::from_secs(300), "waited in vain for {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// Says that a test is left out for want of `what`. That is a failure if `ASPECT_NEEDS` lists it, as in CI.
pub fn skip(what: &str) {
    let needed = std::env::var("ASPECT_NEEDS").unwrap_or_default();
    assert!(!needed.split(',').any(|name| name == what), "{what} is not installed");
    // Past the harness, which shows what a test prints only if it fails.
    _ = std::io::Write::write_all(
        &mut std::io::stderr(),
        format!("skipped: {what} is not installed\n").as_bytes(),
    );
}

/// A process that ends with its test.
pub struct Process(pub Child);

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

/// A connection that stays open, for locks.
pub struct Session(tokio_postgres::Client);

impl Session {
    pub fn open(url: &str) -> Result<Session, String> {
        let (client, connection) =
            RUNTIME.block_on(tokio_postgres::connect(url, NoTls)).map_err(|error| format!("{error:?}"))?;
        RUNTIME.spawn(connection);
        Ok(Session(client))
    }

    /// Each row with `|` between its fields.
    pub fn query(&self, sql: &str) -> Result<Vec<String>, String> {
        let messages = RUNTIME.block_on(self.0.simple_query(sql)).map_err(|error| format!("{error:?}"))?;
        let rows = messages.iter().filter_map(|message| match message {
            SimpleQueryMessage::Row(row) => {
                Some((0..row.len()).map(|at| row.get(at).unwrap_or("")).collect::<Vec<_>>().join("|"))
            }
            _ => None,
        });
        Ok(rows.collect())
    }
}

#[derive(Clone)]
pub struct Db {
    pub url: String,
    pub folder: Arc<tempfile::TempDir>,
}

impl Db {
    pub fn new(sql: &str) -> Db {
        Db::on(&SHARED, sql)
    }

    pub fn on(server: &Server, sql: &str) -> Db {
        let name = unique("test");
        Db::at(&server.url("postgres")).run(&format!("create database {name}"));
        let db = Db::at(&server.url(&name));
        db.run(sql);
        db
    }

    pub fn at(url: &str) -> Db {
        Db { url: url.into(), folder: Arc::new(tempfile::tempdir().unwrap()) }
    }

    /// The demo's site in the schema `site`.
    pub fn site(users: u32) -> Db {
        Db::new(&site(users))
    }

    /// A new role that can log in, and this database as it sees it.
    pub fn role(&self, stem: &str) -> (String, Db) {
        let role = unique(stem);
        self.run(&format!("create role {role} login password 'secret-{role}'"));
        let url = format!("postgres://{role}:secret-{role}@{}", self.url.split_once('@').unwrap().1);
        (role, Db { url, folder: self.folder.clone() })
    }

    pub fn name(&self) -> &str {
        self.url.rsplit('/').next().unwrap()
    }

    pub fn attempt(&self, sql: &str) -> Result<Vec<String>, String> {
        Session::open(&self.url)?.query(sql)
    }

    #[track_caller]
    pub fn run(&self, sql: &str) -> Vec<String> {
        self.attempt(sql).unwrap_or_else(|error| panic!("{error}\nin: {sql}"))
    }

    #[track_caller]
    pub fn one(&self, sql: &str) -> String {
        self.run(sql).pop().expect("a row")
    }

    #[track_caller]
    pub fn number(&self, sql: &str) -> f64 {
        self.one(sql).parse().unwrap()
    }

    pub fn file(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.folder.path().join(name);
        std::fs::write(&path, content).unwrap();
        path
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.folder.path().join(name)).unwrap()
    }

    /// Arguments have spaces between them; files are in this test's folder.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = aspect();
        command
            .args(arguments.split_whitespace())
            .env("DATABASE_URL", &self.url)
            .current_dir(self.folder.path());
        command
    }

    #[track_caller]
    pub fn aspect(&self, arguments: &str) -> String {
        succeeded(self.command(arguments).output().unwrap())
    }

    #[track_caller]
    pub fn json(&self, arguments: &str) -> Value {
        serde_json::from_str(&self.aspect(&format!("{arguments} --json"))).unwrap()
    }

    /// Asserts that a command fails with this exit code and these words, and leaves the schemas as they were.
    #[track_caller]
    pub fn refuses(&self, arguments: &str, code: i32, words: &str) {
        let schemas = || {
            self.run(
                "select nspname from pg_namespace where nspname <> 'aspect' and nspname !~ '^pg_' order by 1",
            )
        };
        let (before, output) = (schemas(), self.command(arguments).output().unwrap());
        assert_has(&text(&output.stderr), words);
        assert_eq!(output.status.code(), Some(code), "{arguments}");
        assert_eq!(schemas(), before);
    }

    /// One digest of all rows of a schema, in their physical order.
    pub fn digest(&self, schema: &str) -> String {
        let tables = self.run(&format!("select oid::regclass from pg_class where relnamespace = '{schema}'::regnamespace and relkind = 'r' order by relname"));
        tables
            .iter()
            .map(|table| {
                self.one(&format!("select md5(coalesce(string_agg(t::text, ','), '')) from {table} t"))
            })
            .collect()
    }

    /// What `pg_dump` says of some schemas, without its comments.
    pub fn dump(&self, schemas: &[&str]) -> String {
        let mut dump = command(programs().unwrap().join("pg_dump"));
        dump.args(["--schema-only", "--no-owner", "--no-acl", &self.url])
            .args(schemas.iter().flat_map(|schema| ["-n", schema]));
        let dump = succeeded(dump.output().unwrap());
        dump.lines()
            .filter(|line| !line.starts_with(['\\', '-']) && !line.is_empty())
            .collect::<Vec<_>>()
            .join("\n")
    }
}

pub fn site(users: u32) -> String {
    format!(
        "create schema site; set search_path = site; set aspect.users = {users}; {}",
        include_str!("../../sql/demo.sql")
    )
}

/// The largest mean error of any kind of feature in a report's or a comparison's fidelity.
pub fn worst(fidelity: &Value) -> f64 {
    fidelity["features"]
        .as_object()
        .unwrap()
        .values()
        .map(|kind| kind["mean"].as_f64().unwrap())
        .fold(0.0, f64::max)
}
