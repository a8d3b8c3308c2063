//! What it means for a row to break each kind of rule.

use super::paths::{end, value};
use crate::model::{
    Change, DAY, Dataset, EMPTY, Edit, LinkId, NO_VALUE, NULL, Presence, Relation, Row, Rule, RuleKind,
};

/// How many of a dataset's rows may break a rule: as many as in the source, for its size.
pub fn allowance(data: &Dataset, rule: &Rule) -> i64 {
    i64::from(rule.broken) * i64::from(data.rows(rule.table)) / i64::from(data.source.rows[rule.table].max(1))
}

/// How many rows break an undeclared rule, and of how many it says something.
pub fn count_broken(data: &Dataset, rule: &Rule) -> (u32, u32) {
    let verdicts = (0..data.rows(rule.table)).filter_map(|row| breaks(data, rule, row));
    verdicts.fold((0, 0), |(broken, of), breaks| (broken + u32::from(breaks), of + 1))
}

/// Whether a row breaks an undeclared rule, if the rule says anything of it.
pub fn breaks(data: &Dataset, rule: &Rule, row: Row) -> Option<bool> {
    let view = Change { data, edits: &[] };
    match rule.kind {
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
    }
}

/// Whether `row` would break a rule that looks at one entry alone, if it held `value`.
#[inline]
pub fn breaks_alone(data: &Dataset, rule: &Rule, row: Row, value: u32) -> bool {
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
        RuleKind::Parts { link, rows } if rows[data.template(rule.table, row)] => {
            // The nth copy of a part belongs to the nth copy of its parent.
            let parent = data.source.fields[*link][data.template(rule.table, row)];
            let copies = (parent != NULL).then(|| data.copies(parents(*link), parent as usize));
            let own = copies.and_then(|mut copies| copies.nth(data.copy_index(rule.table, row) as usize));
            own.is_some_and(|own| own != value)
        }
        _ if value == NULL => false,
        RuleKind::SimilarAge { link, ages, reach } => {
            let first_age = ages.get(data.source.fields[*link][row as usize] as usize);
            first_age.is_some_and(|age| age.abs_diff(ages[value as usize]) > *reach)
        }
        RuleKind::MayBeParent { link, allowed } => !allowed[data.template(parents(*link), value)],
        RuleKind::NotOlder { link, by_day } => {
            let born = |table: usize, row: Row| {
                let time = data.source.births[table].as_ref()?[data.template(table, row)];
                let rounded = if *by_day { time.div_euclid(DAY) } else { time };
                (time != NO_VALUE).then_some(rounded)
            };
            match (born(rule.table, row), born(parents(*link), value)) {
                (Some(child), Some(parent)) => child < parent,
                _ => false,
            }
        }
        _ => false,
    }
}

/// Whether a rule that compares the ends of two paths is broken, if it says anything of `row`.
pub fn breaks_on_paths(view: &Change, rule: &Rule, row: Row) -> Option<bool> {
    let data = view.data;
    let table = |path: &[LinkId]| path.last().map_or(rule.table, |&link| data.schema().links[link].parent);
    match &rule.kind {
        RuleKind::SameRow { left, right } => Some(end(view, left, row)? != end(view, right, row)?),
        RuleKind::SameValue { left, right, left_values, right_values } => {
            Some(value(view, rule, left, left_values, row)? != value(view, rule, right, right_values, row)?)
        }
        RuleKind::Compare { left, right, relation, keys, new_keys_follow } => {
            let a = end(view, left, row)?;
            let b = end(view, right, row)?;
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

/// Whether an edit makes siblings of rows that were none in the source.
pub fn joins_strangers(change: &Change, edit: &Edit) -> bool {
    let data = change.data;
    let link = edit.field;
    let family = |row| data.source.fields[link][data.template(data.schema().links[link].child, row)];
    let arriving = change.on(link).filter(|other| other.new == edit.new).map(|other| other.row);
    let mut siblings = data.children(link, edit.new).iter().copied().take(1).chain(arriving);
    edit.new < EMPTY && siblings.any(|sibling| family(sibling) != family(edit.row))
}

/// Whether an edit of a self link makes a row its own ancestor.
pub fn closes_cycle(change: &Change, edit: &Edit) -> bool {
    let data = change.data;
    let link = edit.field;
    let table = data.schema().links[link].child;
    if edit.new == edit.row {
        // Some schemas mark a root by pointing it at itself.
        let template = data.template(table, edit.row);
        return data.source.fields[link][template] as usize != template;
    }
    if data.degree(link, edit.row) == 0 && change.on(link).all(|other| other.new != edit.row) {
        return false;
    }
    // A way up that is longer than the table has run into a cycle elsewhere.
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
