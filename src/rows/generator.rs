//! Makes the rows of a copy from the source's rows, the layout and the strategies.

use std::ops::Range;
use std::sync::Arc;

use anyhow::{Result, ensure};
use itertools::Itertools;
use rustc_hash::FxHashMap;

use super::text::Texts;
use super::{ColumnStrategy, Strategies};
use crate::analysis::Analysis;
use crate::catalog::{ColumnId, WireType};
use crate::model::{DAY, Layout, LinkId, NULL, Row, TableId, firsts};
use crate::spool::wire::{self, Fields};
use crate::spool::{Spool, Values};

/// A row of the copy.
#[derive(Clone, Copy)]
pub struct CopyRow {
    pub template: Row,
    pub copy_index: u32,
}

pub struct RowGenerator {
    pub analysis: Analysis,
    pub strategies: Strategies,
    pub layout: Layout,
    pub spool: Arc<Spool>,
    firsts: Vec<Vec<Row>>,
    /// By table and column.
    prepared: Vec<Vec<Prepared>>,
}

#[derive(Default)]
struct Prepared {
    /// The source's values, where a link reads them.
    values: Values,
    /// `Dense`: by source row, the number of its copy index 0. `Renumber` and `Counter`: by row of the part, the
    /// position and the change.
    numbers: Vec<i64>,
    texts: Option<Texts>,
}

impl RowGenerator {
    pub fn new(
        analysis: Analysis,
        strategies: Strategies,
        layout: Layout,
        spool: Arc<Spool>,
    ) -> Result<RowGenerator> {
        let firsts = layout
            .templates
            .iter()
            .zip(&analysis.source.rows)
            .map(|(templates, &n)| firsts(templates, n))
            .collect();
        let mut generator =
            RowGenerator { analysis, strategies, layout, spool, firsts, prepared: Vec::new() };
        let tables = generator.analysis.catalog.tables.iter().enumerate();
        generator.prepared = tables
            .map(|(id, table)| (0..table.columns.len()).map(|at| generator.prepare(id, at)).collect())
            .try_collect()?;
        Ok(generator)
    }

    fn replicas(&self, table: TableId) -> u32 {
        if self.analysis.source.schema.tables[table].lookup { 0 } else { self.layout.replicas }
    }

    pub fn copy_indexes(&self, table: TableId, template: Row) -> Range<u32> {
        0..self.replicas(table) + self.firsts[table][template as usize + 1]
            - self.firsts[table][template as usize]
    }

    pub fn rows(&self, table: TableId) -> u64 {
        u64::from(self.replicas(table)) * u64::from(self.analysis.source.rows[table])
            + self.layout.templates[table].len() as u64
    }

