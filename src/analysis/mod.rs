//! What the source's rows say that its catalog does not. Nothing here talks to PostgreSQL.

pub mod catalog;
pub mod digest;

use crate::model::Source;
use catalog::{Catalog, ColumnId};
pub use digest::{Counter, Dictionary, Scan};

/// Everything that is known about a source before it is scaled.
#[derive(Clone, Debug, Default)]
pub struct Analysis {
    /// With the links that were found.
    pub catalog: Catalog,
    /// Its rules are the undeclared ones.
    pub source: Source,
    pub counters: Vec<Counter>,
    /// For each table, the column that says when a row was made.
    pub time_columns: Vec<Option<ColumnId>>,
    /// For each of the schema's attributes, its column.
    pub attribute_columns: Vec<ColumnId>,
    /// For each table, whether the copy has it without rows.
    pub empty: Vec<bool>,
}
