//! Replaces personal values in the spool, before anything is written to the target.

mod check;
mod column;
mod forms;
pub mod leaks;
mod masker;

use anyhow::{Context, Result};
use itertools::Itertools;

pub use self::check::check;
use self::column::MaskedColumn;
use self::masker::Masker;
use crate::analysis::masks::all_columns;
use crate::analysis::personal::search::Identifiers;
use crate::analysis::personal::sources::PersonalColumns;
use crate::catalog::{Catalog, ColumnId};
use crate::config::Config;
use crate::model::TableId;
use crate::spool::Spool;

/// The masks that a run gave, so that values from elsewhere can get the same.
pub struct Masking {
    pub catalog: Catalog,
    pub config: Config,
    pub identifiers: Identifiers,
    masker: Masker,
}

impl Masking {
    /// What the copy holds in a column in place of a value; `None` is NULL.
    pub fn value(&mut self, table: TableId, column: ColumnId, text: &str) -> Result<Option<String>> {
        match MaskedColumn::new(&self.catalog, &self.config, table, column) {
            Some(masked) => masked.replace_text(text, &mut self.masker, &self.identifiers),
            None => Ok(Some(text.into())),
        }
    }

    /// A text with masks in place of all that looks personal.
    pub fn scrub(&mut self, text: &str) -> Result<String> {
        Ok(column::scrub(text, None, &mut self.masker, &self.identifiers)?.unwrap_or_else(|| text.into()))
    }
}

/// Replaces the values of every column that has a preset, and adds their real ones to `identifiers`.
pub fn apply(
    catalog: &Catalog,
    config: &Config,
    secret: Option<&[u8]>,
    spool: &Spool,
    mut known: Identifiers,
) -> Result<Masking> {
    let identifiers = &mut known;
    let masked = all_columns(catalog).filter_map(|(table, at)| MaskedColumn::new(catalog, config, table, at));
    let masked = masked.collect_vec();
    let tables = || masked.chunk_by(|a, b| a.table == b.table).map(|columns| (columns[0].table, columns));
    let mut masker = Masker::new(secret);
    for (table, columns) in tables() {
        // What an expression masks has left the source masked.
        let is_real = |column: usize| catalog.tables[table].columns[column].mask.is_some();
        PersonalColumns::masked(catalog, config, table).add_spooled(spool, is_real, identifiers)?;
        spool.each_row(table, |fields| {
            let fields = fields.collect_vec();
            let mut values = columns.iter().filter_map(|masked| Some((masked, fields[masked.column]?)));
            values.try_for_each(|(masked, bytes)| masked.note(bytes, &mut masker, identifiers))
        })?;
    }
    for (table, columns) in tables() {
        let positions = columns.iter().map(|masked| masked.column).collect_vec();
        spool.rewrite(table, &positions, |_, nth, value| {
            let Some(bytes) = value else { return Ok(None) };
            let new = columns[nth].replace(bytes, &mut masker, identifiers);
            new.with_context(|| format!("cannot mask `{}`", catalog.column_name(table, positions[nth])))
        })?;
    }
    Ok(Masking { catalog: catalog.clone(), config: config.clone(), identifiers: known, masker })
}
