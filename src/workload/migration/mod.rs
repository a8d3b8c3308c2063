//! Runs a migration on a copy for real, in its own transactions, and measures each statement's time, locks, rewrites
//! and disk.

mod locks;
mod relations;

use std::collections::BTreeSet;
use std::time::Instant;

use anyhow::Result;
use serde::Serialize;
use serde_json::Value;
use tokio_postgres::Client;

pub use self::locks::Mode;
use self::locks::{Seen, Watcher};
use self::relations::Relations;
use super::control::Control;
use super::kind::{Exits, Kind};
use super::measurement::Status;
use super::session::{Refusal, Site};
use super::unit::Command;
use crate::sql::ident;
use crate::sql::tokens::Tokens;

/// One command of a migration at one size.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Change {
    pub status: Status,
    pub error: Option<String>,
    pub ms: Option<f64>,
    /// The strongest of `locks`.
    pub lock: Option<Mode>,
    /// The locks that are held while it runs, on what other clients can see. Its transaction may have taken them earlier.
    pub locks: Vec<Lock>,
    /// From its start to the end of its transaction, when its locks go.
    pub held_ms: Option<f64>,
    /// Whether it would give up waiting for a lock.
    pub has_lock_timeout: bool,
    /// The tables that it wrote anew.
    pub rewrites: Vec<String>,
    /// The disk that it needs beyond what was used before, without WAL and sorting.
    pub extra_bytes: u64,
}

#[derive(Clone, Debug, Serialize)]
pub struct Lock {
    pub relation: String,
    /// What users know it by: for an index, its table.
    pub table: String,
    pub mode: Mode,
}

impl Change {
    fn skipped(reason: &str) -> Change {
        Change { error: Some(format!("skipped, since {reason}")), ..Change::default() }
    }

    fn failed(error: String) -> Change {
        Change { status: Status::Failed, error: Some(error), ..Change::default() }
    }

    /// Adds another of the commands that one `\gexec` made.
    fn add(&mut self, next: Change) {
        self.status = self.status.max(next.status);
        self.error = self.error.take().or(next.error);
        self.ms = Some(self.ms.unwrap_or(0.0) + next.ms.unwrap_or(0.0));
        self.lock = self.lock.max(next.lock);
        self.locks.retain(|own| next.locks.iter().all(|lock| lock.relation != own.relation));
        self.locks.extend(next.locks);
        self.has_lock_timeout = next.has_lock_timeout;
        self.rewrites.extend(next.rewrites);
        self.extra_bytes += next.extra_bytes;
    }
}

/// A transaction that the migration began.
struct Transaction {
    /// The number of its `BEGIN` among the commands.
    begin: usize,
    /// Why it was rolled back, so that its other statements cannot run.
    ended: Option<&'static str>,
}

pub struct Migrator<'a> {
    site: &'a Site,
    exits: &'a Exits,
    client: Client,
    pid: i32,
    /// Watches the statements that commit as they go.
    observer: Client,
    /// The copy's schemas, and those that the migration has made since.
    schemas: Vec<String>,
    /// The schemas and the relations that were there before, and are not the copy's.
    other_schemas: BTreeSet<String>,
    bystanders: BTreeSet<u32>,
    /// The copy's relations before the first command.
    originals: Vec<u32>,
    /// As they are after the last statement, and as other clients see them.
    relations: Relations,
    committed: Relations,
    transaction: Option<Transaction>,
    /// One for each command so far.
    pub changes: Vec<Change>,
    /// The kind and name of each object that it has made outside the copy's schemas.
    pub made: Vec<String>,
}

