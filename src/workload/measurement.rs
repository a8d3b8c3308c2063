//! Measures one statement with one set of values at one site.

use std::time::{Duration, Instant};

use anyhow::Result;
use futures_util::TryStreamExt;
use itertools::Itertools;
use serde::Serialize;
use tokio_postgres::{Client, SimpleQueryMessage};

use super::input::OWN_MARK;
use super::kind::Kind;
use super::plans::Plan;
use super::session::{Refusal, Session};
use super::unit::Unit;
use crate::text;

/// How much of a result is kept.
const SHOWN_ROWS: usize = 5;
const SHOWN_LETTERS: usize = 80;
const BLOCK_BYTES: u64 = 8192;

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// How often a statement is timed.
    pub runs: u32,
    /// It is not timed again once its runs have taken this long.
    pub patience: Duration,
    /// For one run.
    pub timeout: Duration,
    /// Whether the first rows of its result are kept.
    pub keeps_rows: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    Ran,
    #[serde(rename = "timed out")]
    TimedOut,
    Failed,
    #[default]
    Skipped,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Measurement {
    pub status: Status,
    /// Why it did not run to its end.
    pub error: Option<String>,
    /// The median time, with planning.
    pub ms: Option<f64>,
    /// The timeout that stopped it.
    pub stopped_at_ms: Option<f64>,
    /// The least and the most.
    pub ms_range: Option<[f64; 2]>,
    /// Pages of tables and indexes that it touched, in the cache or not.
    pub buffers: Option<u64>,
    /// The rows that all steps of its plan handled, or that it and its triggers read if those are more.
    pub rows_handled: Option<u64>,
    pub spilled_bytes: u64,
    pub wal_bytes: u64,
    /// The planner's estimate.
    pub cost: Option<f64>,
    /// The step of the plan that takes the time.
    pub cause: Option<String>,
    /// EXPLAIN's own text. After a timeout it has only estimates.
    pub explain: String,
    pub result: Option<Answer>,
    #[serde(rename = "plan")]
    pub tree: Plan,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Answer {
    pub rows: u64,
    pub first_rows: Vec<Vec<Option<String>>>,
    /// Where the result is one number.
    pub value: Option<f64>,
}

impl Answer {
    /// The first rows, with `|` between their cells.
    pub fn lines(&self) -> Vec<String> {
        let line =
            |row: &Vec<Option<String>>| row.iter().map(|cell| cell.as_deref().unwrap_or("NULL")).join(" | ");
        self.first_rows.iter().map(line).collect()
    }
}

impl Measurement {
    pub fn skipped(reason: &str) -> Measurement {
        Measurement { error: Some(format!("skipped, since {reason}")), ..Measurement::default() }
    }

    /// The time, or else why there is none.
    pub fn time_text(&self) -> String {
        match (self.ms, self.stopped_at_ms) {
            (Some(ms), _) => text::duration(ms),
            (_, Some(ms)) => format!("over {}", text::duration(ms)),
            _ if self.status == Status::Failed => "failed".into(),
            _ => "skipped".into(),
        }
    }
}

/// `sql` is the statement as it runs at the session's site.
///
/// `before` is its measurement at a smaller size. If that timed out with the plan that it still has, it is not run again.
pub async fn measure(
    session: &Session<'_>,
    statement: &Unit,
    sql: &str,
    limits: Limits,
    before: Option<&Measurement>,
) -> Result<Measurement> {
    let mut run = Run { session, settings: &statement.settings, sql, limits, found: Measurement::default() };
    let refusal = match run.all(before).await {
        Ok(()) => return Ok(run.found),
        Err(Stop::Broken(error)) => return Err(error.context(format!("while `{}` ran", statement.name))),
        Err(Stop::Refused(refusal)) => refusal,
    };
    if !refusal.is_timeout() {
        return Ok(Measurement { status: Status::Failed, error: Some(refusal.message), ..run.found });
    }
    let seconds = limits.timeout.as_secs_f64();
    Ok(Measurement {
        status: Status::TimedOut,
        error: Some(format!("timed out after {} s", text::number(seconds))),
        stopped_at_ms: Some(1000.0 * seconds),
        ..run.found
    })
}

enum Stop {
    Refused(Refusal),
    Broken(anyhow::Error),
}

struct Run<'a> {
    session: &'a Session<'a>,
    settings: &'a [String],
    sql: &'a str,
    limits: Limits,
    found: Measurement,
}

