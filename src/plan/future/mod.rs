//! The sizes and the end date of a copy that carries its source on in time.

pub mod columns;
mod forecast;
pub mod partitions;

use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use itertools::Itertools;
use serde::{Deserialize, Serialize};

pub use self::forecast::Forecast;
use super::request::Request;
use super::targets::sizes;
use crate::error::Usage;
use crate::history::replay::{Continuation, MAX_NEW_ROWS, MAX_PERIODS, Outlook, Periods, Sizing, Timeline};
use crate::model::calendar::YEAR;
use crate::model::{DAY, Source};
use crate::text;

/// Where a size alone is asked for and the rate is too low for it, the rate rises to reach it within this time.
const LONGEST_WAIT: i64 = 30 * YEAR;

/// What the history says of the copy's rows in all, where no size was asked for.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct SizeRange {
    pub low: u64,
    pub expected: u64,
    pub high: u64,
}

/// What the source's columns mean for the moving of its times. Each list is by table.
#[derive(Clone)]
pub struct TableHabits {
    pub monthly: Vec<bool>,
    pub ticks: Vec<bool>,
}

pub struct FuturePlan {
    pub outlook: Outlook,
    pub range: Option<SizeRange>,
}

/// `profile_rows` are the sizes of `--targets`. There is no plan if a table is to be smaller than it is.
pub fn plan(
    source: &Arc<Source>,
    habits: TableHabits,
    request: &Request,
    profile_rows: Option<&[f64]>,
) -> Result<Option<FuturePlan>> {
    let timeline = Timeline::of(source)?;
    let mut periods = Periods::new(&timeline, habits.monthly);
    let forecast = Forecast::new(&timeline, periods.length);
    let until = request.end(timeline.last)?;
    let now = source.rows.iter().map(|&rows| f64::from(rows)).collect_vec();

    // With a date, the tables that are not named follow their own trends.
    let by_trend = until.filter(|_| profile_rows.is_none());
    let rows = match by_trend {
        Some(until) => {
            let later = forecast.new_rows(until).iter().zip(&now).map(|(new, now)| now + new).collect_vec();
            sizes::plan(source, &later, None, &request.rows)?
        }
        None => sizes::plan(source, profile_rows.unwrap_or(&now), request.factor, &request.rows)?,
    };
    let unnamed = if by_trend.is_some() { Sizing::Open } else { Sizing::Derived };
    let is_named = |name: &String| profile_rows.is_some() || request.rows.contains_key(name);
    let sizing_of = |name: &String| if is_named(name) { Sizing::Named } else { unnamed };
    let sizing = source.schema.tables.iter().map(|table| sizing_of(&table.name)).collect_vec();
    let new_rows = rows.iter().zip(&now).map(|(rows, now)| rows.round() - now).collect_vec();
    let shrinks = new_rows.iter().zip(&sizing).any(|(&new, &sizing)| sizing != Sizing::Open && new < 0.0);
    if shrinks || request.factor.is_some_and(|factor| factor < 1.0 && by_trend.is_some()) {
        return Ok(None);
    }

    let latest = periods.last + LONGEST_WAIT.min(periods.length * i64::from(MAX_PERIODS - 2));
    periods.until =
        until.unwrap_or_else(|| forecast.time_of(new_rows.iter().sum(), latest).max(periods.last + DAY));
    check_periods(source, &periods)?;
    let mut outlook = Outlook {
        new_rows: new_rows.iter().map(|&rows| rows as u64).collect(),
        trends: (0..now.len()).map(|table| forecast.trend(table)).collect(),
        ticks: habits.ticks,
        linked: Vec::new(),
        periods,
        sizing,
    };
    let mut window = Continuation::new(source.clone(), timeline, &outlook, 0);
    let expected = window.expected_rows(&outlook);
    if until.is_none() && expected.iter().zip(&outlook.new_rows).any(|(&can, &must)| can == 0.0 && must > 0) {
        // Some table got no rows so early in the window.
        outlook.periods.until = outlook.periods.until.max(outlook.periods.last + outlook.periods.length);
        window.periods = outlook.periods.clone();
    }
    if by_trend.is_some() {
        let growing: f64 = window.timeline.tables(source).map(|table| now[table]).sum();
        let total = request.factor.map(|factor| (growing * (factor - 1.0)).round());
        outlook.new_rows = share_out(&window, &forecast, &outlook, total)?;
    }
    check_sizes(source, &outlook)?;

    let range = by_trend.filter(|_| request.factor.is_none() && request.rows.is_empty()).map(|until| {
        let today: f64 = now.iter().sum();
        let expected = today as u64 + outlook.new_rows.iter().sum::<u64>();
        let [low, high] = forecast.range(until).map(|new| (today + new) as u64);
        SizeRange { low: low.min(expected), expected, high: high.max(expected) }
    });
    Ok(Some(FuturePlan { outlook, range }))
}

