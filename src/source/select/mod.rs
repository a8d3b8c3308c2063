//! Chooses a part of the source's rows in SQL, within the transaction that then reads them.
//! This process holds only the places of the chosen rows, so its memory does not follow the source's size.

mod closure;
mod conditions;
mod finder;
mod queue;
mod rows;
pub mod sample;
mod share;

use anyhow::{Context, Result, ensure};
use itertools::Itertools;

use self::closure::Closure;
pub use self::finder::{Finder, edges};
use self::rows::{BATCH, is_among};
pub use self::rows::{RowId, RowSet};
use self::sample::Sampler;
use self::share::Share;
use super::read;
use crate::config::Config;
use crate::model::{Row, TableId};
use crate::plan::selection::graph::Graph;
use crate::plan::selection::{Reason, RowCondition, Selection};
use crate::spool::Spool;
use crate::sql::literal;

/// A selection whose conditions fit the source.
pub struct Choice {
    pub conditions: Vec<RowCondition>,
    pub pins: Vec<RowCondition>,
    share: Option<f64>,
    seed: u64,
}

impl Choice {
    /// Also sets the transaction up for the statements that choose rows.
    pub async fn check(finder: Finder<'_>, selection: &Selection, seed: u64) -> Result<Choice> {
        let conditions = RowCondition::parse_all(finder.catalog, "--where", &selection.conditions)?;
        let pins = RowCondition::parse_all(finder.catalog, "--pin", &selection.pins)?;
        let path = literal(&finder.catalog.search_path(&finder.catalog.schemas));
        let settings = include_str!("../../../sql/select_settings.sql").replace("$1", &path);
        finder.client.batch_execute(&settings).await?;
        for (flag, conditions) in [("--where", &conditions), ("--pin", &pins)] {
            for condition in conditions {
                let table = &finder.catalog.tables[condition.table].label;
                finder
                    .check(condition)
                    .await
                    .with_context(|| format!("{flag} '{table}: {}'", condition.sql))?;
            }
        }
        Ok(Choice { conditions, pins, share: selection.share, seed })
    }

    /// The rows to take of each table that is not taken whole.
    pub async fn rows(&self, sampler: &Sampler<'_>, graph: &Graph) -> Result<Vec<RowSet>> {
        let finder = sampler.finder;
        let mut closure = match self.conditions.is_empty() {
            true => Closure::new(finder, graph),
            false => conditions::choose(finder, graph, &self.conditions).await?,
        };
        let scope =
            (!self.conditions.is_empty() && self.share.is_some()).then(|| std::mem::take(&mut closure.taken));
        if let Some(share) = self.share {
            let count = |sets: &Vec<RowSet>| sets.iter().map(|set| set.rows().len() as u64).collect();
            let rows = scope.as_ref().map_or_else(|| sampler.rows.clone(), count);
            closure = Share { finder, sampler, graph, share, seed: self.seed, scope: scope.as_deref(), rows }
                .choose()
                .await?;
        }
        for pin in &self.pins {
            closure.take(pin.table, &pinned(finder, pin).await?, Reason::Pinned);
        }
        closure.take_parents_of_lookups().await?;
        closure.complete(usize::MAX).await?;
        Ok(closure.taken)
    }

    /// Where the pinned rows are in the spool. `taken` is what was spooled, unless that is all.
    pub async fn pinned_positions(
        &self,
        finder: Finder<'_>,
        taken: Option<&[RowSet]>,
    ) -> Result<Vec<(TableId, Row)>> {
        let mut positions = Vec::new();
        for pin in &self.pins {
            let rows = pinned(finder, pin).await?;
            if let Some(taken) = taken {
                let spooled = taken[pin.table].rows().iter().sorted_unstable().collect_vec();
                let found = rows.iter().filter_map(|row| spooled.binary_search(&row).ok());
                positions.extend(found.map(|position| (pin.table, position as Row)));
            } else {
                let found = finder.positions(pin.table, &rows).await?;
                positions.extend(found.into_iter().map(|position| (pin.table, position)));
            }
        }
        Ok(positions)
    }
}

async fn pinned(finder: Finder<'_>, pin: &RowCondition) -> Result<Vec<RowId>> {
    let rows = finder.matching(pin.table, &[pin]).await?;
    let table = &finder.catalog.tables[pin.table].label;
    ensure!(!rows.is_empty(), "--pin: no row of `{table}` has {}; change the condition", pin.sql);
    Ok(rows)
}

/// Adds some rows of a table to a spool in their physical order, or without `rows` all of them.
pub async fn spool_rows(
    finder: Finder<'_>,
    config: &Config,
    table: TableId,
    rows: Option<&[RowId]>,
    spool: &Spool,
) -> Result<()> {
    let copy = async |filter: &str| {
        let keep = |tuples: &[u8]| spool.receive(table, &finder.catalog.tables[table], tuples);
        read::copy_out_where(finder.client, &finder.catalog.tables[table], config, filter, keep).await
    };
    let Some(rows) = rows else { return copy("true").await };
    for batch in rows.iter().copied().sorted_unstable().dedup().collect_vec().chunks(BATCH) {
        copy(&is_among(&finder.catalog.tables[table].qualified(), batch)).await?;
    }
    Ok(())
}
