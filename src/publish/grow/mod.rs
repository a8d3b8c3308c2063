//! Advances a schema in place.
//!
//! All that is to be done is first put into the run's working schema, as rows and a list of *steps* in SQL. Each step
//! leaves the list in the transaction that does it. So a resumed run needs neither the source as it was, nor a plan.

mod autovacuum;
pub mod guard;
mod keys;
mod stage;

use anyhow::{Context, Result, ensure};
use sqlx::postgres::types::Oid;
use sqlx::{AssertSqlSafe, PgConnection};

pub use self::autovacuum::Autovacuum;
pub use self::keys::KeyCheck;
pub use self::stage::{Stager, record_addresses};
use super::changes::{BY_ADDRESS, TRIGGERS};
use super::schemas::swap::execute;
use super::state::{Run, is_installed};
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

struct NewStep {
    kind: Kind,
    title: &'static str,
    sql: String,
    relation: u32,
    rows: i64,
}

impl NewStep {
    fn new(kind: Kind, title: &'static str, sql: String) -> NewStep {
        NewStep { kind, title, sql, relation: 0, rows: 1 }
    }
}

#[derive(sqlx::FromRow)]
struct Step {
    n: i32,
    kind: Kind,
    /// What the progress bar calls it.
    title: String,
    sql: String,
    relation: Oid,
    rows: i64,
    /// For the functions that checks, indexes and views call.
    search_path: String,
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

    /// Takes the steps that are left.
    pub async fn advance(&mut self, progress: &Progress) -> Result<()> {
        let steps = self.steps().await?;
        for alike in steps.chunk_by(|a, b| a.title == b.title) {
            progress.begin(&alike[0].title, alike.iter().map(|step| step.rows as u64).sum());
            for step in alike {
                self.take(step)
                    .await
                    .with_context(|| format!("the schema is partly grown; {} failed", step.title))?;
                progress.advance(step.rows as u64);
            }
        }
        Ok(())
    }

    /// For a run that is given up. The keys stay unchecked, since rows may lack their parents.
    pub async fn restore_keys(&mut self) -> Result<()> {
        if !self.has_steps().await? {
            return Ok(());
        }
        let steps = self.steps().await?;
        if steps.first().is_some_and(|step| step.n > 0) {
            tracing::warn!(
                "run {} leaves its schema partly grown, and foreign keys may be NOT VALID",
                self.id
            );
        }
        for step in steps.iter().filter(|step| step.kind == Kind::Key) {
            // A partitioned table takes no unchecked key, and its rows may lack their parents.
            if let Err(error) = self.take(step).await {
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

    async fn take(&mut self, step: &Step) -> Result<()> {
        execute(&mut self.connection, format!("set search_path = {}", step.search_path)).await?;
        if step.kind == Kind::Listed {
            let query = sqlx::query_scalar::<_, String>(AssertSqlSafe(step.sql.clone()));
            for statement in query.fetch_all(&mut self.connection).await? {
                execute(&mut self.connection, statement).await?;
            }
        }
        self.begin().await?;
        match step.kind {
            Kind::Plain | Kind::Key => execute(&mut self.connection, step.sql.clone()).await?,
            Kind::Rows => self.change_rows(step).await?,
            Kind::Listed => {}
        }
        let done = format!(
            "delete from {}.step where n = {}; commit; set search_path = ''",
            self.work_schema(),
            step.n
        );
        execute(&mut self.connection, done).await
    }

    /// The triggers are off only within the transaction.
    async fn change_rows(&mut self, step: &Step) -> Result<()> {
        let query = sqlx::query_as::<_, (String, String)>(TRIGGERS).bind([step.relation]);
        let (off, on) = query.fetch_one(&mut self.connection).await?;
        execute(&mut self.connection, format!("{off} {BY_ADDRESS}")).await?;
        let done = sqlx::raw_sql(AssertSqlSafe(step.sql.clone())).execute(&mut self.connection).await?;
        ensure!(
            done.rows_affected() == step.rows as u64,
            Lasting("someone else has changed its rows since they were read; take a new clone")
        );
        execute(&mut self.connection, format!("set constraints all immediate; {on}")).await
    }
}
