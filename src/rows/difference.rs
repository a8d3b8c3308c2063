//! How a table at one date of a history differs from the table at an earlier one, or from the source's.
//!
//! A table's *state* has a record for each row, in the order of the slots: the slot, which row has it, and its values
//! in the columns that may change. Two states are compared as they stream by.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use itertools::{Itertools, izip};
use rayon::prelude::*;

use super::generator::{PIECE, RowGenerator};
use crate::catalog::{Column, ColumnId, WireType};
use crate::model::{CopyRow, TableId};
use crate::spool::Spool;
use crate::spool::wire::{self, Fields, Rows};

/// The fields of a record that come before its values.
const LEADING_FIELDS: usize = 2;

#[derive(Clone, Default)]
pub struct States {
    /// None for the source's rows.
    pub before: Option<Arc<Spool>>,
    /// Gets the present state, where a later date is to follow.
    pub after: Option<Arc<Spool>>,
}

/// Those of all tables.
pub struct Differences {
    /// A row in binary COPY format for each old row that differs: its slot, a byte for each column that says whether
    /// that has changed or NULL if the row is gone, and the [`Difference::carried_columns`].
    pub rows: Arc<Spool>,
    pub tables: Vec<Difference>,
}

#[derive(Default)]
pub struct Difference {
    /// The stored columns in which a row might have differed.
    pub carried_columns: Vec<ColumnId>,
    pub gone_rows: u64,
    pub changed_rows: u64,
    pub changed_columns: BTreeSet<ColumnId>,
    pub new_slots: Vec<Range<u64>>,
}

struct Comparison<'a> {
    described: &'a [Column],
    columns: &'a [ColumnId],
    found: Difference,
    out: Vec<u8>,
}

/// Reads a state's records in turn.
struct Cursor<'a> {
    chunks: Box<dyn Iterator<Item = Result<Vec<u8>>> + 'a>,
    chunk: Vec<u8>,
    /// The record at hand, which is empty before the first one and after the last.
    record: Range<usize>,
}

impl RowGenerator {
    /// Tables outside the schemas are never written to, and so have none.
    pub fn differences(&self, states: &States) -> Result<Differences> {
        let tables = &self.analysis.catalog.tables;
        let rows = Spool::new(tables.len())?;
        let of_table = |table: TableId| match tables[table].outside {
            true => Ok(Difference::default()),
            false => self.difference(table, states, &rows),
        };
        let tables =
            (0..tables.len()).into_par_iter().with_max_len(1).map(of_table).collect::<Result<_>>()?;
        Ok(Differences { rows: Arc::new(rows), tables })
    }

    fn difference(&self, table: TableId, states: &States, rows: &Spool) -> Result<Difference> {
        let described = &self.analysis.catalog.tables[table].columns;
        let stored = described.iter().positions(|column| column.generated.is_none());
        let changes_source = |&column: &ColumnId| self.changes_source((table, column));
        let spares_source =
            self.copy.keeps_rows(table) && !stored.clone().any(|column| changes_source(&column));
        // A state leaves out the source's rows where those never differ.
        let first_slot = if spares_source { self.spool.rows(table) } else { 0 };
        let columns = &match states.before.is_some() || states.after.is_some() {
            true => stored.filter(|&column| self.changes_with_date((table, column))).collect_vec(),
            false => stored.filter(changes_source).collect_vec(),
        };
        let found = Difference { carried_columns: columns.clone(), ..Difference::default() };
        let mut comparison = Comparison { described, columns, found, out: Vec::new() };
        let mut old = Cursor::new(match &states.before {
            Some(state) => Box::new(state.chunks(table)),
            None if spares_source => Box::new(std::iter::empty()),
            None => Box::new(self.source_state(table, columns)),
        })?;
        let mut records = Vec::new();
        let mut computed_rows = 0..;
        self.each_row(table, first_slot, &mut |row, values| {
            let (slot, known_as) = self
                .slot(table, row, &mut computed_rows)
                .context("plain replicas cannot be made in place")?;
            let start = records.len();
            begin_record(&mut records, slot, known_as, columns);
            let is_old = comparison.pass_gone_rows(&mut old, Some((slot, &records[start..])))?;
            for &column in columns.iter().filter(|_| is_old || states.after.is_some()) {
                let name = &described[column].name;
                let unfinished = self.write_stored((table, column), row, values[column], &mut records);
                ensure!(
                    unfinished == 0 || row.copy_index > 0,
                    "`{name}` would point at a key that only SQL can make"
                );
            }
            if is_old {
                comparison.compare(slot, old.record(), &records[start..]);
                old.advance()?;
            } else {
                comparison.note_new(slot);
            }
            if records.len() >= PIECE {
                states.keep(table, &mut records)?;
            }
            if comparison.out.len() >= PIECE {
                rows.push(table, &std::mem::take(&mut comparison.out))?;
            }
            Ok(())
        })?;
        comparison.pass_gone_rows(&mut old, None)?;
        states.keep(table, &mut records)?;
        rows.push(table, &comparison.out)?;
        Ok(comparison.found)
    }

