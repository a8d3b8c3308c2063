//! What the config can say of how a column changes as its row grows older.

use serde::{Deserialize, Serialize};

/// The part that a column has in its row's life.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ColumnLife {
    /// It never changes.
    Fixed,
    /// A time that is set once, after the row is made.
    Event,
    /// An event after which the row gets no children.
    End,
    /// A category that changes with the events, or with age.
    State,
    /// A time that is set again and again.
    Touch,
    /// A whole number that builds up with age.
    Tally,
    /// A time, range or flag that the next row of the same parent sets.
    Superseded,
}