    fn prepare(&self, table: TableId, column: ColumnId) -> Result<Prepared> {
        let (catalog, source) = (&self.analysis.catalog, &self.analysis.source);
        let (strategy, wire_type) =
            (&self.strategies.columns[table][column], &catalog.tables[table].columns[column].wire_type);
        let is_read = catalog.links.iter().any(|link| link.parent == table && link.keys.contains(&column));
        let mut prepared = Prepared::default();
        if is_read
            || matches!(
                strategy,
                ColumnStrategy::Dense | ColumnStrategy::Text(_) | ColumnStrategy::Renumber(_)
            )
        {
            prepared.values = self.spool.column(table, column)?;
        }
        let number =
            |row: Row| prepared.values.get(row as usize).and_then(|bytes| wire::number(wire_type, bytes));
        match strategy {
            ColumnStrategy::Text(style) => prepared.texts = Some(Texts::new(style.clone(), &prepared.values)),
            ColumnStrategy::Dense => {
                let rows = (0..source.rows[table])
                    .filter_map(|row| Some((number(row)?, row)))
                    .sorted_unstable()
                    .collect_vec();
                // In a copy of the future, the source's rows keep their numbers and new ones follow.
                let kept = i64::from(self.layout.future.is_some());
                let mut next = if kept == 1 { rows.last() } else { rows.first() }.map_or(0, |row| row.0);
                prepared.numbers = vec![0; source.rows[table] as usize];
                for equal in rows.chunk_by(|a, b| a.0 == b.0) {
                    equal.iter().for_each(|&(_, row)| prepared.numbers[row as usize] = next);
                    next += (equal
                        .iter()
                        .map(|row| i64::from(self.copy_indexes(table, row.1).end))
                        .max()
                        .unwrap_or(0)
                        - kept)
                        .max(0);
                }
            }
            ColumnStrategy::Renumber(links) => {
                let templates = &self.layout.templates[table];
                let (least, mut next) =
                    ((0..source.rows[table]).filter_map(number).min().unwrap_or(0), FxHashMap::default());
                prepared.numbers = vec![0; templates.len()];
                for row in (0..templates.len()).sorted_by_key(|&row| number(templates[row])) {
                    let parents = links
                        .iter()
                        .map(|&link| i64::from(self.layout.fields[link][row]))
                        .fold(0, wire::combine);
                    prepared.numbers[row] =
                        *next.entry(parents).and_modify(|position| *position += 1).or_insert(least);
                }
                let is_small = *wire_type == WireType::Int2
                    && prepared.numbers.iter().any(|&position| position > i16::MAX.into());
                ensure!(
                    !is_small,
                    "`{}` is too small a type for this size; widen it, or ask for fewer rows",
                    catalog.column_name(table, column)
                );
            }
            &ColumnStrategy::Counter(link) => {
                let (before, times) =
                    (source.degrees(link), i64::from(self.layout.replicas - self.replicas(table)) - 1);
                prepared.numbers = self.layout.templates[table]
                    .iter()
                    .map(|&template| i64::from(before[template as usize]) * times)
                    .collect();
                self.layout.fields[link]
                    .iter()
                    .filter(|&&p| p != NULL)
                    .for_each(|&parent| prepared.numbers[parent as usize] += 1);
            }
            _ => {}
        }
        Ok(prepared)
    }

    /// The row's number in the part, unless it is of a plain replica.
    #[inline]
    fn part_row(&self, table: TableId, row: CopyRow) -> Option<usize> {
        Some(
            (self.firsts[table][row.template as usize] + row.copy_index.checked_sub(self.replicas(table))?)
                as usize,
        )
    }

    #[inline]
    fn parent(&self, link: LinkId, row: CopyRow) -> Option<CopyRow> {
        let own = &self.analysis.source.schema.links[link];
        let Some(part_row) = self.part_row(own.child, row) else {
            let template = Some(self.analysis.source.fields[link][row.template as usize])
                .filter(|&parent| parent != NULL)?;
            return Some(CopyRow { template, copy_index: row.copy_index.min(self.replicas(own.parent)) });
        };
        let parent = self.layout.fields[link][part_row];
        let template = *self.layout.templates[own.parent].get(parent as usize)?;
        Some(CopyRow {
            template,
            copy_index: self.replicas(own.parent) + parent - self.firsts[own.parent][template as usize],
        })
    }

    /// The expression that makes a column's further values, if its own or its key's strategy is one.
    pub fn expression(&self, table: TableId, column: ColumnId) -> Option<&str> {
        let origins = self.strategies.origins(&self.analysis.catalog.links, (table, column));
        origins.into_iter().find_map(|(table, column)| match &self.strategies.columns[table][column] {
            ColumnStrategy::Sql(sql) => Some(sql.as_str()),
            _ => None,
        })
    }

