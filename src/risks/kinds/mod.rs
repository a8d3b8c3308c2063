//! One file for each kind of risk.

mod bloat;
mod cache;
mod deep_offset;
mod generic_plan;
mod hot_row;
pub(super) mod key_runs_out;
mod lock_queue;
mod lock_table;
mod partition_runs_out;
mod plan_on_edge;
mod toast_ids;
mod unindexed_foreign_key;
mod wraparound;

use super::Check;
use crate::text;
use crate::workload::growth::work;
use crate::workload::measurement::{Measurement, Status};

pub(super) const ALL: &[&dyn Check] = &[
    &key_runs_out::KeyRunsOut,
    &partition_runs_out::PartitionRunsOut,
    &wraparound::Wraparound,
    &toast_ids::ToastIds,
    &bloat::Bloat,
    &unindexed_foreign_key::UnindexedForeignKey,
    &generic_plan::GenericPlan,
    &plan_on_edge::PlanOnEdge,
    &lock_table::LockTable,
    &lock_queue::LockQueue,
    &hot_row::HotRow,
    &deep_offset::DeepOffset,
    &cache::Cache,
];

/// How many clients are supposed to work at once where `--clients` does not say.
const USUAL_CLIENTS: usize = 8;
/// A plan is far worse than another if it does so many times the work, and at least so much: some ten milliseconds.
const FAR_WORSE: f64 = 10.0;
const HEAVY_WORK: f64 = 50_000.0;

/// How near one plan is to being far worse than another, as a sighting's level, and words that follow "the plan".
fn far_worse(worse: &Measurement, better: &Measurement) -> Option<(f64, String)> {
    let times = format!("{} in place of {}", worse.time_text(), better.time_text());
    if worse.status == Status::TimedOut {
        let level = worse.stopped_at_ms? / better.ms? / FAR_WORSE;
        return Some((level, format!("takes {times}")));
    }
    let (more, less) = (work(worse)? as f64, work(better)? as f64);
    let words = format!("does {} times the work, and takes {times}", text::number((more / less).round()));
    Some(((more / less / FAR_WORSE).min(more / HEAVY_WORK), words))
}
