//! Finds parents that a narrow rule allows, where blind tries would rarely hit one.

use super::paths::{end, subjects};
use super::{Guards, breaks_on_paths};
use crate::model::{Change, Dataset, Edit, Edits, LinkId, NULL, Path, Random, Row, RuleKind};

/// The most edits that a change is mended with.
const MAX_EDITS: usize = 16;

/// A parent on the first link of `own` from which that path meets `other`.
fn meet(view: &Change, row: Row, own: &Path, other: &Path, random: &mut Random) -> Option<Row> {
    let meeting = end(view, other, row).filter(|&row| row != NULL)?;
    own[1..].iter().rev().try_fold(meeting, |parent, &link| random.pick(view.data.children(link, parent)))
}

impl Guards {
    /// A parent for `row` that keeps one of the rules under which two paths lead to the same row.
    pub fn suggest(&self, data: &Dataset, link: LinkId, row: Row, random: &mut Random) -> Option<Row> {
        random.around(&self.wide[link]).find_map(|at| {
            let RuleKind::SameRow { left, right } = &data.source.rules[at].kind else { return None };
            let (own, other) = if left.first() == Some(&link) { (left, right) } else { (right, left) };
            (own.first() == Some(&link))
                .then(|| meet(&Change { data, edits: &[] }, row, own, other, random))?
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
                        new: meet(&change, row, own, other, random)?,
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
