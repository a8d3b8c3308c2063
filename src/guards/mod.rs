//! Constraints and rules as validators that never give way.

mod paths;
mod suggest;
mod unique;

use itertools::Itertools;
use smallvec::SmallVec;

use self::paths::{end, subjects, value};
use self::unique::Keys;
use crate::model::{
    Change, DAY, Dataset, EMPTY, Edit, FieldId, LinkId, NO_VALUE, NULL, Presence, Relation, Row, Rule,
    RuleKind,
};

/// The rules of a dataset's source, ready to judge changes.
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
        let (mut local, mut wide) = (vec![Vec::new(); fields], vec![Vec::new(); fields]);
        let mut frozen = vec![false; fields];
        let rules = &data.source.rules;
        for (at, rule) in rules.iter().enumerate() {
            match rule.kind {
                RuleKind::Frozen { link } => frozen[link] = true,
                RuleKind::NotOlder { link, .. }
                | RuleKind::Settled { field: link, .. }
                | RuleKind::MayBeParent { link, .. }
                | RuleKind::MayHaveParent { link, .. } => local[link].push(at),
                _ => rule.kind.paths().concat().into_iter().unique().for_each(|link| wide[link].push(at)),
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
        let mut check = |at: usize, more: i64| more == 0 || accept(at, more);
        let fields = || {
            let is_first = |at: usize| change.edits[..at].iter().all(|e| e.field != change.edits[at].field);
            (0..change.edits.len()).filter(move |&at| is_first(at)).map(|at| change.edits[at].field)
        };
        let local = fields().flat_map(|field| self.local[field].iter().map(move |&at| (field, at))).all(
            |(field, at)| {
                let breaks = |row, value| i64::from(breaks_alone(change.data, &rules[at], row, value));
                check(at, change.on(field).map(|e| breaks(e.row, e.new) - breaks(e.row, e.old)).sum())
            },
        );
        local && self.wide_rules(change).into_iter().all(|at| check(at, self.more_broken(at, change)))
    }

    /// Whether the rules that one entry decides alone let `row` hold `value`.
    #[inline]
    pub fn fits(&self, data: &Dataset, field: FieldId, row: Row, value: u32) -> bool {
        self.local[field].iter().all(|&at| !breaks_alone(data, &data.source.rules[at], row, value))
    }

    /// Whether any row may point at `parent`.
    pub fn may_be_parent(&self, data: &Dataset, link: LinkId, parent: Row) -> bool {
        self.local[link].iter().all(|&at| match &data.source.rules[at].kind {
            RuleKind::MayBeParent { allowed, .. } => {
                allowed[data.template(data.schema().links[link].parent, parent)]
            }
            _ => true,
        })
    }

    /// Whether a link's children must not be older than their parents.
    pub fn is_timed(&self, data: &Dataset, link: LinkId) -> bool {
        self.local[link].iter().any(|&at| matches!(data.source.rules[at].kind, RuleKind::NotOlder { .. }))
    }

    /// Takes note of a change that is about to be applied.
    pub fn update(&mut self, change: &Change) {
        for at in self.wide_rules(change) {
            let rule = &change.data.source.rules[at];
            self.keys[at].update(change, rule);
            if rule.broken > 0 && matches!(rule.kind, RuleKind::SameRow { .. }) {
                self.leeway[at] -= self.more_broken(at, change);
            }
        }
    }

    fn wide_rules(&self, change: &Change) -> SmallVec<[usize; 8]> {
        let mut rules = SmallVec::new();
        for &at in change.edits.iter().flat_map(|edit| &self.wide[edit.field]) {
            if !rules.contains(&at) {
                rules.push(at);
            }
        }
        rules
    }

    fn more_broken(&self, at: usize, change: &Change) -> i64 {
        let rule = &change.data.source.rules[at];
        match rule.kind {
            RuleKind::Unique(_) => self.keys[at].clashes(change, rule),
            RuleKind::Family { link } => {
                change.on(link).filter(|e| joins_strangers(change, e)).count() as i64
            }
            RuleKind::Acyclic { link } => change.on(link).filter(|e| closes_cycle(change, e)).count() as i64,
            _ => {
                let breaks = |view: &Change, row| i64::from(breaks_on_paths(view, rule, row) == Some(true));
                let rows = subjects(change, &rule.kind).into_iter();
                rows.map(|row| breaks(change, row) - breaks(&change.undone(), row)).sum()
            }
        }
    }
}

/// How many of a dataset's rows may break a rule: as many as in the source, for its size.
pub fn allowance(data: &Dataset, rule: &Rule) -> i64 {
    i64::from(rule.broken) * i64::from(data.rows(rule.table)) / i64::from(data.source.rows[rule.table].max(1))
}