impl Run<'_> {
    async fn all(&mut self, before: Option<&Measurement>) -> Result<(), Stop> {
        // Only a single query can be explained, so nothing else gets past this.
        let estimated = self.explain_json("costs").await?;
        self.found.tree = Plan::of(&estimated);
        self.found.cost = estimated["Plan"]["Total Cost"].as_f64();
        self.found.cause = self.found.tree.cause();
        self.found.explain = self.explain_text("costs").await?;
        if let Some(before) = before.filter(|before| before.status == Status::TimedOut)
            && before.tree.has_steps_of(&self.found.tree)
        {
            self.found.status = Status::TimedOut;
            self.found.stopped_at_ms = before.stopped_at_ms;
            self.found.error = Some("not run, since it timed out with this plan at a smaller size".into());
            return Ok(());
        }

        let start = Instant::now();
        let warming_ms = self.time().await?;
        // A clock on every step can make a statement several times slower.
        let has_time_to_spare = start.elapsed() * 10 < self.limits.timeout;
        let timing = if has_time_to_spare { "on" } else { "off" };
        let explained = self.explain_json(&format!("analyze, buffers, wal, timing {timing}")).await?;

        let mut times = Vec::new();
        while times.len() < self.limits.runs as usize && start.elapsed() < self.limits.patience {
            times.push(self.time().await?);
        }
        if times.is_empty() {
            times.push(warming_ms);
        }
        if self.limits.keeps_rows {
            let sql = format!("{}\n{OWN_MARK}", self.sql);
            self.found.result = Some(self.attempt(async |client| answer(client, &sql).await).await?);
        }
        self.record(&explained, times);
        Ok(())
    }

    fn record(&mut self, explained: &serde_json::Value, mut times: Vec<f64>) {
        let count = |key: &str| explained["Plan"][key].as_u64().unwrap_or(0);
        let touched = ["Shared Hit Blocks", "Shared Read Blocks", "Local Hit Blocks", "Local Read Blocks"];
        times.sort_by(f64::total_cmp);
        let found = &mut self.found;
        found.status = Status::Ran;
        found.ms = Some(times[times.len() / 2]);
        found.ms_range = Some([times[0], times[times.len() - 1]]);
        found.buffers = Some(touched.into_iter().map(count).sum());
        found.spilled_bytes = BLOCK_BYTES * count("Temp Written Blocks");
        found.wal_bytes = count("WAL Bytes");
        found.tree = Plan::of(explained);
        found.rows_handled =
            Some(found.tree.rows_handled().max(explained["rows_read"].as_u64().unwrap_or(0)));
        found.cause = found.tree.cause();
    }

    /// Runs the statement once, keeps EXPLAIN's text, and returns the milliseconds that it took.
    async fn time(&mut self) -> Result<f64, Stop> {
        self.found.explain = self.explain_text("analyze, buffers, wal, timing off").await?;
        let ms = |line: &str| {
            let time = line.strip_prefix("Planning Time: ").or(line.strip_prefix("Execution Time: "))?;
            time.strip_suffix(" ms")?.parse::<f64>().ok()
        };
        Ok(self.found.explain.lines().filter_map(ms).sum())
    }

    async fn explain_text(&self, options: &str) -> Result<String, Stop> {
        let sql = format!("explain ({options}, settings) {}", self.sql);
        let rows = self.attempt(async |client| client.query(&sql, &[]).await).await?;
        Ok(rows.iter().map(|row| row.get::<_, &str>(0)).join("\n"))
    }

    async fn explain_json(&self, options: &str) -> Result<serde_json::Value, Stop> {
        let sql = format!("explain ({options}, format json) {}", self.sql);
        let explain = async |client: &Client| {
            let read_before = self.rows_read(client).await?;
            let rows = client.query(&sql, &[]).await?;
            let mut explained = rows[0].try_get::<_, serde_json::Value>(0)?[0].take();
            explained["rows_read"] = (self.rows_read(client).await? - read_before).into();
            let work_mem: String = client.query_one("show work_mem", &[]).await?.get(0);
            explained["work_mem"] = work_mem.into();
            Ok(explained)
        };
        self.attempt(explain).await
    }

    /// The rows that this transaction has scanned, for a statement that may fire triggers. No plan shows their work,
    /// and the check of a foreign key without an index reads a whole table.
    async fn rows_read(&self, client: &Client) -> Result<i64, tokio_postgres::Error> {
        if Kind::of(self.sql) != Kind::Write {
            return Ok(0);
        }
        let sql = "select coalesce(sum(pg_stat_get_xact_tuples_returned(oid)), 0)::bigint from pg_class where oid >= 16384";
        Ok(client.query_one(sql, &[]).await?.get(0))
    }

    async fn attempt<T>(
        &self,
        work: impl AsyncFnOnce(&Client) -> Result<T, tokio_postgres::Error>,
    ) -> Result<T, Stop> {
        let outcome = self.session.attempt(self.settings, self.limits.timeout, work).await;
        outcome.map_err(Stop::Broken)?.map_err(Stop::Refused)
    }
}

async fn answer(client: &Client, sql: &str) -> Result<Answer, tokio_postgres::Error> {
    let mut answer = Answer::default();
    let mut messages = std::pin::pin!(client.simple_query_raw(sql).await?);
    while let Some(message) = messages.try_next().await? {
        let SimpleQueryMessage::Row(row) = message else { continue };
        answer.rows += 1;
        let only_cell = (answer.rows == 1 && row.len() == 1).then(|| row.get(0)).flatten();
        answer.value = only_cell.and_then(|cell| cell.parse().ok()).filter(|value: &f64| value.is_finite());
        if answer.first_rows.len() < SHOWN_ROWS {
            let cell = |at| row.get(at).map(|cell| cell.chars().take(SHOWN_LETTERS).collect());
            answer.first_rows.push((0..row.len()).map(cell).collect());
        }
    }
    Ok(answer)
}
