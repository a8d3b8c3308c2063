//! Grows a set of rows: first by their descendants, then by all that those need.

use anyhow::Result;
use itertools::Itertools;

use super::finder::Finder;
use super::rows::{RowId, RowSet};
use crate::model::TableId;
use crate::plan::selection::Reason;
use crate::plan::selection::graph::{Edge, Graph, Role};

/// An edge that is followed downwards, to the children `c` that meet a condition.
pub struct Descent<'a> {
    pub edge: &'a Edge,
    pub filter: String,
}

pub struct Closure<'a> {
    finder: Finder<'a>,
    graph: &'a Graph,
    /// By table: the rows whose children come too, and all rows.
    families: Vec<RowSet>,
    pub taken: Vec<RowSet>,
}

/// A state to which a closure can go back.
pub struct Mark(Vec<usize>);

impl<'a> Closure<'a> {
    pub fn new(finder: Finder<'a>, graph: &'a Graph) -> Closure<'a> {
        let none = vec![RowSet::default(); graph.roles.len()];
        Closure { finder, graph, families: none.clone(), taken: none }
    }

    pub fn total(&self) -> usize {
        self.taken.iter().map(|set| set.rows().len()).sum()
    }

    /// Takes rows that bring their descendants.
    pub fn take_with_descendants(&mut self, table: TableId, rows: &[RowId], reason: Reason) {
        self.families[table].add(rows, reason);
        self.take(table, rows, reason);
    }

    /// Takes rows that bring only what they need.
    pub fn take(&mut self, table: TableId, rows: &[RowId], reason: Reason) {
        if self.graph.is_selected(table) {
            self.taken[table].add(rows, reason);
        }
    }

    /// Adds the descendants. Gives up once there are more rows than `ceiling`.
    pub async fn descend(&mut self, descents: &[Descent<'_>], ceiling: usize) -> Result<()> {
        // Going from the top down, a table is visited once unless it lies on a cycle.
        while let Some(&table) = self.graph.order.iter().find(|&&table| self.families[table].has_unfollowed())
        {
            let parents = self.families[table].take_unfollowed();
            for Descent { edge, filter } in descents.iter().filter(|descent| descent.edge.parent == table) {
                // Some of the children may be here already, as the parents of other rows.
                let known = self.taken[edge.child].rows().len() - self.families[edge.child].rows().len();
                let too_many = ceiling.saturating_sub(self.total()).saturating_add(known + 1);
                let children = self.finder.children(edge, &parents, filter, too_many).await?;
                self.take_with_descendants(edge.child, &children, Reason::Descendant);
                if self.total() > ceiling {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    /// Adds the parents that rows need, and the rows that extend them. Gives up once there are more than `ceiling`.
    pub async fn complete(&mut self, ceiling: usize) -> Result<()> {
        let graph = self.graph;
        while let Some(&table) = graph.order.iter().rfind(|&&table| self.taken[table].has_unfollowed()) {
            if self.total() > ceiling {
                break;
            }
            let rows = self.taken[table].take_unfollowed();
            for edge in
                graph.edges.iter().filter(|edge| edge.child == table && graph.is_selected(edge.parent))
            {
                let parents = self.finder.parents(edge, Some(&rows)).await?;
                self.take(edge.parent, &parents, Reason::Needed);
            }
            let extends =
                |edge: &&Edge| edge.parent == table && edge.extends_parent && graph.is_selected(edge.child);
            for edge in graph.edges.iter().filter(extends) {
                let extensions = self.finder.children(edge, &rows, "true", usize::MAX).await?;
                self.take(edge.child, &extensions, Reason::Extension);
            }
        }
        Ok(())
    }

    /// Adds the rows that whole tables point at.
    pub async fn take_parents_of_lookups(&mut self) -> Result<()> {
        let graph = self.graph;
        let leaves_lookups =
            |edge: &&Edge| graph.roles[edge.child] == Role::Whole && graph.is_selected(edge.parent);
        for edge in graph.edges.iter().filter(leaves_lookups) {
            let parents = self.finder.parents(edge, None).await?;
            self.take(edge.parent, &parents, Reason::Needed);
        }
        Ok(())
    }

    pub fn mark(&self) -> Mark {
        Mark(self.families.iter().chain(&self.taken).map(|set| set.rows().len()).collect_vec())
    }

    pub fn go_back(&mut self, mark: &Mark) {
        for (set, &length) in self.families.iter_mut().chain(&mut self.taken).zip(&mark.0) {
            set.truncate(length);
        }
    }
}
