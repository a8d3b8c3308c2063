//! Makes the rows of a copy from the source's rows, the layout and the recipes.

use std::ops::Range;
use std::sync::Arc;

use anyhow::{Result, ensure};
use itertools::Itertools;
use rustc_hash::FxHashMap;

use super::spool::{Spool, Values};
use super::text::Texts;
use super::wire::{self, Fields};
use super::{Recipe, Recipes};
use crate::analysis::Analysis;
use crate::analysis::catalog::{Carrier, ColumnId};
use crate::model::{DAY, Layout, LinkId, NULL, Row, TableId, firsts};

/// A row of the copy.
#[derive(Clone, Copy)]
pub struct Handle {
    pub model: Row,
    pub ordinal: u32,
}

pub struct Maker {
    pub analysis: Analysis,
    pub recipes: Recipes,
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
    /// `Dense`: by source row, the number of its ordinal 0. `Renumber` and `Counter`: by row of the part, the
    /// position and the change.
    numbers: Vec<i64>,
    texts: Option<Texts>,
}

impl Maker {
    pub fn new(analysis: Analysis, recipes: Recipes, layout: Layout, spool: Arc<Spool>) -> Result<Maker> {
        let firsts =
            layout.models.iter().zip(&analysis.source.rows).map(|(models, &n)| firsts(models, n)).collect();
        let mut maker = Maker { analysis, recipes, layout, spool, firsts, prepared: Vec::new() };
        let tables = maker.analysis.catalog.tables.iter().enumerate();
        maker.prepared = tables
            .map(|(id, table)| (0..table.columns.len()).map(|at| maker.prepare(id, at)).collect())
            .try_collect()?;
        Ok(maker)
    }

    fn replicas(&self, table: TableId) -> u32 {
        if self.analysis.source.schema.tables[table].lookup { 0 } else { self.layout.replicas }
    }

    pub fn ordinals(&self, table: TableId, model: Row) -> Range<u32> {
        0..self.replicas(table) + self.firsts[table][model as usize + 1] - self.firsts[table][model as usize]
    }

    pub fn rows(&self, table: TableId) -> u64 {
        u64::from(self.replicas(table)) * u64::from(self.analysis.source.rows[table])
            + self.layout.models[table].len() as u64
    }

