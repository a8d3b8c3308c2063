//! The rules as they apply to a dataset, with those that only tools can break.

use super::evaluate::{Links, Parent, forbids, verdict};
use crate::model::{
    Change, Dataset, EMPTY, Edit, LinkId, NO_VALUE, NULL, Row, Rule, RuleKind, Source, TableId,
};

impl Parent<Row> {
    #[inline]
    fn of_entry(value: u32) -> Parent<Row> {
        match value {
            EMPTY => Parent::Unplaced,
            NULL => Parent::Null,
            row => Parent::Row(row),
        }
    }
}

impl Links for Change<'_> {
    type Row = Row;

    #[inline]
    fn source(&self) -> &Source {
        &self.data.source
    }

    #[inline]
    fn parent(&self, link: LinkId, row: Row) -> Parent<Row> {
        Parent::of_entry(self.after(link, row))
    }

    #[inline]
    fn template(&self, table: TableId, row: Row) -> usize {
        self.data.template(table, row)
    }

    #[inline]
    fn birth(&self, table: TableId, row: Row) -> Option<i64> {
        Some(self.source().births[table].as_ref()?[self.template(table, row)])
            .filter(|&time| time != NO_VALUE)
    }

    fn has_lower_key(&self, table: TableId, [a, b]: [Row; 2], keys: &[i64], new_keys_follow: bool) -> bool {
        // Beside plain replicas, no row of the block has its source key.
        let has_old_keys = new_keys_follow && self.data.layout.replicas == 0;
        let order = |row| {
            (has_old_keys && self.data.copy_index(table, row) > 0, keys[self.template(table, row)], row)
        };
        order(a) < order(b)
    }

    #[inline]
    fn number(&self, row: Row) -> u64 {
        u64::from(row) + 1
    }

    fn copy_number(&self, table: TableId, row: Row) -> u64 {
        self.data.copy_index(table, row).into()
    }
}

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
fn breaks(data: &Dataset, rule: &Rule, row: Row) -> Option<bool> {
    let view = Change { data, edits: &[] };
    match rule.kind {
        RuleKind::Acyclic { link } => {
            let new = data.get(link, row);
            (new != NULL).then(|| closes_cycle(&view, &Edit { field: link, row, old: new, new }))
        }
        _ => verdict(&view, rule, row),
    }
}

/// Whether `row` would break a rule that looks at one entry alone, if it held `value`.
#[inline]
pub fn breaks_alone(data: &Dataset, rule: &Rule, row: Row, value: u32) -> bool {
    match &rule.kind {
        RuleKind::Settled { field, open } => {
            value != EMPTY && !open.contains(&row) && value != data.source.fields[*field][row as usize]
        }
        RuleKind::Parts { link, rows } if value != EMPTY && rows[data.template(rule.table, row)] => {
            // The nth copy of a part belongs to the nth copy of its parent.
            let parent = data.source.fields[*link][data.template(rule.table, row)];
            let copies =
                (parent != NULL).then(|| data.copies(data.schema().links[*link].parent, parent as usize));
            let own = copies.and_then(|mut copies| copies.nth(data.copy_index(rule.table, row) as usize));
            own.is_some_and(|own| own != value)
        }
        RuleKind::SimilarAge { link, ages, reach } => {
            let first_age = ages.get(data.source.fields[*link][row as usize] as usize);
            first_age.zip(ages.get(value as usize)).is_some_and(|(first, new)| first.abs_diff(*new) > *reach)
        }
        _ => forbids(&Change { data, edits: &[] }, rule, row, Parent::of_entry(value)),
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
