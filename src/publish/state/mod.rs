//! A run's record in the schema `aspect` of the target database.

mod large_objects;
mod statistics;
mod work;

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use serde::Serialize;
use serde::de::DeserializeOwned;
use sqlx::{Connection, PgConnection};
use tokio_postgres::types::Json;

use super::schemas::swap::{drop_schema, execute};
use crate::config::Config;
use crate::coordinator::{Schedule, TurnRecord};
use crate::model::Targets;

/// The first half of the keys of Aspect's advisory locks.
pub const LOCKS: i32 = 0x6173_7000;

/// The last step of a run whose work is committed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, sqlx::Type)]
#[sqlx(type_name = "text", rename_all = "lowercase")]
pub enum Stage {
    Started,
    Staged,
    Scaled,
    Tweaked,
    Published,
    Finished,
}

const IS_INSTALLED: &str = "select exists (select from pg_class c join pg_namespace n on n.oid = relnamespace where (nspname, relname) = ('aspect', 'run'))";

pub async fn is_installed(connection: &mut PgConnection) -> Result<bool> {
    Ok(sqlx::query_scalar(IS_INSTALLED).fetch_one(connection).await?)
}

/// Brings the schema `aspect` up to date. Only its owner can, so nothing is touched if nothing is due.
pub async fn migrate(connection: &mut PgConnection) -> Result<()> {
    let mut migrator = sqlx::migrate!();
    let newest = migrator.iter().map(|migration| migration.version).max();
    if is_installed(connection).await? {
        let applied =
            sqlx::query_scalar("select max(version) from aspect.migration").fetch_one(&mut *connection).await;
        let applied: Option<i64> = applied.unwrap_or_default();
        ensure!(applied <= newest, "a newer Aspect has used this database; upgrade Aspect");
        if applied == newest {
            return Ok(());
        }
    }
    migrator.create_schema("aspect");
    migrator.dangerous_set_table_name("aspect.migration");
    let done = migrator.run_direct(None, connection, false).await;
    done.context("cannot make or upgrade Aspect's own tables in the schema `aspect`; run Aspect once as that schema's owner")
}

/// A run, with the connection that holds the locks on its target. Everything that counts is committed on it, so
/// a run that has lost its locks can commit nothing.
pub struct Run {
    pub id: i64,
    pub stage: Stage,
    pub connection: PgConnection,
}

impl Run {
    pub async fn start(
        mut connection: PgConnection,
        (source, database): (&[String], &str),
        copy: &[String],
        request: &impl Serialize,
        tag: Option<&str>,
    ) -> Result<Run> {
        migrate(&mut connection).await?;
        let sql = "insert into aspect.run (source, source_database, copy, request, tag) values ($1, $2, $3, $4::text::json, $5) returning id";
        let insert = sqlx::query_scalar(sql)
            .bind(source)
            .bind(database)
            .bind(copy)
            .bind(serde_json::to_string(request)?)
            .bind(tag);
        Ok(Run { id: insert.fetch_one(&mut connection).await?, stage: Stage::Started, connection })
    }

    /// This role's run of a number or with a tag, or else its last unfinished one. A run's stored statements are run
    /// by whoever resumes it, so no role gets another's.
    pub async fn find(
        connection: &mut PgConnection,
        id: Option<i64>,
        tag: Option<&str>,
    ) -> Result<Option<i64>> {
        if !is_installed(connection).await? {
            return Ok(None);
        }
        migrate(connection).await?;
        let sql = "select max(id) from aspect.run where owner = current_user and coalesce(id = $1, tag = $2, $2 is null and step <> 'finished')";
        Ok(sqlx::query_scalar(sql).bind(id).bind(tag).fetch_one(connection).await?)
    }

    /// Takes a run over once its last process has let go of it.
    pub async fn open(mut connection: PgConnection, id: i64, patience: Duration) -> Result<Run> {
        let copy: Vec<String> = sqlx::query_scalar("select copy from aspect.run where id = $1")
            .bind(id)
            .fetch_one(&mut connection)
            .await?;
        lock(&mut connection, &copy, patience).await?;
        let stage = sqlx::query_scalar("select step from aspect.run where id = $1")
            .bind(id)
            .fetch_one(&mut connection)
            .await?;
        Ok(Run { id, stage, connection })
    }

    /// One of the JSON columns, or any other as JSON.
    pub async fn get<T: DeserializeOwned>(&mut self, column: &'static str) -> Result<T> {
        let sql = format!("select coalesce(to_json({column}), 'null')::text from aspect.run where id = $1");
        let text: String = sqlx::query_scalar(sqlx::AssertSqlSafe(sql))
            .bind(self.id)
            .fetch_one(&mut self.connection)
            .await?;
        serde_json::from_str(&text).with_context(|| {
            format!("cannot read the {column} of run {}; drop it and start another", self.id)
        })
    }

    pub fn work_schema(&self) -> String {
        format!("aspect_work_{}", self.id)
    }

    pub async fn begin(&mut self) -> Result<()> {
        execute(&mut self.connection, "begin".into()).await
    }

