//! Makes the rows of a copy from the source's rows, the copy's links and the columns' strategies.

use std::collections::BTreeMap;
use std::ops::{Range, RangeFrom};
use std::sync::Arc;

use anyhow::Result;
use itertools::Itertools;
use rayon::prelude::*;
use smallvec::SmallVec;

use super::aged::AgedColumn;
use super::column::{ColumnWriter, Method};
use super::computed::Computed;
use super::keys::Keys;
use super::times::TimeHabits;
use super::{ColumnStrategy, Strategies};
use crate::analysis::Analysis;
use crate::catalog::{ColumnId, DatePart, WireType};
use crate::history::History;
use crate::model::{CopyRow, LinkId, NULL, Row, TableId};
use crate::spool::ranges::TimeRange;
use crate::spool::shelf::{SHELF_BYTES, Shelf};
use crate::spool::wire::{self, Fields};
use crate::spool::{Spool, times};

/// Rows are handed on in pieces of about this many bytes.
pub const PIECE: usize = 1 << 18;

pub struct RowGenerator {
    pub analysis: Analysis,
    pub strategies: Strategies,
    pub copy: Arc<dyn History>,
    pub spool: Arc<Spool>,
    /// By table and column.
    writers: Vec<Vec<ColumnWriter>>,
    pub(super) computed: Computed,
}

/// What a column's method made of a value.
enum Made {
    Unchanged,
    Number(i64),
    /// It has appended the field itself.
    Written,
}

/// Takes a row of the copy, and its template's values.
pub(super) type Visit<'a> = &'a mut dyn FnMut(CopyRow, &[Option<&[u8]>]) -> Result<()>;

impl RowGenerator {
    pub fn new(
        analysis: Analysis,
        strategies: Strategies,
        copy: Arc<dyn History>,
        spool: Arc<Spool>,
    ) -> Result<RowGenerator> {
        RowGenerator::with(Computed::default(), analysis, strategies, copy, spool)
    }

    pub(super) fn with(
        computed: Computed,
        analysis: Analysis,
        strategies: Strategies,
        copy: Arc<dyn History>,
        spool: Arc<Spool>,
    ) -> Result<RowGenerator> {
        let of_table = |table: TableId| -> Result<Vec<_>> {
            let columns = (0..analysis.catalog.tables[table].columns.len()).into_par_iter();
            columns
                .map(|column| ColumnWriter::new(&analysis, &strategies, &*copy, &spool, (table, column)))
                .collect()
        };
        let writers =
            (0..analysis.catalog.tables.len()).into_par_iter().map(of_table).collect::<Result<_>>()?;
        let mut generator = RowGenerator { analysis, strategies, copy, spool, writers, computed };
        generator.prepare_findings()?;
        generator.note_spared_columns();
        Ok(generator)
    }

    /// Goes on with the same history at another date. A row keeps the texts and numbers that were drawn for it.
    pub fn set_history(&mut self, copy: Arc<dyn History>) -> Result<()> {
        self.copy = copy;
        for (table, writers) in self.writers.iter_mut().enumerate() {
            for (column, writer) in writers.iter_mut().enumerate().filter(|(_, writer)| writer.has_list()) {
                *writer = ColumnWriter::new(
                    &self.analysis,
                    &self.strategies,
                    &*self.copy,
                    &self.spool,
                    (table, column),
                )?;
            }
        }
        self.prepare_findings()
    }

    fn note_spared_columns(&mut self) {
        for table in 0..self.writers.len() {
            for column in 0..self.writers[table].len() {
                self.writers[table][column].spares_source = !self.changes_source((table, column));
            }
        }
    }

    /// Whether one of the source's own rows may get another value in a column.
    pub(super) fn changes_source(&self, (table, column): (TableId, ColumnId)) -> bool {
        let writer = &self.writers[table][column];
        let changes_key = |&(link, key): &(LinkId, ColumnId)| {
            !self.copy.keeps_parents(link)
                || self.changes_source((self.analysis.catalog.links[link].parent, key))
        };
        let by_method = match &writer.method {
            Method::Link(providers) => providers.iter().any(changes_key),
            Method::Part(part) => self.changes_source((table, part.of)),
            Method::Attribute(_) | Method::Position(_) | Method::Key(Keys::Renumbered(_)) => true,
            _ => false,
        };
        by_method || writer.aged.is_some() || self.computed.writes((table, column))
    }

