//! Finds parents that a narrow rule allows, where blind tries would rarely hit one.

use itertools::Itertools;

use super::paths::{end, subjects, value};
use super::{Guards, breaks_on_paths};
use crate::model::{Change, Dataset, Edit, Edits, LinkId, NULL, Path, Random, Row, Rule, RuleKind};

/// The most edits that a change is mended with.
const MAX_EDITS: usize = 16;

/// A parent on the first link of `own` from which that path meets `other`.
fn meet(view: &Change, row: Row, own: &Path, other: &Path, random: &mut Random) -> Option<Row> {
    let meeting = end(view, other, row).filter(|&row| row != NULL)?;
    own[1..].iter().rev().try_fold(meeting, |parent, &link| {
        random.around(view.data.children(link, parent)).find(|&child| view.after(link, child) == parent)
    })
}

/// For each side of a same-value rule that is one link long, that link's parents in the order of their values.
pub fn by_value(data: &Dataset, rule: &Rule) -> [Vec<Row>; 2] {
    let RuleKind::SameValue { left, right, left_values, right_values } = &rule.kind else {
        return Default::default();
    };
    [(left, left_values), (right, right_values)].map(|(path, values)| match path[..] {
        [link] => {
            let table = data.schema().links[link].parent;
            (0..data.rows(table)).sorted_by_key(|&row| values[data.template(table, row)]).collect()
        }
        _ => Vec::new(),
    })
}

impl Guards {
    /// A parent for `row` that keeps one of the rules under which two paths lead to the same row or value.
    pub fn suggest(&self, data: &Dataset, link: LinkId, row: Row, random: &mut Random) -> Option<Row> {
        let view = Change { data, edits: &[] };
        random.around(&self.wide[link]).find_map(|at| {
            let rule = &data.source.rules[at];
            let (RuleKind::SameRow { left, right } | RuleKind::SameValue { left, right, .. }) = &rule.kind
            else {
                return None;
            };
            let own = [left, right].iter().position(|path| path.first() == Some(&link))?;
            let other = [right, left][own];
            let RuleKind::SameValue { left_values, right_values, .. } = &rule.kind else {
                return meet(&view, row, [left, right][own], other, random);
            };
            let wanted = value(&view, rule, other, [right_values, left_values][own], row)?;
            let (parents, table) = (&self.by_value[at][own], data.schema().links[link].parent);
            let value = |parent: &Row| [left_values, right_values][own][data.template(table, *parent)];
            let from = parents.partition_point(|parent| value(parent) < wanted);
            random.pick(&parents[from..parents.partition_point(|parent| value(parent) <= wanted)])
        })
    }

    /// Adds the edits that those rules call for: when a rental changes its customer, so do its payments.
    pub fn mend(&self, data: &Dataset, edits: &mut Edits, random: &mut Random) {
        while edits.len() < MAX_EDITS {
            let change = Change { data, edits };
            let next = self.wide_rules(&change).into_iter().find_map(|at| {
                let rule = &data.source.rules[at];
                let RuleKind::SameRow { left, right } = &rule.kind else { return None };
                (self.leeway[at] <= 0 || random.chance(0.5)).then_some(())?;
                let breaks = |view: &Change, row| breaks_on_paths(view, rule, row) == Some(true);
                let row = subjects(&change, &rule.kind)
                    .into_iter()
                    .find(|&row| breaks(&change, row) && !breaks(&change.undone(), row))?;
                let is_as_before = |path| end(&change, path, row) == end(&change.undone(), path, row);
                let (own, other) = if is_as_before(left) { (left, right) } else { (right, left) };
                let field = own.first().copied().filter(|&link| change.on(link).all(|edit| edit.row != row));
                Some(field.and_then(|field| {
                    Some(Edit {
                        field,
                        row,
                        old: data.get(field, row),
                        new: meet(&change, row, own, other, random)
                            .or(self.may_clear(field).then_some(NULL))?,
                    })
                }))
            });
            match next.flatten().filter(|edit| edit.old != edit.new && edit.old != NULL) {
                Some(edit) => edits.push(edit),
                None => return,
            }
        }
    }
}
