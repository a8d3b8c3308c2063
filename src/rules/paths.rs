//! Follows a rule's paths backwards from a change.

use smallvec::SmallVec;

use crate::model::{Change, LinkId, Row, RuleKind};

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
