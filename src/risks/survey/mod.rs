//! What is known of the source without reading its tables: the catalog, the statistics, and a small sample of each.

mod sample;
mod sequence;
mod table;

use std::cell::RefCell;

use anyhow::{Context, Result, bail, ensure};
use itertools::Itertools;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use tokio_postgres::Client;
use tokio_postgres::types::{Json, ToSql, Type};

pub use self::sequence::Sequence;
pub use self::table::{Column, Table};
use super::Unknown;
use super::keys::{self, Key};
use crate::connect::Database;
use crate::error::{code, explain, unknown};
use crate::progress::Progress;

/// Each query ends by going back to the savepoint, so no lock outlasts it.
const BOUNDS: &str = "set local lock_timeout = '1s'; set local statement_timeout = '20s';
                      set local max_parallel_workers_per_gather = 0; savepoint survey";

pub struct Survey {
    /// None once it has hung up.
    client: Option<Client>,
    pub server: Server,
    /// The day that dates count from.
    pub today: i64,
    /// Those of the schemas, and their parents elsewhere.
    pub tables: Vec<Table>,
    /// When the first and the last sampled row were made.
    pub lifetime: Option<(i64, i64)>,
    pub keys: Vec<Key>,
    pub holders: Vec<Holder>,
    pub unindexed: Vec<ForeignKey>,
    pub unknowns: RefCell<Vec<Unknown>>,
    pub notes: RefCell<Vec<String>>,
}

#[derive(Clone, Debug, Default, Deserialize)]
pub struct Server {
    pub version: u32,
    pub now: i64,
    /// As SQL.
    pub role: String,
    pub is_standby: bool,
    /// The statistics' counters are at least this old, and exactly so if they were reset.
    pub counted_since: i64,
    pub was_reset: bool,
    schemas: Vec<String>,
    /// In bytes.
    pub shared_buffers: u64,
    pub statistics_target: u64,
    pub max_locks_per_transaction: u64,
    pub max_connections: usize,
    /// The processes beside the clients that the lock table has room for.
    pub other_lock_holders: usize,
}

/// A foreign key that no index serves.
#[derive(Debug, Deserialize)]
pub struct ForeignKey {
    pub child: u32,
    pub parent: u32,
    pub columns: Vec<String>,
    /// Whether it says what becomes of the children, which shows that parents are meant to be deleted.
    pub cascades: bool,
    /// The share of the child's rows that no index covers, and the partitions that those are in, as SQL.
    pub share: f64,
    pub partitions: Vec<String>,
}

/// A transaction or replication slot that may still need old rows, so that VACUUM leaves them.
#[derive(Debug, Deserialize)]
pub struct Holder {
    pub what: String,
    /// In transactions.
    pub age: f64,
    pub since: Option<i64>,
    /// Whether no session is there to end it.
    pub is_unattended: bool,
    /// Whether it bears on this database's tables, and not only on catalogs or other databases.
    pub holds_rows: bool,
    /// The SQL that ends it.
    pub release: String,
}

impl Survey {
    /// `today` is None for the server's own day.
    pub async fn take(
        database: &Database,
        schemas: &[String],
        today: Option<i64>,
        progress: &Progress,
    ) -> Result<Survey> {
        let client = database.read().await?;
        client.batch_execute(BOUNDS).await?;
        let mut survey = Survey {
            client: Some(client),
            server: Server::default(),
            today: 0,
            tables: Vec::new(),
            lifetime: None,
            keys: Vec::new(),
            holders: Vec::new(),
            unindexed: Vec::new(),
            unknowns: RefCell::default(),
            notes: RefCell::default(),
        };
        survey.read_catalog(schemas).await?;
        survey.today = today.unwrap_or(survey.server.now);
        survey.holders = survey.ask(include_str!("../../../sql/risks/holders.sql"), &[]).await?;
        let unindexed = survey.ask_of_tables(include_str!("../../../sql/risks/unindexed.sql")).await;
        survey.unindexed = survey.unless_refused("foreign keys", unindexed)?.unwrap_or_default();
        let sequences = sequence::read(&survey, schemas).await?;
        sample::take_all(&mut survey, &sequences, progress).await?;
        let births = survey.tables.iter().flat_map(Table::births);
        survey.lifetime = births.minmax().into_option();
        survey.keys = keys::find(&survey, &sequences);
        Ok(survey)
    }