impl<'a> Migrator<'a> {
    pub async fn open(site: &'a Site, schemas: &[String], exits: &'a Exits) -> Result<Migrator<'a>> {
        let client = site.connect().await?;
        let relations = relations::read(&client, schemas).await?;
        let all_schemas = client.query(include_str!("../../../sql/workload/schemas_now.sql"), &[]).await?;
        let all_schemas = all_schemas.iter().map(|row| row.get::<_, String>("name"));
        Ok(Migrator {
            site,
            exits,
            pid: client.query_one("select pg_backend_pid()", &[]).await?.get(0),
            client,
            observer: site.connect().await?,
            schemas: schemas.to_vec(),
            other_schemas: all_schemas.filter(|name| !schemas.contains(name)).collect(),
            bystanders: relations.iter().filter(|(_, own)| !own.is_of_copy).map(|(&oid, _)| oid).collect(),
            originals: relations.iter().filter(|(_, own)| own.is_of_copy).map(|(&oid, _)| oid).collect(),
            committed: relations.clone(),
            relations,
            transaction: None,
            changes: Vec::new(),
            made: Vec::new(),
        })
    }

    /// Adds one item to `changes`.
    pub async fn run(&mut self, command: &Command) -> Result<()> {
        let ended = self.transaction.as_ref().and_then(|open| open.ended);
        let mut change = match (Control::of(&command.sql), ended) {
            (Some(Control::TwoPhase), _) => Change::skipped("a prepared transaction would outlive the copy"),
            (Some(end @ (Control::Commit | Control::Rollback | Control::Chain)), _) => {
                return self.end(command, end == Control::Chain).await;
            }
            (_, Some(reason)) => Change::skipped(reason),
            (Some(Control::Begin), _) => {
                self.transaction.get_or_insert(Transaction { begin: self.changes.len(), ended: None });
                self.unobserved(command).await?
            }
            (Some(_), _) => self.unobserved(command).await?,
            _ if Kind::of(&command.sql) == Kind::Setting => self.unobserved(command).await?,
            // In the transaction that a statement gets here, the server would not refuse it.
            _ if self.transaction.is_none() && Tokens::new(&command.sql).is_keyword(0, &["lock"]) => {
                self.unobserved(command).await?
            }
            _ => self.statements(command).await?,
        };
        change.held_ms = change.ms;
        self.changes.push(change);
        Ok(())
    }

    /// A transaction that is still open is lost when psql ends.
    pub async fn finish(mut self, default_privileges: &Value) -> Result<Vec<Change>> {
        if let Some(open) = self.transaction.take().filter(|open| open.ended.is_none()) {
            self.client.batch_execute("rollback").await?;
            self.changes[open.begin] = Change::failed("it has no COMMIT, so all of its work is lost".into());
        }
        self.hand_over(default_privileges).await?;
        Ok(self.changes)
    }

    /// In production the owner of the tables migrates, and the application's rights on new ones come from that.
    async fn hand_over(&self, default_privileges: &Value) -> Result<()> {
        let sql = include_str!("../../../sql/workload/hand_over.sql");
        for command in self.observer.query(sql, &[&self.schemas, &self.originals, default_privileges]).await?
        {
            // A column's sequence is refused, and follows its table.
            _ = self.observer.batch_execute(command.get(0)).await;
        }
        Ok(())
    }

    /// The time of a commit, which runs the deferred checks, counts for every lock that it ends.
    async fn end(&mut self, command: &Command, chains: bool) -> Result<()> {
        let open = self.transaction.take();
        let change = self.unobserved(command).await?;
        self.changes.push(change);
        let begin = open.map_or(self.changes.len(), |open| open.begin);
        let mut remaining_ms = 0.0;
        for change in self.changes[begin..].iter_mut().rev() {
            remaining_ms += change.ms.unwrap_or(0.0);
            change.held_ms = change.ms.map(|_| remaining_ms);
        }
        // A query on the migration's connection would keep a chained transaction from setting its mode.
        self.relations = relations::read(&self.observer, &self.schemas).await?;
        self.committed = self.relations.clone();
        self.transaction = chains.then(|| Transaction { begin: self.changes.len() - 1, ended: None });
        Ok(())
    }

    /// Runs a command that takes no lock.
    async fn unobserved(&mut self, command: &Command) -> Result<Change> {
        match self.timed(command).await? {
            Ok(ms) => Ok(Change { status: Status::Ran, ms: Some(ms), ..Change::default() }),
            Err(refusal) => self.refused(refusal).await,
        }
    }

    async fn statements(&mut self, command: &Command) -> Result<Change> {
        if let Some(objection) = self.exits.objection(&command.sql) {
            return Ok(Change::skipped(&objection));
        }
        let commands = match command.expand(&self.client, self.site).await {
            Ok(commands) => commands,
            Err(error) => return self.refused(Refusal::of(error)?).await,
        };
        let mut all = Change { status: Status::Ran, ms: Some(0.0), ..Change::default() };
        for command in commands {
            all.add(match self.exits.objection(&command.sql) {
                Some(objection) => Change::skipped(&objection),
                None => self.statement(&command).await?,
            });
            if all.status != Status::Ran {
                return Ok(Change { ms: None, ..all });
            }
        }
        Ok(all)
    }

    /// Outside a transaction it gets one of its own, in which its locks can be read before they go.
    async fn statement(&mut self, command: &Command) -> Result<Change> {
        let is_alone = self.transaction.is_none();
        if is_alone {
            self.client.batch_execute("begin").await?;
        }
        let mut ms = match self.timed(command).await? {
            Ok(ms) => ms,
            Err(refusal) if is_alone && refusal.needs_own_transactions() => {
                self.client.batch_execute("rollback").await?;
                return self.watched(command).await;
            }
            Err(refusal) => return self.refused(refusal).await,
        };
        let mut seen = Seen::default();
        seen.look(&self.client, self.pid).await?;
        if let Some(name) = self.outside_the_copy(&seen).await? {
            self.roll_back("its transaction changes what is no part of the copy").await?;
            return Ok(Change::skipped(&format!("it changes `{name}`, which is no part of the copy")));
        }
        if is_alone {
            match self.timed(&Command { sql: "commit".into(), ..Command::default() }).await? {
                Ok(commit_ms) => ms += commit_ms,
                Err(refusal) => return self.refused(refusal).await,
            }
        }
        self.ran(ms, &seen).await
    }

    async fn watched(&mut self, command: &Command) -> Result<Change> {
        let watcher = Watcher::start(&self.observer, &self.relations).await?;
        let (outcome, mut seen) = watcher.watch(self.pid, self.timed(command)).await?;
        // An index that is dropped concurrently is locked only once nobody uses it.
        let after = relations::read(&self.client, &self.schemas).await?;
        let lasting = self.committed.iter().filter(|(oid, own)| !own.is_index() || after.contains_key(oid));
        seen.keep_only(&lasting.map(|(&oid, _)| oid).collect());
        match outcome? {
            Ok(ms) => self.ran(ms, &seen).await,
            Err(refusal) => self.refused(refusal).await,
        }
    }

    async fn timed(&self, command: &Command) -> Result<Result<f64, Refusal>> {
        let start = Instant::now();
        match command.send(&self.client, self.site).await {
            Ok(()) => Ok(Ok(1000.0 * start.elapsed().as_secs_f64())),
            Err(error) => Refusal::of(error).map(Err),
        }
    }

    /// Notes what the open transaction has made, or names what it has changed that belongs to somebody else.
    async fn outside_the_copy(&mut self, seen: &Seen) -> Result<Option<String>> {
        let is_changed = |oid: &&u32| seen.0.get(*oid).is_some_and(|&mode| mode >= Mode::ROW_EXCLUSIVE);
        if let Some(relation) =
            self.bystanders.iter().find(is_changed).and_then(|oid| self.committed.get(oid))
        {
            return Ok(Some(relation.name.clone()));
        }
        let schemas = self.client.query(include_str!("../../../sql/workload/schemas_now.sql"), &[]).await?;
        let names: BTreeSet<String> = schemas.iter().map(|row| row.get("name")).collect();
        if let Some(dropped) = self.other_schemas.difference(&names).next() {
            return Ok(Some(dropped.clone()));
        }
        for name in schemas.iter().filter(|row| row.get("is_own")).map(|row| row.get::<_, String>("name")) {
            if !self.other_schemas.contains(&name) && !self.schemas.contains(&name) {
                self.made.push(format!("schema {}", ident(&name)));
                self.schemas.push(name);
            }
        }
        let made =
            self.client.query(include_str!("../../../sql/workload/made_now.sql"), &[&self.schemas]).await?;
        self.made.extend(made.iter().map(|row| row.get(0)));
        Ok(None)
    }

    async fn ran(&mut self, ms: f64, seen: &Seen) -> Result<Change> {
        let lock = |(oid, &mode)| {
            let locked = self.committed.get(oid)?;
            Some(Lock { relation: locked.name.clone(), table: locked.table.clone(), mode })
        };
        let locks: Vec<Lock> = seen.0.iter().filter_map(lock).collect();
        let timeout = self.client.query_one("select current_setting('lock_timeout') <> '0'", &[]).await?;
        let mut change = Change {
            status: Status::Ran,
            ms: Some(ms),
            lock: locks.iter().map(|lock| lock.mode).max(),
            locks,
            has_lock_timeout: timeout.get(0),
            ..Change::default()
        };
        let after = relations::read(&self.client, &self.schemas).await?;
        for (oid, now) in &after {
            let old = self.relations.get(oid);
            let kept_bytes = old.filter(|old| old.file == now.file).map_or(0, |old| old.bytes);
            change.extra_bytes += now.bytes.saturating_sub(kept_bytes);
            if now.is_table() && old.is_some_and(|old| old.file != now.file) {
                change.rewrites.push(now.name.clone());
            }
        }
        if self.transaction.is_none() {
            self.committed = after.clone();
        }
        self.relations = after;
        Ok(change)
    }

    async fn refused(&mut self, refusal: Refusal) -> Result<Change> {
        if refusal.reaches_outside() {
            self.roll_back("its transaction reaches outside the database").await?;
            return Ok(Change::skipped("it reaches outside the database"));
        }
        self.roll_back("its transaction has failed").await?;
        Ok(Change::failed(refusal.message))
    }

    async fn roll_back(&mut self, reason: &'static str) -> Result<()> {
        if let Some(open) = &mut self.transaction {
            open.ended = Some(reason);
        }
        self.relations = self.committed.clone();
        Ok(self.client.batch_execute("rollback").await?)
    }
}
