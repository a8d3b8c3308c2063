//! The sizes and the end date of a copy that carries its source on in time.

pub mod columns;
mod fit;
mod forecast;
pub mod partitions;

use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use itertools::Itertools;
use serde::{Deserialize, Serialize};

pub use self::fit::rewound;
pub use self::forecast::Forecast;
use super::request::Request;
use super::targets::sizes;
use crate::error::Usage;
use crate::history::replay::{MAX_NEW_ROWS, MAX_PERIODS, Periods, Replay, ReplayPlan, Sizing, Timeline};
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
    pub replay: ReplayPlan,
    pub range: Option<SizeRange>,
}

/// `profile_rows` are the sizes of `--targets`. There is no plan if a table is to be smaller than it is.
pub fn plan(
    source: &Arc<Source>,
    timeline: Timeline,
    habits: TableHabits,
    request: &Request,
    profile_rows: Option<&[f64]>,
) -> Result<Option<FuturePlan>> {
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
    let unnamed = match (by_trend, request.factor) {
        (Some(_), None) => Sizing::Trend,
        (Some(_), Some(_)) => Sizing::Shared,
        (None, _) => Sizing::Derived,
    };
    let is_named = |name: &String| profile_rows.is_some() || request.rows.contains_key(name);
    let sizing_of = |name: &String| if is_named(name) { Sizing::Named } else { unnamed };
    let sizing = source.schema.tables.iter().map(|table| sizing_of(&table.name)).collect_vec();
    let new_rows = rows.iter().zip(&now).map(|(rows, now)| rows.round() - now).collect_vec();
    let shrinks = new_rows
        .iter()
        .zip(&sizing)
        .any(|(&new, &sizing)| matches!(sizing, Sizing::Derived | Sizing::Named) && new < 0.0);
    if shrinks || request.factor.is_some_and(|factor| factor < 1.0 && by_trend.is_some()) {
        return Ok(None);
    }

    let latest = periods.last + LONGEST_WAIT.min(periods.length * i64::from(MAX_PERIODS - 2));
    periods.until =
        until.unwrap_or_else(|| forecast.time_of(new_rows.iter().sum(), latest).max(periods.last + DAY));
    check_periods(source, &periods)?;
    let mut replay = ReplayPlan {
        leanings: Vec::new(),
        new_rows: new_rows.iter().map(|&rows| rows as u64).collect(),
        powers: forecast.trends(),
        ticks: habits.ticks,
        linked: Vec::new(),
        handovers: Vec::new(),
        periods,
        sizing,
    };
    check_sizes(source, &replay)?;
    let mut window = Replay::new(source.clone(), timeline, &replay, request.tweaking.seed);
    replay.handovers = fit::handovers(&window, &replay);
    if by_trend.is_some() {
        let counted = window.rows_by_trend(&replay);
        for table in (0..now.len()).filter(|&table| replay.is_open(table)).collect_vec() {
            replay.new_rows[table] = counted[table];
        }
        if let Some(factor) = request.factor {
            let growing: f64 = window.timeline.tables(source).map(|table| now[table]).sum();
            replay.new_rows = share_out(&window, &forecast, &replay, (growing * (factor - 1.0)).round())?;
        }
    } else if until.is_none() {
        let expected = window.expected_rows(&replay);
        if expected.iter().zip(&replay.new_rows).any(|(&can, &must)| can == 0.0 && must > 0) {
            // Some table got no rows so early in the window.
            replay.periods.until = replay.periods.until.max(replay.periods.last + replay.periods.length);
        }
    }
    check_sizes(source, &replay)?;

    let range = by_trend.filter(|_| request.factor.is_none() && request.rows.is_empty()).map(|until| {
        let today: f64 = now.iter().sum();
        let (new, spread) = (replay.new_rows.iter().sum::<u64>() as f64, forecast.spread(until));
        let [low, expected, high] = [new / spread, new, new * spread].map(|new| (today + new) as u64);
        SizeRange { low, expected, high }
    });
    Ok(Some(FuturePlan { replay, range }))
}

/// The new rows of the tables whose size is open, so that all tables get `total` together.
fn share_out(window: &Replay, forecast: &Forecast, replay: &ReplayPlan, total: f64) -> Result<Vec<u64>> {
    let by_trend = replay.new_rows.iter().map(|&rows| rows as f64).collect_vec();
    let open = (0..by_trend.len()).filter(|&table| replay.is_open(table)).collect_vec();
    let named: f64 =
        (0..by_trend.len()).filter(|&table| !replay.is_open(table)).map(|table| by_trend[table]).sum();
    ensure!(
        named <= total,
        Usage(
            "--rows alone asks for more rows than --factor gives all tables; raise --factor, or leave it out"
                .into()
        )
    );

    let elasticities = (0..by_trend.len()).map(|table| forecast.elasticity(table)).collect_vec();
    let mut trial = replay.clone();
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
    let mut rows = replay.new_rows.clone();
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

fn check_sizes(source: &Source, replay: &ReplayPlan) -> Result<()> {
    if let Some(table) = replay.new_rows.iter().position(|&rows| rows > MAX_NEW_ROWS) {
        bail!(Usage(format!(
            "`{}` would get more than {} new rows; ask for a smaller size, or use --factor alone",
            source.schema.tables[table].name,
            text::count(MAX_NEW_ROWS)
        )));
    }
    Ok(())
}
