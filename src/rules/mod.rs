//! Constraints and rules as validators that never give way.

mod breaks;
pub mod evaluate;
mod paths;
mod source;
mod suggest;
#[cfg(test)]
mod tests;
mod unique;

use itertools::Itertools;
use smallvec::SmallVec;

pub use self::breaks::allowance;
use self::breaks::count_broken;
use self::breaks::{breaks_alone, closes_cycle, joins_strangers};
use self::evaluate::verdict;
use self::paths::subjects;
pub use self::source::broken_in_source;
use self::unique::Keys;
use crate::model::{Change, Dataset, FieldId, LinkId, Row, RuleKind};

/// The rules of a dataset's source, ready to judge changes. A rule is named by its position among them.
pub struct Guards {
    /// The rules that one entry decides alone, by field.
    local: Vec<Vec<usize>>,
    /// All other rules that read a field.
    wide: Vec<Vec<usize>>,
    /// The keys in use, for each unique rule.
    keys: Vec<Keys>,
    /// For each rule, see [`suggest::by_value`].
    by_value: Vec<[Vec<Row>; 2]>,
    frozen: Vec<bool>,
    /// The fields in which Aspect's own tools may put NULL.
    clearable: Vec<bool>,
    /// How many more rows may break each same-row rule. Its exceptions are pairs that a feature counts.
    leeway: Vec<i64>,
}

impl Guards {
    pub fn new(data: &Dataset) -> Guards {
        let fields = data.schema().field_count();
        let rules = &data.source.rules;
        let mut local = vec![Vec::new(); fields];
        let mut wide = vec![Vec::new(); fields];
        let mut frozen = vec![false; fields];
        for (position, rule) in rules.iter().enumerate() {
            match rule.kind {
                RuleKind::Frozen { link } => frozen[link] = true,
                RuleKind::NotOlder { link, .. }
                | RuleKind::Settled { field: link, .. }
                | RuleKind::SimilarAge { link, .. }
                | RuleKind::Parts { link, .. }
                | RuleKind::MayBeParent { link, .. }
                | RuleKind::MayHaveParent { link, .. } => local[link].push(position),
                _ => {
                    for link in rule.kind.paths().concat().into_iter().unique() {
                        wide[link].push(position);
                    }
                }
            }
        }
        let leeway = rules.iter().map(|rule| match rule.kind {
            RuleKind::SameRow { .. } if rule.broken > 0 => {
                allowance(data, rule) - i64::from(count_broken(data, rule).0)
            }
            _ => 0,
        });
        let keys = rules.iter().map(|rule| Keys::of(data, rule)).collect();
        let by_value = rules.iter().map(|rule| suggest::by_value(data, rule)).collect();
        let clearable = (0..fields).map(|field| data.schema().is_optional(field)).collect();
        Guards { local, wide, keys, by_value, frozen, clearable, leeway: leeway.collect() }
    }

    /// Never hands a unique key that a row holds now to another. One `UPDATE` can then apply all changes,
    /// though PostgreSQL checks it row by row.
    pub fn reserve_keys(&mut self, data: &Dataset) {
        for (keys, rule) in self.keys.iter_mut().zip(&data.source.rules) {
            keys.reserve(data, rule);
        }
    }

    /// Treats an optional link as one that is NOT NULL.
    pub fn keep_set(&mut self, link: LinkId) {
        self.clearable[link] = false;
    }

    #[inline]
    pub fn may_clear(&self, field: FieldId) -> bool {
        self.clearable[field]
    }

    pub fn is_frozen(&self, field: FieldId) -> bool {
        self.frozen[field]
    }

    /// Whether a tool may make this change: no rule is broken more often after it, or than in the source.
    pub fn allow(&self, change: &Change) -> bool {
        !change.edits.iter().any(|edit| self.frozen[edit.field] || change.data.changes_pinned(edit))
            && self.judge(change, |rule, more| more <= self.leeway[rule].max(0))
    }

    /// Asks `accept` about each rule whose number of broken rows would change, until it says no.
    pub fn judge(&self, change: &Change, mut accept: impl FnMut(usize, i64) -> bool) -> bool {
        let rules = &change.data.source.rules;
        let mut passes =
            |position: usize, more_broken: i64| more_broken == 0 || accept(position, more_broken);
        for (index, edit) in change.edits.iter().enumerate() {
            let is_first_of_field = change.edits[..index].iter().all(|earlier| earlier.field != edit.field);
            if !is_first_of_field {
                continue;
            }
            for &position in &self.local[edit.field] {
                let breaks = |row, value| i64::from(breaks_alone(change.data, &rules[position], row, value));
                let differences =
                    change.on(edit.field).map(|edit| breaks(edit.row, edit.new) - breaks(edit.row, edit.old));
                if !passes(position, differences.sum()) {
                    return false;
                }
            }
        }
        self.wide_rules(change)
            .into_iter()
            .all(|position| passes(position, self.more_broken(position, change)))
    }

    /// Whether the rules that one entry decides alone let `row` hold `value`.
    #[inline]
    pub fn fits(&self, data: &Dataset, field: FieldId, row: Row, value: u32) -> bool {
        self.local[field]
            .iter()
            .all(|&position| !breaks_alone(data, &data.source.rules[position], row, value))
    }

    /// Whether any row may point at `parent`.
    pub fn may_be_parent(&self, data: &Dataset, link: LinkId, parent: Row) -> bool {
        self.local[link].iter().all(|&position| match &data.source.rules[position].kind {
            RuleKind::MayBeParent { allowed, .. } => {
                allowed[data.template(data.schema().links[link].parent, parent)]
            }
            _ => true,
        })
    }

    /// Whether a link's children must not be older than their parents.
    pub fn is_timed(&self, data: &Dataset, link: LinkId) -> bool {
        self.local[link]
            .iter()
            .any(|&position| matches!(data.source.rules[position].kind, RuleKind::NotOlder { .. }))
    }

    /// Takes note of a change that is about to be applied.
    pub fn update(&mut self, change: &Change) {
        for position in self.wide_rules(change) {
            let rule = &change.data.source.rules[position];
            self.keys[position].update(change, rule);
            if rule.broken > 0 && matches!(rule.kind, RuleKind::SameRow { .. }) {
                self.leeway[position] -= self.more_broken(position, change);
            }
        }
    }

    /// The rules that read a changed field and more than one entry.
    fn wide_rules(&self, change: &Change) -> SmallVec<[usize; 8]> {
        let mut rules = SmallVec::new();
        for &position in change.edits.iter().flat_map(|edit| &self.wide[edit.field]) {
            if !rules.contains(&position) {
                rules.push(position);
            }
        }
        rules
    }

    /// How many more rows break one of those rules after a change.
    fn more_broken(&self, position: usize, change: &Change) -> i64 {
        let rule = &change.data.source.rules[position];
        match rule.kind {
            RuleKind::Unique(_) => self.keys[position].clashes(change, rule),
            RuleKind::Family { link } => {
                change.on(link).filter(|edit| joins_strangers(change, edit)).count() as i64
            }
            RuleKind::Acyclic { link } => {
                change.on(link).filter(|edit| closes_cycle(change, edit)).count() as i64
            }
            _ => {
                let breaks = |view: &Change, row| i64::from(verdict(view, rule, row) == Some(true));
                let rows = subjects(change, &rule.kind).into_iter();
                rows.map(|row| breaks(change, row) - breaks(&change.undone(), row)).sum()
            }
        }
    }
}
