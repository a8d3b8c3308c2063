//! Measures one unit with one set of values at one site.

mod passes;
mod profile;

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use itertools::Itertools;
use serde::Serialize;

use self::passes::{Part, Pass, Passes};
use super::label;
use super::parameters::Values;
use super::plans::Plan;
pub use super::sending::Answer;
use super::session::{Refusal, Session};
use super::unit::Unit;
use crate::text;

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// How often a statement is timed.
    pub runs: u32,
    /// It is not timed again once its runs have taken this long.
    pub patience: Duration,
    /// For one statement in one run.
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
    /// The median time that a client waits, for the last row and for the commit.
    pub ms: Option<f64>,
    /// The timeout that stopped it.
    pub stopped_at_ms: Option<f64>,
    /// The least and the most.
    pub ms_range: Option<[f64; 2]>,
    /// Pages of tables and indexes that it and its triggers touched, in the cache or not.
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
    /// EXPLAIN's JSON. A transaction has none, but its statements have.
    #[serde(skip)]
    pub explained: serde_json::Value,
    /// A transaction's statements, and its commit if it writes.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub statements: Vec<StatementMeasurement>,
}

#[derive(Clone, Debug, Serialize)]
pub struct StatementMeasurement {
    pub sql: String,
    #[serde(flatten)]
    pub measured: Measurement,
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

/// `values` are today's, and move on with the site's time. Nothing that the unit does is kept.
///
/// `before` is its measurement at a smaller size. If that timed out with the plan that it still has, it is not run again.
pub async fn measure(
    session: &Session<'_>,
    unit: &Unit,
    values: &Values,
    limits: Limits,
    before: Option<&Measurement>,
) -> Result<Measurement> {
    let mut passes = Passes::new(session, unit, values, limits);
    let is_transaction = unit.statements.len() > 1;
    let broken = || format!("while `{}` ran", unit.name);
    // A statement may need what an earlier one makes, so only running them tells whether they fail.
    _ = passes.run(Pass::Estimate).await.with_context(broken)?;
    let estimated = Plan::joined(passes.parts.iter().map(|part| &part.found.tree));
    if let Some(before) =
        before.filter(|own| own.status == Status::TimedOut && own.tree.has_steps_of(&estimated))
    {
        return Ok(Measurement {
            status: Status::TimedOut,
            stopped_at_ms: before.stopped_at_ms,
            error: Some("not run, since it timed out with this plan at a smaller size".into()),
            cause: before.cause.clone(),
            ..total(passes, is_transaction)
        });
    }
    if let Err(refusal) = run_all(&mut passes, limits).await.with_context(broken)? {
        let timeout = passes.timeout;
        stop(&mut passes.parts[passes.current].found, refusal, timeout, session.site.is_read_only);
    }
    Ok(total(passes, is_transaction))
}

async fn run_all(passes: &mut Passes<'_>, limits: Limits) -> Result<Result<(), Refusal>> {
    let start = Instant::now();
    if let Err(refusal) = passes.run(Pass::First).await? {
        return Ok(Err(refusal));
    }
    // What a client can run has not failed if it cannot be measured in time.
    _ = passes.run(Pass::Profile).await?;
    _ = passes.run(Pass::Explain).await?;
    for _ in 0..limits.runs {
        if start.elapsed() > limits.patience {
            break;
        }
        if let Err(refusal) = passes.run(Pass::Time).await? {
            return Ok(Err(refusal));
        }
    }
    Ok(Ok(()))
}

fn stop(found: &mut Measurement, refusal: Refusal, timeout: Duration, is_source: bool) {
    if let Some(reason) = refusal.reason_to_skip() {
        *found = Measurement::skipped(reason);
    } else if refusal.is_timeout() {
        let seconds = timeout.as_secs_f64();
        found.status = Status::TimedOut;
        found.error = Some(format!("timed out after {} s", text::number(seconds)));
        found.stopped_at_ms = Some(1000.0 * seconds);
        // On the source, the inner query's text may hold values that a mask is to hide.
        if let Some(query) = refusal.inner_query.filter(|_| !is_source) {
            found.cause =
                Some(format!("a trigger, function or foreign key that runs `{}`", label::of(&query)));
        }
    } else {
        found.status = Status::Failed;
        found.error = Some(refusal.message);
    }
}

/// The median, the least and the most. The first run warms the cache, and counts only if it is the only one.
fn spread(times: &[f64]) -> Option<(f64, [f64; 2])> {
    let warm = if times.len() > 1 { &times[1..] } else { times };
    let sorted = warm.iter().copied().sorted_by(f64::total_cmp).collect_vec();
    Some((*sorted.get(sorted.len() / 2)?, [sorted[0], sorted[sorted.len() - 1]]))
}

/// The unit as a whole.
fn total(passes: Passes, is_transaction: bool) -> Measurement {
    let has_written = passes.has_written();
    let mut parts = passes.parts;
    parts.retain(|part| !part.is_commit || has_written);
    for part in parts.iter_mut().filter(|part| part.found.status == Status::Ran) {
        (part.found.ms, part.found.ms_range) = spread(&part.times).unzip();
    }
    let found = || parts.iter().map(|part| &part.found);
    let stopped = parts.iter().find(|part| part.found.error.is_some());
    let has_run = found().all(|own| own.status == Status::Ran);
    let runs = parts.iter().map(|part| part.times.len()).min().filter(|_| has_run).unwrap_or(0);
    let times = (0..runs).map(|run| parts.iter().map(|part| part.times[run]).sum()).collect_vec();
    let (ms, ms_range) = spread(&times).unzip();
    let working = || found().filter(|own| own.buffers.is_some() || !own.tree.is_empty());
    let sum = |count: fn(&Measurement) -> Option<u64>| {
        working().map(count).sum::<Option<u64>>().filter(|_| has_run)
    };

    let slowest = parts.iter().max_by(|a, b| a.found.ms.unwrap_or(0.0).total_cmp(&b.found.ms.unwrap_or(0.0)));
    let place = |part: &Part| format!("`{}`", label::of(&part.statement.text));
    let within = |part: &Part, words: String| match is_transaction {
        true => format!("{words}, in {}", place(part)),
        false => words,
    };
    let cause = |part: &Part| match part.found.cause.clone() {
        Some(cause) => Some(within(part, cause)),
        None if part.is_commit => Some("the commit, with its deferred checks".into()),
        None => is_transaction.then(|| place(part)),
    };
    let plan = |part: &Part| match is_transaction {
        true => format!("-- {}\n{}", label::of(&part.statement.text), part.found.explain),
        false => part.found.explain.clone(),
    };
    let statement =
        |part: &Part| StatementMeasurement { sql: part.statement.text.clone(), measured: part.found.clone() };
    Measurement {
        status: stopped.map_or(Status::Ran, |part| part.found.status),
        error: stopped.and_then(|part| Some(within(part, part.found.error.clone()?))),
        ms,
        ms_range,
        stopped_at_ms: stopped.and_then(|part| part.found.stopped_at_ms),
        buffers: sum(|own| own.buffers),
        rows_handled: sum(|own| own.rows_handled),
        spilled_bytes: found().map(|own| own.spilled_bytes).sum(),
        wal_bytes: found().map(|own| own.wal_bytes).sum(),
        cost: found().filter_map(|own| own.cost).sum1(),
        cause: stopped.or(slowest).and_then(cause),
        explain: parts.iter().filter(|part| !part.found.explain.is_empty()).map(plan).join("\n\n"),
        result: found().filter_map(|own| own.result.clone()).next_back().filter(|_| has_run),
        tree: Plan::joined(found().map(|own| &own.tree)),
        explained: found()
            .next()
            .filter(|_| !is_transaction)
            .map(|own| own.explained.clone())
            .unwrap_or_default(),
        statements: parts.iter().filter(|_| is_transaction).map(statement).collect(),
    }
}
