//! Finds the columns that hold personal data or secrets, by their names, their types and their values.

mod built_in;
mod columns;
pub mod encoded;
pub mod hints;
pub mod identifiers;
mod mentions;
mod named_rows;
mod patterns;
pub mod repetition;
pub mod search;
pub mod sources;
pub mod words;

use std::collections::BTreeMap;

use anyhow::Result;
use itertools::Itertools;
use serde::Serialize;

use self::identifiers::Identifiers;
use self::sources::PersonalColumns;
use super::masks::all_columns;
use super::names::is_migrations;
use crate::catalog::{Catalog, ColumnId};
use crate::config::Mask;
use crate::model::TableId;
use crate::spool::Spool;
use crate::spool::leaves::Shape;

/// How to mask a column that looks personal.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Suggestion {
    /// `None` where only a `mask_sql` can.
    pub mask: Option<Mask>,
    /// The presets that suit its members.
    pub members: BTreeMap<String, Mask>,
    /// The column that says what each row's value is.
    pub named_by: Option<String>,
    /// SQL that is false for the rows that are no people.
    pub when: Option<String>,
}

pub type Suggestions = BTreeMap<(TableId, ColumnId), Suggestion>;

/// Links and generated columns are left out, since they follow the columns that they are made from.
pub fn find(catalog: &Catalog, spool: &Spool) -> Result<Suggestions> {
    let stands_alone = |&(table, column): &(TableId, ColumnId)| {
        !catalog.is_linked(table, column) && catalog.tables[table].columns[column].generated.is_none()
    };
    let mut candidates = BTreeMap::<TableId, Vec<ColumnId>>::new();
    for (table, column) in all_columns(catalog).filter(stands_alone) {
        candidates.entry(table).or_default().push(column);
    }
    let mut found = Suggestions::new();
    let mut identifiers = Identifiers::default();
    // An application checks the names and the checksums of its migrations.
    for (&table, columns) in
        candidates.iter().filter(|&(&table, _)| !is_migrations(&catalog.tables[table].name))
    {
        let personal = columns::personal(catalog, spool, table, columns)?;
        PersonalColumns::new(catalog, table, personal.iter().copied())
            .add_spooled(spool, &mut identifiers)?;
        for (column, mask) in personal {
            found.insert((table, column), Suggestion { mask, ..Suggestion::default() });
        }
    }
    for (&table, columns) in &candidates {
        let others = columns.iter().copied().filter(|&column| !found.contains_key(&(table, column)));
        let mentioning = mentions::find(catalog, spool, table, &others.collect_vec(), &identifiers)?;
        found.extend(mentioning.into_iter().map(|(column, suggestion)| ((table, column), suggestion)));
        built_in::exempt(catalog, spool, table, &mut found)?;
    }
    if !found.is_empty() {
        let is_vector = |&(table, column): &(TableId, ColumnId)| {
            Shape::of(&catalog.tables[table].columns[column]) == Shape::SearchVector
        };
        let emptied = Suggestion { mask: Some(Mask::Empty), ..Suggestion::default() };
        found.extend(
            all_columns(catalog).filter(stands_alone).filter(is_vector).map(|at| (at, emptied.clone())),
        );
    }
    Ok(found)
}
