//! Advances a schema in place.
//!
//! All that is to be done is first put into the run's working schema, as rows and a list of *steps* in SQL. Each step
//! leaves the list in the transaction that does it. So a resumed run needs neither the source as it was, nor a plan.

mod autovacuum;
pub mod guard;
mod keys;
mod stage;

use std::sync::Mutex;

use anyhow::{Context, Result, ensure};
use futures_util::future::try_join_all;
use itertools::Itertools;
use sqlx::postgres::types::Oid;
use sqlx::{AssertSqlSafe, Connection, PgConnection};

pub use self::autovacuum::Autovacuum;
pub use self::keys::KeyCheck;
pub use self::stage::{Stager, record_addresses};
use super::changes::{BY_ADDRESS, TRIGGERS};
use super::schemas::swap::execute;
use super::state::{Run, is_installed};
use crate::connect::Database;
use crate::error::{Lasting, explain};
use crate::progress::Progress;

#[derive(Clone, Copy, Debug, PartialEq, sqlx::Type)]
#[sqlx(type_name = "text", rename_all = "lowercase")]
enum Kind {
    Plain,
    /// Inserts, updates or deletes a batch of a table's rows.
    Rows,
    /// Puts a foreign key back unless it is there, or makes one `NOT VALID` that rows may break.
    Key,
    /// A query for statements that run outside a transaction, and may run twice.
    Listed,
}

#[derive(sqlx::FromRow)]
struct Step {
    /// Its place in the list, once it is stored.
    n: i32,
    kind: Kind,
    /// What the progress bar calls it.
    title: String,
    sql: String,
    /// The table that it works on, if it needs no other. Neighbouring steps on different tables run side by side.
    relation: Option<Oid>,
    rows: i64,
    /// For the functions that checks, indexes and views call.
    search_path: String,
}

impl Step {
    fn new(kind: Kind, title: &str, sql: String) -> Step {
        Step { n: 0, kind, title: title.into(), sql, relation: None, rows: 1, search_path: String::new() }
    }

    fn on(self, relation: u32) -> Step {
        Step { relation: Some(Oid(relation)), ..self }
    }
}

impl Run {
    /// A run of this role that has begun to grow one of these schemas.
    pub async fn unfinished_growth(connection: &mut PgConnection, schemas: &[String]) -> Result<Option<i64>> {
        if !is_installed(connection).await? {
            return Ok(None);
        }
        let sql = "select min(id) from aspect.run where step <> 'finished' and request ->> 'in_place' = 'true' and copy && $1";
        Ok(sqlx::query_scalar(sql).bind(schemas).fetch_one(connection).await?)
    }

    /// Where the schemas are a copy of Aspect's, `aspect compare` holds them against this run's targets from now on.
    pub async fn adopt_copies(&mut self, schemas: &[String]) -> Result<()> {
        let sql = "update aspect.copy set run = $1 where run in (select run from aspect.copy where name = any ($2))";
        sqlx::query(sql).bind(self.id).bind(schemas).execute(&mut self.connection).await?;
        Ok(())
    }

    /// Whether all steps are stored. Until then the schema is untouched.
    pub async fn has_steps(&mut self) -> Result<bool> {
        let query = sqlx::query_scalar("select to_regclass($1) is not null");
        Ok(query.bind(format!("{}.step", self.work_schema())).fetch_one(&mut self.connection).await?)
    }

    async fn steps(&mut self) -> Result<Vec<Step>> {
        let sql = format!("select * from {}.step order by n", self.work_schema());
        Ok(sqlx::query_as(AssertSqlSafe(sql)).fetch_all(&mut self.connection).await?)
    }

