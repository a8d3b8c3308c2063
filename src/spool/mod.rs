//! The source's rows in a local file, so that its snapshot is held only for one pass, and memory for none.

mod abridge;
pub mod decimal;
pub mod embedded;
pub mod leaves;
pub mod ranges;
mod rewrite;
pub mod scalar;
pub mod shelf;
pub mod times;
pub mod wire;

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context, Result};

use crate::catalog::ColumnId;
use crate::model::TableId;
use crate::spool::wire::{Fields, Rows};

/// Rows are kept in chunks of about this many bytes.
pub const CHUNK: usize = 1 << 18;

const REMEDY: &str =
    "cannot keep the source's rows in a temporary file; set TMPDIR to a folder with room for them";

/// Binary COPY tuples in physical order. A row's fields are the table's columns in their carrier types,
/// then what a scan needs of its unique indexes. The file has no name, and vanishes with the process.
pub struct Spool {
    file: File,
    end: AtomicU64,
    /// By table.
    chunks: Vec<Mutex<Vec<Chunk>>>,
    /// By table, the bytes that abridging has left out.
    omitted: Vec<AtomicU64>,
    is_abridged: bool,
}

#[derive(Clone, Copy)]
struct Chunk {
    offset: u64,
    length: usize,
    rows: u64,
}

impl Spool {
    pub fn new(tables: usize) -> Result<Spool> {
        let chunks = (0..=tables).map(|_| Mutex::default()).collect();
        let omitted = (0..=tables).map(|_| AtomicU64::new(0)).collect();
        Ok(Spool {
            file: tempfile::tempfile().context(REMEDY)?,
            end: AtomicU64::new(0),
            chunks,
            omitted,
            is_abridged: false,
        })
    }

    pub fn tables(&self) -> usize {
        self.chunks.len() - 1
    }

    /// The place after the last table, which holds the pieces of large objects.
    pub fn large_objects(&self) -> TableId {
        self.tables()
    }

    pub fn bytes(&self) -> u64 {
        (0..self.chunks.len()).map(|table| self.bytes_of(table)).sum()
    }

    pub fn rows(&self, table: TableId) -> u64 {
        self.chunks[table].lock().expect("no holder panics").iter().map(|chunk| chunk.rows).sum()
    }

    pub fn bytes_of(&self, table: TableId) -> u64 {
        let chunks = self.chunks[table].lock().expect("no holder panics");
        self.omitted_of(table) + chunks.iter().map(|chunk| chunk.length as u64).sum::<u64>()
    }

    /// The bytes that abridging has left out of a table.
    pub fn omitted_of(&self, table: TableId) -> u64 {
        self.omitted[table].load(Ordering::Relaxed)
    }

    /// Adds whole rows to a table.
    pub fn push(&self, table: TableId, rows: &[u8]) -> Result<()> {
        if !rows.is_empty() {
            let offset = self.end.fetch_add(rows.len() as u64, Ordering::Relaxed);
            self.file.write_all_at(rows, offset).context(REMEDY)?;
            let chunk = Chunk { offset, length: rows.len(), rows: Rows(rows).count() as u64 };
            self.chunks[table].lock().expect("no holder panics").push(chunk);
        }
        Ok(())
    }

    pub fn clear(&self, table: TableId) {
        self.chunks[table].lock().expect("no holder panics").clear();
    }

