//! Sets one statement on the source beside the same statement on its copies.

use std::collections::BTreeMap;

use anyhow::Result;
use itertools::Itertools;
use serde::Serialize;

use super::estimate::Estimate;
use super::growth::{Growth, data_ratio, work_ratio};
use super::kind::Exits;
use super::masked::StatementMasker;
use super::measurement::{Answer, Limits, Measurement, Status, measure};
use super::parameters::Values;
use super::session::{Session, Site};
use super::{BoundUnit, Unit, bind_all};
use crate::progress::Progress;
use crate::text;

/// How many reasons a verdict gives.
const MAX_REASONS: usize = 3;

/// One of the schemas that are compared.
pub struct Side {
    pub label: String,
    pub site: Site,
    /// Its growing tables' rows over the source's.
    pub size: f64,
    pub rows: BTreeMap<String, u64>,
}

#[derive(Debug, Serialize)]
pub struct QueryComparison {
    pub name: String,
    pub sql: String,
    /// The values that it ran with on the copies.
    pub parameters: BTreeMap<String, String>,
    /// Whether those are guesses that match no row.
    pub matches_no_row: bool,
    /// The source first.
    pub sides: Vec<Outcome>,
    /// Its work grows as the size to this power, from the smallest side to the largest.
    pub exponent: Option<f64>,
    /// Whether its work grows clearly faster than the data, or it times out on a larger side only.
    pub gets_worse: bool,
    /// What happens to it, and why.
    pub verdict: String,
}

#[derive(Debug, Serialize)]
pub struct Outcome {
    pub schema: String,
    pub size: f64,
    pub status: Status,
    /// Why it failed or was skipped.
    pub error: Option<String>,
    pub timed_out: bool,
    /// The timeout that stopped it.
    pub stopped_at_ms: Option<f64>,
    pub result: Option<Answer>,
    /// The result over the source's: its number where it is one, else its rows.
    pub result_growth: Option<f64>,
    /// Set on a smaller copy, for a count, sum or average.
    pub estimate: Option<Estimate>,
    /// The least, the median and the most.
    pub milliseconds: Option<[f64; 3]>,
    pub cost: Option<f64>,
    pub buffers: u64,
    pub spilled_bytes: u64,
    pub plan: Vec<String>,
    pub explain: String,
    /// The step of the plan that takes the time.
    pub cause: Option<String>,
    /// Against the source's plan.
    pub changes: Vec<String>,
}

impl Outcome {
    fn new(unit: &Unit, side: &Side, measured: &Measurement, on_source: &Measurement) -> Outcome {
        let results = on_source.result.as_ref().zip(measured.result.as_ref());
        Outcome {
            schema: side.label.clone(),
            size: side.size,
            status: measured.status,
            error: measured.error.clone(),
            timed_out: measured.status == Status::TimedOut,
            stopped_at_ms: measured.stopped_at_ms,
            result: measured.result.clone(),
            result_growth: results.map(result_growth).filter(|growth| growth.is_finite()),
            estimate: Estimate::of(&unit.sql(), on_source, measured, side.size),
            milliseconds: measured
                .ms
                .zip(measured.ms_range)
                .map(|(median, [least, most])| [least, median, most]),
            cost: measured.cost,
            buffers: measured.buffers.unwrap_or(0),
            spilled_bytes: measured.spilled_bytes,
            plan: measured.tree.lines(),
            explain: measured.explain.clone(),
            cause: measured.cause.clone(),
            changes: on_source.tree.changes(&measured.tree),
        }
    }

    pub fn median(&self) -> Option<f64> {
        self.milliseconds.map(|[_, median, _]| median)
    }

    pub fn result_text(&self) -> String {
        match &self.result {
            None => self.error.clone().unwrap_or_default(),
            Some(Answer { value: Some(value), .. }) => text::number(*value),
            Some(Answer { rows: 1, first_rows, .. }) => {
                first_rows[0].iter().map(|cell| cell.as_deref().unwrap_or("NULL")).join(", ")
            }
            Some(answer) => format!("{} rows", text::count(answer.rows)),
        }
    }

    pub fn time_text(&self) -> String {
        self.milliseconds.map_or_else(String::new, |times| {
            let [least, median, most] = times.map(text::number);
            format!("{median} ms ({least} to {most})")
        })
    }
}

fn result_growth((old, new): (&Answer, &Answer)) -> f64 {
    match (old.value, new.value) {
        (Some(old), Some(new)) => new / old,
        _ => new.rows as f64 / old.rows as f64,
    }
}

