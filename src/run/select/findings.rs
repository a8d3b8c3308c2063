//! Finds on samples what a selection must keep true: what its rows need, and what is computed from their children.

use std::collections::BTreeSet;

use anyhow::Result;
use itertools::Itertools;

use super::survey::{SAMPLE_ROWS, Survey};
use crate::analysis::finding::{Finding, Need};
use crate::analysis::names::{is_count, mentions};
use crate::analysis::scan::scan;
use crate::catalog::Catalog;
use crate::config::Config;
use crate::conventions::{analyse, in_order};
use crate::model::TableId;
use crate::plan::selection::graph::{Edge, Graph};
use crate::source::select::{Hop, RowId};
use crate::spool::Spool;

/// About so many children on each link are read.
const FAMILY_ROWS: usize = 4000;

impl Survey<'_> {
    /// Most show only in parents whose children are all there. `sampled` has that for the tables that are not
    /// `large`, and for the others whole families are read.
    pub async fn findings(
        &self,
        graph: &Graph,
        lookups: &[String],
        sampled: &Spool,
        large: &[TableId],
    ) -> Result<Vec<Finding>> {
        let catalog = self.catalog();
        let config = Config { tables: self.config.tables.clone(), ..Config::default() };
        let of_rows = |spool: &Spool| {
            let analysis = self.context.compute(|| {
                analyse(catalog.clone(), &scan(catalog, spool)?, spool, &config, Some(lookups))
            })?;
            anyhow::Ok(
                analysis.findings.into_iter().filter(|finding| !self.config.ignore.contains(&finding.name)),
            )
        };
        let shows_in_sample = |finding: &Finding| {
            let is_of_single_rows = matches!(finding.needs.first(), Some(Need::Row(..) | Need::Parents(_)));
            is_of_single_rows || !large.contains(&finding.table) && !large.contains(&finding.owner)
        };
        let mut found = of_rows(sampled)?.filter(shows_in_sample).collect_vec();
        for &parent in &graph.order {
            let is_below =
                |edge: &&Edge| edge.parent == parent && edge.link.is_some() && graph.is_selected(edge.child);
            let edges = graph.edges.iter().filter(is_below).collect_vec();
            let edges = [&edges[..], &named_grandchildren(catalog, graph, &edges)].concat();
            if edges.iter().any(|edge| large.contains(&edge.child) || large.contains(&parent))
                && let Some(spool) = self.families(parent, &edges).await?
            {
                found.extend(of_rows(&spool)?.filter(|finding| finding.owner == parent));
            }
        }
        let is_new = |finding: &Finding| finding.written().ok_or_else(|| finding.name.clone());
        Ok(in_order(found.into_iter().unique_by(is_new).collect()))
    }

    /// Some rows of a table with all that `edges` lead down to. Links with too many children to a parent are left out.
    async fn families(&self, parent: TableId, edges: &[&Edge]) -> Result<Option<Spool>> {
        let sizes = &self.sampler.rows;
        let fanout = |edge: &&Edge| sizes[edge.child].div_ceil(sizes[parent].max(1)) as usize;
        let edges =
            edges.iter().copied().filter(|edge| (1..=FAMILY_ROWS).contains(&fanout(edge))).collect_vec();
        let Some(largest) = edges.iter().map(fanout).max() else { return Ok(None) };
        let mut parents =
            self.sampler.some_rows(parent, (FAMILY_ROWS / largest).clamp(5, SAMPLE_ROWS)).await?;
        while !parents.is_empty() {
            if let Some(rows) = self.with_children(parent, &parents, &edges).await? {
                let spool = Spool::new(sizes.len())?;
                for (table, rows) in rows.iter().enumerate() {
                    self.read(table, Some(rows), &spool).await?;
                }
                return Ok(Some(spool));
            }
            parents.truncate(parents.len() / 4);
        }
        Ok(None)
    }

    /// By table, `parents` and their children; `None` if those are too many.
    async fn with_children(
        &self,
        table: TableId,
        parents: &[RowId],
        edges: &[&Edge],
    ) -> Result<Option<Vec<Vec<RowId>>>> {
        let most = 6 * FAMILY_ROWS;
        let locator = self.sampler.locator;
        let (within, beneath): (Vec<&Edge>, Vec<&Edge>) =
            edges.iter().partition(|edge| (edge.child, edge.parent) == (table, table));
        // Children in the same table are parents there too, and need their own.
        let mut family: BTreeSet<RowId> = parents.iter().copied().collect();
        let mut newest = parents.to_vec();
        let mut hops = within.iter().map(|edge| Hop::descent(edge, "true".into())).collect_vec();
        while !newest.is_empty() && family.len() < most {
            let mut children = Vec::new();
            for hop in &mut hops {
                children.extend(hop.follow(self.sampler, &newest, most).await?);
            }
            newest = children.into_iter().filter(|&child| family.insert(child)).collect();
        }
        let mut rows = vec![Vec::new(); self.sampler.rows.len()];
        rows[table] = family.into_iter().collect();
        for edge in beneath {
            let children = locator.children(edge, &rows[edge.parent], "true", most).await?;
            rows[edge.child].extend(children);
        }
        Ok(rows.iter().all(|rows| rows.len() < most).then_some(rows))
    }
}

/// The edges below `edges` whose rows a count of the parent names, as a forum's `posts_count` names its topics' posts.
fn named_grandchildren<'a>(catalog: &Catalog, graph: &'a Graph, edges: &[&Edge]) -> Vec<&'a Edge> {
    let Some(parent) = edges.first().map(|edge| edge.parent) else { return Vec::new() };
    let counts = catalog.tables[parent].columns.iter().filter(|column| is_count(&column.name)).collect_vec();
    let is_child = |table: TableId| edges.iter().any(|edge| edge.child == table);
    let is_named =
        |table: TableId| counts.iter().any(|count| mentions(&count.name, &catalog.tables[table].name));
    let is_wanted = |edge: &&Edge| {
        edge.link.is_some()
            && ![edge.parent, edge.child].contains(&parent)
            && is_child(edge.parent)
            && graph.is_selected(edge.child)
    };
    graph.edges.iter().filter(is_wanted).filter(|edge| is_named(edge.child)).collect()
}

/// Those of some findings whose columns change when rows lose children, also through each other.
pub fn changed_by_selecting(mut findings: Vec<Finding>) -> Vec<Finding> {
    let mut changed = Vec::new();
    findings.retain(|finding| {
        let changes = finding.reads_children || finding.reads.iter().any(|column| changed.contains(column));
        let column = finding.written().filter(|_| changes);
        changed.extend(column);
        column.is_some()
    });
    findings
}
