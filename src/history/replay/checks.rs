//! Holds a new row's links against the source's rules.

use std::cmp::Ordering;

use super::{Parent, Replay, ReplayRow};
use crate::model::{DAY, LinkId, NO_VALUE, Presence, Relation, Rule, RuleKind, TableId};

/// A new row whose links are being chosen.
pub struct Draft {
    pub table: TableId,
    pub row: ReplayRow,
    /// By link; only those of the row's table count.
    pub parents: Vec<Parent>,
}

impl Replay {
    /// Where a path leads from the draft. It is `Unplaced` if the rule says nothing yet, or nothing of this row.
    #[inline]
    pub(super) fn end(&self, draft: &Draft, path: &[LinkId]) -> Parent {
        match path.first() {
            Some(&first) if draft.parents[first] == Parent::Null => Parent::Unplaced,
            _ => self.follow(draft, path),
        }
    }

    #[inline]
    pub(super) fn follow(&self, draft: &Draft, path: &[LinkId]) -> Parent {
        let mut at = Parent::Row(draft.row);
        for &link in path {
            let Parent::Row(row) = at else { break };
            let table = self.source.schema.links[link].child;
            let is_draft = table == draft.table && row == draft.row;
            at = if is_draft { draft.parents[link] } else { self.held(link, table, row) };
        }
        at
    }

    /// Whether the draft breaks a rule. Unique keys are judged in `keys`, and the rest holds by the choice of parents.
    #[inline]
    pub(super) fn breaks(&self, draft: &Draft, rule: &Rule) -> bool {
        let end = |path: &[LinkId]| self.end(draft, path);
        let parents = |link: LinkId| self.source.schema.links[link].parent;
        match &rule.kind {
            RuleKind::NotOlder { link, by_day } => {
                let born = |table, row| {
                    self.birth(table, row).map(|time| if *by_day { time.div_euclid(DAY) } else { time })
                };
                let parent = draft.parents[*link].row().and_then(|parent| born(parents(*link), parent));
                born(draft.table, draft.row).zip(parent).is_some_and(|(child, parent)| child < parent)
            }
            RuleKind::MayBeParent { link, allowed } => {
                draft.parents[*link].row().is_some_and(|parent| !allowed[parent.template as usize])
            }
            RuleKind::MayHaveParent { link, presence } => {
                draft.parents[*link] == Parent::Null
                    && presence[draft.row.template as usize] == Presence::Always
            }
            RuleKind::SameRow { left, right } => {
                let ends = [end(left), end(right)];
                !ends.contains(&Parent::Unplaced) && ends[0] != ends[1]
            }
            RuleKind::SameValue { left, right, left_values, right_values } => {
                let value = |path, values: &[i64]| {
                    Some(values[end(path).row()?.template as usize]).filter(|&value| value != NO_VALUE)
                };
                value(left, left_values).zip(value(right, right_values)).is_some_and(|(a, b)| a != b)
            }
            RuleKind::Compare { left, right, relation, keys, .. } => {
                let (Some(a), Some(b)) = (end(left).row(), end(right).row()) else { return false };
                let table = left.last().map_or(draft.table, |&link| parents(link));
                match relation {
                    Relation::Different => a == b,
                    Relation::Less => !self.has_lower_key(table, keys, a, b),
                    Relation::LessOrEqual => a != b && !self.has_lower_key(table, keys, a, b),
                }
            }
            _ => false,
        }
    }

    /// New keys follow the order of the rows, or where a check demands it, that of copy index and template.
    /// Which it will be is not settled yet, so both must agree.
    fn has_lower_key(&self, table: TableId, keys: &[i64], a: ReplayRow, b: ReplayRow) -> bool {
        let by_copy = |row: ReplayRow| (row.period, row.repetition, keys[row.template as usize]);
        let by_number = match (a.period, b.period) {
            (0, _) | (_, 0) => Ordering::Less,
            _ => self.number(table, a).cmp(&self.number(table, b)),
        };
        by_copy(a) < by_copy(b) && by_number == Ordering::Less
    }
}
