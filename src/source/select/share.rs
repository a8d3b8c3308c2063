//! `--share`: rows that belong to no other row are put in order by a hash of their keys, and taken from the front,
//! each with all that belongs to it, until the total is right. Tomorrow the front has nearly the same rows.

use anyhow::Result;
use itertools::Itertools;

use super::closure::{Closure, Descent};
use super::finder::Finder;
use super::queue::{Queue, Root};
use super::rows::{RowId, RowSet, is_among};
use super::sample::Sampler;
use crate::catalog::Origin;
use crate::model::TableId;
use crate::plan::selection::Reason;
use crate::plan::selection::graph::{Edge, Graph};
use crate::sql::ident;

/// The total is right from this part of the target on. Rows that would take it past the ceiling are passed over.
const ENOUGH: f64 = 0.95;
const CEILING: f64 = 1.25;
const MOST_PASSED_OVER: usize = 25;
/// The share of a link's children that may be under parents which have to be passed over.
const MOST_CROWDED: f64 = 2.0 / 3.0;
/// A table with at most so many rows is ordered by rank, since chance could leave it far from its share.
const FEW_ROWS: u64 = 2000;

pub struct Share<'a> {
    pub finder: Finder<'a>,
    pub sampler: &'a Sampler<'a>,
    pub graph: &'a Graph,
    pub share: f64,
    pub seed: u64,
    /// The rows to take a share of, if not all.
    pub scope: Option<&'a [RowSet]>,
    /// How many of those each table has.
    pub rows: Vec<u64>,
}

impl<'a> Share<'a> {
    pub async fn choose(&self) -> Result<Closure<'a>> {
        let tables = (0..self.rows.len()).filter(|&table| self.graph.is_selected(table));
        let all_rows: u64 = tables.map(|table| self.rows[table]).sum();
        // Sizes are estimates, and the whole must not fall short by them.
        let target = if self.share < 1.0 { self.share * all_rows as f64 } else { f64::INFINITY };
        let owners = self.owners(CEILING * target).await?;
        let descents = self.descents(&owners);

        let mut closure = Closure::new(self.finder, self.graph);
        let mut queue = Queue::default();
        while (closure.total() as f64) < ENOUGH * target && queue.times_passed_over < MOST_PASSED_OVER {
            if queue.waiting.is_empty() {
                if queue.filled_up_to >= 1.0 {
                    break;
                }
                let end = f64::max(1.5 * self.share, 2.0 * queue.filled_up_to);
                queue.fill(self.roots(&owners, queue.filled_up_to, end).await?, end);
                continue;
            }
            let roots = queue.next_step(closure.total(), target);
            let step = roots.len();
            let fits = take(&mut closure, roots, &descents, (CEILING * target) as usize).await?;
            queue.record(step, fits);
        }
        // Too many rows are better than none of a kind.
        for root in queue.passed_over.into_iter().unique_by(|root| root.table) {
            if !closure.taken[root.table].reasons().contains(&Reason::Chosen) {
                take(&mut closure, &[root], &descents, usize::MAX).await?;
            }
        }
        Ok(closure)
    }

    /// A link owns nothing if most of its children are under parents that would each bring more rows than `ceiling`.
    /// Where two shops have all the customers, a share is taken of the customers.
    async fn owners(&self, ceiling: f64) -> Result<Vec<Vec<&'a Edge>>> {
        let mut barred = Vec::new();
        'choosing: loop {
            let owners = self.graph.owners(self.finder.catalog, &self.rows, &barred);
            let weights = self.graph.weights(&owners, &self.rows);
            // From the bottom up, since rows that belong to no parent no longer weigh on those above.
            for edge in self.graph.order.iter().rev().filter_map(|&table| owners[table].first()) {
                let most = ceiling / weights[edge.child] as f64;
                let Some(link) = edge.link.filter(|_| most < 1.0) else { continue };
                let scope = self.scope.map(|scope| scope[edge.child].rows());
                if self.sampler.crowded_share(link, most, scope).await? > MOST_CROWDED {
                    barred.push(link);
                    continue 'choosing;
                }
            }
            return Ok(owners);
        }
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
