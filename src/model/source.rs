//! The source as the scalers see it.

use super::{Rule, Schema};

/// NULL in a list of times or value digests.
pub const NO_VALUE: i64 = i64::MIN;

/// The links of every source row, with rows numbered in physical order.
#[derive(Clone, Debug, Default)]
pub struct Source {
    pub schema: Schema,
    /// The number of rows of each table.
    pub rows: Vec<u32>,
    /// For each field and row: the parent's row, the value's number, or `NULL`.
    pub fields: Vec<Vec<u32>>,
    /// For each table that has a time column, when each row was made, in microseconds since 2000-01-01.
    pub births: Vec<Option<Vec<i64>>>,
    pub rules: Vec<Rule>,
}
