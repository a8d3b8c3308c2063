//! Which rows a copy consists of.

use serde::{Deserialize, Serialize};

use super::{Row, Source};

/// A copy is some plain replicas of the source and one *tweaked block* that was scaled and tweaked.
///
/// The copies of one source row have *copy indexes*: first one for each plain replica, whose links point at
/// the parent's copy of the same copy index (or at the lookup's one row), then those of the block, in the
/// block's order. Rows are written, and new keys ordered, by source row and then by copy index. With a
/// [`Future`], all rows of copy index 0 come before all others.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Layout {
    /// Plain replicas of each table that is no lookup.
    pub replicas: u32,
    /// For each table, the source row that each row of the block is modelled on, ascending. A lookup has
    /// each of its rows once.
    pub templates: Vec<Vec<Row>>,
    /// For each field and each row of the block: the parent's row in the block, the value's number, or `NULL`.
    pub fields: Vec<Vec<u32>>,
    /// Set when new rows get new times. There are no plain replicas then.
    pub future: Option<Future>,
}

/// A row of a copy. Copy index 0 is the source's own row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CopyRow {
    pub template: Row,
    pub copy_index: u32,
}

impl Layout {
    /// The source as it is.
    pub fn identity(source: &Source) -> Layout {
        let templates = source.rows.iter().map(|&rows| (0..rows).collect()).collect();
        Layout { replicas: 0, templates, fields: source.fields.clone(), future: None }
    }
}

/// For each of a table's `source_rows`, and once more for the end, the block's first row at or after it.
pub fn firsts(templates: &[Row], source_rows: u32) -> Vec<Row> {
    let mut firsts = vec![0; source_rows as usize + 1];
    templates.iter().for_each(|&template| firsts[template as usize + 1] += 1);
    (1..firsts.len()).for_each(|at| firsts[at] += firsts[at - 1]);
    firsts
}

/// Moves the times of every row of a copy index above 0 into the period that follows the source's.
/// All three are in microseconds since 2000-01-01.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Future {
    /// The source's first birth.
    pub first: i64,
    /// The source's last birth.
    pub last: i64,
    /// Where the new period ends.
    pub until: i64,
}

impl Future {
    /// The time that a new row has in place of `time`. Order is kept, and so are distances before the
    /// source's period and after it.
    pub fn shift(&self, time: i64) -> i64 {
        let inside = time.clamp(self.first, self.last);
        let stretched = i128::from(inside - self.first) * i128::from(self.until - self.last)
            / i128::from((self.last - self.first).max(1));
        (self.last + stretched as i64).saturating_add(time.saturating_sub(inside))
    }
}
