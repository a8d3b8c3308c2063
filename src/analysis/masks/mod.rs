//! Gives each column the mask that the config asks for.

mod checks;
mod fields;

use anyhow::{Context, Result};

pub use self::checks::check_strict;
use self::checks::{check_entry, check_wildcards};
pub use self::fields::{ConditionField, preset_conditions, row_name};
use crate::catalog::{Catalog, Column, ColumnId, Table, WireType};
use crate::config::{ColumnConfig, Config, Mask, matches};
use crate::model::TableId;
use crate::spool::leaves::Shape;
use crate::spool::scalar::Scalar;

/// Whether a preset can make values for a column.
pub fn fits(mask: Mask, column: &Column) -> bool {
    let shape = if column.wire_type == WireType::Printed { Shape::opened(column) } else { Shape::of(column) };
    match (mask, shape.element()) {
        (Mask::Null, _) => !column.not_null,
        (Mask::Empty, _) => shape.empty(&[0; 12]).is_some(),
        (_, Shape::Json(_) | Shape::Hstore | Shape::Scalar(Scalar::Text)) => true,
        (Mask::Scrub, Shape::Record(_) | Shape::Scalar(Scalar::Literal | Scalar::Bytes)) => true,
        // It may hold large objects.
        (Mask::Scrub, _) => column.base_type == "oid",
        (Mask::Token | Mask::Password, Shape::Scalar(Scalar::Bytes | Scalar::Uuid)) => true,
        (Mask::Ip, Shape::Scalar(Scalar::Inet)) => true,
        (Mask::Date, Shape::Scalar(Scalar::Date | Scalar::Timestamp)) => true,
        (Mask::Number, Shape::Scalar(Scalar::Integer(_) | Scalar::Float(_) | Scalar::Numeric)) => true,
        (Mask::Phone | Mask::Postcode | Mask::Token, Shape::Scalar(Scalar::Integer(_))) => true,
        _ => false,
    }
}

/// Gives entries of their own to the columns that [`Config::mask_entry`] cannot match by their names: those that a
/// wildcard matches with their schema, and those that tables inherit from a masked one.
pub fn complete(catalog: &Catalog, config: &mut Config) {
    for (id, at) in all_columns(catalog) {
        let (table, name) = (&catalog.tables[id], catalog.column_name(id, at));
        if config.columns.get(&name).is_some_and(ColumnConfig::has_mask) || config.pass.contains(&name) {
            continue;
        }
        let matching =
            config.columns.iter().filter(|(pattern, entry)| entry.has_mask() && names(pattern, table, at));
        if let Some((pattern, entry)) = matching.max_by_key(|(pattern, _)| pattern.len())
            && !matches(pattern, &name)
            && may_hold(entry, &table.columns[at])
        {
            adopt(config, name, entry.clone());
        }
    }
    for (table, at) in all_columns(catalog) {
        let column = &catalog.tables[table].columns[at];
        let entry =
            config.mask_entry(&catalog.column_name(table, at)).filter(|entry| may_hold(entry, column));
        let Some(entry) = entry.cloned() else { continue };
        for heir in catalog.heirs(table) {
            let name = format!("{}.{}", catalog.tables[heir].label, column.name);
            if config.mask_entry(&name).is_none() {
                adopt(config, name, entry.clone());
            }
        }
    }
}

/// Gives a column the mask of another entry, and leaves the rest of its own.
fn adopt(
    config: &mut Config,
    name: String,
    ColumnConfig { mask, members, named_by, mask_sql, when, .. }: ColumnConfig,
) {
    let own = config.columns.entry(name).or_default();
    *own = ColumnConfig { mask, members, named_by, mask_sql, when, ..own.clone() };
}

/// Whether a pattern matches a column, with its schema or without.
fn names(pattern: &str, table: &Table, at: ColumnId) -> bool {
    let column = &table.columns[at].name;
    let has_schema = pattern.starts_with(&format!("{}.", table.schema)) || pattern.matches('.').count() >= 2;
    matches(pattern, &format!("{}.{column}", table.label))
        || has_schema && matches(pattern, &format!("{}.{}.{column}", table.schema, table.name))
}

/// Sets the mask of every column that the config names, in full or by a wildcard.
pub fn assign(catalog: &mut Catalog, config: &Config) -> Result<()> {
    check_wildcards(catalog, config)?;
    for table in &mut catalog.tables {
        for at in 0..table.columns.len() {
            let name = format!("{}.{}", table.label, table.columns[at].name);
            let Some(entry) = config.mask_entry(&name) else { continue };
            // A wildcard such as `*.*email*` also matches `email_is_verified`, and is not meant for it.
            if !config.columns.contains_key(&name) && !may_hold(entry, &table.columns[at]) {
                continue;
            }
            check_entry(entry, table, at).with_context(|| format!("in the config's mask for `{name}`"))?;
            table.columns[at].mask = entry.preset();
        }
        empty_search_vectors(table, config);
    }
    Ok(())
}

fn may_hold(entry: &ColumnConfig, column: &Column) -> bool {
    column.generated.is_none() && entry.preset().is_none_or(|mask| mask == Mask::Null || fits(mask, column))
}

/// A stored search vector holds the words of its row, masked or not. A generated one is made anew by the server.
fn empty_search_vectors(table: &mut Table, config: &Config) {
    let name = |column: &Column| format!("{}.{}", table.label, column.name);
    let hides_words = |column: &Column| {
        let is_masked = column.mask.is_some() || config.mask_sql(&name(column)).is_some();
        is_masked && Shape::of(column).holds_text()
    };
    if !table.columns.iter().any(hides_words) {
        return;
    }
    for column in &mut table.columns {
        let is_stored_vector = Shape::of(column) == Shape::SearchVector && column.generated.is_none();
        if is_stored_vector
            && config.mask_entry(&name(column)).is_none()
            && !config.pass.contains(&name(column))
        {
            column.mask = Some(Mask::Empty);
        }
    }
}

/// Whether a preset or an expression replaces a column's values.
pub fn is_masked(catalog: &Catalog, config: &Config, table: TableId, column: ColumnId) -> bool {
    catalog.tables[table].columns[column].mask.is_some()
        || config.mask_sql(&catalog.column_name(table, column)).is_some()
}

pub fn all_columns(catalog: &Catalog) -> impl Iterator<Item = (TableId, ColumnId)> {
    let tables = catalog.tables.iter().enumerate();
    tables.flat_map(|(id, table)| (0..table.columns.len()).map(move |column| (id, column)))
}
