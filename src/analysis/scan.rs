//! The source's rows, reduced to one number a value.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::hash::Hash;

use anyhow::{Result, ensure};
use itertools::Itertools;
use rayon::prelude::*;

use crate::catalog::{Catalog, ColumnId, Table, WireType};
use crate::model::MAX_ROWS_IN_MEMORY;
use crate::model::{NO_VALUE, TableId};
use crate::spool::Spool;
use crate::spool::wire;

/// A column with at most this many values has a dictionary.
const FEW: usize = 64;

/// One table's rows, in physical order.
#[derive(Clone, Debug, Default)]
pub struct Digest {
    pub rows: u32,
    /// The [`wire::digest`] of each column and row.
    pub columns: Vec<Vec<i64>>,
    /// For each column with few values, the text of each digest; empty for the others.
    pub dictionaries: Vec<Option<BTreeMap<i64, String>>>,
    /// Whether each column's digests are its values.
    pub numbers: Vec<bool>,
    /// For each of the table's uniques.
    pub uniques: Vec<UniqueDigest>,
}

#[derive(Clone, Debug, Default)]
pub struct UniqueDigest {
    /// Which rows meet the predicate; empty where there is none.
    pub covered: Vec<bool>,
    /// The digests of each item that is no plain column; empty for the others.
    pub items: Vec<Vec<i64>>,
}

/// A digest for each table.
pub type Scan = Vec<Digest>;

pub fn scan(catalog: &Catalog, spool: &Spool) -> Result<Scan> {
    catalog
        .tables
        .par_iter()
        .enumerate()
        .with_max_len(1)
        .map(|(id, table)| digest(table, id, spool))
        .collect()
}

fn digest(table: &Table, id: TableId, spool: &Spool) -> Result<Digest> {
    let width = table.columns.len();
    let rows = spool.rows(id);
    ensure!(
        rows <= MAX_ROWS_IN_MEMORY,
        "`{}` has more than {MAX_ROWS_IN_MEMORY} rows; list it in --empty",
        table.label
    );
    let unique = |items: usize| UniqueDigest { covered: Vec::new(), items: vec![Vec::new(); items] };
    let mut digest = Digest {
        rows: rows as u32,
        columns: (0..width).map(|_| Vec::with_capacity(rows as usize)).collect(),
        dictionaries: vec![Some(BTreeMap::new()); width],
        numbers: vec![true; width],
        uniques: table.uniques.iter().map(|own| unique(own.items.len())).collect(),
    };
    // Some of the values that each dictionary has, which spare most rows a search in it.
    const SEEN: usize = 32;
    let mut seen = vec![[NO_VALUE; SEEN]; width];
    spool.each_row(id, |mut fields| {
        for (at, (column, value)) in table.columns.iter().zip(&mut fields).enumerate() {
            let whole = value.and_then(|bytes| wire::number(&column.wire_type, bytes));
            let number = whole.map_or_else(|| wire::digest(column, value), |whole| whole.max(NO_VALUE + 1));
            digest.columns[at].push(number);
            let Some(bytes) = value else { continue };
            digest.numbers[at] &= whole.is_some();
            let Some(known) = &mut digest.dictionaries[at] else { continue };
            if std::mem::replace(&mut seen[at][number as usize % SEEN], number) != number {
                known
                    .entry(number)
                    .or_insert_with(|| wire::text(&column.wire_type, bytes).unwrap_or_default());
                digest.dictionaries[at].take_if(|known| known.len() > FEW || bytes.len() > 256);
            }
        }
        let mut next = |wire_type| fields.next().flatten().and_then(|bytes| wire::number(&wire_type, bytes));
        for (unique, digest) in table.uniques.iter().zip(&mut digest.uniques) {
            digest.covered.extend(unique.predicate.as_ref().map(|_| next(WireType::Bool) == Some(1)));
            for (_, values) in unique.items.iter().zip(&mut digest.items).filter(|(item, _)| !item.plain) {
                values.push(next(WireType::Int8).unwrap_or(NO_VALUE));
            }
        }
        Ok(())
    })?;
    Ok(digest)
}

/// The distinct ones of some digests, ascending and without NULL.
pub fn distinct(values: &[i64]) -> Cow<'_, [i64]> {
    // Most keys are counted up.
    if values.first() != Some(&NO_VALUE) && values.is_sorted_by(|a, b| a < b) {
        return values.into();
    }
    let mut values = values.to_vec();
    values.par_sort_unstable();
    values.dedup();
    values.retain(|&value| value != NO_VALUE);
    values.into()
}

/// Whether no value occurs twice. Most lists show a repeat early. The others are sorted, which pages better than a set.
pub fn are_distinct<T: Ord + Hash>(values: impl Iterator<Item = T> + Clone) -> bool {
    const FIRST: usize = 10_000;
    values.clone().take(FIRST).all_unique() && values.sorted_unstable().as_slice().is_sorted_by(|a, b| a < b)
}

impl Digest {
    /// One digest of several columns for a row; NULL if any is.
    pub fn of(&self, columns: &[ColumnId], row: usize) -> i64 {
        columns.iter().map(|&column| self.columns[column][row]).reduce(wire::combine).unwrap_or(0)
    }

    pub fn values(&self, column: ColumnId) -> impl Iterator<Item = i64> + Clone + '_ {
        self.columns[column].iter().copied().filter(|&value| value != NO_VALUE)
    }

    /// The column's distinct values, ascending.
    pub fn distinct(&self, column: ColumnId) -> Cow<'_, [i64]> {
        match &self.dictionaries[column] {
            Some(known) => known.keys().copied().collect(),
            None => distinct(&self.columns[column]),
        }
    }

    /// Whether a column has at most one value beside NULL.
    pub fn is_constant(&self, column: ColumnId) -> bool {
        self.dictionaries[column].as_ref().is_some_and(|known| known.len() <= 1)
    }

    /// The share of the column's values that are distinct.
    pub fn distinct_share(&self, column: ColumnId) -> f64 {
        self.distinct(column).len() as f64 / self.values(column).count().max(1) as f64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_repeat_is_found_early_or_late() {
        assert!(are_distinct((0..20_000).rev()));
        assert!(!are_distinct([7, 7].into_iter().chain(8..20_000)));
        assert!(!are_distinct((0..20_000).chain([15_000])));
    }

    #[test]
    fn distinct_values_are_ascending_and_without_null() {
        assert_eq!(*distinct(&[1, 2, 5]), [1, 2, 5]);
        assert_eq!(*distinct(&[NO_VALUE, 2, 5]), [2, 5]);
        assert_eq!(*distinct(&[5, NO_VALUE, 2, 5]), [2, 5]);
    }
}