    fn source_state<'a>(
        &'a self,
        table: TableId,
        columns: &'a [ColumnId],
    ) -> impl Iterator<Item = Result<Vec<u8>>> {
        let mut template = 0;
        self.spool.chunks(table).map_ok(move |chunk| {
            let mut records = Vec::with_capacity(chunk.len());
            for fields in Rows(&chunk) {
                begin_record(&mut records, template.into(), CopyRow { template, copy_index: 0 }, columns);
                let changing = fields.enumerate().filter(|(column, _)| columns.contains(column));
                changing.for_each(|(_, value)| wire::put(&mut records, value));
                template += 1;
            }
            records
        })
    }
}

impl States {
    fn keep(&self, table: TableId, records: &mut Vec<u8>) -> Result<()> {
        self.after.iter().try_for_each(|state| state.push(table, records))?;
        records.clear();
        Ok(())
    }
}

fn begin_record(out: &mut Vec<u8>, slot: u64, row: CopyRow, columns: &[ColumnId]) {
    wire::begin_row(out, LEADING_FIELDS + columns.len());
    wire::put(out, Some(&slot.to_be_bytes()));
    wire::put(out, Some(&(u64::from(row.template) << 32 | u64::from(row.copy_index)).to_be_bytes()));
}

/// Those of a record, after the number that it begins with.
fn fields(record: &[u8]) -> Fields<'_> {
    Fields(record.get(size_of::<i16>()..).unwrap_or_default())
}

impl Comparison<'_> {
    /// Notes the old rows as gone that come before `next`: a slot, and the start of the record that has it now. Returns
    /// whether the row at hand is then that one.
    fn pass_gone_rows(&mut self, old: &mut Cursor, next: Option<(u64, &[u8])>) -> Result<bool> {
        while let Some(slot) = old.slot().filter(|&slot| next.is_none_or(|next| slot <= next.0)) {
            if next.is_some_and(|(_, start)| old.record().starts_with(start)) {
                return Ok(true);
            }
            self.found.gone_rows += 1;
            self.begin_row(slot, None);
            self.columns.iter().for_each(|_| wire::put(&mut self.out, None));
            old.advance()?;
        }
        Ok(false)
    }

    fn compare(&mut self, slot: u64, old: &[u8], new: &[u8]) {
        if old == new {
            return;
        }
        let values = |record| fields(record).skip(LEADING_FIELDS);
        let mut changed = vec![0; self.described.len()];
        for (&column, old, new) in izip!(self.columns, values(old), values(new)) {
            changed[column] = differs(&self.described[column], old, new).into();
        }
        if !changed.contains(&1) {
            return;
        }
        self.found.changed_rows += 1;
        self.found.changed_columns.extend(changed.iter().positions(|&byte| byte == 1));
        self.begin_row(slot, Some(&changed));
        for (&column, value) in self.columns.iter().zip(values(new)) {
            wire::put(&mut self.out, value.filter(|_| changed[column] == 1));
        }
    }

    fn note_new(&mut self, slot: u64) {
        match self.found.new_slots.last_mut() {
            Some(last) if last.end == slot => last.end += 1,
            _ => self.found.new_slots.push(slot..slot + 1),
        }
    }

    fn begin_row(&mut self, slot: u64, changed: Option<&[u8]>) {
        wire::begin_row(&mut self.out, 2 + self.columns.len());
        wire::put(&mut self.out, Some(&slot.to_be_bytes()));
        wire::put(&mut self.out, changed);
    }
}

/// A number that is written anew may have other bytes than the server gave it.
fn differs(column: &Column, old: Option<&[u8]>, new: Option<&[u8]>) -> bool {
    old != new
        && (column.wire_type != WireType::Numeric || wire::digest(column, old) != wire::digest(column, new))
}

impl<'a> Cursor<'a> {
    fn new(chunks: Box<dyn Iterator<Item = Result<Vec<u8>>> + 'a>) -> Result<Cursor<'a>> {
        let mut cursor = Cursor { chunks, chunk: Vec::new(), record: 0..0 };
        cursor.advance()?;
        Ok(cursor)
    }

    fn record(&self) -> &[u8] {
        &self.chunk[self.record.clone()]
    }

    fn slot(&self) -> Option<u64> {
        Some(u64::from_be_bytes(fields(self.record()).next()??.try_into().ok()?))
    }

    fn advance(&mut self) -> Result<()> {
        let mut start = self.record.end;
        if start == self.chunk.len() {
            self.chunk = self.chunks.next().transpose()?.unwrap_or_default();
            start = 0;
        }
        let mut rest = Rows(&self.chunk[start..]);
        rest.next();
        self.record = start..self.chunk.len() - rest.0.len();
        Ok(())
    }
}
