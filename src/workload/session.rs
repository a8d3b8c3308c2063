//! Runs statements at one site, under a timeout, in a transaction that is never committed.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use itertools::Itertools;
use tokio::sync::OnceCell;
use tokio_postgres::error::{ErrorPosition, SqlState};
use tokio_postgres::types::ToSql;
use tokio_postgres::{Client, Row};

use super::clock;
use super::parameters::Values;
use super::retarget::{Moved, retarget};
use super::unit::Unit;
use crate::catalog::definitions::effects::REFUSED_ON_A_COPY;
use crate::connect::Database;
use crate::sql::ident;
use crate::sql::tokens::{pieces, solid};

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
    /// Commands that each writing session starts with.
    pub settings: Vec<String>,
}

impl Site {
    /// A site where nothing is written, and the clock is the server's.
    pub fn read_only(database: Database, search_path: String, moved: Moved) -> Site {
        Site { database, search_path, moved, now: None, ahead: 0, is_read_only: true, settings: Vec::new() }
    }

    /// The values as they are here.
    pub fn values(&self, values: &Values) -> Values {
        values.iter().map(|(&number, value)| (number, value.later(self.ahead))).collect()
    }

    /// A statement as it runs here: on this site's objects, and at its time.
    pub fn rewrite(&self, sql: &str) -> String {
        let sql = retarget(sql, &self.moved);
        self.now.map_or_else(|| sql.clone(), |now| clock::stop(&sql, now))
    }

    /// The commands that give a session a unit's settings and role. `overrides` win over those settings.
    pub fn entry(&self, unit: &Unit, overrides: &[String]) -> Vec<String> {
        let settings = unit.settings.iter().chain(overrides).map(|setting| self.setting(setting));
        settings.chain(unit.role.iter().map(|role| format!("set role {}", ident(role)))).collect()
    }

    /// A `SET` as it runs here. A search path of the source's schemas must find this site's.
    fn setting(&self, sql: &str) -> String {
        if !solid(sql).iter().any(|piece| piece.is_any(&["search_path", "schema"])) {
            return sql.into();
        }
        let moved = |name: String| {
            self.moved.iter().find(|((schema, _), _)| *schema == name).map(|(_, to)| ident(to))
        };
        let texts = pieces(sql).into_iter().map(|piece| {
            let name = piece.name().unwrap_or_else(|| piece.text.trim_matches('\'').into());
            moved(name).unwrap_or_else(|| piece.text.into())
        });
        texts.collect()
    }

    /// A session for writing, with the role's own settings in place of those that Aspect loads rows with.
    pub async fn connect(&self) -> Result<Client> {
        let client = self.database.connect().await?;
        self.reset(&client).await?;
        Ok(client)
    }

    /// Makes a writing session as it was when it began.
    pub async fn reset(&self, client: &Client) -> Result<(), tokio_postgres::Error> {
        let commands =
            [self.own_settings("session")].into_iter().chain(self.settings.iter().cloned()).join("; ");
        client.batch_execute(&format!("reset role; reset all; {commands}")).await
    }

    fn own_settings(&self, scope: &str) -> String {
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
    /// The query of a function or foreign key that was running.
    pub inner_query: Option<String>,
}

impl Refusal {
    /// Fails if it is the connection, and not the statement, that is at fault.
    pub fn of(error: tokio_postgres::Error) -> Result<Refusal> {
        let Some(said) = error.as_db_error() else { return Err(error.into()) };
        let position = match said.position() {
            Some(ErrorPosition::Original(position)) => Some(*position as usize - 1),
            _ => None,
        };
        // The context starts with a line such as `SQL statement "SELECT 1 FROM ..."`.
        let context = said.where_().and_then(|context| context.split_once("SQL statement \""));
        let inner_query =
            context.and_then(|(_, rest)| rest.lines().next()).map(|line| line.trim_end_matches('"').into());
        Ok(Refusal { code: said.code().clone(), message: said.message().into(), position, inner_query })
    }

    pub fn is_timeout(&self) -> bool {
        self.code == SqlState::QUERY_CANCELED
    }

    pub fn reaches_outside(&self) -> bool {
        self.code.code() == REFUSED_ON_A_COPY
    }

    /// Whether the statement runs only outside a transaction, as `VACUUM` or a procedure that commits does.
    pub fn needs_own_transactions(&self) -> bool {
        [SqlState::ACTIVE_SQL_TRANSACTION, SqlState::INVALID_TRANSACTION_TERMINATION].contains(&self.code)
    }

    /// Where the fault is not the statement's, but that of running it here.
    pub fn reason_to_skip(&self) -> Option<&'static str> {
        let own_transactions =
            "it cannot be rolled back; `aspect rehearse --migration` times such a statement";
        let outside = self.reaches_outside().then_some("it reaches outside the database");
        outside.or(self.needs_own_transactions().then_some(own_transactions))
    }
}