    /// Whether any row's value in a column may depend on the history's date.
    pub(super) fn changes_with_date(&self, (table, column): (TableId, ColumnId)) -> bool {
        let writer = &self.writers[table][column];
        let is_drawn_once = match &writer.method {
            Method::Copy | Method::Stride(_) | Method::Text(..) | Method::Number(_) | Method::Sql => true,
            // A purged table's periods are counted anew for each date.
            Method::Key(Keys::InOrder(_)) | Method::Uuid { .. } => self.copy.keeps_rows(table),
            Method::Time(habits, _) => !habits.is_past && self.copy.keeps_rows(table),
            _ => false,
        };
        !is_drawn_once || writer.written_times.is_some() || !writer.spares_source
    }

    pub fn rows(&self, table: TableId) -> u64 {
        self.computed.tables.get(&table).map_or_else(|| self.copy.count(table), |rows| rows.count())
    }

    /// By the table's name. Parts and computed tables follow their parents, whatever size was planned for them.
    pub fn sizes(&self) -> BTreeMap<String, u64> {
        let tables = self.analysis.source.schema.tables.iter().enumerate();
        tables.map(|(id, table)| (table.name.clone(), self.rows(id))).collect()
    }

    /// The expression that makes a column's further values, if its own or its key's strategy is one.
    pub fn expression(&self, table: TableId, column: ColumnId) -> Option<&str> {
        let origins = self.strategies.origins(&self.analysis.catalog.links, (table, column));
        origins.into_iter().find_map(|(table, column)| match &self.strategies.columns[table][column] {
            ColumnStrategy::Sql(sql) => Some(sql.as_str()),
            _ => None,
        })
    }

    /// Hands a table's rows to `send` in their physical order, some at a time, with their number. A row has a field
    /// for each of `columns`, and after one that is marked the copy index that [`RowGenerator::write`] returned.
    /// With `slots`, there are only the rows that have those, and each ends with its own.
    pub fn table(
        &self,
        table: TableId,
        columns: &[(ColumnId, bool)],
        slots: Option<&[Range<u64>]>,
        mut send: impl FnMut(Vec<u8>, u64) -> Result<()>,
    ) -> Result<()> {
        let fields =
            columns.len() + columns.iter().filter(|column| column.1).count() + usize::from(slots.is_some());
        let mut out = wire::HEADER.to_vec();
        let mut rows = 0;
        let mut computed_rows = 0..;
        let mut visit = |row: CopyRow, values: &[Option<&[u8]>]| {
            let slot = slots.and_then(|_| self.slot(table, row, &mut computed_rows));
            if slots.is_some_and(|slots| !slot.is_some_and(|(slot, _)| is_among(slots, slot))) {
                return Ok(());
            }
            wire::begin_row(&mut out, fields);
            for &(column, with_copy_index) in columns {
                let copy_index = self.write_stored((table, column), row, values[column], &mut out);
                if with_copy_index {
                    wire::put_number(&mut out, &WireType::Int4, copy_index.into());
                }
            }
            slot.iter().for_each(|(slot, _)| wire::put(&mut out, Some(&slot.to_be_bytes())));
            rows += 1;
            if out.len() >= PIECE {
                send(
                    std::mem::replace(&mut out, Vec::with_capacity(PIECE + 4096)),
                    std::mem::take(&mut rows),
                )?;
            }
            Ok(())
        };
        let first_slot = slots.and_then(<[_]>::first).map_or(0, |first| first.start);
        self.each_row(table, first_slot, &mut visit)?;
        out.extend_from_slice(wire::TRAILER);
        send(out, rows)
    }