    async fn read_catalog(&mut self, schemas: &[String]) -> Result<()> {
        self.server = self.ask_one(include_str!("../../../sql/risks/server.sql"), &[]).await?;
        ensure!(self.server.version >= 140_000, "the server is older than PostgreSQL 14; upgrade it first");
        let sql = include_str!("../../../sql/risks/tables.sql");
        self.tables =
            self.ask(sql, &[(&schemas, Type::TEXT_ARRAY)]).await.context("cannot read the catalog")?;
        let known = &self.server.schemas;
        if let Some(schema) = schemas.iter().find(|schema| !known.contains(schema)) {
            bail!(unknown("schema", schema, known.iter().map(String::as_str)));
        }
        let names = schemas.join(", ");
        ensure!(!self.tables.is_empty(), "the schema `{names}` has no tables; name another with --schema");
        Ok(())
    }

    /// Ends its transaction, which would keep the source's dead rows for as long as a rehearsal runs.
    pub fn hang_up(&mut self) {
        self.client = None;
    }

    /// The rows of a query whose one column is JSON. It takes one round trip, and its failure spoils no later query.
    pub async fn ask<T: DeserializeOwned>(
        &self,
        sql: &str,
        parameters: &[(&(dyn ToSql + Sync), Type)],
    ) -> Result<Vec<T>> {
        let client = self.client.as_ref().context("the survey has left the source")?;
        let query = client.query_typed(sql, parameters);
        let undo = client.batch_execute("rollback to survey");
        let (rows, undone) = futures_util::future::join(query, undo).await;
        undone?;
        rows?.iter().map(|row| Ok(row.try_get::<_, Json<T>>(0)?.0)).collect()
    }

    pub async fn ask_one<T: DeserializeOwned>(
        &self,
        sql: &str,
        parameters: &[(&(dyn ToSql + Sync), Type)],
    ) -> Result<T> {
        self.ask(sql, parameters).await?.pop().context("the server gave no answer")
    }

    /// As [`Survey::ask`], where `$1` is the oids of the schemas' tables and of their partitions.
    pub async fn ask_of_tables<T: DeserializeOwned>(&self, sql: &str) -> Result<Vec<T>> {
        let oids = self.own_tables().flat_map(|table| &table.members).collect_vec();
        self.ask(sql, &[(&oids, Type::OID_ARRAY)]).await
    }

    /// Makes the server's refusal an unknown about `object`.
    pub fn unless_refused<T>(&self, object: &str, answer: Result<T>) -> Result<Option<T>> {
        match answer {
            Err(error) if code(&error).is_some() => {
                self.cannot_see(object, &explain(&error), None);
                Ok(None)
            }
            answer => answer.map(Some),
        }
    }

    pub fn cannot_see(&self, object: &str, why: &str, grant: Option<String>) {
        let unknown = Unknown { object: object.into(), why: why.into(), grant };
        let mut unknowns = self.unknowns.borrow_mut();
        if !unknowns.contains(&unknown) {
            unknowns.push(unknown);
        }
    }

    /// The commands that let the role read all the `objects` of a schema, such as its `TABLES`.
    fn grant(&self, objects: &str, schema: &str) -> String {
        let role = &self.server.role;
        format!(
            "GRANT USAGE ON SCHEMA {schema} TO {role}; GRANT SELECT ON ALL {objects} IN SCHEMA {schema} TO {role};"
        )
    }

    pub fn own_tables(&self) -> impl Iterator<Item = &Table> {
        self.tables.iter().filter(|table| table.is_own)
    }

    /// The table with this oid, or else the one with such a partition.
    pub fn table(&self, oid: u32) -> Option<&Table> {
        let itself = self.tables.iter().find(|table| table.oid == oid);
        itself.or_else(|| self.tables.iter().find(|table| table.members.contains(&oid)))
    }

    /// What users call a table that is given as SQL.
    pub fn label<'a>(&'a self, printed: &'a str) -> &'a str {
        self.tables.iter().find(|table| table.printed == printed).map_or(printed, |table| &table.label)
    }

    /// When the newest row was made. In a restored dump that is long ago, and rates are those up to then.
    pub fn last_birth(&self) -> i64 {
        self.lifetime.map_or(self.server.now, |(_, last)| last)
    }
}
