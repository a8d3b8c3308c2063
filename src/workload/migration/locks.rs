//! Sees which locks a statement takes.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use itertools::Itertools;
use tokio_postgres::{Client, Error};

use super::relations::Relations;

/// PostgreSQL's locks on relations, the weakest first, and what each keeps other clients from.
const MODES: [(&str, &str); 8] = [
    ("AccessShareLock", "nothing"),
    ("RowShareLock", "nothing"),
    ("RowExclusiveLock", "writes to the same rows"),
    ("ShareUpdateExclusiveLock", "nothing"),
    ("ShareLock", "writes"),
    ("ShareRowExclusiveLock", "writes"),
    ("ExclusiveLock", "writes"),
    ("AccessExclusiveLock", "reads and writes"),
];

/// The locks that the watcher holds, each of which stops more modes than the one before.
const TRIPWIRES: [&str; 3] = ["access share", "row exclusive", "share row exclusive"];

/// A lock's mode. A stronger one is greater.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Mode(usize);

impl Mode {
    pub const ROW_EXCLUSIVE: Mode = Mode(2);
    /// The weakest that keeps all writers out.
    pub const SHARE: Mode = Mode(4);
    pub const ACCESS_EXCLUSIVE: Mode = Mode(7);

    /// As `pg_locks` has it.
    pub fn name(self) -> &'static str {
        MODES[self.0].0
    }

    /// What it keeps other clients from.
    pub fn blocks(self) -> &'static str {
        MODES[self.0].1
    }
}

impl serde::Serialize for Mode {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.name().serialize(serializer)
    }
}

/// The strongest lock on each relation.
#[derive(Debug, Default)]
pub struct Seen(pub BTreeMap<u32, Mode>);

impl Seen {
    /// Adds the locks that a process has or waits for now. Returns whether `client` is what holds it up.
    pub async fn look(&mut self, client: &Client, pid: i32) -> Result<bool, Error> {
        let row = client.query_one(include_str!("../../../sql/workload/locks_of.sql"), &[&pid]).await?;
        let (relations, modes): (Vec<u32>, Vec<&str>) = (row.get("relations"), row.get("modes"));
        for (relation, name) in relations.into_iter().zip(modes) {
            let Some(mode) = MODES.iter().position(|(known, _)| *known == name).map(Mode) else { continue };
            let strongest = self.0.entry(relation).or_insert(mode);
            *strongest = mode.max(*strongest);
        }
        Ok(row.get("is_held_up"))
    }

    pub fn keep_only(&mut self, relations: &BTreeSet<u32>) {
        self.0.retain(|oid, _| relations.contains(oid));
    }
}

/// Watches a statement that commits as it goes, and so has no lock left when it returns.
///
/// Looking again and again would miss a short lock. So the watcher holds weaker locks itself, sees the statement wait
/// for one, and then lets that one go.
pub struct Watcher<'a> {
    client: &'a Client,
    /// How many of [`TRIPWIRES`] it still holds.
    held: usize,
}

impl<'a> Watcher<'a> {
    pub async fn start(client: &'a Client, relations: &Relations) -> Result<Watcher<'a>, Error> {
        let mut commands = vec!["begin isolation level read committed".to_owned()];
        for (nth, mode) in TRIPWIRES.iter().enumerate() {
            // Locking a view locks all that it reads, which may be no part of the copy.
            let locked = relations.values().filter(|own| own.is_of_copy && own.can_be_locked(nth == 0));
            let names = locked.map(|own| format!("only {}", own.sql)).join(", ");
            commands.push(format!("savepoint tripwire_{nth}"));
            commands.extend((!names.is_empty()).then(|| format!("lock {names} in {mode} mode")));
        }
        if client.batch_execute(&commands.join("; ")).await.is_ok() {
            return Ok(Watcher { client, held: TRIPWIRES.len() });
        }
        client.batch_execute("rollback").await?;
        Ok(Watcher { client, held: 0 })
    }

    /// Returns the outcome of `work`, which the process `pid` does, and the locks that it took.
    pub async fn watch<T>(mut self, pid: i32, work: impl Future<Output = T>) -> Result<(T, Seen), Error> {
        let start = Instant::now();
        let mut seen = Seen::default();
        let mut work = std::pin::pin!(work);
        let outcome = loop {
            // Looking takes the server's time, so a long statement is looked at less often.
            let pause = (start.elapsed() / 50).clamp(Duration::from_millis(1), Duration::from_millis(20));
            if let Ok(outcome) = tokio::time::timeout(pause, &mut work).await {
                break outcome;
            }
            if seen.look(self.client, pid).await? {
                self.let_go().await?;
            }
        };
        while self.held > 0 {
            self.let_go().await?;
        }
        Ok((outcome, seen))
    }

    async fn let_go(&mut self) -> Result<(), Error> {
        self.held = self.held.saturating_sub(1);
        // `CREATE INDEX CONCURRENTLY` waits for the end of each transaction that has been a writer.
        let command =
            if self.held == 0 { "rollback".into() } else { format!("rollback to tripwire_{}", self.held) };
        self.client.batch_execute(&command).await
    }
}