    /// Appends one field in the format of `to`. `own` is the template's value. Returns the copy index to which the column's
    /// [`RowGenerator::expression`] is still to be applied, or 0.
    #[inline]
    pub fn write(
        &self,
        (table, column): (TableId, ColumnId),
        row: CopyRow,
        own: Option<&[u8]>,
        to: &WireType,
        out: &mut Vec<u8>,
    ) -> u32 {
        let (described, prepared) =
            (&self.analysis.catalog.tables[table].columns[column], &self.prepared[table][column]);
        let (strategy, from) = (&self.strategies.columns[table][column], &described.wire_type);
        let number = || own.and_then(|bytes| wire::number(from, bytes));
        let (start, mut copy_index) = (out.len(), 0);
        let made = match strategy {
            ColumnStrategy::Link(providers) => {
                if let Some((link, key, parent)) =
                    providers.iter().find_map(|&(link, key)| Some((link, key, self.parent(link, row)?)))
                {
                    let parents = self.analysis.catalog.links[link].parent;
                    return self.write(
                        (parents, key),
                        parent,
                        self.prepared[parents][key].values.get(parent.template as usize),
                        to,
                        out,
                    );
                }
                let had_parent = providers
                    .iter()
                    .any(|&(link, _)| self.analysis.source.fields[link][row.template as usize] != NULL);
                if had_parent && !described.not_null {
                    wire::put(out, None);
                    return 0;
                }
                None
            }
            &ColumnStrategy::Attribute(field) => {
                let (values, part_row) = (
                    &self.analysis.attributes[field - self.analysis.catalog.links.len()].1,
                    self.part_row(table, row),
                );
                let value = part_row.map_or(own, |part_row| {
                    values.get(self.layout.fields[field][part_row] as usize).map(Vec::as_slice)
                });
                wire::put(out, value);
                return 0;
            }
            ColumnStrategy::Counter(_) => self
                .part_row(table, row)
                .map(|part_row| prepared.numbers[part_row])
                .filter(|&more| more != 0)
                .map(|more| {
                    let largest = if *from == WireType::Int2 { i16::MAX.into() } else { i64::MAX };
                    (number().unwrap_or(0) + more).clamp(0, largest)
                }),
            _ if own.is_none() => None,
            ColumnStrategy::Dense if row.copy_index > 0 || self.layout.future.is_none() => {
                Some(prepared.numbers[row.template as usize] + i64::from(row.copy_index))
            }
            ColumnStrategy::Renumber(_) => {
                self.part_row(table, row).map(|part_row| prepared.numbers[part_row])
            }
            _ if row.copy_index == 0 => None,
            ColumnStrategy::Sql(_) => {
                copy_index = row.copy_index;
                None
            }
            ColumnStrategy::Uuid { .. } | ColumnStrategy::Text(_) | ColumnStrategy::Stride(_)
                if !from.is_time() && number().is_none() =>
            {
                out.extend_from_slice(&[0; 4]);
                vary(strategy, prepared, own.unwrap_or_default(), row.copy_index, out);
                let length = (out.len() - start - 4) as u32;
                out[start..start + 4].copy_from_slice(&length.to_be_bytes());
                None
            }
            &ColumnStrategy::Stride(step) => {
                number().map(|n| n + step * i64::from(row.copy_index) + self.ahead(table, from, row))
            }
            _ => Some(self.ahead(table, from, row))
                .filter(|&ahead| ahead != 0)
                .and_then(|ahead| Some(number()? + ahead)),
        };
        match made {
            Some(number) => wire::put_number(out, to, number),
            None if out.len() == start => wire::put(out, own),
            None => {}
        }
        if made.is_none() && from != to {
            convert(from, to, start, out);
        }
        copy_index
    }

    /// How far all times of a new row lie after its template's.
    #[inline]
    fn ahead(&self, table: TableId, wire_type: &WireType, row: CopyRow) -> i64 {
        let (Some(future), true) = (self.layout.future, wire_type.is_time()) else { return 0 };
        let (Some(births), Some(column)) =
            (&self.analysis.source.births[table], self.analysis.time_columns[table])
        else {
            return 0;
        };
        let (own, birth) = (
            &self.analysis.catalog.tables[table],
            births[row.template as usize].clamp(future.first - DAY, future.last),
        );
        match own.columns[column].wire_type {
            // Squeezing the period would merge days that a key keeps apart.
            WireType::Date if own.is_keyed_on(column) => ((future.last - future.first) / DAY + 2) * DAY,
            WireType::Date => (future.shift(birth + DAY - 1).min(future.until) - birth).div_euclid(DAY) * DAY,
            _ => (future.shift(birth) - birth).max(1),
        }
    }

