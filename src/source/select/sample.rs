//! Samples of a source that is too large to read.

use std::collections::BTreeSet;

use anyhow::Result;
use itertools::Itertools;

use super::locator::RowLocator;
use super::rows::RowId;
use crate::analysis::names::snake;
use crate::catalog::{ColumnId, WireType};
use crate::model::{Cell, Counts, LinkId, TableId};
use crate::plan::selection::graph::Edge;
use crate::sql::{ident, literal};

/// So many pages tell a table's size to within a few percent.
const PAGES_TO_COUNT: u64 = 1000;
const PAGES_TO_SAMPLE: u64 = 200;

pub struct Sampler<'a> {
    pub locator: RowLocator<'a>,
    /// By table. The rows of a large one are an estimate that needs no ANALYZE.
    pub rows: Vec<u64>,
    pages: Vec<u64>,
}

impl<'a> Sampler<'a> {
    /// Tables that are `skipped` count as empty.
    pub async fn new(locator: RowLocator<'a>, skipped: &[bool]) -> Result<Sampler<'a>> {
        let oids = locator.catalog.tables.iter().map(|table| table.oid).join(",");
        let sql = format!(
            "select (coalesce((select sum(pg_relation_size(relid)) from pg_partition_tree(oid)), pg_relation_size(oid))
                     / current_setting('block_size')::int)::bigint
             from unnest('{{{oids}}}'::oid[]) with ordinality tables (oid, n) order by n"
        );
        let mut pages = Vec::new();
        locator.each(&sql, |row| pages.push(row.get::<_, i64>(0) as u64)).await?;
        let mut sampler = Sampler { locator, rows: vec![0; pages.len()], pages };
        for table in (0..skipped.len()).filter(|&table| !skipped[table]) {
            let (sample, share) = sampler.some_pages(table, PAGES_TO_COUNT);
            let sql = format!("select count(*) from {sample}");
            locator
                .each(&sql, |row| sampler.rows[table] = (row.get::<_, i64>(0) as f64 / share) as u64)
                .await?;
        }
        Ok(sampler)
    }

    /// A FROM clause for about so many of a table's pages, and their share of it.
    fn some_pages(&self, table: TableId, pages: u64) -> (String, f64) {
        let share = (pages as f64 / self.pages[table].max(1) as f64).min(1.0);
        (
            format!(
                "{} c tablesample system ({}) repeatable (1)",
                self.locator.relation(table),
                100.0 * share
            ),
            share,
        )
    }

    /// Up to `count` rows from all over a table.
    pub async fn some_rows(&self, table: TableId, count: usize) -> Result<Vec<RowId>> {
        // The few rows of a bloated table may be on any of its pages.
        let pages_for_count = 2 * count as u64 * self.pages[table] / self.rows[table].max(1);
        let (sample, _) = self.some_pages(table, PAGES_TO_SAMPLE.max(pages_for_count));
        self.locator
            .rows(&format!("select tableoid, ctid from {sample} order by hashtid(ctid), 1, 2 limit {count}"))
            .await
    }

    /// The first row `c` that meets a condition, if there is one.
    pub async fn first_row(&self, table: TableId, condition: &str) -> Result<Vec<RowId>> {
        let rows = self.locator.relation(table);
        self.locator
            .rows(&format!("select tableoid, ctid from {rows} c where {condition} order by 1, 2 limit 1"))
            .await
    }

    /// Rows that a sample would miss, and that show an undeclared link: some in which a column with the name of a
    /// link is not NULL, and one for each type of a polymorphic link.
    pub async fn rare_rows(&self, table: TableId) -> Result<Vec<RowId>> {
        let catalog = self.locator.catalog;
        let columns = &catalog.tables[table].columns;
        let has_column = |name: String| columns.iter().any(|column| snake(&column.name) == name);
        let mut rows = Vec::new();
        for (at, column) in columns.iter().enumerate() {
            let (name, quoted) = (snake(&column.name), ident(&column.name));
            let is_link = catalog.links.iter().any(|link| link.child == table && link.columns.contains(&at));
            let is_type = name.strip_suffix("_type").is_some_and(|thing| has_column(format!("{thing}_id")))
                || name.ends_with("content_type_id") && has_column("object_id".into());
            let relation = self.locator.relation(table);
            let sql = if is_type {
                format!(
                    "select tableoid, min(ctid) from {relation} group by tableoid, {quoted}::text limit 500"
                )
            } else if !is_link && !column.not_null && (name.ends_with("_id") || name.ends_with("_by")) {
                format!("select tableoid, ctid from {relation} where {quoted} is not null limit 50")
            } else {
                continue;
            };
            rows.extend(self.locator.rows(&sql).await?);
        }
        Ok(rows)
    }

