//! Rules that were true of the source's past, and are not of its present.

use super::{Periods, Timeline};
use crate::model::{Dataset, Row, Rule};
use crate::rules::breaks;

/// A rule is true of at least 98% of the rows.
const TOLERANCE: f64 = 0.02;

/// Whether the window breaks an undeclared rule too often for new rows to keep it. A project whose authors once
/// committed all their own work does not go back to that.
pub fn has_lapsed(rule: &Rule, source: &Dataset, timeline: &Timeline, periods: &Periods) -> bool {
    if rule.declared || rule.broken == 0 {
        return false;
    }
    // A change of habit within the window shows only in its last part.
    let start = periods.start(rule.table);
    [start, periods.last - (periods.last - start) / 3].into_iter().any(|since| {
        let recent = (0..).zip(&timeline.times[rule.table]).filter(|(_, time)| **time > since);
        let verdicts: Vec<bool> = recent.filter_map(|(row, _): (Row, _)| breaks(source, rule, row)).collect();
        let broken = verdicts.iter().filter(|&&breaks| breaks).count();
        // A few exceptions in a small window are chance.
        broken as f64 > 10.0 + 2.0 * TOLERANCE * verdicts.len() as f64
    })
}