    /// The copies of a row stand side by side, which keeps the order of times. Later rows follow by their times.
    /// Rows before `first_slot` may be left out.
    pub(super) fn each_row(&self, table: TableId, first_slot: u64, visit: Visit) -> Result<()> {
        if let Some(computed) = self.computed.tables.get(&table) {
            return self.each_computed_row(table, &**computed, visit);
        }
        if first_slot < self.spool.rows(table) || self.copy.periods().is_none() {
            self.each_contemporary(table, visit)?;
        }
        let data = &*self.copy;
        let position =
            |template: Row| data.template_position(table, template).expect("a new row has a template");
        let later_rows = || data.later_rows(table, first_slot);
        let mut is_used = vec![false; self.spool.rows(table) as usize];
        later_rows().for_each(|row| is_used[row.template as usize] = true);
        let mut window = Shelf::new(data.later_templates(table).len(), SHELF_BYTES);
        let used = is_used.into_iter().positions(|is_used| is_used);
        self.spool.some_rows(table, used, |row, fields| window.put(position(row as Row), fields.0))?;
        for (template, copies) in &later_rows().chunk_by(|row| row.template) {
            let values: SmallVec<[_; 16]> = Fields(window.get(position(template))?).collect();
            copies.into_iter().try_for_each(|row| visit(row, &values))?;
        }
        Ok(())
    }

    fn each_contemporary(&self, table: TableId, visit: Visit) -> Result<()> {
        let mut template = 0;
        for chunk in self.spool.chunks(table) {
            let chunk = chunk?;
            let mut values = Vec::new();
            for fields in wire::Rows(&chunk) {
                values.clear();
                values.extend(fields);
                for copy_index in 0..self.copy.contemporaries(table, template) {
                    visit(CopyRow { template, copy_index }, &values)?;
                }
                template += 1;
            }
        }
        Ok(())
    }

    /// The slot of a row that [`RowGenerator::each_row`] gives, and the row as that is known at any date. Those of a
    /// computed table have only their order, and take the next of `numbers` for both.
    pub(super) fn slot(
        &self,
        table: TableId,
        row: CopyRow,
        numbers: &mut RangeFrom<u32>,
    ) -> Option<(u64, CopyRow)> {
        if !self.computed.tables.contains_key(&table) {
            return Some((self.copy.slot(table, row)?, row));
        }
        numbers.next().map(|template| (template.into(), CopyRow { template, copy_index: 0 }))
    }

    /// [`RowGenerator::write`] for a value that [`RowGenerator::each_row`] gives. A computed table's is final.
    #[inline]
    pub(super) fn write_stored(
        &self,
        at: (TableId, ColumnId),
        row: CopyRow,
        value: Option<&[u8]>,
        out: &mut Vec<u8>,
    ) -> u32 {
        let writer = &self.writers[at.0][at.1];
        if writer.spares_source && (row.copy_index == 0 || writer.only_copies())
            || self.computed.tables.contains_key(&at.0)
        {
            wire::put(out, value);
            return 0;
        }
        self.write(at, row, value, &self.analysis.catalog.tables[at.0].columns[at.1].wire_type, out)
    }

    /// Appends one field in the format of `to`. `old` is the template's value. Returns the copy index to which the
    /// column's [`RowGenerator::expression`] is still to be applied, or 0.
    #[inline]
    pub fn write(
        &self,
        at: (TableId, ColumnId),
        row: CopyRow,
        old: Option<&[u8]>,
        to: &WireType,
        out: &mut Vec<u8>,
    ) -> u32 {
        let writer = &self.writers[at.0][at.1];
        let column = &self.analysis.catalog.tables[at.0].columns[at.1];
        let (from, start) = (&column.wire_type, out.len());
        let moved = match (&writer.written_times, old) {
            (Some(times), Some(old)) if row.copy_index > 0 && !matches!(writer.method, Method::Link(_)) => {
                times.moved(&*self.copy, at.0, column, row, old)
            }
            _ => None,
        };
        let old = moved.as_deref().or(old);
        // What a finding computes comes first, since it may follow from values that have aged.
        let computed = self.computed_value(at, row, old).map(|value| wire::put(out, value.as_deref()));
        let write_aged = |aged: &AgedColumn| aged.write(&*self.copy, at.0, column, row, out);
        if computed.is_some() || writer.aged.as_ref().is_some_and(write_aged) {
            if from != to {
                convert(from, to, start, out);
            }
            return 0;
        }
        let keeps_text = writer.keeps_text.get(row.template as usize) == Some(&true);
        let method = if keeps_text { &Method::Copy } else { &writer.method };
        if let Method::Link(providers) = method {
            return self.write_link(at, providers, row, old, to, out);
        }
        match self.make(method, at, row, old, from, out) {
            Made::Number(number) => {
                wire::put_number(out, to, number);
                return 0;
            }
            Made::Unchanged => wire::put(out, old),
            Made::Written => {}
        }
        if from != to {
            convert(from, to, start, out);
        }
        if matches!(method, Method::Sql) && old.is_some() { row.copy_index } else { 0 }
    }

