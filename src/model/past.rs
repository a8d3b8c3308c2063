//! An instance's counts in snapshots of the source, and how they are extrapolated.

use itertools::Itertools;

use super::{Cell, Cells, Schema, TableId};

/// A count's own slope is trusted by half once the count is this large; smaller ones mostly grow in proportion.
const TRUST: f64 = 20.0;

/// What a forecast works from: one instance in several snapshots. The last snapshot is the source.
pub struct Past<'a> {
    pub(crate) schema: &'a Schema,
    /// The rows of each table, by snapshot.
    pub(crate) rows: &'a [Vec<f64>],
    /// The rows that each table will have.
    pub(crate) next_rows: &'a [f64],
    pub(crate) counts: Vec<&'a Cells>,
}

impl Past<'_> {
    /// The source's schema.
    pub fn schema(&self) -> &Schema {
        self.schema
    }

    /// The instance's counts in each snapshot, oldest first.
    pub fn counts(&self) -> &[&Cells] {
        &self.counts
    }

    /// Extends each of the source's cells along a line, fitted against the rows of the tables that it grows with.
    pub fn by_cell(&self, grows_with: impl Fn(&Cell) -> Vec<TableId>) -> Cells {
        let extend = |cell: &Cell| {
            let counts = self.counts.iter().map(|cells| cells.get(cell).copied().unwrap_or(0.0));
            self.trend(&grows_with(cell)).extend(&counts.collect_vec())
        };
        let now = self.counts[self.counts.len() - 1];
        now.keys().map(|cell| (cell.clone(), extend(cell))).collect()
    }

    pub(crate) fn trend(&self, tables: &[TableId]) -> Trend {
        Trend::of(tables, self.rows, self.next_rows)
    }
}

/// The size that a count is fitted against, in each snapshot and in the copy.
pub struct Trend {
    pub sizes: Vec<f64>,
    pub next: f64,
}

impl Trend {
    /// The rows of `tables` together.
    pub fn of(tables: &[TableId], past_rows: &[Vec<f64>], next_rows: &[f64]) -> Trend {
        let total = |rows: &[f64]| tables.iter().map(|&table| rows[table]).sum();
        Trend { sizes: past_rows.iter().map(|rows| total(rows)).collect(), next: total(next_rows) }
    }

    pub fn growth(&self) -> f64 {
        self.next / self.sizes[self.sizes.len() - 1].max(1.0)
    }

    /// Goes on from the last count along the line through all of them.
    pub fn extend(&self, counts: &[f64]) -> f64 {
        let size = self.sizes[self.sizes.len() - 1];
        let count = counts[counts.len() - 1];
        if self.sizes[0] >= size {
            return count * self.growth();
        }
        let trust = count / (count + TRUST);
        let slope = trust * slope(&self.sizes, counts) + (1.0 - trust) * count / size;
        (count + slope * (self.next - size)).max(0.0)
    }
}

/// The least-squares slope.
pub fn slope(x: &[f64], y: &[f64]) -> f64 {
    let mean = x.iter().sum::<f64>() / x.len() as f64;
    let spread: f64 = x.iter().map(|x| (x - mean).powi(2)).sum();
    if spread > 0.0 { x.iter().zip(y).map(|(x, y)| (x - mean) * y).sum::<f64>() / spread } else { 0.0 }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Counts, Dataset, Metric};
    use crate::testing::source;

    /// A metric with only the required methods.
    struct Plain;

    impl Metric for Plain {
        fn instances(&self, _: &Schema) -> Vec<String> {
            vec!["only".into()]
        }

        fn count(&self, _: &Dataset) -> Vec<Counts> {
            vec![Counts::new()]
        }
    }

    #[test]
    fn the_default_forecast_follows_the_trend_and_not_the_proportion() {
        let cell = Cell(vec![0]);
        let [early, late] = [1_000.0, 4_000.0].map(|count| Cells::from([(cell.clone(), count)]));
        let source = source(&[200], &[]);
        let past = Past {
            schema: &source.schema,
            rows: &[vec![100.0], vec![200.0]],
            next_rows: &[400.0],
            counts: vec![&early, &late],
        };
        // The trend gives 10,000, and the proportion 8,000.
        let forecast = Plain.forecast(0, &past)[&cell];
        assert!((9_950.0..=10_000.0).contains(&forecast), "{forecast}");
    }
}
