//! What the source's rows say that its catalog does not. Nothing here talks to PostgreSQL.

pub mod accounts;
mod attributes;
pub mod configure;
pub mod finding;
pub mod links;
pub mod lives;
mod lookups;
pub mod masks;
pub mod names;
pub mod personal;
pub mod references;
pub mod sample;
pub mod scan;
#[cfg(test)]
pub mod tests;
pub mod times;

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::Result;
use itertools::Itertools;
use rayon::prelude::*;

use self::finding::{At, Finding};
use self::references::{Dangling, trees};
use self::scan::Scan;
use crate::catalog::{Catalog, ColumnId, Unique};
use crate::config::Config;
use crate::model::{Link, LinkId, NO_VALUE, Profile, Schema, Source, Table, TableId};
use crate::spool::Spool;

/// Everything that is known about a source before it is scaled.
#[derive(Clone, Debug, Default)]
pub struct Analysis {
    /// With the links that were found.
    pub catalog: Catalog,
    /// Its rules are the undeclared ones, until it adopts a `ConstraintPlan`.
    pub source: Arc<Source>,
    /// What the rows keep true. Each comes after those that write what it reads.
    pub findings: Vec<Finding>,
    pub dangling: Dangling,
    /// For the columns that only partial indexes keep unique, the rows that all of those leave out.
    pub unindexed: BTreeMap<(TableId, ColumnId), Vec<bool>>,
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
    /// The features of the source of which the rows are a part, if those were measured.
    pub whole: Option<Profile>,
}

impl Analysed {
    /// Each row's time in a column of any form, or `NO_VALUE`.
    pub fn times(&self, at: (TableId, ColumnId)) -> Result<Cow<'_, [i64]>> {
        times::of(&self.analysis.catalog, &self.scan, &self.spool, at)
    }
}

impl Analysis {
    /// The link whose children a column counts, if it counts them all.
    pub fn counted_link(&self, table: TableId, column: ColumnId) -> Option<LinkId> {
        let finding = self.findings.iter().find(|finding| finding.written() == Some((table, column)))?;
        finding.invariant.counted_link()
    }

    /// Whether a unique key has a column, be it declared or found.
    pub fn is_keyed_on(&self, (table, column): At) -> bool {
        let mut keys = self.findings.iter().flat_map(|finding| &finding.keys);
        self.catalog.tables[table].is_keyed_on(column)
            || keys.any(|(keyed, unique, _)| *keyed == table && unique.columns().contains(&column))
    }
}

/// A source's links and times, without findings. `keep` lists the lookups, in place of the detected ones.
pub fn describe(
    mut catalog: Catalog,
    scan: &Scan,
    spool: &Spool,
    config: &Config,
    keep: Option<&[String]>,
) -> Result<Analysis> {
    times::find(&mut catalog, scan, spool, config)?;
    let time_columns = catalog.tables.iter().map(|table| times::birth_column(table, config)).collect_vec();
    let lookups = match keep {
        Some(keep) => listed(&catalog, keep),
        None => detect_lookups(&catalog, scan, config),
    };
    let births = time_columns.iter().enumerate().map(|(table, &column)| {
        let times = column.map(|column| times::of(&catalog, scan, spool, (table, column))).transpose()?;
        anyhow::Ok(times.filter(|times| times.iter().any(|&time| time != NO_VALUE)).map(Arc::from))
    });
    let parents = |link: &crate::catalog::Link| match link.tree {
        Some(code) => trees::parents(&catalog, scan, spool, link.child, code),
        None => Ok(links::resolve(&catalog, scan, link)),
    };
    let mut source = Source {
        schema: schema(&catalog, &lookups),
        rows: scan.iter().map(|digest| digest.rows).collect(),
        fields: catalog.links.par_iter().map(parents).collect::<Result<_>>()?,
        births: births.try_collect()?,
        traits: (0..scan.len()).into_par_iter().map(|table| traits(&catalog, scan, table)).collect(),
        rules: Vec::new(),
        lives: Vec::new(),
        kept_rows: Vec::new(),
        pinned: Default::default(),
    };
    let attributes = attributes::add(&catalog, spool, config, &mut source)?;
    Ok(Analysis {
        dangling: Dangling::of(&catalog, scan, spool)?,
        unindexed: unindexed(&catalog, scan),
        catalog,
        source: Arc::new(source),
        time_columns,
        attributes,
        findings: Vec::new(),
    })
}

fn unindexed(catalog: &Catalog, scan: &Scan) -> BTreeMap<(TableId, ColumnId), Vec<bool>> {
    let mut unindexed = BTreeMap::new();
    for (id, table) in catalog.tables.iter().enumerate() {
        for column in 0..table.columns.len() {
            let has_it = |unique: &Unique| {
                unique.items.iter().any(|item| table.inputs(&item.expression).contains(&column))
            };
            let keys = table
                .uniques
                .iter()
                .zip(&scan[id].uniques)
                .filter(|(unique, _)| has_it(unique))
                .collect_vec();
            if !keys.is_empty() && keys.iter().all(|(unique, _)| unique.predicate.is_some()) {
                let is_left_out =
                    |row: usize| keys.iter().all(|(_, digest)| digest.covered.get(row) == Some(&false));
                unindexed.insert((id, column), (0..scan[id].rows as usize).map(is_left_out).collect());
            }
        }
    }
    unindexed
}

/// The orders of magnitude of a parent table's first plain whole numbers, such as a reputation or a score.
fn traits(catalog: &Catalog, scan: &Scan, id: usize) -> Vec<[u8; 4]> {
    let (table, digest) = (&catalog.tables[id], &scan[id]);
    let is_link =
        |column| catalog.links.iter().any(|link| link.child == id && link.columns.contains(&column));
    let is_amount = |&column: &ColumnId| {
        let described = &table.columns[column];
        described.wire_type.is_integer()
            && !described.tells_time()
            && !table.is_keyed_on(column)
            && !is_link(column)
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
    let time_columns = catalog.tables.iter().map(|table| times::birth_column(table, config)).collect_vec();
    lookups::detect(catalog, scan, &time_columns)
}

/// Which tables are lookups when `keep` lists them.
pub fn listed(catalog: &Catalog, keep: &[String]) -> Vec<bool> {
    let is_lookup =
        |table: TableId| keep.contains(&catalog.tables[table].label) || lookups::is_certain(catalog, table);
    (0..catalog.tables.len()).map(is_lookup).collect()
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
        hidden: link.tree.is_some(),
    });
    Schema { tables: tables.collect(), links: links.collect(), attributes: Vec::new() }
}
