//! `--where`: the rows that meet the conditions, and their descendants.
//!
//! A condition on a table beneath another one that has a condition narrows what comes down from there, so that
//! one tenant's last 90 days hold no other tenant's orders.

use anyhow::{Result, ensure};
use itertools::Itertools;

use super::closure::{Closure, Descent};
use super::finder::Finder;
use crate::model::TableId;
use crate::plan::selection::graph::Graph;
use crate::plan::selection::{Reason, RowCondition};
use crate::sql::ident;

/// Through so many links a row is held to the condition of an ancestor that narrows.
const REACH: usize = 3;

/// The rows that the conditions choose, with their descendants, but not yet the parents that they need.
pub async fn choose<'a>(
    finder: Finder<'a>,
    graph: &'a Graph,
    conditions: &[RowCondition],
) -> Result<Closure<'a>> {
    let lies_beneath = |lower: &RowCondition, upper: &RowCondition| {
        graph.comes_before(upper.table, lower.table) && graph.beneath(upper.table)[lower.table]
    };
    let (narrowing, choosing): (Vec<_>, Vec<_>) =
        conditions.iter().partition(|own| conditions.iter().any(|other| lies_beneath(own, other)));
    let mut closure = Closure::new(finder, graph);
    for table in choosing.iter().map(|condition| condition.table).unique() {
        let own = choosing.iter().copied().filter(|condition| condition.table == table).collect_vec();
        let rows = finder.matching(table, &own).await?;
        ensure!(
            !rows.is_empty(),
            "--where: no row of `{}` has {}; change the condition",
            finder.catalog.tables[table].label,
            own.iter().map(|condition| &condition.sql).join(" and ")
        );
        closure.take_with_descendants(table, &rows, Reason::Chosen);
    }
    let narrower = Narrower { finder, graph, conditions: narrowing };
    let edges = graph.edges.iter().filter(|edge| graph.is_selected(edge.child));
    let descents = edges
        .map(|edge| Descent { edge, filter: narrower.filter(edge.child, REACH).unwrap_or("true".into()) });
    closure.descend(&descents.collect_vec(), usize::MAX).await?;
    Ok(closure)
}

struct Narrower<'a> {
    finder: Finder<'a>,
    graph: &'a Graph,
    conditions: Vec<&'a RowCondition>,
}

impl Narrower<'_> {
    /// What the row `c` of a table must meet: the table's conditions, and those of the row's ancestors.
    /// Otherwise a tenant's old order lines would come down, and bring their old orders.
    fn filter(&self, table: TableId, reach: usize) -> Option<String> {
        self.conditions.first()?;
        let name = ident(&self.finder.catalog.tables[table].name);
        let own = self.conditions.iter().filter(|condition| condition.table == table);
        let own = own.map(|condition| {
            format!("exists (select from (select c.*) {name} where (\n{}\n))", condition.sql)
        });
        let upward = self.graph.edges.iter().filter(|edge| edge.child == table && edge.link.is_some());
        let inherited = upward.filter(|edge| self.graph.is_forward(edge)).filter_map(|edge| {
            let of_parent = self.filter(edge.parent, reach.checked_sub(1)?)?;
            Some(format!(
                "not exists (select from {} p where {} and not exists (select from (select p.*) c where {of_parent}))",
                self.finder.relation(edge.parent),
                edge.join
            ))
        });
        Some(own.chain(inherited).join(" and ")).filter(|filter| !filter.is_empty())
    }
}
