//! Turns the queries of `--match` into features. Nothing here talks to PostgreSQL.
//!
//! A query is first taken apart into its [`Shape`]: tables, equal columns, and *terms*, which are expressions over one
//! row. The server judges the terms on the source's rows. Once the links are known, [`bind`] makes a tree of it all.

mod aggregates;
mod bind;
mod expectation;
mod names;
mod parse;
mod shape;
#[cfg(test)]
mod tests;
mod tree;

use serde::{Deserialize, Serialize};

pub use self::aggregates::grows_with_rows;
pub use self::bind::{Binder, Bound};
pub use self::expectation::Expectation;
pub use self::parse::parse;
pub use self::shape::{Shape, Term, TermKind, TermValues, Values};

/// A query as the user gave it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GivenQuery {
    pub name: String,
    pub sql: String,
    /// The answer that the copy should give, where that is not the source's at the copy's size.
    pub target: Option<f64>,
}

/// A query that is left out.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Unmatched {
    pub name: String,
    pub reason: String,
}

impl std::fmt::Display for Unmatched {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "the query \"{}\" cannot be matched: {}", self.name, self.reason)
    }
}
