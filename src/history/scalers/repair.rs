//! Leaves out the rows for which no parent kept a rule that always held in the source. An application copes with a
//! table that is a little smaller, and not with a row in another tenant's project.

use anyhow::{Result, ensure};
use itertools::Itertools;
use rustc_hash::FxHashSet;

use super::ScaleRequest;
use super::place::no_parent;
use crate::history::order::Ordering;
use crate::model::{Dataset, LinkId, Row, TableId};

/// A row is not left out if that would take more than this share of the copy along, and more than so many rows.
const LARGEST_LOSS: (f64, usize) = (0.01, 200);

type TableRow = (TableId, Row);

struct Repair<'a> {
    order: &'a ScaleRequest<'a>,
    ordering: &'a Ordering,
    data: &'a Dataset,
    /// By table and source row.
    part_links: Vec<Vec<Option<LinkId>>>,
    /// The source rows that every copy has.
    needed: FxHashSet<TableRow>,
    /// By table and row.
    kept: Vec<Vec<bool>>,
}

/// The copy without its misfits, its stranded rows and what depends on them. A misfit that cannot go stays, for the
/// check of the copy to find.
pub fn without(
    mut data: Dataset,
    misfits: &[TableRow],
    stranded: &[(LinkId, Row)],
    order: &ScaleRequest,
    ordering: &Ordering,
) -> Result<Dataset> {
    if misfits.is_empty() && stranded.is_empty() {
        return Ok(data);
    }
    data.reindex();
    let (source, tables) = (order.source, 0..order.rows.len());
    let needed = |table: TableId| {
        source.needed_rows(table).into_iter().chain(source.pinned_in(table)).map(move |row| (table, row))
    };
    let mut repair = Repair {
        order,
        ordering,
        data: &data,
        part_links: tables.clone().map(|table| source.part_links(table)).collect(),
        needed: tables.clone().flat_map(needed).collect(),
        kept: tables.map(|table| vec![true; data.rows(table) as usize]).collect(),
    };
    for &(link, row) in stranded {
        let has_gone = repair.leave_out((source.schema.links[link].child, row));
        ensure!(has_gone, no_parent(source, link));
    }
    for &misfit in misfits {
        repair.leave_out(misfit);
    }
    Ok(Dataset::new(source.clone(), data.layout.only(&source.schema, &repair.kept)))
}

impl Repair<'_> {
    /// Returns whether the row could go.
    fn leave_out(&mut self, misfit: TableRow) -> bool {
        let Some(lost) = self.loss(misfit) else { return false };
        for (table, row) in lost {
            self.kept[table][row as usize] = false;
        }
        true
    }

    /// The rows that go with one, unless some of them must stay.
    fn loss(&self, misfit: TableRow) -> Option<FxHashSet<TableRow>> {
        let most = LARGEST_LOSS.1.max((LARGEST_LOSS.0 * self.data.total_rows() as f64) as usize);
        let (mut lost, mut waiting) = (FxHashSet::default(), vec![misfit]);
        while let Some((table, row)) = waiting.pop() {
            if !self.kept[table][row as usize] || !lost.insert((table, row)) {
                continue;
            }
            if lost.len() > most || self.must_stay(table, row) {
                return None;
            }
            waiting.extend(self.dependants(table, row));
        }
        Some(lost)
    }

    fn must_stay(&self, table: TableId, row: Row) -> bool {
        let is_needed = self.needed.contains(&(table, self.data.template(table, row) as Row));
        is_needed || self.data.schema().tables[table].lookup || self.order.named.contains(&table)
    }

    /// A row's children, and the parents that it is a part of. A link back from a parent, such as that to a forum's
    /// last post, becomes NULL instead.
    fn dependants(&self, table: TableId, row: Row) -> Vec<TableRow> {
        let schema = self.data.schema();
        let needs_parent = |&link: &LinkId| {
            let child = schema.links[link].child;
            let leads_back =
                child != table && schema.grows(link) && !self.ordering.upward[child].contains(&link);
            !(leads_back && schema.links[link].optional)
        };
        let children = schema.links_into(table).filter(needs_parent).flat_map(|link| {
            self.data.children(link, row).iter().map(move |&child| (schema.links[link].child, child))
        });
        let as_part = self.part_links[table].get(self.data.template(table, row)).copied().flatten();
        let as_subtype = self.order.source.subtypes().filter(|&link| schema.links[link].child == table);
        let wholes =
            as_subtype.chain(as_part).map(|link| (schema.links[link].parent, self.data.get(link, row)));
        children.chain(wholes.filter(|&(parents, parent)| parent < self.data.rows(parents))).collect_vec()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Targets;

    #[test]
    fn a_misfit_takes_its_descendants_along_unless_their_size_was_named() {
        let source = crate::testing::source(&[2, 3, 4], &[(1, 0, vec![0, 0, 1]), (2, 1, vec![0, 1, 1, 2])]);
        let repaired = |named: &[TableId]| {
            let targets = &Targets::default();
            let order = ScaleRequest {
                source: &source,
                rows: &source.rows,
                targets,
                replicas: 0,
                queries: &[],
                named,
            };
            without(Dataset::of_source(&source), &[(1, 1)], &[], &order, &Ordering::of(&source))
                .unwrap()
                .layout
        };
        assert_eq!(repaired(&[]).templates, [vec![0, 1], vec![0, 2], vec![0, 3]]);
        assert_eq!(repaired(&[]).fields, [[0, 1], [0, 1]]);
        assert_eq!(repaired(&[2]).fields, source.fields);
    }
}
