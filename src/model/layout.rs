//! Which rows a copy consists of.

use super::{NULL, Row, Schema, Source};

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

    /// The block's rows that are `kept`, by table. A link to any other becomes NULL.
    pub fn only(&self, schema: &Schema, kept: &[Vec<bool>]) -> Layout {
        let pick = |table: usize, values: &[u32]| -> Vec<u32> {
            values
                .iter()
                .zip(&kept[table])
                .filter(|(_, is_kept)| **is_kept)
                .map(|(&value, _)| value)
                .collect()
        };
        let new_numbers = |kept: &Vec<bool>| -> Vec<Row> {
            let mut numbers = 0..;
            kept.iter().map(|&is_kept| is_kept.then(|| numbers.next()).flatten().unwrap_or(NULL)).collect()
        };
        let numbers: Vec<_> = kept.iter().map(new_numbers).collect();
        let fields = self.fields.iter().enumerate().map(|(field, values)| {
            let mut values = pick(schema.field_table(field), values);
            if let Some(link) = schema.links.get(field) {
                for value in values.iter_mut().filter(|value| **value != NULL) {
                    *value = numbers[link.parent][*value as usize];
                }
            }
            values
        });
        let templates = self.templates.iter().enumerate().map(|(table, templates)| pick(table, templates));
        Layout { replicas: self.replicas, templates: templates.collect(), fields: fields.collect() }
    }
}

/// For each of a table's `source_rows`, and once more for the end, the block's first row at or after it.
pub fn firsts(templates: &[Row], source_rows: u32) -> Vec<Row> {
    let mut firsts = vec![0; source_rows as usize + 1];
    templates.iter().for_each(|&template| firsts[template as usize + 1] += 1);
    (1..firsts.len()).for_each(|at| firsts[at] += firsts[at - 1]);
    firsts
}
