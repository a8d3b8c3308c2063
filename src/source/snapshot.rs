//! A transaction that sees the catalog and all rows of a source in one state, whatever DDL is under way.
//!
//! A table that is rewritten or truncated looks empty to every older snapshot. So the tables are locked first, and the
//! snapshot is taken afterwards. If it shows other tables than those that were locked, everything starts again.

use anyhow::{Context, Result, bail, ensure};
use itertools::Itertools;
use tokio_postgres::Client;
use tokio_postgres::error::SqlState;

use crate::connect::settings::{READ_ONLY, begin, begin_anew, set_local};
use crate::connect::{Database, Identity};
use crate::sql::literal;

const FROZEN: &str = "isolation level repeatable read, read only";
const ATTEMPTS: usize = 50;

#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    /// Others may go on writing rows.
    Read,
    /// Others may go on reading, but the rows of the schemas' tables stay as they are.
    Update,
}

pub struct Snapshot {
    /// Inside the transaction.
    pub client: Client,
    tables: Vec<Locked>,
}

#[derive(PartialEq)]
struct Locked {
    /// Quoted and qualified.
    name: String,
    is_inside: bool,
    oid: u32,
    /// Itself, its partitions and the tables that inherit from it.
    members: Vec<u32>,
}

/// What another connection needs to see the same state.
pub struct Export {
    id: String,
    server: Identity,
}

impl Snapshot {
    pub async fn take(database: &Database, schemas: &[String], purpose: Purpose) -> Result<Snapshot> {
        let client = match purpose {
            Purpose::Read => database.read().await?,
            Purpose::Update => {
                let client = database.connect().await?;
                begin(&client, READ_ONLY).await?;
                client
            }
        };
        let mut tables = list(&client, schemas).await?;
        for _ in 0..ATTEMPTS {
            if !try_lock(&client, &tables, purpose).await? {
                wait_for(&client, &tables, purpose).await?;
                tables = list(&client, schemas).await?;
                continue;
            }
            set_local(&client).await?;
            let seen = list(&client, schemas).await?;
            if seen == tables {
                return Ok(Snapshot { client, tables });
            }
            tables = seen;
        }
        bail!("the source's tables keep changing or being locked; try again when no one is altering them")
    }

    /// The tables that held a table's rows when the snapshot was taken. Locks do not keep others from being attached.
    pub fn members(&self, table: u32) -> &[u32] {
        let found = self.tables.binary_search_by_key(&table, |locked| locked.oid);
        found.map_or(&[], |at| &self.tables[at].members)
    }

    pub async fn export(&self) -> Result<Export> {
        let id = self.client.query_one("select pg_export_snapshot()", &[]).await?.get(0);
        Ok(Export { id, server: Identity::of(&self.client).await? })
    }
}

impl Export {
    /// Another connection with the same snapshot. It holds no locks yet.
    pub async fn join(&self, database: &Database) -> Result<Client> {
        let client = database.read_as_role().await?;
        begin_anew(&client, FROZEN).await?;
        client.batch_execute(&format!("set transaction snapshot {}", literal(&self.id))).await?;
        set_local(&client).await?;
        // One name may stand for several servers, which can have snapshots of the same name.
        ensure!(Identity::of(&client).await? == self.server, "the connection reached another server");
        Ok(client)
    }
}

async fn list(client: &Client, schemas: &[String]) -> Result<Vec<Locked>> {
    let rows = client.query(include_str!("../../sql/catalog/locks.sql"), &[&schemas]).await;
    let locked = |row: &tokio_postgres::Row| Locked {
        name: row.get(0),
        is_inside: row.get(1),
        oid: row.get(2),
        members: row.get(3),
    };
    Ok(rows.context("cannot read the catalog")?.iter().map(locked).collect())
}

impl Locked {
    fn lock(&self, purpose: Purpose) -> String {
        let is_updated = purpose == Purpose::Update && self.is_inside;
        let mode = if is_updated { "share row exclusive" } else { "access share" };
        format!("lock table {} in {mode} mode", self.name)
    }
}

impl Purpose {
    fn mode(self) -> &'static str {
        match self {
            Purpose::Read => FROZEN,
            Purpose::Update => "isolation level repeatable read",
        }
    }

    fn remedy(self) -> &'static str {
        match self {
            Purpose::Read => "cannot lock the source's tables; try again when no one is altering them",
            Purpose::Update => {
                "cannot lock the tables; this role must be able to update them, and nobody else be writing"
            }
        }
    }
}

/// Begins the transaction anew and takes all locks, unless one is taken or a table is gone.
///
/// It never waits: waiting for one table while holding another could deadlock with a migration, which the server might
/// then be the one to cancel.
async fn try_lock(client: &Client, tables: &[Locked], purpose: Purpose) -> Result<bool> {
    begin_anew(client, purpose.mode()).await?;
    let sql = tables.iter().map(|table| format!("{} nowait;", table.lock(purpose))).join("");
    match client.batch_execute(&sql).await {
        Ok(()) => Ok(true),
        Err(error) if is_gone(&error) || error.code() == Some(&SqlState::LOCK_NOT_AVAILABLE) => Ok(false),
        Err(error) => Err(error).context(purpose.remedy()),
    }
}

/// Waits for each table in turn while holding no other, and ends in a fresh transaction.
async fn wait_for(client: &Client, tables: &[Locked], purpose: Purpose) -> Result<()> {
    tracing::info!("waiting for another session to let go of the source's tables");
    begin_anew(client, "isolation level read committed").await?;
    set_local(client).await?;
    let turns = tables.iter().map(|table| format!("{}; rollback to turn;", table.lock(purpose))).join("");
    match client.batch_execute(&format!("savepoint turn; {turns}")).await {
        Err(error) if !is_gone(&error) => return Err(error).context(purpose.remedy()),
        _ => begin_anew(client, READ_ONLY).await?,
    }
    Ok(set_local(client).await?)
}

fn is_gone(error: &tokio_postgres::Error) -> bool {
    [Some(&SqlState::UNDEFINED_TABLE), Some(&SqlState::UNDEFINED_SCHEMA)].contains(&error.code())
}
