//! Rules that were true of the source's past, and are not of its present.

use super::{Periods, Timeline};
use crate::model::{Row, Rule, Source};
use crate::rules::broken_in_source;

/// A rule is true of at least 98% of the rows.
const TOLERANCE: f64 = 0.02;

/// Whether the window breaks an undeclared rule too often for new rows to keep it. A project whose authors once
/// committed all their own work does not go back to that.
pub fn has_lapsed(rule: &Rule, source: &Source, timeline: &Timeline, periods: &Periods) -> bool {
    if rule.declared || rule.broken == 0 {
        return false;
    }
    // A change of habit within the window shows only in its last part.
    let start = periods.start(rule.table);
    [start, periods.last - (periods.last - start) / 3].into_iter().any(|since| {
        let is_recent =
            |row: Row| timeline.times[rule.table].get(row as usize).is_some_and(|&time| time > since);
        let (broken, of) = broken_in_source(source, rule, is_recent);
        // A few exceptions in a small window are chance.
        f64::from(broken) > 10.0 + 2.0 * TOLERANCE * f64::from(of)
    })
}