    pub fn chunks(&self, table: TableId) -> impl Iterator<Item = Result<Vec<u8>>> + '_ {
        self.listed(table).into_iter().map(|chunk| {
            let mut bytes = Vec::new();
            self.read(chunk, &mut bytes)?;
            Ok(bytes)
        })
    }

    fn listed(&self, table: TableId) -> Vec<Chunk> {
        self.chunks[table].lock().expect("no holder panics").clone()
    }

    fn read(&self, chunk: Chunk, bytes: &mut Vec<u8>) -> Result<()> {
        bytes.resize(chunk.length, 0);
        self.file.read_exact_at(bytes, chunk.offset).context(REMEDY)
    }

    pub fn each_row(&self, table: TableId, mut visit: impl FnMut(Fields) -> Result<()>) -> Result<()> {
        let mut bytes = Vec::new();
        for chunk in self.listed(table) {
            self.read(chunk, &mut bytes)?;
            Rows(&bytes).try_for_each(&mut visit)?;
        }
        Ok(())
    }

    /// Visits the rows with these ascending numbers, and reads only the chunks that they are in.
    pub fn some_rows(
        &self,
        table: TableId,
        numbers: impl IntoIterator<Item = usize>,
        mut visit: impl FnMut(usize, Fields) -> Result<()>,
    ) -> Result<()> {
        let mut numbers = numbers.into_iter().peekable();
        let (mut bytes, mut end) = (Vec::new(), 0);
        for chunk in self.listed(table) {
            let mut next = end;
            end += chunk.rows as usize;
            if numbers.peek().is_none_or(|&number| number >= end) {
                continue;
            }
            self.read(chunk, &mut bytes)?;
            let mut rows = Rows(&bytes);
            while let Some(number) = numbers.next_if(|&number| number < end) {
                visit(number, rows.nth(number - next).expect("a chunk has the rows that were counted"))?;
                next = number + 1;
            }
        }
        Ok(())
    }

    pub fn column(&self, table: TableId, column: ColumnId) -> Result<Values> {
        let mut values = Values { bytes: Vec::new(), ends: Vec::with_capacity(self.rows(table) as usize) };
        self.each_row(table, |mut fields| {
            let value = fields.nth(column).flatten();
            values.bytes.extend_from_slice(value.unwrap_or_default());
            values.ends.push(values.bytes.len() << 1 | usize::from(value.is_none()));
            Ok(())
        })?;
        Ok(values)
    }
}

/// One column of every source row.
#[derive(Default)]
pub struct Values {
    bytes: Vec<u8>,
    /// Twice where each value ends, plus one if it is NULL.
    ends: Vec<usize>,
}

impl Values {
    #[inline]
    pub fn get(&self, row: usize) -> Option<&[u8]> {
        Some(&self.bytes[self.range(row)?])
    }

    #[inline]
    fn range(&self, row: usize) -> Option<Range<usize>> {
        let (start, end) =
            (row.checked_sub(1).map_or(0, |before| self.ends[before] >> 1), *self.ends.get(row)?);
        (end & 1 == 0).then_some(start..end >> 1)
    }

    pub fn iter(&self) -> impl Iterator<Item = Option<&[u8]>> + Clone {
        (0..self.ends.len()).map(|row| self.get(row))
    }

    pub fn texts(&self) -> impl Iterator<Item = &str> + Clone {
        // Checking all bytes at once is many times faster than checking each text.
        let all = str::from_utf8(&self.bytes).ok();
        (0..self.ends.len()).filter_map(move |row| match all {
            Some(all) => all.get(self.range(row)?),
            None => str::from_utf8(self.get(row)?).ok(),
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::cases(64))]
        #[test]
        fn chosen_rows_are_found_in_any_chunks(
            sizes in prop::collection::vec(0..6u8, 0..8),
            chosen in prop::collection::btree_set(0..40usize, 0..12),
        ) {
            let (spool, mut rows) = (Spool::new(1).unwrap(), 0u8);
            for size in sizes {
                let mut chunk = Vec::new();
                for number in rows..rows + size {
                    wire::begin_row(&mut chunk, 1);
                    wire::put(&mut chunk, Some(&[number]));
                }
                spool.push(0, &chunk).unwrap();
                rows += size;
            }
            let mut seen = Vec::new();
            let visit = |number, mut fields: Fields| {
                seen.push((number, usize::from(fields.next().unwrap().unwrap()[0])));
                Ok(())
            };
            spool.some_rows(0, chosen.iter().copied(), visit).unwrap();
            let expected: Vec<_> = chosen.range(..usize::from(rows)).map(|&number| (number, number)).collect();
            prop_assert_eq!(seen, expected);
        }
    }
}
