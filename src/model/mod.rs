//! What a database is to the scalers and tools: a graph of tables, arrays of row numbers, and counts.

mod counts;
mod layout;
mod rule;
mod schema;
mod shapes;
mod source;

pub use counts::{Cell, Counts, Profile, Queries, Target, Targets};
pub use layout::{Future, Layout};
pub use rule::{Path, Presence, Relation, Rule, RuleKind};
pub use schema::{Attribute, Field, FieldId, Link, LinkId, Schema, Table, TableId};
pub use shapes::{Chain, Group, Kind, Shapes, Triple};
pub use source::{NO_VALUE, Source};

/// A row's number in its table, from 0.
pub type Row = u32;

/// What a field holds where its column is NULL.
pub const NULL: u32 = u32::MAX;
