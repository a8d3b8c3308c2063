//! The ways along which a selection goes from table to table.

use std::cmp::Reverse;

use itertools::Itertools;

use crate::analysis::finding::Need;
use crate::analysis::names::{is_table_of, snake};
use crate::catalog::{Catalog, ColumnId, Link};
use crate::model::{LinkId, TableId};

/// How a table takes part in a selection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Some of its rows are taken.
    Selected,
    Whole,
    Empty,
}

/// One way in which rows of a table point at rows of another.
#[derive(Clone, Debug, Default)]
pub struct Edge {
    pub child: TableId,
    pub parent: TableId,
    /// The condition under which the row `c` points at the row `p`.
    pub join: String,
    /// What `join` reads beside `c`, as a further item of its FROM clause.
    pub beside_child: String,
    /// The link, unless the child only mentions its parents, as in an array.
    pub link: Option<LinkId>,
    /// Whether every child has a parent.
    pub is_required: bool,
    /// Whether the child's key is its link, so that it is a further part of its parent.
    pub extends_parent: bool,
}

#[derive(Default)]
pub struct Graph {
    pub roles: Vec<Role>,
    /// Those between tables that have rows.
    pub edges: Vec<Edge>,
    /// All tables, with parents before their children as far as cycles allow.
    pub order: Vec<TableId>,
    /// Edges that only complete a selection. One that extends its parent leads down, and any other up.
    pub completing: Vec<Edge>,
    /// For each of these conditions on a row `c` of a table, a share has the first row that meets it.
    pub first_rows: Vec<(TableId, String)>,
}

impl Edge {
    pub fn of_link(catalog: &Catalog, id: LinkId, join: String) -> Edge {
        let link = &catalog.links[id];
        let child = &catalog.tables[link.child];
        let is_set = |&column: &ColumnId| child.columns[column].not_null;
        let is_required = link.columns.iter().all(is_set) && link.when.is_none() && link.tree.is_none();
        let extends_parent = is_required && link.child != link.parent && child.is_key(&link.columns);
        Edge {
            child: link.child,
            parent: link.parent,
            join,
            link: Some(id),
            is_required,
            extends_parent,
            ..Edge::default()
        }
    }
}

impl Graph {
    pub fn new(roles: Vec<Role>, mut edges: Vec<Edge>) -> Graph {
        edges.retain(|edge| roles[edge.child] != Role::Empty && roles[edge.parent] != Role::Empty);
        let mut graph = Graph { roles, edges, ..Graph::default() };
        graph.order = graph.parents_first();
        graph
    }

    /// Has a selection take what a finding needs. One that `is_narrowed` by conditions is about some rows only, such
    /// as one tenant's, so it takes nothing that would bring others.
    pub fn add_need(&mut self, catalog: &Catalog, need: &Need, is_narrowed: bool) {
        let edge =
            |link: &Link, join| Edge { child: link.child, parent: link.parent, join, ..Edge::default() };
        match need {
            Need::Row(table, condition) if self.is_selected(*table) && !is_narrowed => {
                self.first_rows.push((*table, condition.clone()));
            }
            Need::Children(id, condition) => {
                let link = &catalog.links[*id];
                let leads_on = |other: &Edge| {
                    other.child == link.child && other.parent != link.parent && self.is_selected(other.parent)
                };
                if self.is_selected(link.child) && !(is_narrowed && self.edges.iter().any(leads_on)) {
                    let join = format!("{} and {condition}", catalog.join_sql(link, "c", "p"));
                    self.completing.push(Edge { extends_parent: true, ..edge(link, join) });
                }
            }
            Need::Parents(link) if self.is_selected(link.parent) && !is_narrowed => {
                self.completing.push(edge(link, catalog.join_sql(link, "c", "p")));
            }
            Need::Row(..) | Need::Parents(_) => {}
        }
    }

    pub fn is_selected(&self, table: TableId) -> bool {
        self.roles[table] == Role::Selected
    }

    /// For each table, whether it is `top` or lies beneath it.
    pub fn beneath(&self, top: TableId) -> Vec<bool> {
        let mut reached = vec![false; self.roles.len()];
        let mut open = vec![top];
        while let Some(table) = open.pop() {
            if !std::mem::replace(&mut reached[table], true) {
                open.extend(self.edges.iter().filter(|edge| edge.parent == table).map(|edge| edge.child));
            }
        }
        reached
    }

