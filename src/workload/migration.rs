//! Runs a migration on a copy for real, and measures each statement's time, lock, rewrites and disk.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use anyhow::Result;
use itertools::Itertools;
use serde::Serialize;
use tokio_postgres::Client;
use tokio_postgres::error::SqlState;

use super::kind::{Exits, Kind};
use super::measurement::Status;
use super::session::{Refusal, Site};
use super::tokens::solid;
use super::unit::Command;

/// PostgreSQL's locks on tables, the weakest first, and what each keeps other clients from.
const LOCKS: [(&str, &str); 8] = [
    ("AccessShareLock", "nothing"),
    ("RowShareLock", "nothing"),
    ("RowExclusiveLock", "writes to the same rows"),
    ("ShareUpdateExclusiveLock", "nothing"),
    ("ShareLock", "writes"),
    ("ShareRowExclusiveLock", "writes"),
    ("ExclusiveLock", "writes"),
    ("AccessExclusiveLock", "reads and writes"),
];

const FIRST_WRITING_LOCK: usize = 2;

/// One statement of a migration at one size.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Change {
    pub status: Status,
    pub error: Option<String>,
    pub ms: Option<f64>,
    /// Its strongest lock on a table that was there before it, as `pg_locks` names it.
    pub lock: Option<&'static str>,
    /// The tables that it wrote anew.
    pub rewrites: Vec<String>,
    /// The disk that it needs beyond what was used before, without WAL and sorting.
    pub extra_bytes: u64,
}

/// What a lock keeps other clients from.
pub fn blocked_by(lock: Option<&str>) -> &'static str {
    LOCKS.iter().find(|(name, _)| Some(*name) == lock).map_or("nothing", |(_, blocked)| blocked)
}

struct Relation {
    oid: u32,
    name: String,
    file: u32,
    is_table: bool,
    is_of_copy: bool,
    bytes: u64,
}

type Relations = BTreeMap<u32, Relation>;

pub struct Migrator<'a> {
    client: Client,
    exits: &'a Exits,
    /// The copy's schemas, and those that the migration has made since.
    schemas: Vec<String>,
    /// The relations that were there before, and are not the copy's.
    bystanders: BTreeSet<u32>,
    /// The kind and name of each object that it has made outside the copy's schemas.
    pub made: Vec<String>,
}

