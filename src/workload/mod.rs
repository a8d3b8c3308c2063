//! Runs the user's queries on each schema, read-only and under a timeout.

mod plans;
pub mod script;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use futures_util::TryStreamExt;
use itertools::Itertools;
use serde::Serialize;
use serde_json::Value;
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, SimpleQueryMessage};

use self::plans::Plan;
use self::script::{Query, retarget};
use crate::connect::Database;
use crate::error::explain;
use crate::source::read::search_path;
use crate::sql::ident;
use crate::text;

/// How much of a result is kept.
const SHOWN_ROWS: usize = 5;
const SHOWN_LETTERS: usize = 80;
/// Times under this many milliseconds say little of growth.
const NOISE: f64 = 1.0;

/// One of the schemas that queries run on.
pub struct Side {
    pub label: String,
    pub database: Database,
    pub schemas: Vec<String>,
    /// The schema that has each of the source's objects here.
    pub moved: BTreeMap<(String, String), String>,
    /// Its growing tables' rows over the source's.
    pub size: f64,
}

#[derive(Clone, Copy)]
pub struct Limits {
    pub runs: u32,
    pub timeout: Duration,
}

#[derive(Debug, Serialize)]
pub struct QueryComparison {
    pub name: String,
    pub sql: String,
    /// The source first.
    pub sides: Vec<Outcome>,
    /// Time grows as the size to this power, from the smallest side to the largest.
    pub exponent: Option<f64>,
    /// Whether its time grows clearly faster than the data, or it times out on a larger side only.
    pub gets_worse: bool,
    /// What happens to it, and why.
    pub verdict: String,
}

#[derive(Debug, Default, Serialize)]
pub struct Outcome {
    pub schema: String,
    pub size: f64,
    /// Why it failed or was skipped.
    pub error: Option<String>,
    pub timed_out: bool,
    /// None for a statement with parameters, which is only planned.
    pub result: Option<Answer>,
    /// The result over the source's: its number where it is one, else its rows.
    pub result_growth: Option<f64>,
    /// The least, the median and the most.
    pub milliseconds: Option<[f64; 3]>,
    pub cost: Option<f64>,
    pub buffers: u64,
    pub spilled_bytes: u64,
    pub plan: Vec<String>,
    /// Against the source's plan.
    pub changes: Vec<String>,
    #[serde(skip)]
    tree: Plan,
}

#[derive(Debug, Default, Serialize)]
pub struct Answer {
    pub rows: u64,
    pub first_rows: Vec<Vec<Option<String>>>,
    /// Where the result is one number.
    pub value: Option<f64>,
}

impl Outcome {
    pub fn median(&self) -> Option<f64> {
        self.milliseconds.map(|times| times[1])
    }

    pub fn result_text(&self) -> String {
        match (&self.error, &self.result) {
            (Some(error), _) => error.clone(),
            (_, Some(Answer { value: Some(value), .. })) => text::number(*value),
            (_, Some(Answer { rows: 1, first_rows, .. })) => {
                first_rows[0].iter().map(|cell| cell.as_deref().unwrap_or("NULL")).join(", ")
            }
            (_, Some(answer)) => format!("{} rows", text::count(answer.rows)),
            _ => format!("generic plan, cost {}", text::number(self.cost.unwrap_or(0.0))),
        }
    }

    pub fn time_text(&self) -> String {
        self.milliseconds.map_or_else(String::new, |times| {
            let [least, median, most] = times.map(text::number);
            format!("{median} ms ({least} to {most})")
        })
    }
}

