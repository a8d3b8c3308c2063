//! `--share`: rows that belong to no other row are put in order by a hash of their keys, and taken from the front,
//! each with all that belongs to it, until the total is right. Tomorrow the front has nearly the same rows.

use std::collections::VecDeque;

use anyhow::Result;
use itertools::Itertools;

use super::closure::{Closure, Descent};
use super::finder::Finder;
use super::rows::{RowId, RowSet, is_among};
use crate::catalog::Origin;
use crate::model::TableId;
use crate::plan::selection::Reason;
use crate::plan::selection::graph::{Edge, Graph};
use crate::sql::ident;

/// The total is right from this part of the target on. Rows that would take it past the ceiling are passed over.
const ENOUGH: f64 = 0.97;
const CEILING: f64 = 1.25;
const MOST_PASSED_OVER: usize = 25;
/// A table with at most so many rows is ordered by rank, since chance could leave it far from its share.
const FEW_ROWS: u64 = 2000;

pub struct Share<'a> {
    pub finder: Finder<'a>,
    pub graph: &'a Graph,
    pub share: f64,
    pub seed: u64,
    /// The rows to take a share of, if not all.
    pub scope: Option<&'a [RowSet]>,
    /// How many of those each table has.
    pub rows: Vec<u64>,
}

/// A row that belongs to no other, with its place from 0 to 1 in the order.
#[derive(Clone, Copy)]
struct Root {
    place: f64,
    table: TableId,
    row: RowId,
}

impl<'a> Share<'a> {
    pub async fn choose(&self) -> Result<Closure<'a>> {
        let owners = self.graph.owners(self.finder.catalog, &self.rows, self.share);
        let descents = self.descents(&owners);
        let tables = (0..self.rows.len()).filter(|&table| self.graph.is_selected(table));
        let all_rows: u64 = tables.map(|table| self.rows[table]).sum();
        // Sizes are estimates, and the whole must not fall short by them.
        let target = if self.share < 1.0 { self.share * all_rows as f64 } else { f64::INFINITY };

