//! The tables, columns, links and constraints of a source, as plain data that a run stores.
//!
//! SQL text in here is as PostgreSQL prints it with an empty search path.

use serde::{Deserialize, Serialize};

use crate::model::TableId;

/// A position in [`Table::columns`].
pub type ColumnId = usize;

/// Tables and links have the positions that they have in `model::Schema`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Catalog {
    /// The schemas that were asked for.
    pub schemas: Vec<String>,
    /// Their tables, and the tables of other schemas that links reach, by label.
    pub tables: Vec<Table>,
    /// By child, column names and parent.
    pub links: Vec<Link>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Table {
    pub schema: String,
    pub name: String,
    /// `name` in the first schema, `schema.name` elsewhere.
    pub label: String,
    /// In a schema that was not asked for, and so a lookup.
    pub outside: bool,
    pub partitioned: bool,
    /// The columns that the partition keys read, at any level.
    pub partition_columns: Vec<ColumnId>,
    pub columns: Vec<Column>,
    /// Primary keys, unique constraints and indexes, and exclusion constraints, of the table or any partition.
    pub uniques: Vec<Unique>,
    /// Those of the table or any partition.
    pub checks: Vec<Check>,
    /// The size of its rows and of its indexes on disk, over all partitions.
    pub heap_bytes: u64,
    pub index_bytes: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Column {
    pub name: String,
    /// The declared type with its modifier, such as `character varying(12)`.
    pub type_name: String,
    /// The type under any domains, with its modifier.
    pub base_type: String,
    pub carrier: Carrier,
    /// Whether the column's own type reads the carrier's binary format. If not, rows are cast on their way in.
    pub direct: bool,
    /// The most characters of a text, or the fractional digits of a timestamp.
    pub limit: Option<u32>,
    /// By the column or its domain.
    pub not_null: bool,
    /// A generated column's expression. Such a column is staged, but never loaded.
    pub generated: Option<String>,
    /// The columns that `generated` reads.
    pub generated_from: Vec<ColumnId>,
    /// Whether it is an identity column or has a sequence for its default.
    pub serial: bool,
    /// The checks of its domains, over `VALUE`.
    pub domain_checks: Vec<String>,
    /// Whether equal values may differ in their bytes, as with `citext`, `numeric` or a loose collation.
    pub loose_equality: bool,
}

/// The built-in type in which a column is staged and moved, in binary COPY format.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Carrier {
    Int2,
    Int4,
    Int8,
    Bool,
    Date,
    Timestamp,
    Timestamptz,
    Uuid,
    /// `text`, `varchar`, `char` without its padding, `citext`.
    #[default]
    Text,
    /// An enum's label, staged as `text`.
    Label,
    /// Any other built-in type with a binary format, by name; its bytes pass through unread.
    Opaque(String),
    /// The text form of any other type, staged as `text`.
    Printed,
}

/// A unique index or an exclusion constraint.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Unique {
    pub name: String,
    pub primary: bool,
    pub items: Vec<Item>,
    pub predicate: Option<Expression>,
    pub nulls_distinct: bool,
}

/// One key of an index.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Item {
    pub expression: Expression,
    /// Whether it is just one column.
    pub plain: bool,
    /// An exclusion constraint's operator; `=` for a unique index.
    pub operator: String,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Check {
    pub name: String,
    pub expression: Expression,
}

/// SQL over the unqualified columns of one table.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Expression {
    pub sql: String,
    pub columns: Vec<ColumnId>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Link {
    /// `table.column+column`; a polymorphic link ends in `[value]`.
    pub name: String,
    pub child: TableId,
    pub columns: Vec<ColumnId>,
    pub parent: TableId,
    pub keys: Vec<ColumnId>,
    /// A polymorphic link holds for the rows whose type column has this value, as text.
    pub when: Option<(ColumnId, String)>,
    pub origin: Origin,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Origin {
    Declared,
    Configured,
    Found,
}