/// The new rows of the tables whose size is open, so that all tables get `total` together if that is given.
fn share_out(
    window: &Continuation,
    forecast: &Forecast,
    outlook: &Outlook,
    total: Option<f64>,
) -> Result<Vec<u64>> {
    let by_trend = outlook.new_rows.iter().map(|&rows| rows as f64).collect_vec();
    let open = (0..by_trend.len()).filter(|&table| outlook.is_open(table)).collect_vec();
    let Some(total) = total else {
        return Ok(window.expected_rows(outlook).iter().map(|rows| rows.round() as u64).collect());
    };
    let named: f64 =
        (0..by_trend.len()).filter(|&table| !outlook.is_open(table)).map(|table| by_trend[table]).sum();
    ensure!(
        named <= total,
        Usage(
            "--rows alone asks for more rows than --factor gives all tables; raise --factor, or leave it out"
                .into()
        )
    );

    let elasticities = (0..by_trend.len()).map(|table| forecast.elasticity(table)).collect_vec();
    let mut trial = outlook.clone();
    let mut expected = Vec::new();
    let mut boost = 1.0f64;
    // The parts of other rows follow those, so the total is found by trying.
    for _ in 0..8 {
        for &table in &open {
            let elasticity = if boost > 1.0 { elasticities[table] } else { 1.0 };
            trial.new_rows[table] = ((by_trend[table] + 0.01) * boost.powf(elasticity)).round() as u64;
        }
        expected = window.expected_rows(&trial);
        let ratio = (total - named) / open.iter().map(|&table| expected[table]).sum::<f64>().max(0.01);
        if (ratio - 1.0).abs() < 0.001 {
            break;
        }
        boost *= ratio;
    }
    let sum: f64 = open.iter().map(|&table| expected[table]).sum();
    let mut rows = outlook.new_rows.clone();
    let mut carried = 0.0;
    for &table in open.iter().sorted_by(|&&a, &&b| expected[a].total_cmp(&expected[b])) {
        let share = expected[table] * (total - named) / sum.max(1e-9) + carried;
        rows[table] = share.round() as u64;
        carried = share - share.round();
    }
    Ok(rows)
}

fn check_periods(source: &Source, periods: &Periods) -> Result<()> {
    // Memory holds a number for each template and period.
    const MOST_SLOTS: u64 = 2_000_000_000;
    let rows: u64 = source.rows.iter().map(|&rows| u64::from(rows)).sum();
    let most = (MOST_SLOTS / rows.max(1)).clamp(8, u64::from(MAX_PERIODS - 2)) as i64;
    let latest = periods.last.saturating_add(periods.length.saturating_mul(most)).min(500 * YEAR);
    if periods.until > latest {
        bail!(Usage(format!(
            "this history can be carried on until {}; give an earlier --until",
            text::time(latest)
        )));
    }
    Ok(())
}

fn check_sizes(source: &Source, outlook: &Outlook) -> Result<()> {
    if let Some(table) = outlook.new_rows.iter().position(|&rows| rows > MAX_NEW_ROWS) {
        bail!(Usage(format!(
            "`{}` would get more than {} new rows; ask for a smaller size, or use --factor alone",
            source.schema.tables[table].name,
            text::count(MAX_NEW_ROWS)
        )));
    }
    Ok(())
}
