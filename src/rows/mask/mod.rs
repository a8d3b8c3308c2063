//! Replaces personal values in the spool, before anything is written to the target.

mod check;
mod column;
pub mod definitions;
mod forms;
mod large_objects;
pub mod leaks;
mod masker;
mod members;
mod scrubber;
mod search;
mod spellings;

use anyhow::{Context, Result};
use itertools::Itertools;

pub use self::check::check;
use self::column::{MaskedColumn, Search};
use self::definitions::Definitions;
use self::leaks::Leak;
use self::masker::Masker;
use self::scrubber::Scrubber;
pub use self::search::vocabulary;
use crate::analysis::masks::all_columns;
use crate::analysis::personal::identifiers::Identifiers;
use crate::analysis::personal::sources::PersonalColumns;
use crate::catalog::{Catalog, ColumnId};
use crate::config::Config;
use crate::model::TableId;
use crate::spool::{Spool, wire};

/// The masks that a run gave, so that values from elsewhere can get the same.
pub struct Masking {
    pub catalog: Catalog,
    pub config: Config,
    /// All columns, by table.
    columns: Vec<Vec<MaskedColumn>>,
    scrubber: Scrubber,
}

impl Masking {
    /// Learns the real values of the masked columns. `identifiers` has those that the spool lacks.
    pub fn new(
        catalog: &Catalog,
        config: &Config,
        secret: Option<&[u8]>,
        spool: &Spool,
        mut identifiers: Identifiers,
    ) -> Result<Masking> {
        let mut columns: Vec<Vec<MaskedColumn>> = catalog.tables.iter().map(|_| Vec::new()).collect();
        for (table, at) in all_columns(catalog) {
            columns[table].push(MaskedColumn::new(catalog, config, table, at));
        }
        // Links into tables that are left empty are masked with NULL, and hide nothing.
        for table in (0..columns.len()).filter(|_| config.has_masks()) {
            PersonalColumns::masked(catalog, config, table).add_spooled(spool, &mut identifiers)?;
        }
        for column in columns.iter().flatten() {
            members::check(catalog, spool, column)?;
        }
        let mut scrubber = Scrubber::new(Masker::new(secret), identifiers);
        for (table, columns) in columns.iter().enumerate() {
            let masked = columns.iter().filter(|column| column.has_presets()).collect_vec();
            note(spool, table, &masked, &mut scrubber)?;
        }
        Ok(Masking { catalog: catalog.clone(), config: config.clone(), columns, scrubber })
    }

    /// Masks the columns that have presets, and replaces their real values wherever else the copy holds them. Returns
    /// those places, and fails if a value is left.
    pub fn apply(&mut self, spool: &Spool, definitions: Option<&mut Definitions>) -> Result<Vec<Leak>> {
        let mut found = search::find(self, spool, |column| !column.is_masked())?;
        search::follow_links(&self.catalog, &mut found);
        for (&(table, at), find) in &found {
            self.columns[table][at].search =
                if find.repeats_values { Search::Repeats } else { Search::Mentions };
            note(spool, table, &[&self.columns[table][at]], &mut self.scrubber)?;
        }
        let changes = |column: &MaskedColumn| column.has_presets() || found.contains_key(&column.at);
        for columns in &self.columns {
            let changed = columns.iter().filter(|column| changes(column)).collect_vec();
            rewrite(&self.catalog, spool, &changed, &mut self.scrubber)?;
        }
        let mut replaced = search::leaks(&self.catalog, &found);
        replaced.extend(large_objects::scrub(&self.catalog, spool, &mut self.scrubber)?);

        let left = search::find(self, spool, |column| changes(column) && column.keeps_words())?;
        let mut left = search::leaks(&self.catalog, &left);
        if let Some(definitions) = definitions {
            replaced.extend(definitions.scrub(&self.catalog, &mut self.scrubber)?);
            left.extend(definitions.leaks(&self.catalog, &self.scrubber));
        }
        leaks::refuse(&left)?;
        Ok(replaced)
    }

    /// What the copy holds in a column in place of a value; `None` is NULL.
    pub fn value(&mut self, table: TableId, column: ColumnId, text: &str) -> Result<Option<String>> {
        self.columns[table][column].replace_text(text, &mut self.scrubber)
    }

    /// A text with masks in place of all that looks personal.
    pub fn scrub(&mut self, text: &str) -> Result<String> {
        self.scrubber.scrub(text)
    }
}

fn note(spool: &Spool, table: TableId, columns: &[&MaskedColumn], scrubber: &mut Scrubber) -> Result<()> {
    if columns.is_empty() {
        return Ok(());
    }
    spool.each_row(table, |fields| {
        let row = fields.collect_vec();
        columns.iter().try_for_each(|column| column.note(&row, scrubber))
    })
}

/// `columns` are of one table.
fn rewrite(
    catalog: &Catalog,
    spool: &Spool,
    columns: &[&MaskedColumn],
    scrubber: &mut Scrubber,
) -> Result<()> {
    let Some(table) = columns.first().map(|column| column.at.0) else { return Ok(()) };
    spool.rewrite_rows(table, |row, out| {
        wire::begin_row(out, row.len());
        for (at, &old) in row.iter().enumerate() {
            let Some(column) = columns.iter().find(|column| column.at.1 == at) else {
                wire::put(out, old);
                continue;
            };
            let new = column.replace(row, scrubber);
            wire::put(
                out,
                new.with_context(|| format!("cannot mask `{}`", catalog.column_name(table, at)))?.as_deref(),
            );
        }
        Ok(())
    })
}
