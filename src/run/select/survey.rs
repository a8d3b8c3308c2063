//! Learns from samples what a selection must know before it chooses rows: the undeclared links, the lookups,
//! and the columns that are derived from children. The finders are those of a source that is read whole.

use std::collections::BTreeSet;

use anyhow::Result;
use itertools::Itertools;

use crate::analysis::scan::scan;
use crate::analysis::{Counter, analyse, detect_lookups, references};
use crate::catalog::{Catalog, Column, ColumnId, WireType};
use crate::config::{ColumnConfig, Config};
use crate::model::TableId;
use crate::plan::selection::graph::{Edge, Graph, Role};
use crate::run::Context;
use crate::source::select::sample::Sampler;
use crate::source::select::{RowId, spool_rows};
use crate::spool::leaves::Shape;
use crate::spool::{Spool, wire};
use crate::sql::ident;

/// A table of at most so many rows is read whole, and of a larger one a sample.
const SMALL_TABLE: u64 = 3000;
const SAMPLE_ROWS: usize = 500;
/// A longer value holds no key, and is left out of a sample.
const LONGEST_VALUE: usize = 4000;
const LONGEST_KEY: usize = 100;
/// About so many children are read to see whether their parents count them.
const FAMILY_ROWS: usize = 10_000;

pub struct Survey<'a> {
    pub context: &'a Context,
    pub sampler: &'a Sampler<'a>,
    pub config: &'a Config,
}