/// How many rows break an undeclared rule, and of how many it says something.
pub fn count_broken(data: &Dataset, rule: &Rule) -> (u32, u32) {
    let view = Change { data, edits: &[] };
    let verdicts = (0..data.rows(rule.table)).filter_map(|row| match rule.kind {
        RuleKind::MayHaveParent { link, .. } => Some(breaks_alone(data, rule, row, data.get(link, row))),
        RuleKind::NotOlder { link, .. } | RuleKind::MayBeParent { link, .. } => {
            let parent = data.get(link, row);
            (parent != NULL).then(|| breaks_alone(data, rule, row, parent))
        }
        RuleKind::Acyclic { link } => {
            let new = data.get(link, row);
            (new != NULL).then(|| closes_cycle(&view, &Edit { field: link, row, old: new, new }))
        }
        _ => breaks_on_paths(&view, rule, row),
    });
    verdicts.fold((0, 0), |(broken, of), breaks| (broken + u32::from(breaks), of + 1))
}

#[inline]
fn breaks_alone(data: &Dataset, rule: &Rule, row: Row, value: u32) -> bool {
    let parents = |link: LinkId| data.schema().links[link].parent;
    match &rule.kind {
        _ if value == EMPTY => false,
        RuleKind::Settled { field, open } => {
            !open.contains(&row) && value != data.source.fields[*field][row as usize]
        }
        RuleKind::MayHaveParent { presence, .. } => match presence[data.template(rule.table, row)] {
            Presence::Never => value != NULL,
            Presence::Always => value == NULL,
            Presence::Free => false,
        },
        _ if value == NULL => false,
        RuleKind::MayBeParent { link, allowed } => !allowed[data.template(parents(*link), value)],
        RuleKind::NotOlder { link, by_day } => {
            let born = |table: usize, row: Row| {
                let time = data.source.births[table].as_ref()?[data.template(table, row)];
                let rounded = if *by_day { time.div_euclid(DAY) } else { time };
                (time != NO_VALUE).then(|| (data.is_future(table, row), rounded))
            };
            born(rule.table, row)
                .zip(born(parents(*link), value))
                .is_some_and(|(child, parent)| child < parent)
        }
        _ => false,
    }
}

/// Whether a rule that compares the ends of two paths is broken, if it says anything of `row`.
fn breaks_on_paths(view: &Change, rule: &Rule, row: Row) -> Option<bool> {
    let data = view.data;
    let table = |path: &[LinkId]| path.last().map_or(rule.table, |&link| data.schema().links[link].parent);
    match &rule.kind {
        RuleKind::SameRow { left, right } => Some(end(view, left, row)? != end(view, right, row)?),
        RuleKind::SameValue { left, right, left_values, right_values } => {
            Some(value(view, rule, left, left_values, row)? != value(view, rule, right, right_values, row)?)
        }
        RuleKind::Compare { left, right, relation, keys, new_keys_follow } => {
            let (a, b) = (end(view, left, row)?, end(view, right, row)?);
            let table = table(left);
            // Beside plain replicas, no row of the block has its source key.
            let has_old_keys = *new_keys_follow && data.layout.replicas == 0;
            let order =
                |row| (has_old_keys && data.copy_index(table, row) > 0, keys[data.template(table, row)], row);
            (a != NULL && b != NULL).then(|| match relation {
                Relation::Different => a == b,
                Relation::Less => order(a) >= order(b),
                Relation::LessOrEqual => order(a) > order(b),
            })
        }
        _ => None,
    }
}

fn joins_strangers(change: &Change, edit: &Edit) -> bool {
    let (data, link) = (change.data, edit.field);
    let family = |row| data.source.fields[link][data.template(data.schema().links[link].child, row)];
    let arriving = change.on(link).filter(|other| other.new == edit.new).map(|other| other.row);
    let mut siblings = data.children(link, edit.new).iter().copied().take(1).chain(arriving);
    edit.new < EMPTY && siblings.any(|sibling| family(sibling) != family(edit.row))
}

fn closes_cycle(change: &Change, edit: &Edit) -> bool {
    let (data, link) = (change.data, edit.field);
    let table = data.schema().links[link].child;
    if edit.new == edit.row {
        // Some schemas mark a root by pointing it at itself.
        let template = data.template(table, edit.row);
        return data.source.fields[link][template] as usize != template;
    }
    if data.degree(link, edit.row) == 0 && change.on(link).all(|other| other.new != edit.row) {
        return false;
    }
    let mut row = edit.new;
    for _ in 0..data.rows(table) {
        if row >= EMPTY || change.after(link, row) == row {
            return false;
        }
        row = change.after(link, row);
        if row == edit.row {
            break;
        }
    }
    true
}
