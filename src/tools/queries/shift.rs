//! What a change does to a sum over joins. Only the rows that it touches, and those above them in the tree, are looked at.

use smallvec::SmallVec;

use crate::model::joins::{Edge, Subtotals};
use crate::model::query::JoinSum;
use crate::model::{Change, NULL, Row};

/// Differences by row or by cell: ascending, each once, and none zero.
pub type Differences = SmallVec<[(u32, i128); 4]>;

pub struct Shift<'a> {
    sum: &'a JoinSum,
    subtotals: &'a Subtotals,
    change: &'a Change<'a>,
    /// For a node that is reached as children, how its subtotals change. For any other, how its rows' values do.
    pub by_node: SmallVec<[Differences; 6]>,
}

impl<'a> Shift<'a> {
    pub fn new(sum: &'a JoinSum, subtotals: &'a Subtotals, change: &'a Change<'a>) -> Shift<'a> {
        let by_node = sum.rooted.nodes.iter().map(|_| Differences::new()).collect();
        let mut shift = Shift { sum, subtotals, change, by_node };
        for edge in sum.rooted.edges().rev() {
            shift.by_node[edge.far] =
                if edge.to_children { shift.of_subtotals(edge) } else { shift.of_values(edge.far) };
        }
        shift
    }

    /// Adds how the cells' totals change to `cells`, which is then to be [`merged`].
    pub fn add_cells(&self, cells: &mut Differences) {
        let of_rows = self.of_values(self.sum.rooted.root());
        cells.extend(of_rows.into_iter().map(|(row, by)| (self.sum.cell(self.change.data, row) as u32, by)));
    }

    /// The rows of a node whose value may change, perhaps repeated.
    fn touched(&self, node: usize) -> SmallVec<[Row; 8]> {
        let mut rows = SmallVec::new();
        for edge in &self.sum.rooted.branches[node] {
            let below = self.by_node[edge.far].iter().map(|&(row, _)| row);
            if edge.to_children {
                rows.extend(below);
            } else {
                rows.extend(self.change.on(edge.link).map(|edit| edit.row));
                rows.extend(below.flat_map(|parent| self.change.data.children(edge.link, parent)).copied());
            }
        }
        rows
    }

    fn before_and_after(&self, node: usize, row: Row) -> (i128, i128) {
        let before = |node: usize, parent: Row| self.subtotals[node][parent as usize];
        let after =
            |node: usize, parent: Row| before(node, parent).wrapping_add(at(&self.by_node[node], parent));
        let tree = &self.sum.rooted;
        (tree.value(&self.change.undone(), &before, node, row), tree.value(self.change, &after, node, row))
    }

    fn of_values(&self, node: usize) -> Differences {
        let difference = |row| {
            let (before, after) = self.before_and_after(node, row);
            (before != after).then(|| (row, after.wrapping_sub(before)))
        };
        distinct(self.touched(node)).into_iter().filter_map(difference).collect()
    }

    fn of_subtotals(&self, edge: &Edge) -> Differences {
        let mut rows = self.touched(edge.far);
        rows.extend(self.change.on(edge.link).map(|edit| edit.row));
        let mut differences = Differences::new();
        for row in distinct(rows) {
            let (before, after) = self.before_and_after(edge.far, row);
            let leaves = (self.change.data.get(edge.link, row), before.wrapping_neg());
            let arrives = (self.change.after(edge.link, row), after);
            differences
                .extend([leaves, arrives].into_iter().filter(|&(parent, by)| parent != NULL && by != 0));
        }
        merged(differences)
    }
}

fn distinct(mut rows: SmallVec<[Row; 8]>) -> SmallVec<[Row; 8]> {
    rows.sort_unstable();
    rows.dedup();
    rows
}

pub fn merged(mut differences: Differences) -> Differences {
    differences.sort_unstable_by_key(|&(key, _)| key);
    differences.dedup_by(|next, kept| {
        if next.0 == kept.0 {
            kept.1 = kept.1.wrapping_add(next.1);
        }
        next.0 == kept.0
    });
    differences.retain(|(_, by)| *by != 0);
    differences
}

#[inline]
pub fn at(differences: &Differences, key: u32) -> i128 {
    differences.binary_search_by_key(&key, |&(own, _)| own).map_or(0, |found| differences[found].1)
}
