//! Finds parents that a narrow rule allows, where blind tries would rarely hit one.

use itertools::Itertools;

use super::Guards;
use super::evaluate::{end, follow, value, verdict};
use super::paths::subjects;
use crate::model::{Change, Dataset, Edit, Edits, LinkId, NULL, Path, Random, Row, Rule, RuleKind};

/// The most edits that a change is mended with.
const MAX_EDITS: usize = 16;

/// A parent on the first link of `path` from which that path leads to where `other` does.
fn meet(view: &Change, row: Row, path: &Path, other: &Path, random: &mut Random) -> Option<Row> {
    let meeting = follow(view, other, row).row()?;
    path[1..].iter().rev().try_fold(meeting, |parent, &link| {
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
        random.around(&self.wide[link]).find_map(|position| {
            let rule = &data.source.rules[position];
            let side_of_link = |paths: [&Path; 2]| paths.iter().position(|path| path.first() == Some(&link));
            match &rule.kind {
                RuleKind::SameRow { left, right } => {
                    let paths = [left, right];
                    let side = side_of_link(paths)?;
                    meet(&view, row, paths[side], paths[1 - side], random)
                }
                RuleKind::SameValue { left, right, left_values, right_values } => {
                    let paths = [left, right];
                    let values = [left_values, right_values];
                    let side = side_of_link(paths)?;
                    let wanted = value(&view, rule, paths[1 - side], values[1 - side], row)?;
                    let table = data.schema().links[link].parent;
                    let value_of = |parent: &Row| values[side][data.template(table, *parent)];
                    let parents = &self.by_value[position][side];
                    let start = parents.partition_point(|parent| value_of(parent) < wanted);
                    let end = parents.partition_point(|parent| value_of(parent) <= wanted);
                    random.pick(&parents[start..end])
                }
                _ => None,
            }
        })
    }

    /// Adds the edits that same-row rules call for: when a rental changes its customer, so do its payments.
    /// A change that cannot be mended is left as it is, for [`Guards::allow`] to refuse.
    pub fn mend(&self, data: &Dataset, edits: &mut Edits, random: &mut Random) {
        while edits.len() < MAX_EDITS {
            let change = Change { data, edits };
            let Some((row, paths)) = self.newly_broken(&change, random) else { return };
            let Some(edit) = self.mending_edit(&change, row, paths, random) else { return };
            edits.push(edit);
        }
    }

    /// A row whose two paths a change parts, with those paths.
    fn newly_broken<'a>(&self, change: &Change<'a>, random: &mut Random) -> Option<(Row, [&'a Path; 2])> {
        for position in self.wide_rules(change) {
            let rule = &change.data.source.rules[position];
            let RuleKind::SameRow { left, right } = &rule.kind else { continue };
            // A rule that has room for more exceptions gets one half of the time.
            if self.leeway[position] > 0 && random.chance(0.5) {
                continue;
            }
            let breaks = |view: &Change, row| verdict(view, rule, row) == Some(true);
            let mut rows = subjects(change, &rule.kind).into_iter();
            if let Some(row) = rows.find(|&row| breaks(change, row) && !breaks(&change.undone(), row)) {
                return Some((row, [left, right]));
            }
        }
        None
    }

    /// Turns the first link of the path that stayed behind towards the other path's new end.
    fn mending_edit(
        &self,
        change: &Change,
        row: Row,
        [left, right]: [&Path; 2],
        random: &mut Random,
    ) -> Option<Edit> {
        let left_stayed = end(change, left, row) == end(&change.undone(), left, row);
        let (stayed, moved) = if left_stayed { (left, right) } else { (right, left) };
        let field = *stayed.first()?;
        let old = change.data.get(field, row);
        if old == NULL || change.on(field).any(|edit| edit.row == row) {
            return None;
        }
        let new = meet(change, row, stayed, moved, random).or(self.may_clear(field).then_some(NULL))?;
        (new != old).then_some(Edit { field, row, old, new })
    }
}