        let mut closure = Closure::new(self.finder, self.graph);
        let mut queue = VecDeque::new();
        let mut queued_up_to = 0.0;
        let mut passed_over = Vec::new();
        let mut taken = 0;
        let mut largest_step = usize::MAX;
        while (closure.total() as f64) < ENOUGH * target && passed_over.len() < MOST_PASSED_OVER {
            if queue.is_empty() {
                if queued_up_to >= 1.0 {
                    break;
                }
                let end = f64::max(1.5 * self.share, 2.0 * queued_up_to);
                queue = self.roots(&owners, queued_up_to, end).await?.into();
                queued_up_to = end;
                continue;
            }
            let step = next_step(queue.len(), taken, closure.total(), target).min(largest_step);
            let roots = &queue.make_contiguous()[..step];
            if take(&mut closure, roots, &descents, (CEILING * target) as usize).await? {
                queue.drain(..step);
                taken += step;
                largest_step = largest_step.saturating_mul(2);
            } else if step == 1 {
                passed_over.extend(queue.pop_front());
            } else {
                largest_step = step / 2;
            }
        }
        // Too many rows are better than none of a kind.
        for root in passed_over.into_iter().unique_by(|root| root.table) {
            if !closure.taken[root.table].reasons().contains(&Reason::Chosen) {
                take(&mut closure, &[root], &descents, usize::MAX).await?;
            }
        }
        Ok(closure)
    }

    /// A child comes down by an owner's edge if it has none of its better owners.
    fn descents(&self, owners: &[Vec<&'a Edge>]) -> Vec<Descent<'a>> {
        let of_table = |owners: &Vec<&'a Edge>| {
            let ranked = owners.iter().enumerate();
            ranked
                .filter_map(|(rank, &edge)| {
                    Some(Descent { edge, filter: self.lacks(edge.child, &owners[..rank])? })
                })
                .collect_vec()
        };
        owners.iter().flat_map(of_table).collect()
    }

    /// The condition that the row `c` is in scope and has none of some owners; `None` if no row can be so.
    fn lacks(&self, table: TableId, owners: &[&Edge]) -> Option<String> {
        let catalog = self.finder.catalog;
        let mut conditions = vec![self.is_in_scope("c", table)];
        for edge in owners {
            let link = &catalog.links[edge.link?];
            if link.origin != Origin::Declared || self.scope.is_some() {
                let parents = self.finder.relation(edge.parent);
                let in_scope = self.is_in_scope("p", edge.parent);
                conditions
                    .push(format!("not exists (select from {parents} p where {} and {in_scope})", edge.join));
            } else if edge.is_required {
                return None;
            } else {
                let columns =
                    link.columns.iter().map(|&column| ident(&catalog.tables[table].columns[column].name));
                conditions
                    .push(format!("({})", columns.map(|name| format!("c.{name} is null")).format(" or ")));
            }
        }
        Some(conditions.join(" and "))
    }

    fn is_in_scope(&self, alias: &str, table: TableId) -> String {
        self.scope.map_or("true".into(), |scope| is_among(alias, scope[table].rows()))
    }

    /// The roots of all tables whose places lie from `start` up to `end`, in order.
    async fn roots(&self, owners: &[Vec<&Edge>], start: f64, end: f64) -> Result<Vec<Root>> {
        let mut roots = Vec::new();
        for table in (0..owners.len()).filter(|&table| self.graph.is_selected(table)) {
            let Some(is_root) = self.lacks(table, &owners[table]) else { continue };
            let sql = format!(
                "select * from (select c.tableoid as partition, c.ctid as tid, {} as place from {} c where {is_root}) roots
                 where place >= {start} and place < {end}",
                self.place(table),
                self.finder.relation(table),
            );
            self.finder
                .each(&sql, |row| roots.push(Root { place: row.get(2), table, row: RowId::of(&row) }))
                .await?;
        }
        roots.sort_by(|a, b| a.place.total_cmp(&b.place).then((a.table, a.row).cmp(&(b.table, b.row))));
        Ok(roots)
    }

    /// SQL for the place of the row `c`.
    fn place(&self, table: TableId) -> String {
        const RANGE: u64 = 1 << 52;
        let own = &self.finder.catalog.tables[table];
        let key = own.primary_key().unwrap_or_else(|| (0..own.columns.len()).collect());
        let key = key.iter().map(|&column| format!("c.{}", ident(&own.columns[column].name))).join(", ");
        let hash = format!("hashtextextended(row({key})::text collate \"C\", '{}')", self.seed as i64);
        match self.rows[table] <= FEW_ROWS {
            true => format!("(row_number() over (order by {hash}) - 1)::float8 / count(*) over ()"),
            false => format!("({hash} & {})::float8 / {RANGE}", RANGE - 1),
        }
    }
}

/// How many roots to take next: a few to learn how many rows each brings, and then nearly all that are lacking.
fn next_step(queued: usize, taken: usize, total: usize, target: f64) -> usize {
    let step = match taken {
        0 => queued / 6,
        _ => (0.95 * (target - total as f64) * taken as f64 / total as f64) as usize,
    };
    step.clamp(1, queued)
}

/// Takes some roots with their descendants and parents, unless the total would pass `ceiling`.
async fn take(
    closure: &mut Closure<'_>,
    roots: &[Root],
    descents: &[Descent<'_>],
    ceiling: usize,
) -> Result<bool> {
    let mark = closure.mark();
    for root in roots {
        closure.take_with_descendants(root.table, &[root.row], Reason::Chosen);
    }
    closure.descend(descents, ceiling).await?;
    closure.complete(ceiling).await?;
    let fits = closure.total() <= ceiling;
    if !fits {
        closure.go_back(&mark);
    }
    Ok(fits)
}
