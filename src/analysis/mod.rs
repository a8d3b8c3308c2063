//! What the source's rows say that its catalog does not. Nothing here talks to PostgreSQL.

mod attributes;
pub mod catalog;
pub mod configure;
pub mod links;
mod lookups;
mod names;
mod rules;
pub mod scan;

use std::sync::Arc;

use anyhow::Result;
use itertools::Itertools;
use rayon::prelude::*;

use self::catalog::{Catalog, ColumnId};
pub use self::names::personal;
pub use self::rules::Counter;
use self::scan::Scan;
use crate::config::Config;
use crate::model::{Link, NO_VALUE, Schema, Source, Table};
use crate::values::spool::Spool;

/// Everything that is known about a source before it is scaled.
#[derive(Clone, Debug, Default)]
pub struct Analysis {
    /// With the links that were found.
    pub catalog: Catalog,
    /// Its rules are the undeclared ones, until `values::roles` adds those of the constraints.
    pub source: Arc<Source>,
    pub counters: Vec<Counter>,
    /// For each table, the column that says when a row was made.
    pub time_columns: Vec<Option<ColumnId>>,
    /// For each of the schema's attributes, its column and the bytes of each value.
    pub attributes: Vec<(ColumnId, Vec<Vec<u8>>)>,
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
        None => lookups::detect(&catalog, scan, &time_columns),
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
        rules: Vec::new(),
    };
    let attributes = attributes::add(&catalog, spool, config, &mut source)?;
    let mut analysis =
        Analysis { catalog, source: Arc::new(source), counters: Vec::new(), time_columns, attributes };
    rules::find(&mut analysis, scan, config)?;
    Ok(analysis)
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
    let uses = catalog
        .links
        .iter()
        .flat_map(|link| link.columns.iter().map(|&column| (link.child, column)))
        .counts();
    let links = catalog.links.iter().map(|link| {
        // A column that something else needs cannot become NULL on its own.
        let is_free = |column: ColumnId| {
            let own = &catalog.tables[link.child].columns[column];
            !own.not_null && own.generated.is_none() && uses[&(link.child, column)] == 1
        };
        Link {
            name: link.name.clone(),
            child: link.child,
            parent: link.parent,
            key: catalog.tables[link.parent].names(&link.keys),
            optional: link.when.is_none() && link.columns.iter().any(|&column| is_free(column)),
        }
    });
    Schema { tables: tables.collect(), links: links.collect(), attributes: Vec::new() }
}