    /// Whether a row of the table can lead to another of it.
    pub fn is_on_cycle(&self, table: TableId) -> bool {
        let beneath = self.beneath(table);
        self.edges.iter().any(|edge| edge.child == table && beneath[edge.parent])
    }

    /// Whether an edge leads from an earlier table down to a later one. One that closes a cycle does not.
    pub fn is_forward(&self, edge: &Edge) -> bool {
        self.comes_before(edge.parent, edge.child)
    }

    pub fn comes_before(&self, earlier: TableId, later: TableId) -> bool {
        let place = |table: TableId| self.order.iter().position(|&other| other == table);
        place(earlier) < place(later)
    }

    fn parents_first(&self) -> Vec<TableId> {
        let mut left = (0..self.roles.len()).collect_vec();
        let mut order = Vec::new();
        while !left.is_empty() {
            let waits = |edge: &&Edge| edge.child != edge.parent && left.contains(&edge.parent);
            let waiting = self.edges.iter().filter(waits).into_group_map_by(|edge| edge.child);
            let mut next = left.iter().copied().filter(|table| !waiting.contains_key(table)).collect_vec();
            if next.is_empty() {
                // A cycle begins at the table that can best do without its parents.
                let cost = |&table: &TableId| {
                    let beneath = self.beneath(table);
                    let is_below_cycle = waiting[&table].iter().any(|edge| !beneath[edge.parent]);
                    (is_below_cycle, waiting[&table].iter().filter(|edge| edge.is_required).count())
                };
                next.extend(left.iter().copied().min_by_key(cost));
            }
            left.retain(|table| !next.contains(table));
            order.extend(next);
        }
        order
    }

    /// For each table, the edges by which its rows belong to a parent, best first. A row belongs to the first
    /// parent that it has: a line to its order and not to its product, so that a share holds whole orders.
    pub fn owners(&self, catalog: &Catalog, rows: &[u64], barred: &[LinkId]) -> Vec<Vec<&Edge>> {
        let mut owners = vec![Vec::new(); self.roles.len()];
        let mut depths = vec![0; self.roles.len()];
        for &table in self.order.iter().filter(|&&table| self.is_selected(table)) {
            let may_own = |edge: &&Edge| {
                let is_free = edge.link.is_some_and(|link| !barred.contains(&link));
                edge.child == table && is_free && self.is_selected(edge.parent) && self.is_forward(edge)
            };
            let links =
                self.edges.iter().filter(may_own).filter_map(|edge| Some((edge, &catalog.links[edge.link?])));
            let ranked = links.sorted_by_key(|(edge, link)| {
                let nearness = (edge.extends_parent, is_named_after(catalog, link), depths[edge.parent]);
                (Reverse(nearness), Reverse(rows[edge.parent]), !edge.is_required, &link.columns)
            });
            owners[table] = ranked.map(|(edge, _)| edge).collect();
            depths[table] = owners[table].iter().map(|edge| depths[edge.parent] + 1).max().unwrap_or(0);
        }
        owners
    }

    /// For each table, its rows together with those that belong to them by their best `owners`.
    pub fn weights(&self, owners: &[Vec<&Edge>], rows: &[u64]) -> Vec<u64> {
        let mut weights = rows.to_vec();
        for edge in self.order.iter().rev().filter_map(|&table| owners[table].first()) {
            weights[edge.parent] += weights[edge.child];
        }
        weights
    }
}

/// Whether the child's name begins with its parent's, as that of `order_lines` does.
fn is_named_after(catalog: &Catalog, link: &Link) -> bool {
    let child = snake(&catalog.tables[link.child].name);
    child.match_indices('_').any(|(end, _)| is_table_of(&catalog.tables[link.parent].name, &child[..end]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cycle_begins_where_a_link_is_optional() {
        let edge = |child, parent, is_required| Edge { child, parent, is_required, ..Edge::default() };
        // 0 hangs beneath the cycle of 1 and 2, in which 1 cannot do without 2.
        let edges = vec![edge(0, 1, false), edge(1, 2, true), edge(2, 1, false), edge(2, 2, false)];
        let graph = Graph::new(vec![Role::Selected; 3], edges);
        assert_eq!(graph.order, [2, 1, 0]);
        assert_eq!(graph.beneath(0), [true, false, false]);
    }
}
