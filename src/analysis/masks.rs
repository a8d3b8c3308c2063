//! Gives each column the mask that the config asks for, and holds the config to its strict setting.

use anyhow::{Context, Result, bail, ensure};
use itertools::Itertools;

use crate::catalog::{Catalog, Column, ColumnId, Table, WireType};
use crate::config::{ColumnConfig, Config, Mask, matches};
use crate::error::unknown;
use crate::model::TableId;
use crate::spool::leaves::Shape;
use crate::spool::scalar::Scalar;
use crate::spool::wire;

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

fn check_wildcards(catalog: &Catalog, config: &Config) -> Result<()> {
    for (pattern, entry) in config.columns.iter().filter(|(name, _)| catalog.column(name).is_none()) {
        let place = format!("in the config's [columns.\"{pattern}\"]");
        let has_targets = entry.null_share.is_some() || !entry.frequencies.is_empty();
        ensure!(
            entry.new_value.is_none() && !has_targets,
            "{place}: a wildcard takes only masks; name the column in full"
        );
        let matched = all_columns(catalog).filter(|&(table, at)| names(pattern, &catalog.tables[table], at));
        let matched = matched.map(|(table, at)| &catalog.tables[table].columns[at]).collect_vec();
        if matched.is_empty() {
            let wanted = pattern.rsplit('.').next().unwrap_or_default();
            let known =
                catalog.tables.iter().flat_map(|table| &table.columns).map(|column| &*column.name).unique();
            let known = known.collect_vec();
            let hint = match known.iter().any(|name| matches(wanted, name)) {
                true => "check the names of its schema and table".into(),
                false => unknown("column", wanted, known),
            };
            bail!("{place}: it matches no column, so it would hide nothing; {hint}");
        }
        ensure!(
            matched.iter().any(|column| may_hold(entry, column)),
            "{place}: its mask fits none of the columns that it matches, such as `{}` of type {}; choose another",
            matched[0].name,
            matched[0].type_name
        );
    }
    let lacks_mask =
        |entry: &ColumnConfig| !entry.has_mask() && (entry.when.is_some() || entry.named_by.is_some());
    if let Some((name, _)) = config.columns.iter().find(|(_, entry)| lacks_mask(entry)) {
        bail!("in the config's [columns.\"{name}\"]: `when` and `named_by` need a mask; add one");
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
    let has_members = matches!(
        Shape::opened(column).element(),
        Shape::Json(_)
            | Shape::TextOrJson
            | Shape::Binary
            | Shape::Hstore
            | Shape::Record(_)
            | Shape::Scalar(Scalar::Text)
    );
    ensure!(
        entry.members.is_empty() || has_members,
        "`members` is for JSON, hstore and composite values, and the column holds none"
    );
    if let Some(name) = entry.named_by.as_ref().filter(|name| table.column(name).is_none()) {
        bail!("in `named_by`: {}", unknown("column", name, table.columns.iter().map(|column| &*column.name)));
    }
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

/// Where a spooled row says whether the condition of a column's preset holds for it. These fields end the row.
#[derive(Clone, Copy)]
pub struct ConditionField {
    fields_after: usize,
}

impl ConditionField {
    pub fn of(table: &Table, config: &Config, at: ColumnId) -> Option<ConditionField> {
        let fields_after =
            preset_conditions(table, config).iter().rev().position(|&(column, _)| column == at)?;
        Some(ConditionField { fields_after })
    }

    pub fn is_met(self, row: &[Option<&[u8]>]) -> bool {
        row[row.len() - 1 - self.fields_after] != Some(&[0])
    }
}

/// The columns whose presets have a condition, with its SQL.
pub fn preset_conditions<'a>(table: &Table, config: &'a Config) -> Vec<(ColumnId, &'a str)> {
    let masked = table.columns.iter().enumerate().filter(|(_, column)| column.mask.is_some());
    masked
        .filter_map(|(at, column)| {
            Some((at, config.mask_condition(&format!("{}.{}", table.label, column.name))?))
        })
        .collect()
}

/// The path that a row's name stands for, in a table of names and values.
pub fn row_name(wire_type: &WireType, name: Option<&[u8]>) -> Vec<String> {
    let name = name.and_then(|bytes| wire::text(wire_type, bytes));
    name.iter().flat_map(|name| name.split('.')).map(String::from).collect()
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