    fn prepare(&self, table: TableId, column: ColumnId) -> Result<Prepared> {
        let (catalog, source) = (&self.analysis.catalog, &self.analysis.source);
        let (recipe, carrier) =
            (&self.recipes.columns[table][column], &catalog.tables[table].columns[column].carrier);
        let is_read = catalog.links.iter().any(|link| link.parent == table && link.keys.contains(&column));
        let mut prepared = Prepared::default();
        if is_read || matches!(recipe, Recipe::Dense | Recipe::Text(_) | Recipe::Renumber(_)) {
            prepared.values = self.spool.column(table, column)?;
        }
        let number =
            |row: Row| prepared.values.get(row as usize).and_then(|bytes| wire::number(carrier, bytes));
        match recipe {
            Recipe::Text(style) => prepared.texts = Some(Texts::new(style.clone(), &prepared.values)),
            Recipe::Dense => {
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
                        .map(|row| i64::from(self.ordinals(table, row.1).end))
                        .max()
                        .unwrap_or(0)
                        - kept)
                        .max(0);
                }
            }
            Recipe::Renumber(links) => {
                let models = &self.layout.models[table];
                let (least, mut next) =
                    ((0..source.rows[table]).filter_map(number).min().unwrap_or(0), FxHashMap::default());
                prepared.numbers = vec![0; models.len()];
                for row in (0..models.len()).sorted_by_key(|&row| number(models[row])) {
                    let parents = links
                        .iter()
                        .map(|&link| i64::from(self.layout.fields[link][row]))
                        .fold(0, wire::combine);
                    prepared.numbers[row] =
                        *next.entry(parents).and_modify(|position| *position += 1).or_insert(least);
                }
                let is_small = *carrier == Carrier::Int2
                    && prepared.numbers.iter().any(|&position| position > i16::MAX.into());
                ensure!(
                    !is_small,
                    "`{}` is too small a type for this size; widen it, or ask for fewer rows",
                    catalog.column_name(table, column)
                );
            }
            &Recipe::Counter(link) => {
                let (before, times) =
                    (source.degrees(link), i64::from(self.layout.replicas - self.replicas(table)) - 1);
                prepared.numbers = self.layout.models[table]
                    .iter()
                    .map(|&model| i64::from(before[model as usize]) * times)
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
    fn part_row(&self, table: TableId, row: Handle) -> Option<usize> {
        Some(
            (self.firsts[table][row.model as usize] + row.ordinal.checked_sub(self.replicas(table))?)
                as usize,
        )
    }

    #[inline]
    fn parent(&self, link: LinkId, row: Handle) -> Option<Handle> {
        let own = &self.analysis.source.schema.links[link];
        let Some(part_row) = self.part_row(own.child, row) else {
            let model = Some(self.analysis.source.fields[link][row.model as usize])
                .filter(|&parent| parent != NULL)?;
            return Some(Handle { model, ordinal: row.ordinal.min(self.replicas(own.parent)) });
        };
        let parent = self.layout.fields[link][part_row];
        let model = *self.layout.models[own.parent].get(parent as usize)?;
        Some(Handle {
            model,
            ordinal: self.replicas(own.parent) + parent - self.firsts[own.parent][model as usize],
        })
    }

    /// The expression that makes a column's further values, if its own or its key's recipe is one.
    pub fn expression(&self, table: TableId, column: ColumnId) -> Option<&str> {
        let origins = self.recipes.origins(&self.analysis.catalog.links, (table, column));
        origins.into_iter().find_map(|(table, column)| match &self.recipes.columns[table][column] {
            Recipe::Sql(sql) => Some(sql.as_str()),
            _ => None,
        })
    }

    /// Appends one field in the format of `to`. `own` is the model's value. Returns the ordinal to which the column's
    /// [`Maker::expression`] is still to be applied, or 0.
    #[inline]
    pub fn write(
        &self,
        (table, column): (TableId, ColumnId),
        row: Handle,
        own: Option<&[u8]>,
        to: &Carrier,
        out: &mut Vec<u8>,
    ) -> u32 {
        let (described, prepared) =
            (&self.analysis.catalog.tables[table].columns[column], &self.prepared[table][column]);
        let (recipe, from) = (&self.recipes.columns[table][column], &described.carrier);
        let number = || own.and_then(|bytes| wire::number(from, bytes));
        let (start, mut ordinal) = (out.len(), 0);
        let made = match recipe {
            Recipe::Link(providers) => {
                if let Some((link, key, parent)) =
                    providers.iter().find_map(|&(link, key)| Some((link, key, self.parent(link, row)?)))
                {
                    let parents = self.analysis.catalog.links[link].parent;
                    return self.write(
                        (parents, key),
                        parent,
                        self.prepared[parents][key].values.get(parent.model as usize),
                        to,
                        out,
                    );
                }
                let had_parent = providers
                    .iter()
                    .any(|&(link, _)| self.analysis.source.fields[link][row.model as usize] != NULL);
                if had_parent && !described.not_null {
                    wire::put(out, None);
                    return 0;
                }
                None
            }
            &Recipe::Attribute(field) => {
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
            Recipe::Counter(_) => self
                .part_row(table, row)
                .map(|part_row| prepared.numbers[part_row])
                .filter(|&more| more != 0)
                .map(|more| {
                    let largest = if *from == Carrier::Int2 { i16::MAX.into() } else { i64::MAX };
                    (number().unwrap_or(0) + more).clamp(0, largest)
                }),
            _ if own.is_none() => None,
            Recipe::Dense if row.ordinal > 0 || self.layout.future.is_none() => {
                Some(prepared.numbers[row.model as usize] + i64::from(row.ordinal))
            }
            Recipe::Renumber(_) => self.part_row(table, row).map(|part_row| prepared.numbers[part_row]),
            _ if row.ordinal == 0 => None,
            Recipe::Sql(_) => {
                ordinal = row.ordinal;
                None
            }
            Recipe::Uuid { .. } | Recipe::Text(_) | Recipe::Stride(_)
                if !from.is_time() && number().is_none() =>
            {
                out.extend_from_slice(&[0; 4]);
                vary(recipe, prepared, own.unwrap_or_default(), row.ordinal, out);
                let length = (out.len() - start - 4) as u32;
                out[start..start + 4].copy_from_slice(&length.to_be_bytes());
                None
            }
            &Recipe::Stride(step) => {
                number().map(|n| n + step * i64::from(row.ordinal) + self.ahead(table, from, row))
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
        ordinal
    }

    /// How far all times of a new row lie after its model's.
    #[inline]
    fn ahead(&self, table: TableId, carrier: &Carrier, row: Handle) -> i64 {
        let (Some(future), true) = (self.layout.future, carrier.is_time()) else { return 0 };
        let (Some(births), Some(column)) =
            (&self.analysis.source.births[table], self.analysis.time_columns[table])
        else {
            return 0;
        };
        let (own, birth) = (
            &self.analysis.catalog.tables[table],
            births[row.model as usize].clamp(future.first - DAY, future.last),
        );
        match own.columns[column].carrier {
            // Squeezing the period would merge days that a key keeps apart.
            Carrier::Date if own.is_keyed_on(column) => ((future.last - future.first) / DAY + 2) * DAY,
            Carrier::Date => (future.shift(birth + DAY - 1).min(future.until) - birth).div_euclid(DAY) * DAY,
            _ => (future.shift(birth) - birth).max(1),
        }
    }

    /// Appends one row: each column that is not generated, and after one of `with_ordinal` its ordinal.
    #[inline]
    pub fn write_row(
        &self,
        table: TableId,
        row: Handle,
        own: &[Option<&[u8]>],
        columns: &[(ColumnId, bool)],
        out: &mut Vec<u8>,
    ) {
        wire::begin_row(out, columns.len() + columns.iter().filter(|column| column.1).count());
        for &(column, with_ordinal) in columns {
            let ordinal = self.write(
                (table, column),
                row,
                own[column],
                &self.analysis.catalog.tables[table].columns[column].carrier,
                out,
            );
            if with_ordinal {
                wire::put_number(out, &Carrier::Int4, ordinal.into());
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
            let mut model = 0;
            for chunk in self.spool.chunks(table) {
                let (chunk, mut own) = (chunk?, Vec::new());
                for fields in wire::Rows(&chunk) {
                    own.clear();
                    own.extend(fields);
                    for ordinal in from..to.min(self.ordinals(table, model).end) {
                        self.write_row(table, Handle { model, ordinal }, &own, columns, &mut out);
                        rows += 1;
                        if out.len() >= PIECE {
                            send(
                                std::mem::replace(&mut out, Vec::with_capacity(PIECE + 4096)),
                                std::mem::take(&mut rows),
                            )?;
                        }
                    }
                    model += 1;
                }
            }
        }
        out.extend_from_slice(wire::TRAILER);
        send(out, rows)
    }
}

/// Appends the bytes of a further copy of a text, a UUID or a float.
fn vary(recipe: &Recipe, prepared: &Prepared, own: &[u8], ordinal: u32, out: &mut Vec<u8>) {
    match (
        recipe,
        &prepared.texts,
        own.try_into().map(u128::from_be_bytes),
        own.try_into().map(f64::from_be_bytes),
    ) {
        (_, Some(texts), ..) => texts.write(own, ordinal, out),
        (&Recipe::Uuid { ordered: true, salt }, _, Ok(uuid), _) => {
            out.extend(uuid.wrapping_add(u128::from(ordinal) * (1 << 32 | u128::from(salt))).to_be_bytes())
        }
        (&Recipe::Uuid { salt, .. }, _, Ok(uuid), _) => {
            let seed = u64::from(salt) << 32 | u64::from(ordinal);
            // The version and the variant stay, and so does the time that leads a version 7.
            let kept = 0xf000_c000 << 48 | if uuid >> 76 & 15 == 7 { u128::MAX << 80 } else { 0 };
            out.extend(
                (uuid & kept | xxhash_rust::xxh3::xxh3_128_with_seed(own, seed) & !kept).to_be_bytes(),
            );
        }
        (_, _, _, Ok(float)) if float.is_normal() => {
            out.extend((float.to_bits() + u64::from(ordinal)).to_be_bytes())
        }
        _ => out.extend_from_slice(own),
    }
}

/// Rewrites the field at `start` for a link whose columns are of another type than its key.
fn convert(from: &Carrier, to: &Carrier, start: usize, out: &mut Vec<u8>) {
    let Some(Some(bytes)) = Fields(&out[start..]).next() else { return };
    if let Some(number) = wire::number(from, bytes) {
        out.truncate(start);
        wire::put_number(out, to, number);
    } else if let (Carrier::Uuid, Some(text)) = (from, wire::text(from, bytes)) {
        out.truncate(start);
        wire::put(out, Some(text.as_bytes()));
    }
}
