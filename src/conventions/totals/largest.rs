//! Finds counters that hand out numbers within a parent, such as that of a project's next ticket. One is at or above
//! the largest that was given out, and further ahead where the latest rows were deleted.

use itertools::Itertools;

use super::{Aggregate, Total, by_holder, holders};
use crate::analysis::finding::{At, Finding};
use crate::analysis::names::is_high_mark;
use crate::analysis::scan::are_distinct;
use crate::catalog::ColumnId;
use crate::conventions::amounts::LEAST_DISTINCT;
use crate::conventions::evidence::Evidence;
use crate::conventions::routes::Route;
use crate::model::{LinkId, NO_VALUE, TableId};

/// The counters that are called so, and the others.
pub(super) fn find(evidence: &Evidence, table: TableId) -> (Vec<Finding>, Vec<Finding>) {
    let is_number = |at: At| evidence.column(at).wire_type.is_integer() && !evidence.column(at).tells_time();
    let columns = evidence.unwritten(table).map(|column| (table, column));
    let columns = columns.filter(|&at| is_number(at) && evidence.takes_from(at, 1)).collect_vec();
    let (mut named, mut others) = (Vec::new(), Vec::new());
    for (holder, owner) in holders(evidence, table).into_iter().filter(|_| !columns.is_empty()) {
        for route in evidence.routes_into(owner).filter(|route| holder.is_none() || route.from != table) {
            let is_numbering = |&column: &ColumnId| {
                let at = (route.from, column);
                is_number(at)
                    && !evidence.catalog.is_linked(at.0, column)
                    && !evidence.table(at.0).is_key(&[column])
            };
            for column in (0..evidence.table(route.from).columns.len()).filter(is_numbering) {
                let Some(largest) = largest(evidence, &route, column) else { continue };
                let largest = by_holder(evidence, holder, largest);
                for &at in columns.iter().filter(|&&at| at != (route.from, column)) {
                    let found =
                        if is_high_mark(&evidence.column(at).name) { &mut named } else { &mut others };
                    found.extend(counter(evidence, at, (&route, holder, column), &largest));
                }
            }
        }
    }
    (named, others)
}

/// For each owner, the largest number of its children; nothing if two of them have the same.
fn largest(evidence: &Evidence, route: &Route, column: ColumnId) -> Option<Vec<Option<i64>>> {
    let numbers =
        (0..).zip(&evidence.scan[route.from].columns[column]).filter(|(_, number)| **number != NO_VALUE);
    let owned = numbers.filter_map(|(row, &number)| Some((route.in_source(evidence.source, row)?, number)));
    let mut largest =
        vec![None; are_distinct(owned.clone()).then_some(evidence.source.rows[route.to] as usize)?];
    for (owner, number) in owned {
        largest[owner as usize] = largest[owner as usize].max(Some(number));
    }
    Some(largest)
}

fn counter(
    evidence: &Evidence,
    at: At,
    (route, holder, column): (&Route, Option<LinkId>, ColumnId),
    largest: &[Option<i64>],
) -> Option<Finding> {
    let pairs = evidence.scan[at.0].columns[at.1].iter().zip(largest);
    let leads = pairs.filter_map(|(&stored, &largest)| Some(stored.saturating_sub(largest?)));
    if leads.clone().any(|lead| lead < 0) || largest.iter().flatten().unique().count() < LEAST_DISTINCT {
        return None;
    }
    let (least, rows) = (leads.clone().min().filter(|&least| least <= 1)?, leads.clone().count());
    let level = leads.clone().filter(|&lead| lead == least).count();
    let is_called_so = is_high_mark(&evidence.column(at).name);
    if level * if is_called_so { 4 } else { 2 } <= rows {
        return None;
    }
    let aggregate = Aggregate::Largest { column, ahead: (level == rows).then_some(least) };
    let total = Total::new(at, route.clone(), holder, aggregate);
    let name = &evidence.column((route.from, column)).name;
    let words = format!(" is at least the largest {name} of {}", total.rows_words(evidence));
    Some(total.finding(evidence, words, leads.map(|_| true)))
}
