//! Runs statements at one site, under a timeout, in a transaction that is never committed.

use std::time::Duration;

use anyhow::{Context, Result};
use itertools::Itertools;
use tokio_postgres::error::{ErrorPosition, SqlState};
use tokio_postgres::types::ToSql;
use tokio_postgres::{Client, Row};

use super::parameters::{Values, fill};
use super::tokens::{Moved, pieces_or_whole, retarget, solid, stop_clock};
use super::unit::Unit;
use crate::connect::Database;
use crate::sql::ident;

/// A statement that runs this long with some values has accepted them.
const TRIAL_TIMEOUT: Duration = Duration::from_millis(300);
/// For drawing values, whatever the statements' own timeout is.
const DRAW_TIMEOUT: Duration = Duration::from_secs(60);

/// The source or a copy, as a place where statements run.
#[derive(Clone)]
pub struct Site {
    pub database: Database,
    /// As SQL.
    pub search_path: String,
    /// Where the source's objects are here.
    pub moved: Moved,
    /// What `now()` gives. None leaves it to the server.
    pub now: Option<i64>,
    /// How many microseconds times in parameters move on.
    pub ahead: i64,
    pub is_read_only: bool,
}

impl Site {
    /// A site where nothing is written, and the clock is the server's.
    pub fn read_only(database: Database, search_path: String, moved: Moved) -> Site {
        Site { database, search_path, moved, now: None, ahead: 0, is_read_only: true }
    }

    /// The values as they are here.
    pub fn values(&self, values: &Values) -> Values {
        values.iter().map(|(&number, value)| (number, value.later(self.ahead))).collect()
    }

    /// The statement as it runs here.
    pub fn sql(&self, sql: &str, values: &Values) -> String {
        let sql = retarget(&fill(sql, &self.values(values)).sql, &self.moved);
        self.now.map_or_else(|| sql.clone(), |now| stop_clock(&sql, now))
    }

    /// A `SET` as it runs here. A search path of the source's schemas must find this site's.
    pub fn setting(&self, sql: &str) -> String {
        if !solid(sql).iter().any(|piece| piece.is_any(&["search_path", "schema"])) {
            return sql.into();
        }
        let moved = |name: String| {
            self.moved.iter().find(|((schema, _), _)| *schema == name).map(|(_, to)| ident(to))
        };
        let texts = pieces_or_whole(sql).into_iter().map(|piece| {
            let name = piece.name().unwrap_or_else(|| piece.text.trim_matches('\'').into());
            moved(name).unwrap_or_else(|| piece.text.into())
        });
        texts.collect()
    }

    /// A session for writing, with the role's own settings in place of those that Aspect loads rows with.
    pub async fn connect(&self) -> Result<Client> {
        let client = self.database.connect().await?;
        client.batch_execute(&format!("reset all; {}", self.settings("session"))).await?;
        Ok(client)
    }

    fn settings(&self, scope: &str) -> String {
        let settings = [
            ("search_path", self.search_path.as_str()),
            ("standard_conforming_strings", "on"),
            ("datestyle", "'ISO'"),
            ("statement_timeout", "0"),
            ("idle_in_transaction_session_timeout", "0"),
            // A server without Citus keeps this as a placeholder.
            ("citus.enable_repartition_joins", "on"),
        ];
        settings.iter().map(|(name, value)| format!("set {scope} {name} = {value}")).join("; ")
    }
}

/// Why the server did not run a statement to its end.
#[derive(Clone, Debug)]
pub struct Refusal {
    pub code: SqlState,
    /// Without the server's detail, which may quote a row.
    pub message: String,
    /// After how many letters of the statement the fault is.
    pub position: Option<usize>,
}

impl Refusal {
    /// Fails if it is the connection, and not the statement, that is at fault.
    pub fn of(error: tokio_postgres::Error) -> Result<Refusal> {
        let Some(said) = error.as_db_error() else { return Err(error.into()) };
        let position = match said.position() {
            Some(ErrorPosition::Original(position)) => Some(*position as usize - 1),
            _ => None,
        };
        Ok(Refusal { code: said.code().clone(), message: said.message().into(), position })
    }

