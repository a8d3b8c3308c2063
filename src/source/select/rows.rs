//! Rows by their place on disk, which holds for as long as the snapshot does, and needs no key.

use std::error::Error;
use std::fmt;

use itertools::Itertools;
use rustc_hash::FxHashMap;
use tokio_postgres::types::{FromSql, Type};

use crate::catalog::Table;
use crate::plan::selection::Reason;

/// So many rows are named in one statement. Each statement may have to scan a table that lacks an index.
const BATCH: usize = 200_000;
/// The server looks for each place of a statement in every partition, and holds a list of them for each.
const PLACES_IN_ALL_PARTITIONS: usize = 8_000_000;

/// Ordered as the rows are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RowId {
    partition: u32,
    place: Tid,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Tid {
    page: u32,
    slot: u16,
}

impl FromSql<'_> for Tid {
    fn from_sql(_: &Type, bytes: &[u8]) -> Result<Tid, Box<dyn Error + Sync + Send>> {
        let (page, slot) = bytes.split_first_chunk().ok_or("a tid has six bytes")?;
        Ok(Tid { page: u32::from_be_bytes(*page), slot: u16::from_be_bytes(slot.try_into()?) })
    }

    fn accepts(kind: &Type) -> bool {
        *kind == Type::TID
    }
}

impl fmt::Display for Tid {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "({},{})", self.page, self.slot)
    }
}

impl RowId {
    /// From a result that begins with `tableoid` and `ctid`.
    pub fn of(row: &tokio_postgres::Row) -> RowId {
        RowId::at(row, 0)
    }

    /// From a result that has them from this column on.
    pub fn at(row: &tokio_postgres::Row, column: usize) -> RowId {
        RowId { partition: row.get(column), place: row.get(column + 1) }
    }
}

/// Rows in their physical order, in parts that one statement can name.
pub fn batches(rows: &[RowId]) -> Vec<Vec<RowId>> {
    let sorted = rows.iter().copied().sorted_unstable().dedup().collect_vec();
    let partitions = sorted.chunk_by(|a, b| a.partition == b.partition).count();
    let size = (PLACES_IN_ALL_PARTITIONS / partitions.max(1)).clamp(1, BATCH);
    sorted.chunks(size).map(<[RowId]>::to_vec).collect()
}

/// The condition that the row called `alias` is one of some rows of a table.
pub fn is_among(table: &Table, alias: &str, rows: &[RowId]) -> String {
    let places = rows.iter().map(|row| row.place).sorted_unstable().dedup();
    let places = format!("'{{{}}}'::tid[]", places.map(|place| format!("\"{place}\"")).format(","));
    if !table.has_members() {
        return format!("{alias}.ctid = any ({places})");
    }
    // The server copies and weighs a constant anew for each partition, and builds a hash table for each. A subquery's
    // result is shared, and a JSON object is a sorted set that needs no building.
    let members = rows.iter().map(|row| format!("\"{}{}\":0", row.partition, row.place)).format(",");
    // `coalesce` hides the test from the planner, which would expect it to leave one row in a hundred.
    format!(
        "({alias}.ctid = any ((select {places})::tid[])
          and coalesce((select '{{{members}}}'::jsonb) ? ({alias}.tableoid::text || {alias}.ctid::text), false))"
    )
}

/// Rows of one table in the order in which they were added, so that the latest can be taken out again.
#[derive(Clone, Debug, Default)]
pub struct RowSet {
    rows: Vec<RowId>,
    reasons: FxHashMap<RowId, Reason>,
    /// How many of them have had their links followed.
    followed: usize,
}

impl RowSet {
    /// A row that is there already keeps the better of its reasons.
    pub fn add(&mut self, rows: &[RowId], reason: Reason) {
        for &row in rows {
            let known = self.reasons.entry(row).or_insert_with(|| {
                self.rows.push(row);
                reason
            });
            *known = reason.min(*known);
        }
    }

    pub fn rows(&self) -> &[RowId] {
        &self.rows
    }

    pub fn reasons(&self) -> impl Iterator<Item = Reason> {
        self.reasons.values().copied()
    }

    pub fn has_unfollowed(&self) -> bool {
        self.followed < self.rows.len()
    }

    /// The rows whose links are still to be followed. They count as followed from now on.
    pub fn take_unfollowed(&mut self) -> Vec<RowId> {
        let start = std::mem::replace(&mut self.followed, self.rows.len());
        self.rows[start..].to_vec()
    }

    pub fn truncate(&mut self, length: usize) {
        for row in self.rows.drain(length..) {
            self.reasons.remove(&row);
        }
        self.followed = self.followed.min(length);
    }
}
