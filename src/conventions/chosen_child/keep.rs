//! Chooses each row's child in a copy.

use super::{ChosenChild, Pick};
use crate::analysis::finding::{ColumnValues, CopyView, Value};
use crate::model::EndlessList;
use crate::model::{CopyRow, LinkId, Row};

pub struct Choices {
    formula: ChosenChild,
    /// By slot, the child that the formula picks, as [`pack`] gives it, or 0.
    picked: EndlessList,
    /// By source row.
    before: Vec<Option<Row>>,
    /// Whether the source has NULL in some row, as it would where there is no child.
    has_nulls: bool,
}

fn pack(row: CopyRow) -> u64 {
    (u64::from(row.template) << 32 | u64::from(row.copy_index)) + 1
}

fn unpack(packed: u64) -> Option<CopyRow> {
    packed.checked_sub(1).map(|bits| CopyRow { template: (bits >> 32) as Row, copy_index: bits as u32 })
}

impl Choices {
    pub(super) fn new(copy: &dyn CopyView, formula: &ChosenChild) -> Choices {
        let route = &formula.route;
        let before = formula.picked(copy.source(), |at, row| copy.old_digest(at, row));
        let rank = |row: CopyRow| {
            formula.order.iter().map(move |&column| copy.new_digest((route.from, column), row))
        };
        let mut picked = EndlessList::default();
        for child in copy.history().slots(route.from) {
            let parent = route.follow(child, |link, row| copy.parent(link, row));
            let Some(slot) = parent.and_then(|parent| copy.history().slot(route.to, parent)) else {
                continue;
            };
            if unpack(picked.get(slot)).is_none_or(|best| formula.pick.prefers(rank(child).cmp(rank(best)))) {
                picked.set(slot, pack(child));
            }
        }
        let has_nulls = copy.olds(formula.at).iter().any(|value| value.is_none());
        Choices { formula: formula.clone(), picked, before, has_nulls }
    }

    fn picked_child(&self, copy: &dyn CopyView, row: CopyRow) -> Option<CopyRow> {
        match copy.history().slot(self.formula.route.to, row) {
            Some(slot) => unpack(self.picked.get(slot)),
            None => self.before[row.template as usize].map(|template| CopyRow { template, ..row }),
        }
    }
}

impl ColumnValues for Choices {
    fn value(&self, copy: &dyn CopyView, row: CopyRow, _: Option<&[u8]>) -> Option<Value> {
        let ChosenChild { at, ref route, value, pointer, fallback, .. } = self.formula;
        let of_child = |child| copy.new_value_as((route.from, value), child, &copy.column(at).wire_type);
        if let Some(link) = pointer {
            // A value that named no row in the source, such as 0, stays.
            let is_unset = copy.source_parent(link, row.template).is_none();
            return self.parent(copy, link, row).map(of_child).or((!is_unset).then_some(None));
        }
        let old = copy.old(at, row.template);
        let before = self.before[row.template as usize].map(|child| copy.old((route.from, value), child));
        if before.is_some_and(|latest| latest != old) && !copy.is_of_selection() {
            return None;
        }
        // In a selection, nothing shows whether a row without children has lost any.
        let had_none = before.is_none() && !copy.is_of_selection();
        let was_fallback = fallback.is_some_and(|column| copy.old((at.0, column), row.template) == old);
        Some(match (self.picked_child(copy, row), fallback) {
            (Some(child), _) => of_child(child),
            // The time outlives the child that it came from.
            (None, _) if copy.source().is_purged(route.from) => return None,
            (None, Some(column)) if was_fallback => copy.new_value((at.0, column), row),
            (None, _) if had_none => return None,
            (None, _) if self.has_nulls => None,
            (None, Some(column)) => copy.new_value((at.0, column), row),
            (None, None) => return None,
        })
    }

    /// The child that the scaler chose, unless the formula forbids it.
    fn parent(&self, copy: &dyn CopyView, link: LinkId, row: CopyRow) -> Option<CopyRow> {
        let route = &self.formula.route;
        let old = copy.source_parent(link, row.template);
        let placed = copy.parent(link, row);
        let was_own = old.is_some_and(|old| route.in_source(copy.source(), old) == Some(row.template));
        let is_own =
            placed.is_some_and(|child| route.follow(child, |link, row| copy.parent(link, row)) == Some(row));
        let was_picked = self.formula.pick != Pick::Any && old == self.before[row.template as usize];
        if was_picked || was_own && !is_own {
            self.picked_child(copy, row).or(placed.filter(|_| copy.column(self.formula.at).not_null))
        } else {
            placed
        }
    }
}
