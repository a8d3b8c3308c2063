//! How a statement's work grows with the data. It goes by buffers and rows, which repeat, and never by time.

use std::collections::BTreeMap;

use serde::Serialize;

use super::measurement::{Measurement, Status};
use super::plans::Plan;

/// Touching a buffer takes about as long as handling so many rows.
const ROWS_PER_BUFFER: u64 = 5;
/// Less work counts as this much, so that one more level of an index is no growth.
const LEAST_WORK: u64 = 50;
/// Less work takes under a millisecond, and is no alarm however fast it grew.
const LEAST_ALARMING_WORK: u64 = 3000;
/// Work that grows up to so many times is level, and up to so many times as fast as the data, it grows with the data.
pub const MARGIN: f64 = 1.5;
/// At a cliff, a new plan makes the work grow so many times as fast as the data.
const CLIFF: f64 = 4.0;
/// A new plan that does less work than this, some tens of milliseconds, is no cliff.
const LEAST_CLIFF_WORK: u64 = 300_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub enum Growth {
    #[serde(rename = "level")]
    Level,
    #[serde(rename = "with the data")]
    WithTheData,
    #[serde(rename = "faster than the data")]
    Faster,
}

impl Growth {
    /// With `data` times the data.
    pub fn between(old: &Measurement, new: &Measurement, data: f64) -> Option<Growth> {
        let ratio = work_ratio(old, new)?;
        let is_heavy = work(new).is_none_or(|work| work > LEAST_ALARMING_WORK);
        Some(if is_heavy && ratio > MARGIN * data.max(1.0) {
            Growth::Faster
        } else if ratio > MARGIN {
            Growth::WithTheData
        } else {
            Growth::Level
        })
    }

    pub fn words(self) -> &'static str {
        match self {
            Growth::Level => "level",
            Growth::WithTheData => "with the data",
            Growth::Faster => "faster than the data",
        }
    }
}

pub fn work(measured: &Measurement) -> Option<u64> {
    Some((measured.rows_handled? + ROWS_PER_BUFFER * measured.buffers?).max(LEAST_WORK))
}

/// How many times the work of `old` is done by `new`. Where one timed out, the planner's estimates tell.
pub fn work_ratio(old: &Measurement, new: &Measurement) -> Option<f64> {
    if old.status.max(new.status) == Status::TimedOut {
        return Some(new.cost? / old.cost?.max(1.0));
    }
    Some(work(new)? as f64 / work(old)? as f64)
}

/// How much the data that a plan reads has grown: as all tables have, or as the fastest of its own.
pub fn data_ratio(
    plan: &Plan,
    overall: f64,
    old: &BTreeMap<String, u64>,
    new: &BTreeMap<String, u64>,
) -> f64 {
    let of_table = |table| Some(*new.get(table)? as f64 / (*old.get(table)?).max(1) as f64);
    plan.tables().filter_map(of_table).fold(overall, f64::max)
}

/// Whether a new plan makes the work jump, for `data` times the data.
pub fn is_cliff(old: &Measurement, new: &Measurement, data: f64) -> bool {
    let is_heavy = work(new).is_none_or(|work| work > LEAST_CLIFF_WORK);
    let jumps = work_ratio(old, new).is_some_and(|ratio| ratio > CLIFF * data);
    is_heavy && jumps && !old.tree.has_steps_of(&new.tree)
}
