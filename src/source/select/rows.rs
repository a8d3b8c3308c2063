//! Rows by their place on disk, which holds for as long as the snapshot does, and needs no key.

use std::error::Error;

use itertools::Itertools;
use rustc_hash::FxHashMap;
use tokio_postgres::types::{FromSql, Type};

use crate::plan::selection::Reason;

/// So many rows are named in one statement. Each statement may have to scan a table that lacks an index.
pub const BATCH: usize = 200_000;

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

impl RowId {
    /// From a result that begins with `tableoid` and `ctid`.
    pub fn of(row: &tokio_postgres::Row) -> RowId {
        RowId { partition: row.get(0), place: row.get(1) }
    }
}

/// The condition that the row called `alias` is one of `rows`.
pub fn is_among(alias: &str, rows: &[RowId]) -> String {
    let sorted = rows.iter().sorted_unstable().collect_vec();
    let partitions = sorted.chunk_by(|a, b| a.partition == b.partition).collect_vec();
    let places = |rows: &[&RowId]| {
        let list = rows
            .iter()
            .format_with(",", |row, f| f(&format_args!("\"({},{})\"", row.place.page, row.place.slot)));
        format!("{alias}.ctid = any ('{{{list}}}'::tid[])")
    };
    // `is true` hides the test from the planner, which would expect it to leave one row in two hundred.
    let each = partitions.iter().map(|rows| {
        format!("{} and ({alias}.tableoid::bigint - {} <> 0) is not true", places(rows), rows[0].partition)
    });
    if rows.is_empty() { "false".into() } else { format!("({})", each.format(" or ")) }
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
