//! A sequence, and where it stands in the source.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Sequence {
    pub schema: String,
    pub name: String,
    /// Both, as PostgreSQL prints them.
    pub printed: String,
    pub increment: i64,
    pub max: i64,
    /// The statement that would let the source's role read it, if it may not.
    pub grant: Option<String>,
    /// None if it was never called, or cannot be read.
    pub last: Option<i64>,
    /// The table's oid and the name of each column that owns it, or names it in its default.
    pub fills: Vec<(u32, String)>,
}
