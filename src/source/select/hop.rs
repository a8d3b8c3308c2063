//! One direction of one link, which leads from some rows to others.

use anyhow::Result;

use super::rows::RowId;
use super::sample::Sampler;
use crate::model::TableId;
use crate::plan::selection::Reason;
use crate::plan::selection::graph::Edge;

/// A chain takes a query for each of its links, and reading so many pairs of rows costs about as much as one query.
/// Once the queries have cost as much as all pairs would, those are read and the rest is followed in memory.
const PAIRS_PER_QUERY: u64 = 500;
const LEAST_QUERIES: u64 = 100;
/// They take 24 bytes each.
const MOST_PAIRS: u64 = 5_000_000;

pub struct Hop<'a> {
    edge: &'a Edge,
    /// Why the rows that it leads to are taken. Only `Needed` leads up, to parents.
    pub reason: Reason,
    /// What a child `c` must meet.
    filter: String,
    queries: u64,
    /// Each row with one that it leads to, in order.
    pairs: Option<Vec<(RowId, RowId)>>,
}

impl<'a> Hop<'a> {
    pub fn new(edge: &'a Edge, reason: Reason) -> Hop<'a> {
        Hop { edge, reason, filter: "true".into(), queries: 0, pairs: None }
    }

    /// Down to the children `c` that meet a condition, which bring their own descendants.
    pub fn descent(edge: &'a Edge, filter: String) -> Hop<'a> {
        Hop { filter, ..Hop::new(edge, Reason::Descendant) }
    }

    /// The tables that it leads from and to.
    pub fn ends(&self) -> (TableId, TableId) {
        let Edge { child, parent, .. } = *self.edge;
        if self.reason == Reason::Needed { (child, parent) } else { (parent, child) }
    }

    /// The rows that `rows` lead to. It may stop after `limit` of them.
    pub async fn follow(
        &mut self,
        sampler: &Sampler<'_>,
        rows: &[RowId],
        limit: usize,
    ) -> Result<Vec<RowId>> {
        let locator = sampler.locator;
        let leads_up = self.reason == Reason::Needed;
        let children = sampler.rows[self.edge.child];
        let is_worth_reading =
            self.queries >= LEAST_QUERIES.max(children / PAIRS_PER_QUERY) && children <= MOST_PAIRS;
        if self.pairs.is_none() && is_worth_reading {
            let mut pairs = Vec::new();
            let add = |child, parent| pairs.push(if leads_up { (child, parent) } else { (parent, child) });
            locator.each_pair(self.edge, &self.filter, add).await?;
            pairs.sort_unstable();
            self.pairs = Some(pairs);
        }
        if let Some(pairs) = &self.pairs {
            let reached = rows.iter().flat_map(|&row| {
                let first = pairs.partition_point(|pair| pair.0 < row);
                pairs[first..].iter().take_while(move |pair| pair.0 == row).map(|pair| pair.1)
            });
            return Ok(reached.take(limit).collect());
        }
        self.queries += 1;
        match leads_up {
            true => locator.parents(self.edge, Some(rows)).await,
            false => locator.children(self.edge, rows, &self.filter, limit).await,
        }
    }
}