    /// Takes the steps that are left, on up to `jobs` further connections.
    pub async fn advance(&mut self, database: &Database, jobs: usize, progress: &Progress) -> Result<()> {
        let (steps, work_schema) = (self.steps().await?, self.work_schema());
        let tables = steps.iter().filter_map(|step| step.relation).unique().count();
        let mut connections = try_join_all((0..jobs.min(tables).max(1)).map(|_| database.sqlx())).await?;
        for alike in steps.chunk_by(|a, b| a.title == b.title) {
            progress.begin(&alike[0].title, alike.iter().map(|step| step.rows as u64).sum());
            for stretch in alike.chunk_by(|a, b| a.relation.is_some() == b.relation.is_some()) {
                let lanes = &Mutex::new(lanes(stretch));
                let work = async |connection: &mut PgConnection| {
                    let next = || lanes.lock().expect("no holder panics").pop();
                    while let Some(lane) = next() {
                        for step in lane {
                            let taken = step.take(connection, &work_schema).await;
                            taken.with_context(|| {
                                format!("the schema is partly grown; {} failed", step.title)
                            })?;
                            progress.advance(step.rows as u64);
                        }
                    }
                    anyhow::Ok(())
                };
                try_join_all(connections.iter_mut().map(work)).await?;
            }
        }
        // A rehearsal may next copy the database, which takes it to have no sessions.
        try_join_all(connections.into_iter().map(Connection::close)).await?;
        Ok(())
    }

    /// For a run that is given up. The keys stay unchecked, since rows may lack their parents.
    pub async fn restore_keys(&mut self) -> Result<()> {
        if !self.has_steps().await? {
            return Ok(());
        }
        let steps = self.steps().await?;
        if (0..).zip(&steps).any(|(n, step)| step.n != n) {
            tracing::warn!(
                "run {} leaves its schema partly grown, and foreign keys may be NOT VALID",
                self.id
            );
        }
        let work_schema = self.work_schema();
        for step in steps.iter().filter(|step| step.kind == Kind::Key) {
            // A partitioned table takes no unchecked key, and its rows may lack their parents.
            if let Err(error) = step.take(&mut self.connection, &work_schema).await {
                execute(&mut self.connection, "rollback".into()).await?;
                tracing::warn!(
                    "a foreign key stays out: {}. Mend the rows, and run: {}",
                    explain(&error),
                    step.sql
                );
            }
        }
        Ok(())
    }
}

/// The steps of each table in their order, the table with the most rows last.
fn lanes(steps: &[Step]) -> Vec<&[Step]> {
    let lanes = steps.chunk_by(|a, b| a.relation == b.relation);
    lanes.sorted_by_key(|lane| lane.iter().map(|step| step.rows).sum::<i64>()).collect()
}

impl Step {
    async fn take(&self, connection: &mut PgConnection, work_schema: &str) -> Result<()> {
        execute(connection, format!("set search_path = {}", self.search_path)).await?;
        if self.kind == Kind::Listed {
            let query = sqlx::query_scalar::<_, String>(AssertSqlSafe(self.sql.clone()));
            for statement in query.fetch_all(&mut *connection).await? {
                execute(connection, statement).await?;
            }
        }
        // A killed process may still be committing this step. The delete waits for that, and then finds nothing.
        let claim = format!("begin; delete from {work_schema}.step where n = {}", self.n);
        let is_left =
            sqlx::raw_sql(AssertSqlSafe(claim)).execute(&mut *connection).await?.rows_affected() > 0;
        match self.kind {
            Kind::Plain | Kind::Key if is_left => execute(connection, self.sql.clone()).await?,
            Kind::Rows if is_left => self.change_rows(connection).await?,
            _ => {}
        }
        execute(connection, "commit; set search_path = ''".into()).await
    }

    /// The triggers are off only within the transaction.
    async fn change_rows(&self, connection: &mut PgConnection) -> Result<()> {
        let query = sqlx::query_as::<_, (String, String)>(TRIGGERS).bind([self.relation]);
        let (off, on) = query.fetch_one(&mut *connection).await?;
        execute(connection, format!("{off} {BY_ADDRESS}")).await?;
        let done = sqlx::raw_sql(AssertSqlSafe(self.sql.clone())).execute(&mut *connection).await?;
        ensure!(
            done.rows_affected() == self.rows as u64,
            Lasting("someone else has changed its rows since they were read; take a new clone")
        );
        execute(connection, format!("set constraints all immediate; {on}")).await
    }
}