/// The costliest reading statements of `pg_stat_statements` that name one of `tables`.
pub async fn costliest(client: &Client, tables: &[&str], count: usize) -> Result<Vec<Query>> {
    const REMEDY: &str = "cannot read pg_stat_statements; add it to shared_preload_libraries and CREATE EXTENSION it, or use --queries";
    let home = client
        .query_opt(
            "select extnamespace::regnamespace::text from pg_extension where extname = 'pg_stat_statements'",
            &[],
        )
        .await?;
    let sql = format!(
        "select query, sum(calls)::bigint from {}.pg_stat_statements where dbid = (select oid from pg_database where datname = current_database())
         and query ~* '^(\\s|--[^\\n]*\\n|/\\*.*?\\*/|\\()*(select|with|table)\\M' and query !~ '\\mpg_[a-z]|\\maspect[._ ]'
         group by query order by sum(total_exec_time) desc limit 5000",
        home.context(REMEDY)?.get::<_, &str>(0)
    );
    let names = regex::Regex::new(&format!(
        r"(?i)\b({})\b",
        tables.iter().map(|table| regex::escape(table)).join("|")
    ))?;
    let rows = client.query(&sql, &[]).await.context(REMEDY)?;
    let own = rows.iter().filter(|row| names.is_match(row.get(0))).take(count).enumerate();
    Ok(own
        .map(|(at, row)| Query {
            name: format!("statement {} ({} calls)", at + 1, text::count(row.get::<_, i64>(1) as u64)),
            sql: row.get(0),
        })
        .collect())
}

/// Runs one query on every side, each on a connection of its own, so that nothing it does outlasts it.
pub async fn compare(query: &Query, sides: &[Side], limits: Limits) -> Result<QueryComparison> {
    let mut outcomes = Vec::<Outcome>::new();
    for side in sides {
        let (client, mut outcome) = (
            side.database.connect().await?,
            Outcome { schema: side.label.clone(), size: side.size, ..Outcome::default() },
        );
        // A server without Citus keeps its setting as a placeholder.
        let setup = format!(
            "reset all; set default_transaction_read_only = on; begin read only; set local search_path = {}; set local statement_timeout = {};
             set local citus.enable_repartition_joins = on; select",
            search_path(&side.schemas),
            limits.timeout.as_millis().max(1)
        );
        client.batch_execute(&setup).await?;
        let sql = retarget(&query.sql, &side.moved);
        // A query can lift its own timeout.
        match tokio::time::timeout(
            limits.timeout * 4 + Duration::from_secs(5),
            run(&client, &sql, limits, &mut outcome),
        )
        .await
        {
            Ok(Ok(())) => {}
            Ok(Err(error)) => {
                let code = error.downcast_ref::<tokio_postgres::Error>().and_then(|error| error.code());
                outcome.timed_out = code == Some(&SqlState::QUERY_CANCELED);
                outcome.error = Some(explain(&error));
            }
            Err(_) => outcome.timed_out = true,
        }
        if outcome.timed_out {
            side.database.cancel().await;
            outcome.error = Some(format!("timed out after {} s", text::number(limits.timeout.as_secs_f64())));
        }
        if let Some(source) = outcomes.first() {
            outcome.changes = if source.plan.is_empty() || outcome.plan.is_empty() {
                Vec::new()
            } else {
                source.tree.changes(&outcome.tree)
            };
            let growth = |(old, new): (&Answer, &Answer)| {
                new.value.zip(old.value).map_or(new.rows as f64 / old.rows as f64, |(new, old)| new / old)
            };
            outcome.result_growth = source
                .result
                .as_ref()
                .zip(outcome.result.as_ref())
                .map(growth)
                .filter(|growth| growth.is_finite());
        }
        outcomes.push(outcome);
    }
    Ok(judge(query, outcomes))
}

