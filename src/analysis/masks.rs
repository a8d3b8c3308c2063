//! Gives each column the mask that the config asks for, and holds the config to its strict setting.

use anyhow::{Context, Result, ensure};
use itertools::Itertools;

use crate::catalog::{Catalog, Column, ColumnId, Table};
use crate::config::{ColumnConfig, Config, Mask, matches};
use crate::model::TableId;
use crate::spool::leaves::Shape;
use crate::spool::scalar::Scalar;

/// Whether a preset can make values for a column.
pub fn fits(mask: Mask, column: &Column) -> bool {
    let shape = Shape::of(column);
    match (mask, shape.element()) {
        (Mask::Null, _) => !column.not_null,
        (Mask::Empty, _) => shape.empty(&[0; 12]).is_some(),
        (_, Shape::Json(_) | Shape::Scalar(Scalar::Text)) => true,
        (Mask::Scrub, Shape::Scalar(Scalar::Literal | Scalar::Bytes)) => true,
        (Mask::Token | Mask::Password, Shape::Scalar(Scalar::Bytes | Scalar::Uuid)) => true,
        (Mask::Ip, Shape::Scalar(Scalar::Inet)) => true,
        (Mask::Date, Shape::Scalar(Scalar::Date | Scalar::Timestamp)) => true,
        (Mask::Number, Shape::Scalar(Scalar::Integer(_) | Scalar::Float(_) | Scalar::Numeric)) => true,
        (Mask::Phone | Mask::Postcode | Mask::Token, Shape::Scalar(Scalar::Integer(_))) => true,
        _ => false,
    }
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

fn check_wildcards(catalog: &Catalog, config: &Config) -> Result<()> {
    let names = all_columns(catalog).map(|(table, column)| catalog.column_name(table, column)).collect_vec();
    for (pattern, entry) in config.columns.iter().filter(|(name, _)| !names.contains(name)) {
        let has_targets = entry.null_share.is_some() || !entry.frequencies.is_empty();
        ensure!(
            entry.new_value.is_none() && !has_targets,
            "in the config's [columns.\"{pattern}\"]: a wildcard takes only masks; name the column in full"
        );
        if !names.iter().any(|name| matches(pattern, name)) {
            tracing::warn!("the config's [columns.\"{pattern}\"] matches no column");
        }
    }
    Ok(())
}

fn check_entry(entry: &ColumnConfig, table: &Table, at: ColumnId) -> Result<()> {
    let column = &table.columns[at];
    let Some(mask) = entry.preset() else { return Ok(()) };
    ensure!(entry.mask_sql.is_none(), "give `mask` or `mask_sql`, not both");
    ensure!(mask != Mask::Null || !column.not_null, "the column is NOT NULL; use another mask");
    ensure!(
        fits(mask, column),
        "the preset `{}` makes no values of type {}; choose another, or give a `mask_sql`",
        mask.name(),
        column.type_name
    );
    ensure!(
        !matches!(mask, Mask::Number | Mask::Empty) || !table.is_keyed_on(at),
        "the preset `{}` would repeat values under a unique key; use `token`, or a `mask_sql`",
        mask.name()
    );
    let may_be_json = matches!(Shape::of(column).element(), Shape::Json(_) | Shape::Scalar(Scalar::Text));
    ensure!(entry.members.is_empty() || may_be_json, "`members` is for JSON, and the column holds none");
    ensure!(
        !entry.members.values().contains(&Mask::Null),
        "a member cannot be masked with `null`; use `empty`"
    );
    Ok(())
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

/// Under the strict setting, fails for any column that the config neither masks nor passes.
pub fn check_strict(catalog: &Catalog, config: &Config, empty_tables: &[String]) -> Result<()> {
    if !config.strict {
        return Ok(());
    }
    let is_copied_as_it_is = |&(table, column): &(TableId, ColumnId)| {
        !empty_tables.contains(&catalog.tables[table].label)
            && catalog.tables[table].columns[column].generated.is_none()
            && !is_masked(catalog, config, table, column)
    };
    let names = all_columns(catalog).filter(is_copied_as_it_is).map(|at| catalog.column_name(at.0, at.1));
    let unlisted = names.filter(|name| !config.passes(name)).collect_vec();
    ensure!(
        unlisted.is_empty(),
        "the config is strict, and neither masks nor passes {}; give each a mask, or add it to `pass`",
        unlisted.join(", ")
    );
    Ok(())
}

pub fn all_columns(catalog: &Catalog) -> impl Iterator<Item = (TableId, ColumnId)> {
    let tables = catalog.tables.iter().enumerate();
    tables.flat_map(|(id, table)| (0..table.columns.len()).map(move |column| (id, column)))
}
