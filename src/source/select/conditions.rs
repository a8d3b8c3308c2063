//! `--where`: the rows that meet the conditions, and their descendants.
//!
//! A condition on a table beneath another one that has a condition narrows what comes down from there, so that
//! one tenant's last 90 days hold no other tenant's orders.

use anyhow::{Result, ensure};
use itertools::Itertools;

use super::closure::Closure;
use super::hop::Hop;
use super::locator::RowLocator;
use super::sample::Sampler;
use crate::model::TableId;
use crate::plan::selection::graph::Graph;
use crate::plan::selection::{Reason, RowCondition};
use crate::sql::ident;

/// Through so many links a row is held to the condition of an ancestor that narrows.
const REACH: usize = 3;

/// The rows that the conditions choose, with their descendants, but not yet the parents that they need.
pub async fn choose<'a>(
    sampler: &'a Sampler<'a>,
    graph: &'a Graph,
    conditions: &[RowCondition],
) -> Result<Closure<'a>> {
    let locator = sampler.locator;
    let lies_beneath = |lower: &RowCondition, upper: &RowCondition| {
        let mut pairs = upper.tables().cartesian_product(lower.tables().collect_vec());
        upper.table != lower.table
            && pairs.any(|(upper, lower)| graph.comes_before(upper, lower) && graph.beneath(upper)[lower])
    };
    let (narrowing, choosing): (Vec<_>, Vec<_>) =
        conditions.iter().partition(|own| conditions.iter().any(|other| lies_beneath(own, other)));
    let narrower = Narrower { locator, graph, conditions: narrowing };
    let edges = graph.edges.iter().filter(|edge| graph.is_selected(edge.child));
    let descents =
        edges.map(|edge| Hop::descent(edge, narrower.filter(edge.child, REACH).unwrap_or("true".into())));
    let mut closure = Closure::new(sampler, graph, descents.collect());

    let mut with_matches = Vec::new();
    for table in choosing.iter().flat_map(|condition| condition.tables()).unique() {
        let own = choosing.iter().copied().filter(|condition| condition.applies_to(table)).collect_vec();
        let rows = locator.matching(table, &own).await?;
        with_matches.extend((!rows.is_empty()).then_some(table));
        closure.take_with_descendants(table, &rows, Reason::Chosen);
    }
    for condition in &choosing {
        ensure!(
            with_matches.iter().any(|&table| condition.applies_to(table)),
            "--where: no row of `{}` has {}; change the condition",
            locator.catalog.tables[condition.table].label,
            choosing
                .iter()
                .filter(|other| other.applies_to(condition.table))
                .map(|other| &other.sql)
                .join(" and ")
        );
    }
    closure.descend(usize::MAX).await?;
    Ok(closure)
}

struct Narrower<'a> {
    locator: RowLocator<'a>,
    graph: &'a Graph,
    conditions: Vec<&'a RowCondition>,
}

impl Narrower<'_> {
    /// What the row `c` of a table must meet: the table's conditions, and those of the row's ancestors.
    /// Otherwise a tenant's old order lines would come down, and bring their old orders.
    fn filter(&self, table: TableId, reach: usize) -> Option<String> {
        self.conditions.first()?;
        let own = self.conditions.iter().filter(|condition| condition.applies_to(table));
        let own = own.map(|condition| {
            let name = ident(&self.locator.catalog.tables[condition.table].name);
            format!("exists (select from (select c.*) {name} where (\n{}\n))", condition.sql)
        });
        let upward = self.graph.edges.iter().filter(|edge| edge.child == table && edge.link.is_some());
        let inherited = upward.filter(|edge| self.graph.is_forward(edge)).filter_map(|edge| {
            let of_parent = self.filter(edge.parent, reach.checked_sub(1)?)?;
            Some(format!(
                "not exists (select from {} p where {} and not exists (select from (select p.*) c where {of_parent}))",
                self.locator.relation(edge.parent),
                edge.join
            ))
        });
        Some(own.chain(inherited).join(" and ")).filter(|filter| !filter.is_empty())
    }
}
