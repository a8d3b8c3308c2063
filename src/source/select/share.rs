//! `--share`: rows that belong to no other row are put in order by a hash of their keys, and taken from the front,
//! each with all that belongs to it, until the total is right. Tomorrow the front has nearly the same rows.

use anyhow::Result;
use itertools::Itertools;

use super::closure::Closure;
use super::hop::Hop;
use super::locator::RowLocator;
use super::queue::{Queue, Root};
use super::rows::{RowId, RowSet};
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
/// Rows of a table are in chains if they need so many others of it each. At most so many are tried.
const CHAIN_LENGTH: usize = 20;
const MOST_CHAINS: usize = 10_000;

pub struct Share<'a> {
    pub locator: RowLocator<'a>,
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

        let mut closure = Closure::new(self.sampler, self.graph, self.descents(&owners));
        let mut queue = Queue::default();
        while wants_more(&closure, &queue, target) && queue.filled_up_to < 1.0 {
            let end = f64::max(1.5 * self.share, 2.0 * queue.filled_up_to);
            queue.fill(self.roots(&owners, queue.filled_up_to, end).await?, end);
            take_from(&mut queue, &mut closure, target).await?;
        }
        if queue.passed_over.is_empty() {
            return Ok(closure);
        }

        // Most rows of a chain bring too much of it, so a share of chains is taken from their beginnings.
        let before_chains = closure.total();
        for table in (0..self.rows.len())
            .filter(|&table| self.graph.is_selected(table) && self.graph.is_on_cycle(table))
        {
            let mut chains = Queue::default();
            if wants_more(&closure, &chains, target) {
                chains.fill(self.chains(&mut closure, table, target).await?, 1.0);
                take_from(&mut chains, &mut closure, target).await?;
            }
        }
        let has_chains = closure.total() > before_chains;
        // Too many rows are better than none of a kind.
        for root in queue.passed_over.into_iter().unique_by(|root| root.table) {
            if !closure.taken[root.table].reasons().any(|reason| reason == Reason::Chosen || has_chains) {
                take(&mut closure, &[root], usize::MAX).await?;
            }
        }
        Ok(closure)
    }

    /// Enough rows of a table to reach the target, each after those that it needs. None if they need only few.
    async fn chains(&self, closure: &mut Closure<'_>, table: TableId, target: f64) -> Result<Vec<Root>> {
        const TRIES: usize = 5;
        let ends = match self.scope {
            Some(scope) => scope[table].rows().iter().rev().take(MOST_CHAINS).copied().collect(),
            None => self.sampler.some_rows(table, MOST_CHAINS).await?,
        };
        let mark = closure.mark();
        let mut roots = Vec::new();
        for (tried, end) in ends.into_iter().enumerate() {
            if tried == TRIES && roots.len() < TRIES * CHAIN_LENGTH {
                roots.clear();
                break;
            }
            let known = closure.taken[table].rows().len();
            closure.take(table, &[end], Reason::Needed);
            closure.complete(usize::MAX).await?;
            let chain = closure.taken[table].rows()[known..].iter().rev();
            roots.extend(chain.map(|&row| Root { place: 0.0, table, row }));
            if closure.total() as f64 > target && roots.len() >= CHAIN_LENGTH {
                break;
            }
        }
        closure.go_back(&mark);
        Ok(roots)
    }

    /// A link owns nothing if most of its children are under parents that would each bring more rows than `ceiling`.
    /// Where two shops have all the customers, a share is taken of the customers.
    async fn owners(&self, ceiling: f64) -> Result<Vec<Vec<&'a Edge>>> {
        let mut barred = Vec::new();
        'choosing: loop {
            let owners = self.graph.owners(self.locator.catalog, &self.rows, &barred);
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
    fn descents(&self, owners: &[Vec<&'a Edge>]) -> Vec<Hop<'a>> {
        let of_table = |owners: &Vec<&'a Edge>| {
            let ranked = owners.iter().enumerate();
            ranked
                .filter_map(|(rank, &edge)| {
                    Some(Hop::descent(edge, self.lacks(edge.child, &owners[..rank])?))
                })
                .collect_vec()
        };
        owners.iter().flat_map(of_table).collect()
    }

    /// The condition that the row `c` is in scope and has none of some owners; `None` if no row can be so.
    fn lacks(&self, table: TableId, owners: &[&Edge]) -> Option<String> {
        let catalog = self.locator.catalog;
        let mut conditions = vec![self.is_in_scope("c", table)];
        for edge in owners {
            let link = &catalog.links[edge.link?];
            if link.origin != Origin::Declared || self.scope.is_some() {
                let parents = self.locator.relation(edge.parent);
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
        self.scope.map_or("true".into(), |scope| self.locator.is_among(table, alias, scope[table].rows()))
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
                self.locator.relation(table),
            );
            self.locator
                .each(&sql, |row| roots.push(Root { place: row.get(2), table, row: RowId::of(&row) }))
                .await?;
        }
        roots.sort_by(|a, b| a.place.total_cmp(&b.place).then((a.table, a.row).cmp(&(b.table, b.row))));
        Ok(roots)
    }

    /// SQL for the place of the row `c`.
    fn place(&self, table: TableId) -> String {
        const RANGE: u64 = 1 << 52;
        let own = &self.locator.catalog.tables[table];
        let key = own.primary_key().unwrap_or_else(|| (0..own.columns.len()).collect());
        let key = key.iter().map(|&column| format!("c.{}", ident(&own.columns[column].name))).join(", ");
        let hash = format!("hashtextextended(row({key})::text collate \"C\", '{}')", self.seed as i64);
        match self.rows[table] <= FEW_ROWS {
            true => format!("(row_number() over (order by {hash}) - 1)::float8 / count(*) over ()"),
            false => format!("({hash} & {})::float8 / {RANGE}", RANGE - 1),
        }
    }
}

fn wants_more(closure: &Closure, queue: &Queue, target: f64) -> bool {
    (closure.total() as f64) < ENOUGH * target && queue.times_passed_over < MOST_PASSED_OVER
}

/// Takes roots from the front of a queue until the total is right or the queue is empty.
async fn take_from(queue: &mut Queue, closure: &mut Closure<'_>, target: f64) -> Result<()> {
    while wants_more(closure, queue, target) && !queue.waiting.is_empty() {
        let roots = queue.next_step(closure.total(), target);
        let step = roots.len();
        let fits = take(closure, roots, (CEILING * target) as usize).await?;
        queue.record(step, fits);
    }
    Ok(())
}

/// Takes some roots with their descendants and parents, unless the total would pass `ceiling`.
async fn take(closure: &mut Closure<'_>, roots: &[Root], ceiling: usize) -> Result<bool> {
    let mark = closure.mark();
    for root in roots {
        closure.take_with_descendants(root.table, &[root.row], Reason::Chosen);
    }
    closure.descend(ceiling).await?;
    closure.complete(ceiling).await?;
    let fits = closure.total() <= ceiling;
    if !fits {
        closure.go_back(&mark);
    }
    Ok(fits)
}
