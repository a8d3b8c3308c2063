//! Which rows a copy consists of.

use std::collections::BTreeMap;

use itertools::Itertools;

use super::{NULL, Row, Schema, Source, TableId};

/// A copy is some plain replicas of the source and one *tweaked block* that was scaled and tweaked.
///
/// The copies of one source row have *copy indexes*: first one for each plain replica, whose links point at
/// the parent's copy of the same copy index (or at the lookup's one row), then those of the block, in the
/// block's order. Rows are written, and new keys ordered, by source row and then by copy index.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Layout {
    /// Plain replicas of each table that is no lookup.
    pub replicas: u32,
    /// For each table, the source row that each row of the block is modelled on, ascending. A lookup has
    /// each of its rows once.
    pub templates: Vec<Vec<Row>>,
    /// For each field and each row of the block: the parent's row in the block, the value's number, or `NULL`.
    pub fields: Vec<Vec<u32>>,
}

/// A row of a copy. Copy index 0 is the source's own row.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct CopyRow {
    pub template: Row,
    pub copy_index: u32,
}

impl Layout {
    /// The source as it is.
    pub fn identity(source: &Source) -> Layout {
        let templates = source.rows.iter().map(|&rows| (0..rows).collect()).collect();
        Layout { replicas: 0, templates, fields: source.fields.clone() }
    }

    /// The source's rows that are `kept`, by table. A link to any other becomes NULL.
    pub fn of_rows(source: &Source, kept: &[Vec<bool>]) -> Layout {
        let rows =
            |kept: &Vec<bool>| (0..).zip(kept).filter(|(_, is_kept)| **is_kept).map(|(row, _)| row).collect();
        let fields = kept_fields(&source.schema, &source.fields, kept);
        Layout { replicas: 0, templates: kept.iter().map(rows).collect(), fields }
    }

    /// The same for the block's rows.
    pub fn only(&self, schema: &Schema, kept: &[Vec<bool>]) -> Layout {
        let templates =
            self.templates.iter().zip(kept).map(|(templates, kept)| pick(templates, kept)).collect();
        Layout { replicas: self.replicas, templates, fields: kept_fields(schema, &self.fields, kept) }
    }
}

fn pick(values: &[u32], kept: &[bool]) -> Vec<u32> {
    values.iter().zip(kept).filter(|(_, is_kept)| **is_kept).map(|(&value, _)| value).collect()
}

fn kept_fields(schema: &Schema, fields: &[Vec<u32>], kept: &[Vec<bool>]) -> Vec<Vec<u32>> {
    let new_numbers = |table: TableId| -> Vec<Row> {
        let mut numbers = 0..;
        kept[table].iter().map(|&is_kept| is_kept.then(|| numbers.next()).flatten().unwrap_or(NULL)).collect()
    };
    let parents = schema.links.iter().map(|link| link.parent).unique();
    let numbers: BTreeMap<_, _> = parents.map(|table| (table, new_numbers(table))).collect();
    let of_field = |(field, values): (usize, &Vec<u32>)| {
        let mut values = pick(values, &kept[schema.field_table(field)]);
        if let Some(numbers) = schema.links.get(field).map(|link| &numbers[&link.parent]) {
            for value in values.iter_mut().filter(|value| **value != NULL) {
                *value = numbers[*value as usize];
            }
        }
        values
    };
    fields.iter().enumerate().map(of_field).collect()
}

/// For each of a table's `source_rows`, and once more for the end, the block's first row at or after it.
pub fn firsts(templates: &[Row], source_rows: u32) -> Vec<Row> {
    let mut firsts = vec![0; source_rows as usize + 1];
    templates.iter().for_each(|&template| firsts[template as usize + 1] += 1);
    (1..firsts.len()).for_each(|at| firsts[at] += firsts[at - 1]);
    firsts
}
