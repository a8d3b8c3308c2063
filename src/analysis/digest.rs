//! The source's rows, reduced to one number a value.

use std::collections::BTreeMap;

use super::catalog::ColumnId;
use crate::model::TableId;

/// One pass over every table.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Scan {
    /// By table. An `--empty` table has no rows.
    pub tables: Vec<Digest>,
    /// The values, as text, of attributes and of columns with few distinct short texts.
    pub dictionaries: BTreeMap<(TableId, ColumnId), Dictionary>,
}

/// The text of each digest in a column.
pub type Dictionary = BTreeMap<i64, String>;

/// One table's rows, in physical order, after masking.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Digest {
    pub rows: u32,
    /// For each column and row: an integer or boolean itself; a date or timestamp in microseconds since
    /// 2000-01-01; else a 64-bit hash of the value, equal where PostgreSQL finds the values equal.
    /// NULL is `NO_VALUE`.
    pub columns: Vec<Vec<i64>>,
    /// For each of the table's uniques.
    pub uniques: Vec<UniqueDigest>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct UniqueDigest {
    /// Which rows meet the predicate, where there is one.
    pub covered: Option<Vec<bool>>,
    /// For each item that is no plain column, its value for each row, as in [`Digest::columns`].
    pub items: Vec<Option<Vec<i64>>>,
}

/// A column that holds the number of a row's children on a link. A copy's row is as far off the true
/// number as the row that it is modelled on.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub struct Counter {
    pub link: crate::model::LinkId,
    /// In the link's parent table.
    pub column: ColumnId,
}

/// The digest of a text, or of any other value that is no number or time.
#[inline]
pub fn hash(bytes: &[u8]) -> i64 {
    (xxhash_rust::xxh3::xxh3_64(bytes) as i64).max(crate::model::NO_VALUE + 1)
}
