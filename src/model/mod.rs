//! What a database is to the scalers and tools: a graph of tables, arrays of row numbers, and counts.

pub mod calendar;
mod changes;
mod children;
pub mod counting;
mod counts;
mod dataset;
mod instances;
pub mod joins;
mod kin;
mod layout;
mod life;
mod line;
mod list;
mod metric;
mod modification;
mod past;
mod pinned;
pub mod query;
mod random;
mod rule;
mod schema;
mod sizes;
mod source;

pub use changes::RowChanges;
pub use counts::{Cell, Counts, Profile, Queries, Target, Targets};
pub(crate) use counts::{at_least, band, outside};
pub use dataset::Dataset;
pub use instances::{Chain, FeatureInstances, Group, Triple};
pub use kin::Kin;
pub use layout::{CopyRow, Layout, firsts};
pub use life::{
    Ageing, Event, Events, Expiry, LASTING, Life, Ownership, Retention, Rise, Superseding, Tally, Touch,
};
pub use line::line;
pub use list::EndlessList;
pub use metric::{Metric, SqlTables};
pub use modification::{Change, Edit, Edits, Modification};
pub use past::{Past, Trend, slope};
pub use random::Random;
pub use rule::{Path, Presence, Relation, Rule, RuleKind, TimeSpans, UniqueRule};
pub use schema::{Attribute, FieldId, Link, LinkId, Schema, Table, TableId};
pub use sizes::{Cells, Sizes, spread};
pub use source::{DAY, NO_VALUE, Source};

/// A row's number in its table, from 0.
pub type Row = u32;

/// The most rows in one table of the tweaked block, whose rows and lists are numbered with 32 bits.
pub const MAX_ROWS_IN_MEMORY: u64 = 1_000_000_000;

/// What a field holds where its column is NULL.
pub const NULL: u32 = u32::MAX;

/// What a field holds while it is deleted, or not yet placed by a scaler.
pub(crate) const EMPTY: u32 = u32::MAX - 1;
