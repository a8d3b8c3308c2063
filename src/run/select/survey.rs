//! Learns from samples what a selection must know before it chooses rows: the undeclared links and the lookups.
//! They are found as in a source that is read whole.

use std::collections::BTreeSet;

use anyhow::Result;
use itertools::Itertools;

use crate::analysis::names::{is_left_end, is_path};
use crate::analysis::references::natural;
use crate::analysis::scan::scan;
use crate::analysis::{detect_lookups, references, times};
use crate::catalog::{Catalog, Column, ColumnId, Table, WireType};
use crate::config::{ColumnConfig, Config};
use crate::conventions::administrator_conditions;
use crate::model::TableId;
use crate::run::Context;
use crate::source::select::sample::Sampler;
use crate::source::select::{RowId, spool_rows};
use crate::spool::leaves::Shape;
use crate::spool::{Spool, wire};
use crate::sql::ident;

/// A table of at most so many rows is read whole, and of a larger one a sample.
const SMALL_TABLE: u64 = 3000;
const SMALL_TREE: u64 = 100_000;
pub const SAMPLE_ROWS: usize = 500;
/// A longer value holds no key, and is left out of a sample.
const LONGEST_VALUE: usize = 4000;
const LONGEST_KEY: usize = 100;

pub struct Survey<'a> {
    pub context: &'a Context,
    pub sampler: &'a Sampler<'a>,
    pub config: &'a Config,
}

pub struct Surveyed {
    /// With its undeclared links.
    pub catalog: Catalog,
    /// By table.
    pub lookups: Vec<bool>,
    /// The rows that were read, and the tables of which they are a sample.
    pub spool: Spool,
    pub large: Vec<TableId>,
}

impl Survey<'_> {
    pub fn catalog(&self) -> &Catalog {
        self.sampler.locator.catalog
    }

    pub async fn links_and_lookups(&self) -> Result<Surveyed> {
        let sizes = &self.sampler.rows;
        let spool = Spool::new(sizes.len())?;
        let most_rows = |table: TableId| {
            if may_hide_tree(&self.catalog().tables[table]) { SMALL_TREE } else { SMALL_TABLE }
        };
        let large = (0..sizes.len()).filter(|&table| sizes[table] > most_rows(table)).collect_vec();
        for table in sizes.iter().positions(|&rows| rows > 0) {
            let mut rows = None;
            if large.contains(&table) {
                let mut usual = self.sampler.some_rows(table, SAMPLE_ROWS).await?;
                for condition in administrator_conditions(&self.catalog().tables[table]) {
                    usual.extend(self.sampler.first_row(table, &condition).await?);
                }
                rows = Some([usual, self.sampler.rare_rows(table).await?].concat());
            }
            self.read(table, rows.as_deref(), &spool).await?;
        }
        if !large.is_empty() {
            let values = possible_keys(self.catalog(), &spool)?;
            let tables = &self.catalog().tables;
            let primary = |&table: &TableId| {
                Some((table, tables[table].primary_key()?.into_iter().exactly_one().ok()?))
            };
            let natural =
                natural::candidates(self.catalog()).into_iter().map(|link| (link.parent, link.keys[0]));
            let natural = natural.filter(|(table, _)| large.contains(table)).unique();
            for (table, key) in large.iter().filter_map(primary).chain(natural).collect_vec() {
                self.add_keys((table, key), &values, &spool).await?;
            }
        }
        let mut catalog = self.catalog().clone();
        self.context.compute(|| {
            let mut digests = scan(&catalog, &spool)?;
            references::find(&mut catalog, &digests, &spool, sizes, self.config)?;
            times::find(&mut catalog, &digests, &spool, self.config)?;
            for (digest, &rows) in digests.iter_mut().zip(sizes) {
                digest.rows = u32::try_from(rows).unwrap_or(u32::MAX);
            }
            let lookups = detect_lookups(&catalog, &digests, self.config);
            Ok(Surveyed { catalog, lookups, spool, large })
        })
    }

    /// A sample of children points at parents that a sample of parents lacks. So each sampled value that is one of
    /// the table's keys gets a row, whose other columns are NULL: they would point at further missing rows.
    async fn add_keys(
        &self,
        (table, key): (TableId, ColumnId),
        values: &BTreeSet<String>,
        spool: &Spool,
    ) -> Result<()> {
        let own = &self.catalog().tables[table];
        let Shape::Scalar(scalar) = Shape::of(&own.columns[key]) else { return Ok(()) };
        if !may_be_key(&own.columns[key]) {
            return Ok(());
        }
        let sampled = spool.column(table, key)?;
        let sampled: BTreeSet<&[u8]> = sampled.iter().flatten().collect();
        let mut tuples = Vec::new();
        for text in self.sampler.existing_keys(table, key, values).await? {
            let Some(value) = scalar.encode(&text, &[]).filter(|value| !sampled.contains(&value[..])) else {
                continue;
            };
            wire::begin_row(&mut tuples, own.columns.len());
            for column in 0..own.columns.len() {
                wire::put(&mut tuples, (column == key).then_some(&value[..]));
            }
        }
        spool.push(table, &tuples)
    }

    /// Reads real values, since links are followed by them, and leaves out long ones.
    pub async fn read(&self, table: TableId, rows: Option<&[RowId]>, spool: &Spool) -> Result<()> {
        let own = &self.catalog().tables[table];
        let may_be_long =
            |column: &&Column| Shape::of(column).holds_text() && column.type_name == column.base_type;
        let shortened = own.columns.iter().filter(may_be_long).map(|column| {
            let name = ident(&column.name);
            let sql = format!("case when octet_length({name}::text) <= {LONGEST_VALUE} then {name} end");
            (
                format!("{}.{}", own.label, column.name),
                ColumnConfig { mask_sql: Some(sql), ..ColumnConfig::default() },
            )
        });
        let config = Config { columns: shortened.collect(), ..Config::default() };
        spool_rows(self.sampler.locator, &config, table, rows, spool).await
    }
}

fn may_be_key(column: &Column) -> bool {
    column.wire_type.is_integer() || matches!(column.wire_type, WireType::Text | WireType::Uuid)
}

/// Whether a table's columns suggest paths or a nested set. Only all of its rows show whether they are.
fn may_hide_tree(table: &Table) -> bool {
    let suggests = |column: &Column| is_path(&column.name) || is_left_end(&column.name);
    table.columns.iter().any(|column| column.base_type.ends_with("ltree") || suggests(column))
}

/// The sampled values that may be some table's key, also within arrays and documents.
fn possible_keys(catalog: &Catalog, spool: &Spool) -> Result<BTreeSet<String>> {
    let mut values = BTreeSet::new();
    for (id, table) in catalog.tables.iter().enumerate() {
        for (at, column) in table.columns.iter().enumerate() {
            let shape = Shape::of(column);
            let is_own_id = column.name == "id" && table.is_key(&[at]);
            let may_point = may_be_key(column) || matches!(shape, Shape::Array(_) | Shape::Json(_));
            if !may_point || is_own_id || catalog.is_linked(id, at) {
                continue;
            }
            for bytes in spool.column(id, at)?.iter().flatten() {
                shape.each_leaf(bytes, |leaf| {
                    if leaf.text.len() <= LONGEST_KEY && !leaf.is_member_name && !leaf.text.contains('\0') {
                        values.insert(leaf.text.to_owned());
                    }
                })?;
            }
        }
    }
    Ok(values)
}