    pub async fn set(&mut self, column: &'static str, value: &impl Serialize) -> Result<()> {
        let sql =
            sqlx::AssertSqlSafe(format!("update aspect.run set {column} = $2::text::json where id = $1"));
        sqlx::query(sql)
            .bind(self.id)
            .bind(serde_json::to_string(value)?)
            .execute(&mut self.connection)
            .await?;
        Ok(())
    }

    /// Adds notes for the report.
    pub async fn note(&mut self, notes: &[String]) -> Result<()> {
        sqlx::query("update aspect.run set notes = notes || $2 where id = $1")
            .bind(self.id)
            .bind(notes)
            .execute(&mut self.connection)
            .await?;
        Ok(())
    }

    /// Removes all that the run has recorded since it started.
    pub async fn forget_progress(&mut self) -> Result<()> {
        let sql = "with statistics as (delete from aspect.statistic where run = $1)
                   update aspect.run set plan = null, targets = null, schedule = null where id = $1";
        sqlx::query(sql).bind(self.id).execute(&mut self.connection).await?;
        Ok(())
    }

    /// Ends the transaction that [`Run::begin`] began.
    pub async fn commit(&mut self, stage: Stage) -> Result<()> {
        let sql = "update aspect.run set step = $2, finished_at = case when $2 = 'finished' then now() end where id = $1";
        sqlx::query(sql).bind(self.id).bind(stage).execute(&mut self.connection).await?;
        execute(&mut self.connection, "commit".into()).await?;
        self.stage = stage;
        Ok(())
    }

    /// Drops the run's hidden schemas: `build` for the half-built copy, `work` for its working tables.
    pub async fn clear(&mut self, kinds: &str) -> Result<()> {
        let sql = "select nspname::text from pg_namespace where nspname ~ $1";
        let pattern = format!("^aspect_({kinds})_{}(_[0-9]+)?$", self.id);
        let schemas: Vec<String> =
            sqlx::query_scalar(sql).bind(pattern).fetch_all(&mut self.connection).await?;
        for schema in schemas {
            drop_schema(&mut self.connection, &schema).await?;
        }
        Ok(())
    }

    /// Removes all that an unfinished run left.
    pub async fn discard(mut self) -> Result<()> {
        self.restore_keys().await?;
        self.clear("build|work").await?;
        self.remove_orphans().await?;
        let sql = match self.stage {
            Stage::Published => {
                "update aspect.run set step = 'finished', finished_at = now(), plan = null where id = $1"
            }
            _ => "delete from aspect.run where id = $1 and step <> 'finished'",
        };
        sqlx::query(sql).bind(self.id).execute(&mut self.connection).await?;
        Ok(self.connection.close().await?)
    }
}

/// Excludes other runs from these schemas while the connection lasts.
pub async fn lock(connection: &mut PgConnection, schemas: &[String], patience: Duration) -> Result<()> {
    let deadline = tokio::time::Instant::now() + patience;
    for schema in schemas {
        let attempt =
            || sqlx::query_scalar("select pg_try_advisory_lock($1, hashtext($2))").bind(LOCKS).bind(schema);
        while !attempt().fetch_one(&mut *connection).await? {
            if tokio::time::Instant::now() >= deadline {
                bail!(
                    "another run is writing to `{schema}`; wait for it, or choose another name with --into"
                );
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }
    Ok(())
}

/// What is known of the run that made a schema.
pub struct Made {
    pub targets: Targets,
    pub turns: Vec<TurnRecord>,
    /// The time that a copy of the future was carried on to.
    pub until: Option<i64>,
}

/// None for a snapshot, and for a schema that no run of this role made.
pub async fn made(client: &tokio_postgres::Client, schema: &str) -> Result<Option<Made>> {
    if !client.query_one(IS_INSTALLED, &[]).await?.get::<_, bool>(0) {
        return Ok(None);
    }
    let sql = "select r.targets, r.schedule, r.report ->> 'until' from aspect.copy c join aspect.run r on r.id = c.run
               join pg_namespace n on n.oid = c.namespace where n.nspname = $1";
    let Some(row) = client.query_opt(sql, &[&schema]).await? else { return Ok(None) };
    let targets: Option<Json<Option<Targets>>> = row.try_get(0)?;
    // A copy that was not tweaked has no schedule.
    let schedule: Option<Json<Schedule>> = row.try_get(1)?;
    let turns = schedule.map(|schedule| schedule.0.turns).unwrap_or_default();
    let until = row.get::<_, Option<&str>>(2).and_then(|time| crate::text::parse_time(time).ok());
    Ok(targets.and_then(|targets| targets.0).map(|targets| Made { targets, turns, until }))
}

/// The config of the run of this role that made a schema.
pub async fn config_of(client: &tokio_postgres::Client, schema: &str) -> Result<Option<Config>> {
    if !client.query_one(IS_INSTALLED, &[]).await?.get::<_, bool>(0) {
        return Ok(None);
    }
    let sql = "select r.request -> 'config' from aspect.copy c join aspect.run r on r.id = c.run
               join pg_namespace n on n.oid = c.namespace where n.nspname = $1";
    let Some(row) = client.query_opt(sql, &[&schema]).await? else { return Ok(None) };
    Ok(row.try_get::<_, Option<Json<Config>>>(0)?.map(|config| config.0))
}
