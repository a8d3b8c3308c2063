//! What the source's rows say that its catalog does not. Nothing here talks to PostgreSQL.

mod attributes;
pub mod configure;
pub mod links;
mod lookups;
pub mod masks;
pub mod names;
pub mod personal;
mod rules;
pub mod scan;

use std::sync::Arc;

use anyhow::Result;
use itertools::Itertools;
use rayon::prelude::*;

pub use self::rules::{Counter, Repeat};
use self::scan::Scan;
use crate::catalog::{Catalog, ColumnId};
use crate::config::Config;
use crate::model::{Link, NO_VALUE, Profile, Schema, Source, Table};
use crate::spool::Spool;

/// Everything that is known about a source before it is scaled.
#[derive(Clone, Debug, Default)]
pub struct Analysis {
    /// With the links that were found.
    pub catalog: Catalog,
    /// Its rules are the undeclared ones, until it adopts a `ConstraintPlan`.
    pub source: Arc<Source>,
    pub counters: Vec<Counter>,
    pub repeats: Vec<Repeat>,
    /// For each table, the column that says when a row was made.
    pub time_columns: Vec<Option<ColumnId>>,
    /// For each of the schema's attributes, its column and the bytes of each value.
    pub attributes: Vec<(ColumnId, Vec<Vec<u8>>)>,
}

/// An analysis with the rows that it was made from.
pub struct Analysed {
    pub analysis: Analysis,
    pub scan: Scan,
    pub spool: Arc<Spool>,
    /// Where the real values of masked columns remain.
    pub leaks: Vec<personal::search::Leak>,
    /// The features of the source of which the rows are a part, if those were measured.
    pub whole: Option<Profile>,
}

/// `keep` lists the lookups, in place of the detected ones.
pub fn analyse(
    catalog: Catalog,
    scan: &Scan,
    spool: &Spool,
    config: &Config,
    keep: Option<&[String]>,
) -> Result<Analysis> {
    let time_columns = catalog.tables.iter().map(|table| names::time_column(table, config)).collect_vec();
    let lookups = match keep {
        Some(keep) => listed(&catalog, keep),
        None => detect_lookups(&catalog, scan, config),
    };
    let births = time_columns.iter().zip(scan).map(|(column, digest)| {
        column
            .map(|column| digest.columns[column].clone())
            .filter(|times| times.iter().any(|&time| time != NO_VALUE))
    });
    let mut source = Source {
        schema: schema(&catalog, &lookups),
        rows: scan.iter().map(|digest| digest.rows).collect(),
        fields: catalog.links.par_iter().map(|link| links::resolve(&catalog, scan, link)).collect(),
        births: births.collect(),
        traits: (0..scan.len()).into_par_iter().map(|table| traits(&catalog, scan, table)).collect(),
        rules: Vec::new(),
        pinned: Default::default(),
    };
    let attributes = attributes::add(&catalog, spool, config, &mut source)?;
    let mut analysis =
        Analysis { catalog, source: Arc::new(source), time_columns, attributes, ..Analysis::default() };
    rules::find(&mut analysis, scan, config)?;
    Ok(analysis)
}

/// The orders of magnitude of a parent table's first plain whole numbers, such as a reputation or a score.
fn traits(catalog: &Catalog, scan: &Scan, id: usize) -> Vec<[u8; 4]> {
    let (table, digest) = (&catalog.tables[id], &scan[id]);
    let is_link =
        |column| catalog.links.iter().any(|link| link.child == id && link.columns.contains(&column));
    let is_amount = |&column: &ColumnId| {
        table.columns[column].wire_type.is_integer() && !table.is_keyed_on(column) && !is_link(column)
    };
    let columns = (0..table.columns.len()).filter(is_amount).take(4).collect_vec();
    let level = |value: i64| {
        if value == NO_VALUE {
            0
        } else {
            (128.0 + (2.0 * (value as f64).abs().ln_1p() / 2f64.ln()).copysign(value as f64)) as u8
        }
    };
    let rows = if !columns.is_empty() && catalog.links.iter().any(|link| link.parent == id) {
        digest.rows as usize
    } else {
        0
    };
    (0..rows)
        .map(|row| {
            std::array::from_fn(|at| {
                columns.get(at).map_or(0, |&column| level(digest.columns[column][row]).max(120))
            })
        })
        .collect()
}

/// Which tables are lookups by their names, links and sizes.
pub fn detect_lookups(catalog: &Catalog, scan: &Scan, config: &Config) -> Vec<bool> {
    let time_columns = catalog.tables.iter().map(|table| names::time_column(table, config)).collect_vec();
    lookups::detect(catalog, scan, &time_columns)
}

/// Which tables are lookups when `keep` lists them.
pub fn listed(catalog: &Catalog, keep: &[String]) -> Vec<bool> {
    catalog.tables.iter().map(|table| table.outside || keep.contains(&table.label)).collect()
}

pub fn schema(catalog: &Catalog, lookups: &[bool]) -> Schema {
    let tables = catalog
        .tables
        .iter()
        .zip(lookups)
        .map(|(table, &lookup)| Table { name: table.label.clone(), lookup });
    let links = catalog.links.iter().enumerate().map(|(id, link)| Link {
        name: link.name.clone(),
        child: link.child,
        parent: link.parent,
        key: catalog.tables[link.parent].names(&link.keys),
        optional: !catalog.free_columns(id).is_empty(),
    });
    Schema { tables: tables.collect(), links: links.collect(), attributes: Vec::new() }
}
