//! Follows a rule's paths, forwards from a row and backwards from a change.

use smallvec::SmallVec;

use crate::model::{Change, EMPTY, LinkId, NO_VALUE, NULL, Row, Rule, RuleKind};

/// Where `path` leads from `row`: a row, or `NULL` if a later link is. Nothing where its first link is
/// NULL or any link is not yet placed.
#[inline]
pub fn end(view: &Change, path: &[LinkId], mut row: Row) -> Option<u32> {
    for (step, &link) in path.iter().enumerate() {
        row = view.after(link, row);
        if row >= EMPTY {
            return (row == NULL && step > 0).then_some(NULL);
        }
    }
    Some(row)
}

/// The entry of `values` for the row to which one of a rule's paths leads, unless either is NULL.
pub fn value(view: &Change, rule: &Rule, path: &[LinkId], values: &[i64], row: Row) -> Option<i64> {
    let table = path.last().map_or(rule.table, |&link| view.data.schema().links[link].parent);
    let end = end(view, path, row).filter(|&end| end != NULL)?;
    Some(values[view.data.template(table, end)]).filter(|&value| value != NO_VALUE)
}

/// The rows from which one of the rule's paths passes through a changed entry.
pub fn subjects(change: &Change, rule: &RuleKind) -> SmallVec<[Row; 8]> {
    let mut rows = SmallVec::new();
    let mut follow = |path: &[LinkId]| {
        for (step, &link) in path.iter().enumerate() {
            for edit in change.on(link) {
                descend(change, &path[..step], edit.row, &mut rows);
            }
        }
    };
    // This runs for every proposal, so it does without the list that `RuleKind::paths` makes.
    match rule {
        RuleKind::SameRow { left, right }
        | RuleKind::SameValue { left, right, .. }
        | RuleKind::Compare { left, right, .. } => {
            follow(left);
            follow(right);
        }
        RuleKind::Unique(unique) => {
            for path in &unique.paths {
                follow(path);
            }
        }
        _ => {}
    }
    rows.sort_unstable();
    rows.dedup();
    rows
}

/// Adds to `rows` those from which `path` leads to `row`.
fn descend(change: &Change, path: &[LinkId], row: Row, rows: &mut SmallVec<[Row; 8]>) {
    match path.split_last() {
        None => rows.push(row),
        Some((&link, below)) => {
            for &child in change.data.children(link, row) {
                descend(change, below, child, rows);
            }
        }
    }
}