impl Survey<'_> {
    fn catalog(&self) -> &Catalog {
        self.sampler.finder.catalog
    }

    /// The catalog with its undeclared links, and which tables are lookups.
    pub async fn links_and_lookups(&self) -> Result<(Catalog, Vec<bool>)> {
        let sizes = &self.sampler.rows;
        let spool = Spool::new(sizes.len())?;
        let large = sizes.iter().positions(|&rows| rows > SMALL_TABLE).collect_vec();
        for table in sizes.iter().positions(|&rows| rows > 0) {
            let mut rows = None;
            if large.contains(&table) {
                let usual = self.sampler.some_rows(table, SAMPLE_ROWS).await?;
                rows = Some([usual, self.sampler.rare_rows(table).await?].concat());
            }
            self.read(table, rows.as_deref(), &spool).await?;
        }
        if !large.is_empty() {
            let values = possible_keys(self.catalog(), &spool)?;
            for table in large {
                self.add_keys(table, &values, &spool).await?;
            }
        }
        let mut catalog = self.catalog().clone();
        self.context.compute(|| {
            let mut digests = scan(&catalog, &spool)?;
            references::find(&mut catalog, &digests, &spool, sizes, self.config)?;
            for (digest, &rows) in digests.iter_mut().zip(sizes) {
                digest.rows = u32::try_from(rows).unwrap_or(u32::MAX);
            }
            let lookups = detect_lookups(&catalog, &digests, self.config);
            Ok((catalog, lookups))
        })
    }

    /// A sample of children points at parents that a sample of parents lacks. So each sampled value that is one of
    /// the table's keys gets a row, whose other columns are NULL: they would point at further missing rows.
    async fn add_keys(&self, table: TableId, values: &BTreeSet<String>, spool: &Spool) -> Result<()> {
        let own = &self.catalog().tables[table];
        let Some(&[key]) = own.primary_key().as_deref() else { return Ok(()) };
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

    /// The columns that count a row's children. They show only in parents whose children are all there.
    pub async fn derived_columns(&self, graph: &Graph, lookups: &[String]) -> Result<Vec<Counter>> {
        let mut derived = Vec::new();
        for parent in (0..graph.roles.len()).filter(|&table| may_derive(self.catalog(), table)) {
            let is_below = |edge: &&Edge| edge.parent == parent && graph.roles[edge.child] == Role::Selected;
            let edges = graph.edges.iter().filter(is_below).collect_vec();
            if let Some(spool) = self.families(parent, &edges).await? {
                let config = Config { tables: self.config.tables.clone(), ..Config::default() };
                let catalog = self.catalog();
                let analysis = self.context.compute(|| {
                    analyse(catalog.clone(), &scan(catalog, &spool)?, &spool, &config, Some(lookups))
                })?;
                derived.extend(
                    analysis.counters.into_iter().filter(|found| catalog.links[found.link].parent == parent),
                );
            }
        }
        derived.retain(|found| !self.config.ignore.contains(&found.name));
        Ok(derived)
    }

    /// Some rows of a table with all their children. Links with too many children to a parent are left out.
    async fn families(&self, parent: TableId, edges: &[&Edge]) -> Result<Option<Spool>> {
        let sizes = &self.sampler.rows;
        let fanout = |edge: &&Edge| sizes[edge.child].div_ceil(sizes[parent].max(1)) as usize;
        let edges =
            edges.iter().copied().filter(|edge| (1..=FAMILY_ROWS).contains(&fanout(edge))).collect_vec();
        let Some(largest) = edges.iter().map(fanout).max() else { return Ok(None) };
        let mut parents =
            self.sampler.some_rows(parent, (FAMILY_ROWS / largest).clamp(5, SAMPLE_ROWS)).await?;
        while !parents.is_empty() {
            if let Some(rows) = self.with_children(parent, &parents, &edges).await? {
                let spool = Spool::new(sizes.len())?;
                for (table, rows) in rows.iter().enumerate() {
                    self.read(table, Some(rows), &spool).await?;
                }
                return Ok(Some(spool));
            }
            parents.truncate(parents.len() / 4);
        }
        Ok(None)
    }

    /// By table, `parents` and their children; `None` if those are too many.
    async fn with_children(
        &self,
        table: TableId,
        parents: &[RowId],
        edges: &[&Edge],
    ) -> Result<Option<Vec<Vec<RowId>>>> {
        let most = 6 * FAMILY_ROWS;
        let finder = self.sampler.finder;
        let (within, beneath): (Vec<&Edge>, Vec<&Edge>) = edges.iter().partition(|edge| edge.child == table);
        // Children in the same table are parents there too, and need their own.
        let mut family: BTreeSet<RowId> = parents.iter().copied().collect();
        let mut newest = parents.to_vec();
        while !newest.is_empty() && family.len() < most {
            let mut children = Vec::new();
            for edge in &within {
                children.extend(finder.children(edge, &newest, "true", most).await?);
            }
            newest = children.into_iter().filter(|&child| family.insert(child)).collect();
        }
        let mut rows = vec![Vec::new(); self.sampler.rows.len()];
        rows[table] = family.into_iter().collect();
        for edge in beneath {
            let children = finder.children(edge, &rows[table], "true", most).await?;
            rows[edge.child].extend(children);
        }
        Ok(rows.iter().all(|rows| rows.len() < most).then_some(rows))
    }

    /// Reads real values, since links are followed by them, and leaves out long ones.
    async fn read(&self, table: TableId, rows: Option<&[RowId]>, spool: &Spool) -> Result<()> {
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
        spool_rows(self.sampler.finder, &config, table, rows, spool).await
    }
}

fn may_be_key(column: &Column) -> bool {
    column.wire_type.is_integer() || matches!(column.wire_type, WireType::Text | WireType::Uuid)
}

fn is_link(catalog: &Catalog, table: TableId, column: ColumnId) -> bool {
    catalog.links.iter().any(|link| link.child == table && link.columns.contains(&column))
}

/// Whether a table has a number or a time that is neither a key nor a link.
fn may_derive(catalog: &Catalog, table: TableId) -> bool {
    let own = &catalog.tables[table];
    own.columns.iter().enumerate().any(|(at, column)| {
        let kind = &column.wire_type;
        let is_amount = kind.is_integer() || kind.is_time() || *kind == WireType::Numeric;
        is_amount && !own.is_keyed_on(at) && !is_link(catalog, table, at)
    })
}

/// The sampled values that may be some table's key, also within arrays and documents.
fn possible_keys(catalog: &Catalog, spool: &Spool) -> Result<BTreeSet<String>> {
    let mut values = BTreeSet::new();
    for (id, table) in catalog.tables.iter().enumerate() {
        for (at, column) in table.columns.iter().enumerate() {
            let shape = Shape::of(column);
            let is_own_id = column.name == "id" && table.is_key(&[at]);
            let may_point = may_be_key(column) || matches!(shape, Shape::Array(_) | Shape::Json(_));
            if !may_point || is_own_id || is_link(catalog, id, at) {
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
