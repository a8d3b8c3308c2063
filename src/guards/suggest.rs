//! Finds parents that a narrow rule allows, where blind tries would rarely hit one.

use super::Guards;
use super::paths::end;
use crate::model::{Change, Dataset, LinkId, Random, Row, RuleKind};

impl Guards {
    /// A parent for `row` that keeps one of the rules under which two paths lead to the same row.
    pub fn suggest(&self, data: &Dataset, link: LinkId, row: Row, random: &mut Random) -> Option<Row> {
        let view = Change { data, edits: &[] };
        random.around(&self.wide[link]).find_map(|at| {
            let RuleKind::SameRow { left, right } = &data.source.rules[at].kind else { return None };
            let (own, other) = if left.first() == Some(&link) { (left, right) } else { (right, left) };
            let onward = own.strip_prefix(&[link])?;
            let meeting = end(&view, other, row).filter(|&row| row != crate::model::NULL)?;
            onward.iter().rev().try_fold(meeting, |parent, &link| random.pick(data.children(link, parent)))
        })
    }
}