    /// Appends the key of the row's parent. A value that had no parent in the source stays as it is.
    fn write_link(
        &self,
        (table, column): (TableId, ColumnId),
        providers: &[(LinkId, ColumnId)],
        row: CopyRow,
        old: Option<&[u8]>,
        to: &WireType,
        out: &mut Vec<u8>,
    ) -> u32 {
        let source = &self.analysis.source;
        for &(link, key) in providers {
            if let Some(parent) = self.copy.parent(link, row) {
                let parents = source.schema.links[link].parent;
                let old_key = self.writers[parents][key].keys.get(parent.template as usize);
                return self.write((parents, key), parent, old_key, to, out);
            }
        }
        let described = &self.analysis.catalog.tables[table].columns[column];
        let had_parent =
            providers.iter().any(|&(link, _)| source.fields[link][row.template as usize] != NULL);
        let start = out.len();
        wire::put(out, old.filter(|_| !had_parent || described.not_null));
        if described.wire_type != *to {
            convert(&described.wire_type, to, start, out);
        }
        0
    }

    #[inline]
    fn make(
        &self,
        method: &Method,
        at @ (table, _): (TableId, ColumnId),
        row: CopyRow,
        old: Option<&[u8]>,
        wire_type: &WireType,
        out: &mut Vec<u8>,
    ) -> Made {
        let made = match (method, old) {
            (&Method::Attribute(field), _) => {
                let values = &self.analysis.attributes[field - self.analysis.catalog.links.len()].1;
                let value = self.copy.parent(field, row);
                wire::put(out, value.map(|value| values[value.template as usize].as_slice()));
                return Made::Written;
            }
            (Method::Part(part), _) => return self.write_part(at, part, row, out),
            (Method::Copy | Method::Link(_) | Method::Sql, _) | (_, None) => None,
            (Method::Key(keys), _) => keys.value(&*self.copy, table, row),
            (Method::Position(list), _) => self.copy.slot(table, row).map(|slot| list.get(slot) as i64),
            _ if row.copy_index == 0 => None,
            (_, Some(old)) => return self.vary(method, table, row, old, wire_type, out),
        };
        made.map_or(Made::Unchanged, Made::Number)
    }

    /// Appends the part of the time that the row has in another column, unless that is its template's.
    fn write_part(&self, at: (TableId, ColumnId), part: &DatePart, row: CopyRow, out: &mut Vec<u8>) -> Made {
        let columns = &self.analysis.catalog.tables[at.0].columns;
        let old_time = self.writers[at.0][part.of].keys.get(row.template as usize);
        let mut field = Vec::new();
        self.write((at.0, part.of), row, old_time, &columns[part.of].wire_type, &mut field);
        let new_time = Fields(&field).next().flatten();
        let time = new_time.and_then(|value| times::read(&columns[part.of], value));
        let text = time.and_then(|time| times::date_text(&part.pattern, time + part.zone));
        let new = text.and_then(|text| times::from_text(&columns[at.1], &text));
        if new_time == old_time || new.is_none() && columns[at.1].not_null {
            return Made::Unchanged;
        }
        wire::put(out, new.as_deref());
        Made::Written
    }