async fn run(client: &Client, sql: &str, limits: Limits, outcome: &mut Outcome) -> Result<()> {
    let mut explain = async |options: &str, sql: &str| -> Result<Value> {
        let explained = client
            .query_one(&format!("explain ({options}format json) {sql}\n"), &[])
            .await?
            .try_get::<_, Value>(0)?[0]
            .take();
        outcome.tree = Plan::of(&explained);
        (outcome.plan, outcome.cost) = (outcome.tree.lines(), explained["Plan"]["Total Cost"].as_f64());
        Ok(explained)
    };
    // Only one statement can be prepared, and only a query explained, so nothing else is ever run.
    let prepared = client.prepare(sql).await;
    let has_parameters = regex::Regex::new(r"\$1\b")?.is_match(sql);
    let parameters = if has_parameters {
        prepared.context("skipped, since the server cannot plan it without its parameters")?
    } else {
        prepared?
    }
    .params()
    .len();
    if parameters > 0 {
        let name = ident("aspect statement");
        client
            .batch_execute(&format!(
                "set local plan_cache_mode = force_generic_plan; prepare {name} as {sql}\n"
            ))
            .await?;
        return explain("", &format!("execute {name}({})", vec!["null"; parameters].join(", ")))
            .await
            .map(drop);
    }
    explain("", sql).await?;

    let (mut answer, mut messages) = (Answer::default(), std::pin::pin!(client.simple_query_raw(sql).await?));
    while let Some(message) = messages.try_next().await? {
        let SimpleQueryMessage::Row(row) = message else { continue };
        answer.rows += 1;
        answer.value = (answer.rows == 1 && row.len() == 1)
            .then(|| row.get(0)?.parse().ok())
            .flatten()
            .filter(|value: &f64| value.is_finite());
        if answer.first_rows.len() < SHOWN_ROWS {
            answer.first_rows.push(
                (0..row.len())
                    .map(|at| row.get(at).map(|cell| cell.chars().take(SHOWN_LETTERS).collect()))
                    .collect(),
            );
        }
    }

    // That run warmed the caches.
    let (start, mut times, mut last) = (Instant::now(), Vec::new(), Value::Null);
    while times.len() < limits.runs as usize && (times.is_empty() || start.elapsed() < limits.timeout) {
        last = explain("analyze, timing off, buffers, ", sql).await?;
        times.push(
            ["Planning Time", "Execution Time"].iter().filter_map(|&key| last[key].as_f64()).sum::<f64>(),
        );
    }
    times.sort_by(f64::total_cmp);
    let blocks = |key: &str| last["Plan"][key].as_u64().unwrap_or(0);
    outcome.milliseconds = Some([times[0], times[times.len() / 2], times[times.len() - 1]]);
    (outcome.buffers, outcome.spilled_bytes) =
        (blocks("Shared Hit Blocks") + blocks("Shared Read Blocks"), 8192 * blocks("Temp Written Blocks"));
    outcome.result = Some(answer);
    Ok(())
}

fn judge(query: &Query, sides: Vec<Outcome>) -> QueryComparison {
    let (small, large) =
        sides.iter().minmax_by(|a, b| a.size.total_cmp(&b.size)).into_option().expect("the source is a side");
    let data = large.size / small.size;
    let times = small.median().zip(large.median());
    let work = times
        .map(|(small, large)| large.max(NOISE) / small.max(NOISE))
        .or(large.cost.zip(small.cost).map(|(large, small)| large / small.max(1e-9)));
    let work = work.filter(|_| small.error.is_none() && large.error.is_none());
    let gets_worse = work.is_some_and(|work| work > 1.2 * data) || large.timed_out && small.error.is_none();
    let mut reasons = if small.plan.is_empty() || large.plan.is_empty() {
        Vec::new()
    } else {
        small.tree.changes(&large.tree)
    };
    if times.is_some() {
        reasons.splice(0..0, small.tree.swelling(&large.tree, data));
    }
    if reasons.is_empty() && gets_worse && times.is_some() {
        reasons.push(format!(
            "the plan is the same, and it touches {} times the buffers",
            text::number(large.buffers as f64 / small.buffers.max(1) as f64)
        ));
    }
    let what = match (sides.iter().find(|side| side.error.is_some()), times, work) {
        (Some(side), ..) => format!("on {}: {}", side.schema, side.result_text()),
        (_, Some((small, large)), _) => {
            let [ratio, data, small, large] = [large / small, data, small, large].map(text::number);
            format!("{ratio}× the time for {data}× the data ({small} ms to {large} ms)")
        }
        (.., work) => format!(
            "{}× the estimated cost for {}× the data",
            text::number(work.unwrap_or(1.0)),
            text::number(data)
        ),
    };
    let verdict =
        if reasons.is_empty() { what } else { format!("{what}: {}", reasons.iter().take(3).join("; ")) };
    let exponent = work.filter(|_| data > 1.05).map(|work| work.ln() / data.ln());
    QueryComparison { name: query.name.clone(), sql: query.sql.clone(), sides, exponent, gets_worse, verdict }
}