    pub fn is_timeout(&self) -> bool {
        self.code == SqlState::QUERY_CANCELED
    }
}

pub struct Session<'a> {
    pub site: &'a Site,
    pub client: Client,
}

impl<'a> Session<'a> {
    pub async fn open(site: &'a Site) -> Result<Session<'a>> {
        if site.is_read_only {
            let client = site.database.read_as_role().await?;
            // After its first query, a read-only transaction cannot be made to write.
            client.batch_execute(&format!("{}; select", site.settings("local"))).await?;
            return Ok(Session { site, client });
        }
        let client = site.connect().await?;
        // Without a commit, deferred checks would never run.
        client.batch_execute("begin read write; set constraints all immediate").await?;
        Ok(Session { site, client })
    }

    /// Ends the transaction before it returns, so that what comes next meets none of its locks.
    pub async fn close(self) -> Result<()> {
        // A pooler must not hand on the server's connection with the driver's prepared statements, so a reader only hangs up.
        if !self.site.is_read_only {
            self.client.batch_execute("rollback").await?;
        }
        Ok(())
    }

    /// The site's time, in microseconds since 2000.
    pub fn now(&self) -> i64 {
        let real = || crate::text::parse_time(&jiff::Timestamp::now().to_string()).unwrap_or_default();
        self.site.now.unwrap_or_else(real)
    }

    /// Does some work under `settings`, and undoes it.
    pub async fn attempt<T>(
        &self,
        settings: &[String],
        timeout: Duration,
        work: impl AsyncFnOnce(&Client) -> Result<T, tokio_postgres::Error>,
    ) -> Result<Result<T, Refusal>> {
        self.client.batch_execute("savepoint attempt").await?;
        let outcome = async {
            for setting in settings {
                self.client.execute(&self.site.setting(setting), &[]).await?;
            }
            let limit = format!("set local statement_timeout = {}", timeout.as_millis().max(1));
            self.client.batch_execute(&limit).await?;
            work(&self.client).await
        };
        let outcome = outcome.await;
        self.undo().await?;
        match outcome {
            Ok(done) => Ok(Ok(done)),
            Err(error) => Refusal::of(error).map(Err),
        }
    }

    /// A very short timeout can strike the rollback itself.
    async fn undo(&self) -> Result<()> {
        loop {
            match self.client.batch_execute("rollback to attempt").await {
                Err(error) if error.code() == Some(&SqlState::QUERY_CANCELED) => {}
                outcome => {
                    break outcome.context("the server ended the connection that the statement ran on")?;
                }
            }
        }
        Ok(self.client.batch_execute("release attempt").await?)
    }

    /// The first row of one of Aspect's own queries. None if it has none, or if the server refuses it.
    pub async fn row_if_possible(
        &self,
        sql: &str,
        parameters: &[&(dyn ToSql + Sync)],
    ) -> Result<Option<Row>> {
        let settings = ["set jit = off".to_owned()];
        let rows =
            self.attempt(&settings, DRAW_TIMEOUT, async |client| client.query(sql, parameters).await).await?;
        Ok(rows.ok().and_then(|rows| rows.into_iter().next()))
    }

    /// What the server has against `sql`, which is the statement with some values.
    pub async fn trial(&self, statement: &Unit, sql: &str) -> Result<Option<Refusal>> {
        const EXPLAIN: &str = "explain (analyze, timing off) ";
        let sql = format!("{EXPLAIN}{sql}");
        let run = async |client: &Client| client.query(&sql, &[]).await;
        // Whether the types fit must not hang on how fast the server is.
        let understood = self
            .attempt(&statement.settings, DRAW_TIMEOUT, async |client| client.prepare(&sql).await)
            .await?;
        let refusal = match understood {
            Ok(_) => self.attempt(&statement.settings, TRIAL_TIMEOUT, run).await?.err(),
            Err(refusal) => Some(refusal),
        };
        Ok(refusal.filter(|refusal| !refusal.is_timeout()).map(|refusal| Refusal {
            position: refusal.position.map(|position| position.saturating_sub(EXPLAIN.len())),
            ..refusal
        }))
    }
}