    /// For the methods that change only the further copies of a value.
    fn vary(
        &self,
        method: &Method,
        table: TableId,
        row: CopyRow,
        old: &[u8],
        wire_type: &WireType,
        out: &mut Vec<u8>,
    ) -> Made {
        let copy_index = i64::from(row.copy_index);
        let moved = |habits: &TimeHabits, time| habits.moved(&*self.copy, table, row, time);
        match method {
            Method::Time(habits, step) => {
                let time = wire::number(wire_type, old).map(|time| moved(habits, time) + step * copy_index);
                return time.map_or(Made::Unchanged, Made::Number);
            }
            Method::Stride(step) => match wire::number(wire_type, old) {
                Some(number) => return Made::Number(number + step * copy_index),
                None => wire::put_with(out, |out| next_float(wire_type, old, row.copy_index, out)),
            },
            Method::Range(habits, element) => {
                wire::put_with(out, |out| {
                    TimeRange::read(old).write_moved(element, |time| moved(habits, time), out)
                });
            }
            &Method::Uuid { ordered, salt } => {
                let ahead = self.copy.shift(table, row).length;
                wire::put(out, Some(&new_uuid(old, row.copy_index, ordered, salt, ahead)));
            }
            Method::Text(_, Some(chosen)) if !chosen.is_new(&*self.copy, table, row, old) => {
                return Made::Unchanged;
            }
            Method::Text(texts, _) => wire::put_with(out, |out| texts.write(old, row.copy_index, out)),
            Method::Number(numbers) => {
                let is_new = numbers.write(&*self.copy, (table, row), wire_type, old, out);
                return if is_new { Made::Written } else { Made::Unchanged };
            }
            _ => return Made::Unchanged,
        }
        Made::Written
    }
}

/// `ranges` are ascending.
fn is_among(ranges: &[Range<u64>], number: u64) -> bool {
    ranges
        .get(ranges.partition_point(|range| range.end <= number))
        .is_some_and(|range| range.contains(&number))
}

/// A hash of the UUID and the copy index, or if `ordered` their sum. The time that leads a version 7 moves `ahead`.
fn new_uuid(old: &[u8], copy_index: u32, ordered: bool, salt: u32, ahead: i64) -> [u8; 16] {
    let uuid = old.try_into().map_or(0, u128::from_be_bytes);
    if ordered {
        return uuid.wrapping_add(u128::from(copy_index) * (1 << 32 | u128::from(salt))).to_be_bytes();
    }
    const VERSION_AND_VARIANT: u128 = 0xf000_c000 << 48;
    const MILLISECONDS: u128 = u128::MAX << 80;
    let hash = xxhash_rust::xxh3::xxh3_128_with_seed(old, u64::from(salt) << 32 | u64::from(copy_index));
    let (kept, later) = match uuid >> 76 & 15 {
        7 => (VERSION_AND_VARIANT | MILLISECONDS, (ahead as u128 / 1000) << 80),
        _ => (VERSION_AND_VARIANT, 0),
    };
    (uuid.wrapping_add(later) & kept | hash & !kept).to_be_bytes()
}

/// Appends the float that is `steps` representable ones further from 0, or any other value as it is.
fn next_float(wire_type: &WireType, old: &[u8], steps: u32, out: &mut Vec<u8>) {
    match old.try_into().map(f64::from_be_bytes) {
        Ok(float) if float.is_normal() && matches!(wire_type, WireType::Opaque(_)) => {
            out.extend((float.to_bits() + u64::from(steps)).to_be_bytes());
        }
        _ => out.extend_from_slice(old),
    }
}

/// Rewrites the field at `start` for a link whose columns are of another type than its key.
fn convert(from: &WireType, to: &WireType, start: usize, out: &mut Vec<u8>) {
    let Some(Some(bytes)) = Fields(&out[start..]).next() else { return };
    if let Some(number) = wire::number(from, bytes) {
        out.truncate(start);
        wire::put_number(out, to, number);
    } else if let (WireType::Uuid, Some(text)) = (from, wire::text(from, bytes)) {
        out.truncate(start);
        wire::put(out, Some(text.as_bytes()));
    }
}