/// The source is the first side. A statement whose busiest values are not its typical ones is compared with both.
///
/// Those that grow fastest against the data come first. `masker` is given where the copies are masked.
pub async fn compare_all(
    statements: Vec<Unit>,
    sides: &[Side],
    exits: &Exits,
    limits: Limits,
    mut masker: Option<StatementMasker>,
    progress: &Progress,
) -> Result<Vec<QueryComparison>> {
    let statements = bind_all(statements, &sides[0].site, exits, progress).await?;
    if !statements.is_empty() {
        progress.begin("running the queries", statements.len() as u64);
    }
    let mut comparisons = Vec::new();
    for bound in &statements {
        comparisons.push(compare_with(bound, &bound.binding.typical(), sides, limits, &mut masker).await?);
        if let Some(values) = bound.binding.busiest() {
            let busiest = compare_with(bound, &values, sides, limits, &mut masker).await?;
            comparisons
                .push(QueryComparison { name: format!("{} (busiest values)", busiest.name), ..busiest });
        }
        progress.advance(1);
    }
    let rank = |query: &QueryComparison| {
        query.exponent.unwrap_or(if query.gets_worse { f64::MAX } else { f64::MIN })
    };
    comparisons.sort_by(|a, b| b.gets_worse.cmp(&a.gets_worse).then(rank(b).total_cmp(&rank(a))));
    Ok(comparisons)
}

async fn compare_with(
    bound: &BoundUnit,
    values: &Values,
    sides: &[Side],
    limits: Limits,
    masker: &mut Option<StatementMasker>,
) -> Result<QueryComparison> {
    let on_source = (&bound.unit, values);
    let masked = match masker {
        Some(masker) => Some(masker.on_copy(&bound.unit, values).await?),
        None => None,
    };
    let (statement, values) = masked.as_ref().map_or(on_source, |(statement, values)| (statement, values));
    let mut measured = Vec::new();
    for side in sides {
        let (statement, values) = if measured.is_empty() { on_source } else { (statement, values) };
        measured.push(match &bound.skipped {
            Some(reason) => Measurement::skipped(reason),
            None => measure_at(&side.site, statement, values, limits).await?,
        });
    }
    if let Some(masker) = masker {
        masker.hide(statement, &mut measured[0]);
    }
    let by_size = sides.iter().zip(&measured).minmax_by(|a, b| a.0.size.total_cmp(&b.0.size));
    let ((small, on_small), (large, on_large)) = by_size.into_option().expect("the source is a side");
    let size = large.size / small.size;
    let data = data_ratio(&on_large.tree, size, &small.rows, &large.rows);
    let work = work_ratio(on_small, on_large);
    let starts_timing_out = on_small.status == Status::Ran && on_large.status == Status::TimedOut;
    let gets_worse = starts_timing_out || Growth::between(on_small, on_large, data) == Some(Growth::Faster);

    let stopped =
        sides.iter().zip(&measured).find_map(|(side, own)| Some((&side.label, own.error.as_ref()?)));
    let what = match stopped {
        Some((label, error)) => format!("on {label}: {error}"),
        None => format!(
            "{}× the work for {}× the data ({} to {})",
            text::number(work.unwrap_or(1.0)),
            text::number(size),
            on_small.time_text(),
            on_large.time_text()
        ),
    };
    let reasons = reasons(on_small, on_large, data, gets_worse);
    Ok(QueryComparison {
        name: statement.name.clone(),
        sql: statement.text(),
        parameters: statement.describe(values),
        matches_no_row: bound.binding.is_unmatched(),
        sides: sides
            .iter()
            .zip(&measured)
            .map(|(side, own)| Outcome::new(statement, side, own, &measured[0]))
            .collect(),
        exponent: work.filter(|_| size > 1.05).map(|work| work.ln() / size.ln()),
        gets_worse,
        verdict: if reasons.is_empty() { what } else { format!("{what}: {}", reasons.join("; ")) },
    })
}

/// Each statement has a transaction of its own, so that none is open on the source for long.
async fn measure_at(site: &Site, statement: &Unit, values: &Values, limits: Limits) -> Result<Measurement> {
    let session = Session::open(site).await?;
    let measured = measure(&session, statement, values, limits, None).await?;
    session.close().await?;
    Ok(measured)
}

fn reasons(small: &Measurement, large: &Measurement, data: f64, gets_worse: bool) -> Vec<String> {
    let both_ran = small.status == Status::Ran && large.status == Status::Ran;
    let swelling = small.tree.swelling(&large.tree, data).filter(|_| both_ran);
    let mut reasons =
        swelling.into_iter().chain(small.tree.changes(&large.tree)).take(MAX_REASONS).collect_vec();
    if reasons.is_empty() && gets_worse {
        reasons.extend(large.cause.iter().map(|cause| format!("the plan is the same; the cause: {cause}")));
    }
    reasons
}
