//! The side table `aspect.statistic`: each tool's counts of the working tables, and its targets.

use std::collections::BTreeMap;

use anyhow::Result;
use itertools::Itertools;

use super::Run;
use crate::coordinator::Statistics;
use crate::model::{Cell, Cells};

/// A row of the side table: its tool, instance and cell.
type Key = (String, String, String);

/// By tool and instance.
type Targets = BTreeMap<String, BTreeMap<String, Cells>>;

fn key(tool: &str, instance: &str, cell: &Cell) -> Key {
    (tool.into(), instance.into(), cell.clone().into())
}

fn rows(statistics: &Statistics) -> BTreeMap<Key, u64> {
    let mut rows = BTreeMap::new();
    for (tool, instances) in statistics {
        for (instance, counts) in instances {
            rows.extend(counts.iter().map(|(cell, &count)| (key(tool, instance, cell), count)));
        }
    }
    rows
}

/// The cells whose counts differ, with those of `new`. A cell that is missing counts nothing.
fn changes(old: &BTreeMap<Key, u64>, new: &BTreeMap<Key, u64>) -> Vec<(Key, u64)> {
    let count = |counts: &BTreeMap<Key, u64>, key: &Key| counts.get(key).copied().unwrap_or(0);
    let keys = old.keys().merge(new.keys()).dedup();
    keys.filter(|key| count(old, key) != count(new, key)).map(|key| (key.clone(), count(new, key))).collect()
}

impl Run {
    /// Writes the cells in which `new` differs from `old`; without `old`, they are what the scaler left.
    pub async fn write_statistics(&mut self, old: Option<&Statistics>, new: &Statistics) -> Result<()> {
        let changed = changes(&old.map(rows).unwrap_or_default(), &rows(new));
        self.write_cells(changed, old.is_none()).await
    }

    /// Sets the side table to a recount of the working tables. Returns how many cells were wrong.
    pub async fn mend_statistics(&mut self, recount: &Statistics) -> Result<usize> {
        let sql = "select tool, instance, cell, current from aspect.statistic where run = $1";
        let stored: Vec<(String, String, String, i64)> =
            sqlx::query_as(sql).bind(self.id).fetch_all(&mut self.connection).await?;
        let stored = stored.into_iter().map(|(tool, instance, cell, n)| ((tool, instance, cell), n as u64));
        let wrong = changes(&stored.collect(), &rows(recount));
        let count = wrong.len();
        self.write_cells(wrong, false).await?;
        Ok(count)
    }

    pub async fn write_targets(&mut self, targets: &Targets) -> Result<()> {
        let mut rows = Vec::new();
        for (tool, instances) in targets {
            for (instance, cells) in instances {
                rows.extend(cells.iter().map(|(cell, &target)| (key(tool, instance, cell), target)));
            }
        }
        let (keys, targets): (Vec<_>, Vec<_>) = rows.into_iter().unzip();
        let (tools, instances, cells): (Vec<_>, Vec<_>, Vec<_>) = keys.into_iter().multiunzip();
        let query = sqlx::query(include_str!("../../../sql/state/targets.sql")).bind(self.id);
        query.bind(tools).bind(instances).bind(cells).bind(targets).execute(&mut self.connection).await?;
        Ok(())
    }

    async fn write_cells(&mut self, changed: Vec<(Key, u64)>, is_scaled: bool) -> Result<()> {
        let (keys, counts): (Vec<_>, Vec<_>) = changed.into_iter().map(|(key, n)| (key, n as i64)).unzip();
        let (tools, instances, cells): (Vec<_>, Vec<_>, Vec<_>) = keys.into_iter().multiunzip();
        let query = sqlx::query(include_str!("../../../sql/state/statistics.sql")).bind(self.id);
        let query = query.bind(tools).bind(instances).bind(cells).bind(counts).bind(is_scaled);
        query.execute(&mut self.connection).await?;
        Ok(())
    }
}
