//! Targets from the source's own past: counts are fitted on snapshots, and extrapolated.

use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use itertools::Itertools;

use super::{BaseCounts, profile};
use crate::history::snapshot;
use crate::model::{Cells, Dataset, FeatureInstances, LinkId, NO_VALUE, Past, Source, TableId, Trend, slope};
use crate::tools::{self, pairwise::queries};

/// The snapshots that are fitted hold these shares of the source's rows.
const SHARES: [f64; 4] = [0.55, 0.7, 0.85, 1.0];

pub struct History<'a> {
    source: &'a Source,
    instances: &'a FeatureInstances,
    /// The time and counts of each snapshot; the last is the source.
    past: Vec<(i64, BaseCounts)>,
}

/// Fails unless each growing table has a time column, or a parent that has one.
pub fn check_times(source: &Source) -> Result<()> {
    let schema = &source.schema;
    let mut dated = source.births.iter().map(Option::is_some).collect_vec();
    for _ in &schema.tables {
        schema
            .links
            .iter()
            .for_each(|link| dated[link.child] |= dated[link.parent] && !schema.tables[link.parent].lookup);
    }
    let lacking = (0..dated.len()).filter(|&t| !dated[t] && !schema.tables[t].lookup && source.rows[t] > 0);
    let lacking = lacking.map(|table| &schema.tables[table].name).collect_vec();
    if let Some(example) = lacking.first() {
        bail!(
            "no usable time column in {}; name one in the config, as in [tables.\"{example}\"] time = \"created_at\", \
             or list such tables in --keep",
            lacking.iter().join(", ")
        );
    }
    Ok(())
}

/// The times by which these shares of the rows that have a time were made.
pub fn times_of(source: &Source, shares: &[f64]) -> Result<Vec<i64>> {
    let growing = source.births.iter().zip(&source.schema.tables).filter(|(_, table)| !table.lookup);
    let mut times = growing.filter_map(|(births, _)| births.as_deref()).flatten().copied().collect_vec();
    times.retain(|&time| time != NO_VALUE && time.unsigned_abs() < 1 << 62);
    if times.is_empty() {
        check_times(source)?;
        bail!("no growing table has rows with a time; give --keep fewer tables");
    }
    times.sort_unstable();
    Ok(shares
        .iter()
        .map(|share| times[((share * times.len() as f64).ceil() as usize).clamp(1, times.len()) - 1])
        .collect())
}

impl<'a> History<'a> {
    pub fn of(source: &'a Arc<Source>, instances: &'a FeatureInstances) -> Result<History<'a>> {
        check_times(source)?;
        let cuts = times_of(source, &SHARES)?;
        ensure!(
            cuts[0] < cuts[cuts.len() - 1],
            "most rows have the same time, so there is no history to fit; name other time columns in the config, \
             as in [tables.NAME] time = \"created_at\""
        );
        let measure = |cut: i64| {
            let data = Dataset::new(source.clone(), snapshot::at(source, cut));
            (cut, BaseCounts::from(&profile(&data, instances)))
        };
        Ok(History { source, instances, past: cuts.into_iter().map(measure).collect() })
    }

    /// When the last row was made.
    pub fn last(&self) -> i64 {
        self.past[self.past.len() - 1].0
    }

    fn sizes(&self, table: TableId) -> Vec<f64> {
        self.past
            .iter()
            .map(|(_, base_counts)| base_counts.rows[&self.source.schema.tables[table].name])
            .collect()
    }

    /// Rows that each table gains in a microsecond, as it did between the last three snapshots.
    fn rates(&self) -> Vec<f64> {
        let times = self.past.iter().map(|(time, _)| *time as f64).collect_vec();
        let from = usize::from(times[1] < times[times.len() - 1]);
        (0..self.source.rows.len())
            .map(|table| slope(&times[from..], &self.sizes(table)[from..]).max(0.0))
            .collect()
    }

    pub fn rows_at(&self, time: i64) -> Vec<f64> {
        let later = (time - self.last()) as f64;
        self.rates()
            .iter()
            .zip(&self.source.rows)
            .map(|(rate, &rows)| (f64::from(rows) + rate * later).round())
            .collect()
    }

    /// The counts that the tables will have at these sizes.
    pub fn forecast(&self, rows: &[f64]) -> BaseCounts {
        let schema = &self.source.schema;
        let snapshots = self.past.iter().map(|(_, counts)| counts).collect_vec();
        let now = snapshots[snapshots.len() - 1];
        let rows_of =
            |counts: &&BaseCounts| schema.tables.iter().map(|table| counts.rows[&table.name]).collect();
        let past_rows: Vec<Vec<f64>> = snapshots.iter().map(rows_of).collect();
        let mut forecast = BaseCounts {
            rows: schema.tables.iter().map(|table| table.name.clone()).zip(rows.iter().copied()).collect(),
            ..BaseCounts::default()
        };
        let nothing = Cells::new();
        for (tool, metric) in tools::metrics(self.instances) {
            for (instance, name) in metric.instances(schema).into_iter().enumerate() {
                if now.get(tool, &name).is_none() {
                    continue;
                }
                let counts = snapshots.iter().map(|counts| counts.get(tool, &name).unwrap_or(&nothing));
                let past = Past { schema, rows: &past_rows, next_rows: rows, counts: counts.collect() };
                let cells = metric.forecast(instance, &past);
                forecast.features.entry(tool.into()).or_default().insert(name, cells);
            }
        }
        for triple in self.instances.triples.iter().filter(|triple| now.queries.contains_key(&triple.name)) {
            let trend = |link: LinkId| Trend::of(&[schema.links[link].child], &past_rows, rows);
            let past =
                snapshots.iter().map(|counts| counts.queries.get(&triple.name).copied().unwrap_or_default());
            let values = queries::forecast(&past.collect_vec(), &trend(triple.post), &trend(triple.author));
            forecast.queries.insert(triple.name.clone(), values);
        }
        forecast
    }
}
