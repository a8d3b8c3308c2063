//! Gathers a table's identifying values from the columns that hold personal data.

use anyhow::Result;
use itertools::Itertools;

use super::hints;
use super::search::Identifiers;
use crate::analysis::masks::is_masked;
use crate::catalog::{Catalog, ColumnId, WireType};
use crate::config::{Config, Mask};
use crate::model::TableId;
use crate::spool::Spool;

/// The text columns of one table whose values may identify people.
pub struct PersonalColumns {
    pub table: TableId,
    pub columns: Vec<ColumnId>,
    /// What each holds, where that is known.
    kinds: Vec<Option<Mask>>,
    /// The positions in `columns` of a first and a last name, which identify someone only together.
    full_names: Vec<(usize, usize)>,
}

impl PersonalColumns {
    /// The columns of a table that the config masks.
    pub fn masked(catalog: &Catalog, config: &Config, table: TableId) -> PersonalColumns {
        let columns = catalog.tables[table].columns.iter().enumerate();
        let masked = columns.filter(|&(at, _)| is_masked(catalog, config, table, at));
        PersonalColumns::new(catalog, table, masked.map(|(at, column)| (at, column.mask)))
    }

    /// `masks` has some of the table's columns, each with its preset unless an expression masks it.
    pub fn new(
        catalog: &Catalog,
        table: TableId,
        masks: impl Iterator<Item = (ColumnId, Option<Mask>)>,
    ) -> PersonalColumns {
        let own = &catalog.tables[table];
        let kind = |column: ColumnId, mask: Option<Mask>| match mask {
            // These say how a column is hidden, and not what it holds.
            None | Some(Mask::Text | Mask::Scrub | Mask::Empty | Mask::Null) => {
                hints::by_name(&own.name, &own.columns[column].name)
            }
            preset => preset,
        };
        let texts = masks.filter(|&(column, _)| own.columns[column].wire_type == WireType::Text);
        let (columns, kinds): (Vec<_>, Vec<_>) =
            texts.map(|(column, mask)| (column, kind(column, mask))).unzip();
        let named = |is_so: fn(&str) -> bool| {
            columns.iter().positions(|&column| is_so(&own.columns[column].name)).collect_vec()
        };
        let full_names =
            named(hints::is_first_name_column).into_iter().zip(named(hints::is_last_name_column));
        PersonalColumns { table, full_names: full_names.collect(), columns, kinds }
    }

    /// Adds those values of a row that `is_wanted`. `row` has one value for each of `columns`.
    pub fn add_row(
        &self,
        row: &[Option<&str>],
        is_wanted: impl Fn(&str) -> bool,
        identifiers: &mut Identifiers,
    ) {
        let mut add = |text: &str, kind: Option<Mask>, position: usize| {
            if is_wanted(text) {
                identifiers.add(text, kind, (self.table, self.columns[position]));
            }
        };
        for (position, value) in row.iter().enumerate() {
            if let Some(text) = value {
                add(text, self.kinds[position], position);
            }
        }
        for &(first, last) in &self.full_names {
            if let (Some(first_name), Some(last_name)) = (row[first], row[last]) {
                add(&format!("{first_name} {last_name}"), Some(Mask::Name), last);
                add(&format!("{last_name} {first_name}"), Some(Mask::Name), last);
            }
        }
    }

    /// Adds the values of all spooled rows, but not those of the columns that `is_real` denies.
    pub fn add_spooled(
        &self,
        spool: &Spool,
        is_real: impl Fn(ColumnId) -> bool,
        identifiers: &mut Identifiers,
    ) -> Result<()> {
        if self.columns.is_empty() {
            return Ok(());
        }
        let real = self.columns.iter().map(|&column| is_real(column).then_some(column)).collect_vec();
        spool.each_row(self.table, |fields| {
            let fields = fields.collect_vec();
            let row = real.iter().map(|&column| std::str::from_utf8(fields[column?]?).ok()).collect_vec();
            self.add_row(&row, |_| true, identifiers);
            Ok(())
        })
    }
}
