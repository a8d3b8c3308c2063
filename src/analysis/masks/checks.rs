//! Refuses the masks that would hide nothing or break a column, and what the strict setting does not allow.

use anyhow::{Result, bail, ensure};
use itertools::Itertools;

use super::{all_columns, fits, is_masked, may_hold, names};
use crate::catalog::{Catalog, ColumnId, Table};
use crate::config::{ColumnConfig, Config, Mask, matches};
use crate::error::unknown;
use crate::model::TableId;
use crate::spool::leaves::Shape;
use crate::spool::scalar::Scalar;

pub(super) fn check_wildcards(catalog: &Catalog, config: &Config) -> Result<()> {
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

pub(super) fn check_entry(entry: &ColumnConfig, table: &Table, at: ColumnId) -> Result<()> {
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