    /// Those of `values` that a table has as its key, which is a whole number, a UUID or a text.
    pub async fn existing_keys(
        &self,
        table: TableId,
        key: ColumnId,
        values: &BTreeSet<String>,
    ) -> Result<Vec<String>> {
        let column = &self.locator.catalog.tables[table].columns[key];
        let is_of_type = |value: &&String| match column.wire_type {
            WireType::Text => true,
            WireType::Uuid => is_uuid(value),
            _ => value.parse::<i64>().is_ok(),
        };
        let list = values.iter().filter(is_of_type).map(|value| literal(value)).join(",");
        let kind = if column.wire_type.is_integer() { "bigint" } else { column.wire_type.sql() };
        let (key, relation) = (ident(&column.name), self.locator.relation(table));
        let mut found = Vec::new();
        let sql = format!("select {key}::text from {relation} where {key} = any (array[{list}]::{kind}[])");
        self.locator.each(&sql, |row| found.push(row.get(0))).await?;
        Ok(found)
    }

    /// The share of a link's children that are under parents which each have more than the share `most` of them.
    /// It is judged by `rows`, or else by a sample.
    pub async fn crowded_share(&self, link: LinkId, most: f64, rows: Option<&[RowId]>) -> Result<f64> {
        let link = &self.locator.catalog.links[link];
        let (from, share) = match rows {
            Some(rows) => (
                format!(
                    "{} c where {}",
                    self.locator.relation(link.child),
                    self.locator.is_among(link.child, "c", rows)
                ),
                1.0,
            ),
            None => self.some_pages(link.child, PAGES_TO_SAMPLE),
        };
        let columns = &self.locator.catalog.tables[link.child].columns;
        let columns = link.columns.iter().map(|&column| ident(&columns[column].name)).join(", ");
        // Siblings are often stored together, so a sample of pages overrates a family that lies on one of them.
        let sql = format!(
            "select coalesce(sum(children / total), 0)::float8 from (
                 select count(*) as children, sum(count(*)) over () as total, ({columns}) is not null as is_linked,
                        min(ctid) as first, max(ctid) as last
                 from {from} group by {columns}
             ) families
             where is_linked and children > {most} * total
               and ({share} = 1 or (first::text::point)[0] < (last::text::point)[0])"
        );
        let mut crowded = 0.0;
        self.locator.each(&sql, |row| crowded = row.get(0)).await?;
        Ok(crowded)
    }

    /// How many parents have each number of children, judged by some of them.
    pub async fn fanout(&self, edge: &Edge, parents: usize) -> Result<Counts> {
        let sample = self.some_rows(edge.parent, parents).await?;
        let sql = format!(
            "select children, count(*) from (
                 select count(*) as children from {} p join {} c on {} where {} group by p.tableoid, p.ctid
             ) parents group by children",
            self.locator.relation(edge.parent),
            self.locator.relation(edge.child),
            edge.join,
            self.locator.is_among(edge.parent, "p", &sample),
        );
        let mut counts = Vec::new();
        self.locator
            .each(&sql, |row| counts.push((row.get::<_, i64>(0) as u32, row.get::<_, i64>(1) as usize)))
            .await?;
        let childless = sample.len() - counts.iter().map(|&(_, parents)| parents).sum::<usize>();
        counts.extend((childless > 0).then_some((0, childless)));
        let weight = self.rows[edge.parent] as f64 / sample.len().max(1) as f64;
        let scaled = counts
            .into_iter()
            .map(|(children, parents)| (Cell(vec![children]), (parents as f64 * weight).round() as u64));
        Ok(scaled.collect())
    }
}

fn is_uuid(text: &str) -> bool {
    let is_in_place = |(at, letter): (usize, char)| match at {
        8 | 13 | 18 | 23 => letter == '-',
        _ => letter.is_ascii_hexdigit(),
    };
    text.len() == 36 && text.char_indices().all(is_in_place)
}
