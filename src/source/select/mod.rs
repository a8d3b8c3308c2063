//! Chooses a part of the source's rows in SQL, within the transaction that then reads them.
//! This process holds only the places of the chosen rows, so its memory does not follow the source's size.

mod closure;
mod conditions;
mod hop;
mod locator;
mod queue;
mod rows;
pub mod sample;
mod share;

use std::collections::BTreeSet;

use anyhow::{Context, Result, ensure};

use self::closure::Closure;
pub use self::hop::Hop;
pub use self::locator::{RowLocator, edges};
use self::rows::batches;
pub use self::rows::{RowId, RowSet};
use self::sample::Sampler;
use self::share::Share;
use super::read;
use crate::config::Config;
use crate::model::{Row, TableId};
use crate::plan::selection::graph::Graph;
use crate::plan::selection::{Reason, RowCondition, Selection};
use crate::spool::Spool;

/// A selection whose conditions fit the source.
pub struct Choice {
    pub conditions: Vec<RowCondition>,
    pub pins: Vec<RowCondition>,
    share: Option<f64>,
    seed: u64,
}

impl Choice {
    /// Also sets the transaction up for the statements that choose rows.
    pub async fn check(locator: RowLocator<'_>, selection: &Selection, seed: u64) -> Result<Choice> {
        let conditions = RowCondition::parse_all(locator.catalog, "--where", &selection.conditions)?;
        let pins = RowCondition::parse_all(locator.catalog, "--pin", &selection.pins)?;
        let path = locator.catalog.search_path(&locator.catalog.schemas);
        let settings = include_str!("../../../sql/select_settings.sql").replace("$1", &path);
        locator.client.batch_execute(&settings).await?;
        for (flag, conditions) in [("--where", &conditions), ("--pin", &pins)] {
            for condition in conditions {
                let table = &locator.catalog.tables[condition.table].label;
                locator
                    .check(condition)
                    .await
                    .with_context(|| format!("{flag} '{table}: {}'", condition.sql))?;
            }
        }
        Ok(Choice { conditions, pins, share: selection.share, seed })
    }

    /// The rows to take of each table that is not taken whole.
    pub async fn rows(&self, sampler: &Sampler<'_>, graph: &Graph) -> Result<Vec<RowSet>> {
        let locator = sampler.locator;
        let mut closure = match self.conditions.is_empty() {
            true => Closure::new(sampler, graph, Vec::new()),
            false => conditions::choose(sampler, graph, &self.conditions).await?,
        };
        let scope =
            (!self.conditions.is_empty() && self.share.is_some()).then(|| std::mem::take(&mut closure.taken));
        if let Some(share) = self.share {
            let count = |sets: &Vec<RowSet>| sets.iter().map(|set| set.rows().len() as u64).collect();
            let rows = scope.as_ref().map_or_else(|| sampler.rows.clone(), count);
            closure =
                Share { locator, sampler, graph, share, seed: self.seed, scope: scope.as_deref(), rows }
                    .choose()
                    .await?;
        }
        for pin in &self.pins {
            for (table, rows) in pinned(locator, pin).await? {
                closure.take(table, &rows, Reason::Pinned);
            }
        }
        for (table, condition) in &graph.first_rows {
            closure.take(*table, &sampler.first_row(*table, condition).await?, Reason::Needed);
        }
        closure.take_parents_of_lookups().await?;
        closure.complete(usize::MAX).await?;
        Ok(closure.taken)
    }

    /// Where the pinned rows are in the spool. `taken` is what was spooled, unless that is all.
    pub async fn pinned_positions(
        &self,
        locator: RowLocator<'_>,
        taken: Option<&[RowSet]>,
    ) -> Result<Vec<(TableId, Row)>> {
        let mut positions = Vec::new();
        for pin in &self.pins {
            for (table, rows) in pinned(locator, pin).await? {
                let rows = BTreeSet::from_iter(rows);
                // Only the server knows in which order it reads partitions.
                let mut position: Row = 0;
                for filter in filters(locator, table, taken.map(|taken| taken[table].rows())) {
                    let sql =
                        format!("select tableoid, ctid from {} where {filter}", locator.relation(table));
                    let count = |row| {
                        positions.extend(rows.contains(&RowId::of(&row)).then_some((table, position)));
                        position += 1;
                    };
                    locator.each(&sql, count).await?;
                }
            }
        }
        Ok(positions)
    }
}

/// The rows that a pin keeps, for each table that has some.
async fn pinned(locator: RowLocator<'_>, pin: &RowCondition) -> Result<Vec<(TableId, Vec<RowId>)>> {
    let mut found = Vec::new();
    for table in pin.tables() {
        found.push((table, locator.matching(table, &[pin]).await?));
    }
    found.retain(|(_, rows)| !rows.is_empty());
    let table = &locator.catalog.tables[pin.table].label;
    ensure!(!found.is_empty(), "--pin: no row of `{table}` has {}; change the condition", pin.sql);
    Ok(found)
}

/// The conditions by which some rows of a table are read, one after the other. Without `rows`, all are.
fn filters(locator: RowLocator<'_>, table: TableId, rows: Option<&[RowId]>) -> Vec<String> {
    let Some(rows) = rows else { return vec!["true".into()] };
    let name = locator.catalog.tables[table].qualified();
    batches(rows).iter().map(|batch| locator.is_among(table, &name, batch)).collect()
}

/// Adds some rows of a table to a spool in their physical order, or without `rows` all of them.
pub async fn spool_rows(
    locator: RowLocator<'_>,
    config: &Config,
    table: TableId,
    rows: Option<&[RowId]>,
    spool: &Spool,
) -> Result<()> {
    let own = &locator.catalog.tables[table];
    for filter in filters(locator, table, rows) {
        let keep = |tuples: &[u8]| spool.receive(table, own, tuples);
        read::copy_out_where(locator.client, own, config, &filter, keep).await?;
    }
    Ok(())
}
