//! The keys that a link may point at, and how some values compare with them.

use itertools::Itertools;
use rayon::prelude::*;

use crate::analysis::names::is_migrations;
use crate::analysis::scan::Scan;
use crate::catalog::{Catalog, ColumnId, Table, WireType};
use crate::model::{NO_VALUE, Row, TableId};

/// The share of the values that must be keys.
pub const NEARLY_ALL: f64 = 0.98;
/// Fewer distinct values than this say little by their spread.
pub const MANY: usize = 10;

/// The values of a table's key of one column.
pub struct Keys {
    pub table: TableId,
    pub column: ColumnId,
    pub are_numbers: bool,
    pub are_uuids: bool,
    /// Ascending, each with its row.
    pub digests: Vec<(i64, Row)>,
    /// How many keys there are for each one here; above 1 where these are a sample.
    weight: f64,
}

/// Distinct values in ascending order, each with how often it occurs.
pub type Tally = [(i64, u32)];

/// How some values compare with one table's keys.
pub struct Fit<'a> {
    pub keys: &'a Keys,
    /// The share of the values that are keys.
    pub share: f64,
    /// The distinct values that are keys, ascending.
    pub hits: Vec<i64>,
    misses: usize,
    /// Whether the other values could have been keys once.
    pub misses_look_deleted: bool,
}

/// The column by which other tables would name a row.
pub fn key_column(table: &Table) -> Option<ColumnId> {
    match table.primary_key().as_deref() {
        Some(&[column]) => Some(column),
        _ => table.column("id").filter(|&column| table.is_key(&[column])),
    }
}

impl Keys {
    /// By table. `sizes` are the tables' rows in the source.
    pub fn of_all(catalog: &Catalog, scan: &Scan, sizes: &[u64]) -> Vec<Option<Keys>> {
        let of_table = |table: TableId| {
            let described = &catalog.tables[table];
            let column = key_column(described)?;
            let wire_type = &described.columns[column].wire_type;
            let rows = scan[table].columns[column].iter().copied().zip(0..);
            let digests = rows.filter(|key| key.0 != NO_VALUE).sorted_unstable().collect_vec();
            // A framework's own list of migrations has no children. Django's content types do.
            let is_ledger = is_migrations(&described.name) && *wire_type == WireType::Text;
            (!digests.is_empty() && !wire_type.is_time() && !is_ledger).then(|| Keys {
                table,
                column,
                are_numbers: scan[table].numbers[column],
                are_uuids: *wire_type == WireType::Uuid,
                digests,
                weight: (sizes[table] as f64 / f64::from(scan[table].rows)).max(1.0),
            })
        };
        (0..scan.len()).into_par_iter().map(of_table).collect()
    }

    pub fn row(&self, digest: i64) -> Option<Row> {
        let at = self.digests.binary_search_by_key(&digest, |key| key.0).ok()?;
        Some(self.digests[at].1)
    }

    pub fn are_sampled(&self) -> bool {
        self.weight > 1.0
    }

    fn count_up_to(&self, bound: i64) -> usize {
        self.digests.partition_point(|key| key.0 <= bound)
    }

    /// The share of the keys that are not above a value.
    pub fn reach(&self, greatest: i64) -> f64 {
        self.count_up_to(greatest) as f64 / self.digests.len() as f64
    }

    /// The share of the numbers in a range that are keys.
    pub fn density(&self, least: i64, greatest: i64) -> f64 {
        let within = self.count_up_to(greatest) - self.count_up_to(least.saturating_sub(1));
        (within as f64 * self.weight / (greatest as f64 - least as f64 + 1.0)).min(1.0)
    }

    /// Nothing if fewer than `least_share` of the values are keys.
    pub fn fit(&self, values: &Tally, least_share: f64) -> Option<Fit<'_>> {
        // Many schemas write 0 for "none", and a negative number for someone such as the system.
        let is_blank = |value: i64| self.are_numbers && value <= 0;
        let largest = self.digests[self.digests.len() - 1].0;
        let newest_deleted = largest.saturating_add(largest / 10 + MANY as i64);
        let counted = values.iter().filter(|value| !is_blank(value.0));
        let all: f64 = counted.map(|value| f64::from(value.1)).sum();
        let mut fit = Fit { keys: self, share: 1.0, hits: Vec::new(), misses: 0, misses_look_deleted: true };
        // From the greatest down, a table that is too small is ruled out at once.
        for &(value, count) in values.iter().rev() {
            if self.row(value).is_some() {
                fit.hits.push(value);
            } else if !is_blank(value) {
                fit.misses += 1;
                fit.share -= f64::from(count) / all;
                fit.misses_look_deleted &= !self.are_numbers || value <= newest_deleted;
                if fit.share < least_share {
                    return None;
                }
            }
        }
        fit.hits.reverse();
        (!fit.hits.is_empty()).then_some(fit)
    }
}

impl Fit<'_> {
    pub fn is_full(&self) -> bool {
        self.share >= NEARLY_ALL
    }

    /// The share of the keys that lie below the values' greatest.
    pub fn reach(&self) -> f64 {
        self.keys.reach(self.hits[self.hits.len() - 1])
    }

    /// The logarithm of how much likelier it is that numbers avoid the keys' gaps by design than by chance.
    pub fn surprise(&self) -> f64 {
        let density = self.keys.density(self.hits[0], self.hits[self.hits.len() - 1]);
        let (hits, misses) = (self.hits.len() as f64, self.misses as f64);
        let share = hits / (hits + misses);
        if share <= density {
            return 0.0;
        }
        let of_misses = if misses > 0.0 { misses * ((1.0 - share) / (1.0 - density)).ln() } else { 0.0 };
        hits * (share / density).ln() + of_misses
    }

    /// How often the keys, in their order, change between those that are named and those that are not.
    pub fn edges(&self) -> usize {
        let named = self.keys.digests.iter().map(|key| self.hits.binary_search(&key.0).is_ok());
        named.dedup().count() - 1
    }
}
