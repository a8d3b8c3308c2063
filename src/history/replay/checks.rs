//! Holds a new row's links against the source's rules.

use super::{Parent, Replay, ReplayRow};
use crate::model::{LinkId, Rule, RuleKind, Source, TableId};
use crate::rules::evaluate::{Links, follow, verdict};

/// A new row whose links are being chosen.
pub struct Draft {
    pub table: TableId,
    pub row: ReplayRow,
    /// By link; only those of the row's table count.
    pub parents: Vec<Parent>,
}

/// The replay as it would be with a draft in it.
pub(super) struct WithDraft<'a>(pub &'a Replay, pub &'a Draft);

impl Replay {
    #[inline]
    pub(super) fn follow(&self, draft: &Draft, path: &[LinkId]) -> Option<ReplayRow> {
        follow(&WithDraft(self, draft), path, draft.row).row()
    }

    /// Whether the draft breaks a rule. Unique keys are judged in `keys`, and the rest holds by the choice of parents.
    #[inline]
    pub(super) fn breaks(&self, draft: &Draft, rule: &Rule) -> bool {
        match rule.kind {
            // A row whose state has moved on may have a parent that its template could not.
            RuleKind::MayHaveParent { link, .. } if draft.parents[link] != Parent::Null => false,
            _ => verdict(&WithDraft(self, draft), rule, draft.row) == Some(true),
        }
    }
}

impl Links for WithDraft<'_> {
    type Row = ReplayRow;

    #[inline]
    fn source(&self) -> &Source {
        &self.0.source
    }

    #[inline]
    fn parent(&self, link: LinkId, row: ReplayRow) -> Parent {
        let (WithDraft(replay, draft), table) = (self, self.0.source.schema.links[link].child);
        if table == draft.table && row == draft.row {
            draft.parents[link]
        } else {
            replay.held(link, table, row)
        }
    }

    #[inline]
    fn template(&self, _: TableId, row: ReplayRow) -> usize {
        row.template as usize
    }

    #[inline]
    fn birth(&self, table: TableId, row: ReplayRow) -> Option<i64> {
        self.0.birth(table, row)
    }

    /// New keys follow the order of the rows, or where a check demands it, that of copy index and template.
    /// Which it will be is not settled yet, so both must agree.
    fn has_lower_key(&self, table: TableId, [a, b]: [ReplayRow; 2], keys: &[i64], _: bool) -> bool {
        let by_copy = |row: ReplayRow| (row.period, row.repetition, keys[row.template as usize]);
        by_copy(a) < by_copy(b) && (a.period == 0 || self.0.number(table, a) < self.0.number(table, b))
    }

    #[inline]
    fn number(&self, row: ReplayRow) -> u64 {
        Parent::Row(row).pack()
    }

    fn copy_number(&self, _: TableId, row: ReplayRow) -> u64 {
        self.number(ReplayRow { template: 0, ..row })
    }
}