    /// Appends one row: each column that is not generated, and after one of `with_copy_index` its copy index.
    #[inline]
    pub fn write_row(
        &self,
        table: TableId,
        row: CopyRow,
        own: &[Option<&[u8]>],
        columns: &[(ColumnId, bool)],
        out: &mut Vec<u8>,
    ) {
        wire::begin_row(out, columns.len() + columns.iter().filter(|column| column.1).count());
        for &(column, with_copy_index) in columns {
            let copy_index = self.write(
                (table, column),
                row,
                own[column],
                &self.analysis.catalog.tables[table].columns[column].wire_type,
                out,
            );
            if with_copy_index {
                wire::put_number(out, &WireType::Int4, copy_index.into());
            }
        }
    }

    /// Hands a table's rows to `send` in their physical order, some at a time, with their number.
    pub fn table(
        &self,
        table: TableId,
        columns: &[(ColumnId, bool)],
        mut send: impl FnMut(Vec<u8>, u64) -> Result<()>,
    ) -> Result<()> {
        const PIECE: usize = 1 << 18;
        let (mut out, mut rows) = (wire::HEADER.to_vec(), 0);
        let passes: &[(u32, u32)] =
            if self.layout.future.is_some() { &[(0, 1), (1, u32::MAX)] } else { &[(0, u32::MAX)] };
        for &(from, to) in passes {
            let mut template = 0;
            for chunk in self.spool.chunks(table) {
                let (chunk, mut own) = (chunk?, Vec::new());
                for fields in wire::Rows(&chunk) {
                    own.clear();
                    own.extend(fields);
                    for copy_index in from..to.min(self.copy_indexes(table, template).end) {
                        self.write_row(table, CopyRow { template, copy_index }, &own, columns, &mut out);
                        rows += 1;
                        if out.len() >= PIECE {
                            send(
                                std::mem::replace(&mut out, Vec::with_capacity(PIECE + 4096)),
                                std::mem::take(&mut rows),
                            )?;
                        }
                    }
                    template += 1;
                }
            }
        }
        out.extend_from_slice(wire::TRAILER);
        send(out, rows)
    }
}

/// Appends the bytes of a further copy of a text, a UUID or a float.
fn vary(strategy: &ColumnStrategy, prepared: &Prepared, own: &[u8], copy_index: u32, out: &mut Vec<u8>) {
    match (
        strategy,
        &prepared.texts,
        own.try_into().map(u128::from_be_bytes),
        own.try_into().map(f64::from_be_bytes),
    ) {
        (_, Some(texts), ..) => texts.write(own, copy_index, out),
        (&ColumnStrategy::Uuid { ordered: true, salt }, _, Ok(uuid), _) => {
            out.extend(uuid.wrapping_add(u128::from(copy_index) * (1 << 32 | u128::from(salt))).to_be_bytes())
        }
        (&ColumnStrategy::Uuid { salt, .. }, _, Ok(uuid), _) => {
            let seed = u64::from(salt) << 32 | u64::from(copy_index);
            // The version and the variant stay, and so does the time that leads a version 7.
            let kept = 0xf000_c000 << 48 | if uuid >> 76 & 15 == 7 { u128::MAX << 80 } else { 0 };
            out.extend(
                (uuid & kept | xxhash_rust::xxh3::xxh3_128_with_seed(own, seed) & !kept).to_be_bytes(),
            );
        }
        (_, _, _, Ok(float)) if float.is_normal() => {
            out.extend((float.to_bits() + u64::from(copy_index)).to_be_bytes())
        }
        _ => out.extend_from_slice(own),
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
