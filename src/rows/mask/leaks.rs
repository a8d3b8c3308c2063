//! Searches the columns that are not masked for the real values of those that are.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, ensure};
use itertools::Itertools;
use rayon::prelude::*;

use crate::analysis::masks::is_masked;
use crate::analysis::personal::search::{Identifiers, Leak, Vocabulary};
use crate::catalog::{Catalog, ColumnId, WireType};
use crate::config::{Config, Mask};
use crate::model::TableId;
use crate::spool::Spool;
use crate::spool::leaves::Shape;
use crate::spool::scalar::Scalar;

/// What a mask made is no leak, so masked columns are not searched.
pub fn find(
    catalog: &Catalog,
    config: &Config,
    spool: &Spool,
    identifiers: &Identifiers,
) -> Result<Vec<Leak>> {
    if identifiers.is_empty() {
        return Ok(Vec::new());
    }
    let tables = (0..catalog.tables.len()).into_par_iter();
    let leaks = tables.map(|table| find_in(catalog, config, spool, identifiers, table));
    Ok(leaks.collect::<Result<Vec<_>>>()?.concat())
}

fn find_in(
    catalog: &Catalog,
    config: &Config,
    spool: &Spool,
    identifiers: &Identifiers,
    table: TableId,
) -> Result<Vec<Leak>> {
    let searched = texts(catalog, table, |column| !is_masked(catalog, config, table, column));
    let mut rows = BTreeMap::<_, u64>::new();
    each_value(spool, table, &searched, |column, shape, bytes| {
        let mut origins = BTreeSet::new();
        shape.each_leaf(bytes, |leaf| {
            origins.extend(identifiers.find(leaf.text).iter().map(|found| found.1.origin))
        })?;
        for origin in origins {
            *rows.entry((column, origin)).or_default() += 1;
        }
        Ok(())
    })?;
    let leaks = rows.into_iter().map(|((column, origin), rows)| Leak {
        masked: catalog.column_name(origin.0, origin.1),
        found_in: catalog.column_name(table, column),
        rows,
    });
    Ok(leaks.collect())
}

/// The words of all spooled texts that no preset replaces as a whole.
pub fn vocabulary(catalog: &Catalog, spool: &Spool) -> Result<Vocabulary> {
    let mut vocabulary = Vocabulary::new();
    for (id, table) in catalog.tables.iter().enumerate() {
        let kept =
            texts(catalog, id, |column| table.columns[column].mask.is_none_or(|mask| mask == Mask::Scrub));
        each_value(spool, id, &kept, |_, shape, bytes| {
            shape.each_leaf(bytes, |leaf| vocabulary.add(leaf.text))
        })?;
    }
    Ok(vocabulary)
}

/// Under the strict setting, fails if there is any leak.
pub fn check_strict(leaks: &[Leak], config: &Config) -> Result<()> {
    ensure!(
        leaks.is_empty() || !config.strict,
        "the config is strict, and {}; nothing was published. Mask those columns too, with `scrub` to keep their other words",
        leaks.iter().join(", and ")
    );
    Ok(())
}

/// The stored columns that can hold text and that `is_wanted`, with their shapes.
fn texts(catalog: &Catalog, table: TableId, is_wanted: impl Fn(ColumnId) -> bool) -> Vec<(ColumnId, Shape)> {
    let columns = catalog.tables[table].columns.iter().enumerate();
    let stored = columns.filter(|&(at, column)| column.generated.is_none() && is_wanted(at));
    let shapes = stored.map(|(at, column)| match column.wire_type {
        WireType::Label => (at, Shape::Scalar(Scalar::Text)),
        _ => (at, Shape::of(column).with_documents()),
    });
    shapes.filter(|(_, shape)| shape.holds_text()).collect()
}

fn each_value(
    spool: &Spool,
    table: TableId,
    columns: &[(ColumnId, Shape)],
    mut visit: impl FnMut(ColumnId, &Shape, &[u8]) -> Result<()>,
) -> Result<()> {
    if columns.is_empty() {
        return Ok(());
    }
    spool.each_row(table, |fields| {
        let fields = fields.collect_vec();
        let mut values =
            columns.iter().filter_map(|(column, shape)| Some((*column, shape, fields[*column]?)));
        values.try_for_each(|(column, shape, bytes)| visit(column, shape, bytes))
    })
}
