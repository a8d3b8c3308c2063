//! Finds the columns that are derived from a row's children, on samples of whole families.

use std::collections::BTreeSet;

use anyhow::Result;
use itertools::Itertools;

use super::survey::{SAMPLE_ROWS, Survey};
use crate::analysis::derived::{Derived, Formula};
use crate::analysis::names::{is_count, mentions};
use crate::analysis::scan::scan;
use crate::analysis::{Counter, analyse};
use crate::catalog::Catalog;
use crate::config::Config;
use crate::model::TableId;
use crate::plan::selection::graph::{Edge, Graph};
use crate::rows::recompute::DerivedColumns;
use crate::source::select::{Hop, RowId};
use crate::spool::{Spool, decimal};

/// About so many children on each link are read.
const FAMILY_ROWS: usize = 4000;

impl Survey<'_> {
    /// They show only in parents whose children are all there.
    pub async fn derived_columns(&self, graph: &Graph, lookups: &[String]) -> Result<DerivedColumns> {
        let catalog = self.catalog();
        let config = Config { tables: self.config.tables.clone(), ..Config::default() };
        let is_wanted = |name: &String| !self.config.ignore.contains(name);
        let mut found = DerivedColumns::default();
        // From the bottom up, since one total may add up others.
        for &parent in graph.order.iter().rev().filter(|&&table| may_derive(catalog, table)) {
            let is_below =
                |edge: &&Edge| edge.parent == parent && edge.link.is_some() && graph.is_selected(edge.child);
            let edges = graph.edges.iter().filter(is_below).collect_vec();
            let edges = [&edges[..], &named_grandchildren(catalog, graph, &edges)].concat();
            let Some(spool) = self.families(parent, &edges).await? else { continue };
            let analysis = self.context.compute(|| {
                analyse(catalog.clone(), &scan(catalog, &spool)?, &spool, &config, Some(lookups))
            })?;
            let counts_here =
                |counter: &Counter| catalog.links[counter.link].parent == parent && is_wanted(&counter.name);
            let counters = analysis.counters.into_iter().filter(counts_here).collect_vec();
            let formulas = analysis
                .derived
                .into_iter()
                .filter(|derived| derived.is_computed && is_wanted(&derived.name));
            let (totals, others): (Vec<_>, Vec<_>) =
                formulas.partition(|derived| reads_children(derived, parent));
            let changed = counters
                .iter()
                .map(|counter| counter.column)
                .chain(totals.iter().filter(|total| total.table == parent).map(|total| total.column))
                .collect_vec();
            let repeats_changed = |derived: &Derived| matches!(derived.formula, Formula::Repeat { link, column } if catalog.links[link].parent == parent && changed.contains(&column));
            found.counters.extend(counters);
            found.formulas.extend(totals.into_iter().chain(others.into_iter().filter(repeats_changed)));
        }
        Ok(found)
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

/// Whether a formula reads the children of `parent`. A pointer to the latest child needs no work: that child is
/// needed, and so it is there.
fn reads_children(derived: &Derived, parent: TableId) -> bool {
    match &derived.formula {
        Formula::Sum { .. } => derived.table == parent,
        Formula::Count(counted) => counted.route.to == parent,
        Formula::Child(chosen) => {
            let is_direct = matches!(&chosen.route.paths[..], [path] if path.len() == 1);
            derived.table == parent && chosen.pointer.is_none() && is_direct
        }
        _ => false,
    }
}

/// Whether a table, or one that keeps counts for it, may have a derived column.
fn may_derive(catalog: &Catalog, table: TableId) -> bool {
    let holders = (0..catalog.links.len())
        .filter(|&link| catalog.links[link].parent == table && catalog.is_one_to_one(link));
    let mut columns = holders.flat_map(|link| &catalog.tables[catalog.links[link].child].columns);
    has_amounts(catalog, table) || columns.any(|column| is_count(&column.name))
}

/// Whether a table has a number or a time that is neither a key nor a link.
fn has_amounts(catalog: &Catalog, table: TableId) -> bool {
    let own = &catalog.tables[table];
    own.columns.iter().enumerate().any(|(at, column)| {
        let kind = &column.wire_type;
        let is_amount = kind.is_time() || decimal::is_decimal(kind);
        is_amount && !own.is_keyed_on(at) && !catalog.is_linked(table, at)
    })
}