pub struct Session<'a> {
    pub site: &'a Site,
    pub client: Client,
    /// `SET` commands that win over a unit's own.
    pub overrides: Vec<String>,
    /// A second connection, which may commit.
    committer: OnceCell<Client>,
}

/// Lowers the open transaction's statement timeout to `timeout`, unless it is lower already, and returns it.
pub async fn limit_time(client: &Client, timeout: Duration) -> Result<Duration, tokio_postgres::Error> {
    let ms = timeout.as_millis().max(1) as i64;
    let row = client.query_one(include_str!("../../sql/workload/limit_time.sql"), &[&ms]).await?;
    Ok(Duration::from_millis(row.get::<_, i64>(0) as u64))
}

impl<'a> Session<'a> {
    pub async fn open(site: &'a Site) -> Result<Session<'a>> {
        if site.is_read_only {
            let client = site.database.read_as_role().await?;
            // After its first query, a read-only transaction cannot be made to write.
            client.batch_execute(&format!("{}; select", site.own_settings("local"))).await?;
            return Ok(Session { site, client, overrides: Vec::new(), committer: OnceCell::new() });
        }
        let client = site.connect().await?;
        client.batch_execute("begin read write").await?;
        let made = client.batch_execute(include_str!("../../sql/workload/run_within.sql")).await;
        made.context("cannot make a temporary function; GRANT TEMPORARY on the database")?;
        Ok(Session { site, client, overrides: Vec::new(), committer: OnceCell::new() })
    }

    /// Ends the transaction before it returns, so that what comes next meets none of its locks.
    pub async fn close(self) -> Result<()> {
        // A pooler must not hand on the server's connection with the driver's prepared statements, so a reader only hangs up.
        if !self.site.is_read_only {
            self.client.batch_execute("rollback").await?;
        }
        Ok(())
    }

    /// A write that is undone still leaves dead rows, which the next unit would have to read. If there are many, this
    /// ends the transaction, clears them away, and begins another.
    pub async fn swept(self) -> Result<Session<'a>> {
        let commands = self.client.query(include_str!("../../sql/workload/litter.sql"), &[]).await?;
        if commands.is_empty() {
            return Ok(self);
        }
        self.client.batch_execute("rollback").await?;
        for command in commands {
            // A table that the transaction made has gone with it.
            _ = self.client.batch_execute(command.get(0)).await;
        }
        Session::open(self.site).await
    }

    /// The site's time, in microseconds since 2000.
    pub fn now(&self) -> i64 {
        let real = || crate::text::parse_time(&jiff::Timestamp::now().to_string()).unwrap_or_default();
        self.site.now.unwrap_or_else(real)
    }

    /// The milliseconds that a commit waits for the disk now. The WAL is one stream, so another connection's commit
    /// also writes out all that this one has put there.
    pub async fn time_a_commit(&self) -> Result<f64> {
        let committer = self.committer.get_or_try_init(|| self.site.connect()).await?;
        let start = Instant::now();
        committer.batch_execute("select lo_unlink(lo_create(0))").await?;
        Ok(1000.0 * start.elapsed().as_secs_f64())
    }

    /// Does some work with a unit's role and settings, and undoes it.
    pub async fn attempt<T>(
        &self,
        unit: &Unit,
        timeout: Duration,
        work: impl AsyncFnOnce(&Client) -> Result<T, tokio_postgres::Error>,
    ) -> Result<Result<T, Refusal>> {
        self.client.batch_execute("savepoint aspect_attempt").await?;
        let outcome = async {
            for command in self.site.entry(unit, &self.overrides) {
                self.client.execute(&command, &[]).await?;
            }
            limit_time(&self.client, timeout).await?;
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
            match self.client.batch_execute("rollback to aspect_attempt").await {
                Err(error) if error.code() == Some(&SqlState::QUERY_CANCELED) => {}
                outcome => {
                    break outcome.context("the server ended the connection that the statement ran on")?;
                }
            }
        }
        Ok(self.client.batch_execute("release aspect_attempt").await?)
    }

    /// The first row of one of Aspect's own queries. None if it has none, or if the server refuses it.
    pub async fn row_if_possible(
        &self,
        sql: &str,
        parameters: &[&(dyn ToSql + Sync)],
    ) -> Result<Option<Row>> {
        self.row_as(&Unit::default(), sql, parameters).await
    }

    /// The same with a unit's role and settings, and so under its policies.
    pub async fn row_as(
        &self,
        unit: &Unit,
        sql: &str,
        parameters: &[&(dyn ToSql + Sync)],
    ) -> Result<Option<Row>> {
        let settings = unit.settings.iter().cloned().chain(["set jit = off".into()]).collect();
        let own = Unit { settings, role: unit.role.clone(), ..Unit::default() };
        let rows =
            self.attempt(&own, DRAW_TIMEOUT, async |client| client.query(sql, parameters).await).await?;
        Ok(rows.ok().and_then(|rows| rows.into_iter().next()))
    }
}