impl<'a> Migrator<'a> {
    pub async fn open(site: &Site, schemas: &[String], exits: &'a Exits) -> Result<Migrator<'a>> {
        let client = site.connect().await?;
        let mut migrator = Migrator {
            client,
            exits,
            schemas: schemas.to_vec(),
            bystanders: BTreeSet::new(),
            made: Vec::new(),
        };
        let relations = migrator.relations().await?.into_values();
        migrator.bystanders =
            relations.filter(|relation| !relation.is_of_copy).map(|relation| relation.oid).collect();
        Ok(migrator)
    }

    /// Each statement is committed on its own, so that the next one finds its work.
    pub async fn run(&mut self, sql: &str) -> Result<Change> {
        if let Some(objection) = self.exits.objection(sql) {
            return Ok(skipped(&objection));
        }
        let before = self.relations().await?;
        let outcome = match self.in_transaction(sql, &before).await? {
            Err(refusal) if needs_own_transactions(&refusal) => self.alone(sql).await?,
            outcome => outcome,
        };
        let mut change = match outcome {
            Ok(change) => change,
            Err(refusal) => {
                return Ok(Change {
                    status: Status::Failed,
                    error: Some(refusal.message),
                    ..Change::default()
                });
            }
        };
        for (oid, now) in self.relations().await? {
            let old = before.get(&oid);
            let kept_bytes = old.filter(|old| old.file == now.file).map_or(0, |old| old.bytes);
            change.extra_bytes += now.bytes.saturating_sub(kept_bytes);
            if now.is_table && old.is_some_and(|old| old.file != now.file) {
                change.rewrites.push(now.name);
            }
        }
        Ok(change)
    }

    async fn in_transaction(&mut self, sql: &str, before: &Relations) -> Result<Result<Change, Refusal>> {
        // Under one snapshot, a schema that appears is this statement's own.
        self.client.batch_execute("begin isolation level repeatable read").await?;
        let schemas_before = self.all_schemas().await?;
        let start = Instant::now();
        if let Err(error) = self.client.execute(sql, &[]).await {
            self.client.batch_execute("rollback").await?;
            return Refusal::of(error).map(Err);
        }
        let running = start.elapsed();

        let locks = self.locks(before).await?;
        let schemas_after = self.all_schemas().await?;
        let changed_bystander = locks.iter().find(|(relation, strength)| {
            self.bystanders.contains(&relation.oid) && *strength >= FIRST_WRITING_LOCK
        });
        let dropped_bystander =
            schemas_before.difference(&schemas_after).find(|name| !self.schemas.contains(name));
        if let Some(name) = changed_bystander.map(|(relation, _)| &relation.name).or(dropped_bystander) {
            self.client.batch_execute("rollback").await?;
            return Ok(Ok(skipped(&format!("it changes `{name}`, which is no part of the copy"))));
        }
        for schema in schemas_after.difference(&schemas_before) {
            self.made.push(format!("schema {}", crate::sql::ident(schema)));
            self.schemas.push(schema.clone());
        }
        let made =
            self.client.query(include_str!("../../sql/workload/made_now.sql"), &[&self.schemas]).await?;
        self.made.extend(made.iter().map(|row| row.get(0)));

        let start = Instant::now();
        if let Err(error) = self.client.batch_execute("commit").await {
            return Refusal::of(error).map(Err);
        }
        let on_tables = locks.iter().filter(|(relation, _)| relation.is_table);
        let strongest = on_tables.map(|(_, strength)| *strength).max();
        Ok(Ok(ran((running + start.elapsed()).as_secs_f64(), strongest.map(|strength| LOCKS[strength].0))))
    }

    /// Such a statement has let go of its locks when it returns, so its words must tell them.
    async fn alone(&self, sql: &str) -> Result<Result<Change, Refusal>> {
        let start = Instant::now();
        if let Err(error) = self.client.batch_execute(sql).await {
            return Refusal::of(error).map(Err);
        }
        let seconds = start.elapsed().as_secs_f64();
        let pieces = solid(sql);
        let has = |words: &[&str]| pieces.iter().any(|piece| piece.is_any(words));
        let lock = if has(&["concurrently"]) || has(&["vacuum"]) && !has(&["full"]) {
            Some("ShareUpdateExclusiveLock")
        } else if has(&["reindex"]) {
            Some("ShareLock")
        } else {
            has(&["vacuum", "cluster"]).then_some("AccessExclusiveLock")
        };
        Ok(Ok(ran(seconds, lock)))
    }

    /// This connection's locks, each with its place in [`LOCKS`].
    async fn locks<'r>(&self, relations: &'r Relations) -> Result<Vec<(&'r Relation, usize)>> {
        let sql =
            "select relation, mode from pg_locks where pid = pg_backend_pid() and locktype = 'relation'";
        let known = |row: &tokio_postgres::Row| {
            let strength = LOCKS.iter().position(|(name, _)| *name == row.get::<_, &str>("mode"))?;
            Some((relations.get(&row.get("relation"))?, strength))
        };
        Ok(self.client.query(sql, &[]).await?.iter().filter_map(known).collect())
    }

    async fn all_schemas(&self) -> Result<BTreeSet<String>> {
        let rows =
            self.client.query("select nspname::text from pg_namespace where nspname !~ '^pg_'", &[]).await?;
        Ok(rows.iter().map(|row| row.get(0)).collect())
    }

    async fn relations(&self) -> Result<Relations> {
        let rows =
            self.client.query(include_str!("../../sql/workload/relations.sql"), &[&self.schemas]).await?;
        let relation = |row: &tokio_postgres::Row| Relation {
            oid: row.get("oid"),
            name: row.get("name"),
            file: row.get("file"),
            is_table: row.get("is_table"),
            is_of_copy: row.get("is_of_copy"),
            bytes: row.get::<_, i64>("bytes") as u64,
        };
        Ok(rows.iter().map(|row| (row.get("oid"), relation(row))).collect())
    }
}

/// The statements that are timed. `BEGIN` and `COMMIT` are not, and a `SET LOCAL` must outlast its own transaction.
pub fn statements(commands: &[Command]) -> Vec<String> {
    let lasting = |sql: &String| match Kind::of(sql) {
        Kind::Transaction => None,
        Kind::Setting => Some(without_word(sql, "local")),
        _ => Some(sql.clone()),
    };
    commands.iter().map(|command| &command.sql).filter_map(lasting).collect_vec()
}

/// `sql` without the first use of a keyword.
pub fn without_word(sql: &str, word: &str) -> String {
    let mut pieces = super::tokens::pieces_or_whole(sql);
    if let Some(at) = pieces.iter().position(|piece| piece.is(word)) {
        pieces.remove(at);
    }
    pieces.iter().map(|piece| piece.text).collect()
}

fn needs_own_transactions(refusal: &Refusal) -> bool {
    [SqlState::ACTIVE_SQL_TRANSACTION, SqlState::INVALID_TRANSACTION_TERMINATION].contains(&refusal.code)
}

fn ran(seconds: f64, lock: Option<&'static str>) -> Change {
    Change { status: Status::Ran, ms: Some(1000.0 * seconds), lock, ..Change::default() }
}

fn skipped(reason: &str) -> Change {
    Change { error: Some(format!("skipped, since {reason}")), ..Change::default() }
}
