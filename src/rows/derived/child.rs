//! Columns that hold the key or the time of one of the row's own children.

use anyhow::Result;
use itertools::Itertools;

use super::{At, Outcome, RowGenerator};
use crate::analysis::derived::{ChosenChild, Pick};
use crate::model::{CopyRow, Row};
use crate::spool::paged::PagedList;
use crate::spool::wire;

pub struct Choices {
    formula: ChosenChild,
    /// By slot, the child that the formula picks, as [`pack`] gives it, or 0.
    pub picked: PagedList,
    /// By source row.
    before: Vec<Option<Row>>,
}

fn pack(row: CopyRow) -> u64 {
    (u64::from(row.template) << 32 | u64::from(row.copy_index)) + 1
}

fn unpack(packed: u64) -> Option<CopyRow> {
    packed.checked_sub(1).map(|bits| CopyRow { template: (bits >> 32) as Row, copy_index: bits as u32 })
}

impl Choices {
    pub fn new(generator: &RowGenerator, formula: &ChosenChild) -> Result<Choices> {
        let (source, route) = (&generator.analysis.source, &formula.route);
        let order = || formula.order.iter().map(|&column| (route.from, column));
        let old_rank = |row: Row| {
            order().map(|at| wire::digest(generator.column(at), generator.old(at, row))).collect_vec()
        };
        let mut before = vec![None; source.rows[route.to] as usize];
        for child in 0..source.rows[route.from] {
            let Some(parent) = route.in_source(source, child) else { continue };
            if before[parent as usize]
                .is_none_or(|best| formula.pick.prefers(old_rank(child).cmp(&old_rank(best))))
            {
                before[parent as usize] = Some(child);
            }
        }

        let digest = |at: At, row: CopyRow| {
            wire::digest(generator.column(at), generator.new_value(at, row).as_deref())
        };
        let rank = |row: CopyRow| order().map(|at| digest(at, row)).collect_vec();
        let mut picked = generator.copy.list();
        for child in generator.copy.slots(route.from) {
            let parent = route.follow(child, |link, row| generator.parent(link, row));
            let Some(slot) = parent.and_then(|parent| generator.copy.slot(route.to, parent)) else {
                continue;
            };
            if unpack(picked.get(slot)).is_none_or(|best| formula.pick.prefers(rank(child).cmp(&rank(best))))
            {
                picked.set(slot, pack(child));
            }
        }
        picked.check()?;
        Ok(Choices { formula: formula.clone(), picked, before })
    }

    pub fn value(&self, generator: &RowGenerator, at: At, row: CopyRow) -> Option<Outcome> {
        let original = (self.formula.route.from, self.formula.value);
        let before = self.before[row.template as usize].and_then(|child| generator.old(original, child));
        let child = match self.formula.pointer {
            Some(link) => self.pointed_at(generator, link, at, row),
            None if generator.old(at, row.template) == before => self.picked_child(generator, row),
            None => return None,
        };
        let wire_type = &generator.column(at).wire_type;
        Some(Outcome::Set(child.and_then(|child| generator.new_value_as(original, child, wire_type))))
    }

    fn picked_child(&self, generator: &RowGenerator, row: CopyRow) -> Option<CopyRow> {
        match generator.copy.slot(self.formula.route.to, row) {
            Some(slot) => unpack(self.picked.get(slot)),
            None => self.before[row.template as usize].map(|template| CopyRow { template, ..row }),
        }
    }

    /// The child that the scaler chose, unless the formula forbids it.
    pub fn pointed_at(&self, generator: &RowGenerator, link: usize, at: At, row: CopyRow) -> Option<CopyRow> {
        let route = &self.formula.route;
        let old = generator.source_parent(link, row.template);
        let placed = generator.parent(link, row);
        let was_own =
            old.is_some_and(|old| route.in_source(&generator.analysis.source, old) == Some(row.template));
        let is_own = placed
            .is_some_and(|child| route.follow(child, |link, row| generator.parent(link, row)) == Some(row));
        let was_picked = self.formula.pick != Pick::Any && old == self.before[row.template as usize];
        if was_picked || was_own && !is_own {
            self.picked_child(generator, row).or(placed.filter(|_| generator.column(at).not_null))
        } else {
            placed
        }
    }
}
