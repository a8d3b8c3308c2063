//! Grows a set of rows: first by their descendants, then by all that those need.

use anyhow::Result;
use itertools::Itertools;

use super::hop::Hop;
use super::rows::{RowId, RowSet};
use super::sample::Sampler;
use crate::model::TableId;
use crate::plan::selection::Reason;
use crate::plan::selection::graph::{Edge, Graph, Role};

pub struct Closure<'a> {
    sampler: &'a Sampler<'a>,
    graph: &'a Graph,
    hops: Vec<Hop<'a>>,
    /// By table: the rows whose children come too, and all rows.
    families: Vec<RowSet>,
    pub taken: Vec<RowSet>,
}

/// A state to which a closure can go back.
pub struct Mark(Vec<usize>);

impl<'a> Closure<'a> {
    /// Descendants come by `descents`.
    pub fn new(sampler: &'a Sampler<'a>, graph: &'a Graph, descents: Vec<Hop<'a>>) -> Closure<'a> {
        let upward = graph.edges.iter().filter(|edge| graph.is_selected(edge.parent));
        let extending =
            graph.edges.iter().filter(|edge| edge.extends_parent && graph.is_selected(edge.child));
        let mut hops = descents;
        hops.extend(upward.map(|edge| Hop::new(edge, Reason::Needed)));
        hops.extend(extending.map(|edge| Hop::new(edge, Reason::Extension)));
        let reason = |edge: &Edge| if edge.extends_parent { Reason::Extension } else { Reason::Needed };
        hops.extend(graph.completing.iter().map(|edge| Hop::new(edge, reason(edge))));
        let none = vec![RowSet::default(); graph.roles.len()];
        Closure { sampler, graph, hops, families: none.clone(), taken: none }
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
    pub async fn descend(&mut self, ceiling: usize) -> Result<()> {
        // Going from the top down, a table is visited once unless it lies on a cycle.
        while let Some(&table) = self.graph.order.iter().find(|&&table| self.families[table].has_unfollowed())
            && self.total() <= ceiling
        {
            self.visit(table, true, ceiling).await?;
        }
        Ok(())
    }

    /// Adds the parents that rows need, and the rows that extend them. Gives up once there are more than `ceiling`.
    pub async fn complete(&mut self, ceiling: usize) -> Result<()> {
        while let Some(&table) = self.graph.order.iter().rfind(|&&table| self.taken[table].has_unfollowed())
            && self.total() <= ceiling
        {
            self.visit(table, false, ceiling).await?;
        }
        Ok(())
    }

    /// Follows the links of a table's new rows. Those within the table come first and to their end, so that the others
    /// are followed once for a whole chain.
    async fn visit(&mut self, table: TableId, descends: bool, ceiling: usize) -> Result<()> {
        let applies = |hop: &Hop| hop.ends().0 == table && (hop.reason == Reason::Descendant) == descends;
        let (inner, outer): (Vec<_>, Vec<_>) =
            self.hops.iter().positions(applies).partition(|&hop| self.hops[hop].ends().1 == table);
        let mut rows = Vec::new();
        loop {
            let sets = if descends { &mut self.families } else { &mut self.taken };
            let newest = sets[table].take_unfollowed();
            if newest.is_empty() {
                return self.follow(&outer, &rows, ceiling).await;
            }
            self.follow(&inner, &newest, ceiling).await?;
            rows.extend(newest);
        }
    }

    async fn follow(&mut self, hops: &[usize], rows: &[RowId], ceiling: usize) -> Result<()> {
        for &hop in hops {
            let Some(room) = ceiling.checked_sub(self.total()) else { break };
            let (reason, (_, table)) = (self.hops[hop].reason, self.hops[hop].ends());
            if reason == Reason::Descendant {
                // Some of the children may be here already, as the parents of other rows.
                let known = self.taken[table].rows().len() - self.families[table].rows().len();
                let children =
                    self.hops[hop].follow(self.sampler, rows, room.saturating_add(known + 1)).await?;
                self.take_with_descendants(table, &children, reason);
            } else {
                let reached = self.hops[hop].follow(self.sampler, rows, usize::MAX).await?;
                self.take(table, &reached, reason);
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
            let parents = self.sampler.locator.parents(edge, None).await?;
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
