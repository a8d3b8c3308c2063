//! The rows that tools work on.

use std::ops::Range;
use std::sync::Arc;

use rayon::prelude::*;

use super::children::Children;
use super::{FieldId, Layout, Row, Schema, Source, TableId, firsts};

/// Every link and attribute of every row, as numbers. A link holds the parent's row, an attribute
/// the position of its value, and either may hold [`NULL`](super::NULL).
#[derive(Clone, Debug)]
pub struct Dataset {
    pub(crate) source: Arc<Source>,
    pub(crate) layout: Layout,
    firsts: Vec<Vec<Row>>,
    children: Vec<Children>,
}

impl Dataset {
    pub(crate) fn new(source: Arc<Source>, layout: Layout) -> Dataset {
        let firsts =
            layout.templates.iter().zip(&source.rows).map(|(templates, &n)| firsts(templates, n)).collect();
        let mut data = Dataset { source, layout, firsts, children: Vec::new() };
        data.reindex();
        data
    }

    /// The source's own rows.
    pub(crate) fn of_source(source: &Arc<Source>) -> Dataset {
        Dataset::new(source.clone(), Layout::identity(source))
    }

    /// Puts the lists of children into the order that a dataset read from the working tables has.
    pub(crate) fn reindex(&mut self) {
        self.children.clear();
        let fields = self.layout.fields.par_iter().enumerate();
        self.children = fields.map(|(field, values)| Children::of(values, self.values(field))).collect();
    }

    /// Frees the lists of children, which only scalers and tools read.
    pub(crate) fn without_children(self) -> Dataset {
        Dataset { children: Vec::new(), ..self }
    }

    /// The tables, links and attributes.
    #[inline]
    pub fn schema(&self) -> &Schema {
        &self.source.schema
    }

    /// The number of rows in a table.
    #[inline]
    pub fn rows(&self, table: TableId) -> u32 {
        self.layout.templates[table].len() as u32
    }

    /// What a row holds in a field.
    #[inline]
    pub fn get(&self, field: FieldId, row: Row) -> u32 {
        self.layout.fields[field][row as usize]
    }

    /// The rows that hold `value` in a field: for a link, that parent's children. None for `NULL`.
    #[inline]
    pub fn children(&self, field: FieldId, value: u32) -> &[Row] {
        self.children[field].get(value)
    }

    #[inline]
    pub(crate) fn degree(&self, field: FieldId, value: u32) -> u32 {
        self.children[field].count(value)
    }

    #[inline]
    pub(crate) fn column(&self, field: FieldId) -> &[u32] {
        &self.layout.fields[field]
    }

    /// How many values a field can hold: the parent's rows, or the attribute's values.
    #[inline]
    pub(crate) fn values(&self, field: FieldId) -> u32 {
        let schema = self.schema();
        match schema.links.get(field) {
            Some(link) => self.rows(link.parent),
            None => schema.attributes[field - schema.links.len()].values.len() as u32,
        }
    }

    pub(crate) fn total_rows(&self) -> u64 {
        self.layout.templates.iter().map(|templates| templates.len() as u64).sum()
    }

    /// The source row that a row is modelled on.
    #[inline]
    pub(crate) fn template(&self, table: TableId, row: Row) -> usize {
        self.layout.templates[table][row as usize] as usize
    }

    /// The rows that are modelled on a source row.
    #[inline]
    pub(crate) fn copies(&self, table: TableId, template: usize) -> Range<Row> {
        self.firsts[table][template]..self.firsts[table][template + 1]
    }

    /// Which of its template's copies a row is, from 0.
    #[inline]
    pub(crate) fn copy_index(&self, table: TableId, row: Row) -> u32 {
        row - self.firsts[table][self.template(table, row)]
    }

    /// When a row was made, or its place in the source where the table has no time.
    #[inline]
    pub(crate) fn age_order(&self, table: TableId, row: Row) -> i64 {
        let template = self.template(table, row);
        self.source.births[table].as_ref().map_or(template as i64, |births| births[template])
    }

    pub(crate) fn set(&mut self, field: FieldId, row: Row, value: u32) {
        let old = std::mem::replace(&mut self.layout.fields[field][row as usize], value);
        self.children[field].remove(old, row);
        self.children[field].add(value, row);
    }
}
