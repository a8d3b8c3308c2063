//! The tables, columns, links and constraints of a source, as plain data that a run stores.
//!
//! SQL text in here is as PostgreSQL prints it with an empty search path.

pub mod definitions;
mod expression;
mod hidden;
mod parse;
pub mod sequence;
mod times;

use itertools::Itertools;
use serde::{Deserialize, Serialize};

pub use self::expression::{Comparison, Expression, Term};
pub use self::hidden::{NestedSet, Reference, TreeCode, Unfollowed, Usage};
pub use self::times::{DatePart, DateUnit, Notation, TimeForm, Times};
use crate::config::Mask;
use crate::model::{LinkId, TableId};
use crate::sql::qualified;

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
    /// The keys inside arrays and JSON.
    pub references: Vec<Reference>,
    pub unfollowed: Vec<Unfollowed>,
    /// A link to each plausible parent of an unfollowed column, under that column's name.
    #[serde(default)]
    pub doubtful_links: Vec<Link>,
    /// Evidence for undeclared links, which is of no use once those are found.
    #[serde(skip)]
    pub usage: Usage,
    /// Those that a copy gets; empty where none is made.
    pub sequences: Vec<sequence::Sequence>,
    /// The schemas on the search path of the role that read the catalog.
    #[serde(default)]
    pub role_path: Vec<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Table {
    pub oid: u32,
    pub schema: String,
    pub name: String,
    /// `name` in the first schema, and outside the run's schemas where no other table has it; else `schema.name`.
    pub label: String,
    /// In a schema that was not asked for, and so a lookup.
    pub outside: bool,
    pub role: Role,
    /// Whether the role that read the catalog may read the rows, and whether row security would hide some.
    pub readable: bool,
    pub hides_rows: bool,
    pub partitioned: bool,
    /// The oids of the tables that it inherits from.
    #[serde(default)]
    pub inherits: Vec<u32>,
    /// Whether tables of other schemas inherit from it, as TimescaleDB's chunks do. Their rows are read as its own.
    #[serde(default)]
    pub has_heirs_elsewhere: bool,
    /// What a row must meet for some partition to take it.
    pub bounds: Option<Expression>,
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
    #[serde(default)]
    pub placement: Placement,
}

/// What the user has said about whether a table grows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    #[default]
    Open,
    /// It is a lookup, beside those that are listed or found.
    Kept,
    /// It is none, unless `--keep` lists it.
    Growing,
    /// `--rows` names it, so it is no table of settings.
    Sized,
}

/// Where a table's rows are in a Citus cluster.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Placement {
    /// On one server, as without Citus.
    #[default]
    Local,
    /// In shards, by this column.
    #[serde(untagged)]
    Distributed(ColumnId),
    /// On every node.
    #[serde(untagged)]
    Reference,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Column {
    pub name: String,
    /// The declared type with its modifier, such as `character varying(12)`.
    pub type_name: String,
    /// The type under any domains, with its modifier.
    pub base_type: String,
    pub wire_type: WireType,
    /// The most characters of a text, whole digits of a numeric, or fractional digits of a timestamp.
    pub limit: Option<u32>,
    /// By the column or its domain.
    pub not_null: bool,
    /// A generated column is staged, but never loaded.
    pub generated: Option<Expression>,
    /// The largest value of the sequence that fills it.
    pub sequence_max: Option<i64>,
    /// That sequence's oid. Other tables may draw from it too.
    pub sequence: Option<u32>,
    /// The config's preset for it, or for the key that it points at.
    pub mask: Option<Mask>,
    /// The checks of its domains, over `VALUE`.
    pub domain_checks: Vec<String>,
    /// Whether equal values may differ in their bytes, as with `citext` or a loose collation.
    pub loose_equality: bool,
    /// Whether its values are the ids of large objects, of which each row of a copy gets its own.
    #[serde(default)]
    pub holds_large_objects: bool,
    /// The names of its fields, if it holds composite values or arrays of them.
    #[serde(default)]
    pub fields: Vec<String>,
    #[serde(default)]
    pub times: Times,
}

/// The built-in type in which a column is staged and moved, in binary COPY format.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum WireType {
    Int2,
    Int4,
    Int8,
    Numeric,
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
    /// The text form of any other type, staged as `text` and cast on its way into the copy.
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
    /// A tree without a parent column has no `columns` and no `keys`.
    pub tree: Option<TreeCode>,
    pub origin: Origin,
    /// What speaks for a link that was found.
    #[serde(default)]
    pub evidence: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Origin {
    Declared,
    Configured,
    Found,
}

impl Catalog {
    /// A search path under which users' SQL finds the objects of `schemas` first, and then all that it finds as the
    /// source's role, such as the operators of extensions.
    pub fn search_path(&self, schemas: &[String]) -> String {
        let schemas = schemas.iter().chain(&self.role_path).map(String::as_str).chain(["public"]);
        schemas.unique().map(crate::sql::ident).join(", ")
    }

    /// The table with this label or this qualified name; failing that, the only one that differs in letter case.
    pub fn table(&self, name: &str) -> Option<TableId> {
        let tables = || self.tables.iter();
        let names = |table: &Table| [table.label.clone(), format!("{}.{}", table.schema, table.name)];
        let in_any_case = || {
            let wanted = name.replace('"', "").to_lowercase();
            tables()
                .positions(|table| names(table).iter().any(|own| own.to_lowercase() == wanted))
                .exactly_one()
                .ok()
        };
        tables()
            .position(|table| table.label == name)
            .or_else(|| tables().position(|table| names(table)[1] == name))
            .or_else(in_any_case)
    }

    /// The tables that inherit from one, at any level.
    pub fn heirs(&self, table: TableId) -> Vec<TableId> {
        let oid = self.tables[table].oid;
        let direct = self.tables.iter().positions(|other| other.inherits.contains(&oid));
        direct.flat_map(|heir| std::iter::once(heir).chain(self.heirs(heir))).unique().collect()
    }

    /// The column that the config calls `table.column`.
    pub fn column(&self, name: &str) -> Option<(TableId, ColumnId)> {
        let within = |table: &Table| table.column(name.strip_prefix(&table.label)?.strip_prefix('.')?);
        self.tables.iter().enumerate().find_map(|(id, table)| Some((id, within(table)?)))
    }

    pub fn column_name(&self, table: TableId, column: ColumnId) -> String {
        format!("{}.{}", self.tables[table].label, self.tables[table].columns[column].name)
    }

    /// The columns by which a link can become NULL: those that may be, and that no other link needs.
    pub fn free_columns(&self, link: LinkId) -> Vec<ColumnId> {
        let link = &self.links[link];
        let is_free = |column: &ColumnId| {
            let own = &self.tables[link.child].columns[*column];
            let users =
                self.links.iter().filter(|other| other.child == link.child && other.columns.contains(column));
            !own.not_null && own.generated.is_none() && users.count() == 1
        };
        link.columns.iter().copied().filter(|column| link.when.is_none() && is_free(column)).collect()
    }

    /// Names a link and puts it in its place, unless it is there already.
    pub fn add_link(&mut self, mut link: Link) {
        let (child, same) = (&self.tables[link.child], |other: &Link| {
            (other.child, &other.columns, &other.when) == (link.child, &link.columns, &link.when)
        });
        if self.links.iter().any(|other| same(other) && other.parent == link.parent) {
            return;
        }
        let mut name = format!("{}.{}", child.label, child.names(&link.columns));
        if let Some((_, value)) = &link.when {
            name += &format!("[{value}]");
        }
        if let Some(code) = link.tree {
            name += &format!("{}[tree]", child.columns[code.columns()[0]].name);
        }
        if self.links.iter().any(same) {
            name += &format!("({})", self.tables[link.parent].label);
        }
        link.name = name;
        let at = self.links.partition_point(|other| (other.child, &other.name) < (link.child, &link.name));
        self.links.insert(at, link);
    }
}

impl Table {
    pub fn column(&self, name: &str) -> Option<ColumnId> {
        self.columns.iter().position(|column| column.name == name)
    }

    /// The names of some columns, with `+` between.
    pub fn names(&self, columns: &[ColumnId]) -> String {
        columns.iter().map(|&column| &self.columns[column].name).join("+")
    }

    pub fn qualified(&self) -> String {
        qualified(&self.schema, &self.name)
    }

    /// `name` with its partitions, but without inheriting tables that are read for themselves.
    pub fn only(&self, name: &str) -> String {
        if self.has_members() { name.into() } else { format!("only {name}") }
    }

    /// Whether other tables hold some of its rows.
    pub fn has_members(&self) -> bool {
        self.partitioned || self.has_heirs_elsewhere
    }

    pub fn primary_key(&self) -> Option<Vec<ColumnId>> {
        self.uniques.iter().find(|unique| unique.primary).map(Unique::columns)
    }

    /// Whether these columns alone tell every row from every other.
    pub fn is_key(&self, columns: &[ColumnId]) -> bool {
        let is_plain =
            |item: &Item| item.plain && item.operator == "=" && columns.contains(&item.expression.columns[0]);
        self.uniques.iter().any(|unique| unique.predicate.is_none() && unique.items.iter().all(is_plain))
    }

    /// The stored columns that an expression depends on, also through generated ones.
    pub fn inputs(&self, expression: &Expression) -> Vec<ColumnId> {
        self.stored(&expression.columns)
    }

    /// The stored columns of which a term reads more than whether they are NULL.
    pub fn value_inputs(&self, term: &Term) -> Vec<ColumnId> {
        let generated = term.columns().into_iter().filter(|&column| self.columns[column].generated.is_some());
        self.stored(&term.value_columns().into_iter().chain(generated).collect_vec())
    }

    pub fn stored(&self, columns: &[ColumnId]) -> Vec<ColumnId> {
        let inputs = |&column: &ColumnId| match &self.columns[column].generated {
            Some(expression) => expression.columns.clone(),
            None => vec![column],
        };
        columns.iter().flat_map(inputs).unique().collect()
    }

    /// The least number that the conditions let a column hold, if they ask nothing else of its value.
    pub fn least_allowed(&self, column: ColumnId) -> Option<i64> {
        let parts = self.conditions().flat_map(|(_, condition)| condition.term.conjuncts());
        let mut reading = parts.filter(|part| self.value_inputs(part).contains(&column));
        reading.try_fold(i64::MIN, |least, part| Some(least.max(part.lower_bound(column)?)))
    }

    /// The paths of the members of a JSON column that unique keys read, also through generated columns.
    pub fn unique_members(&self, column: ColumnId) -> Vec<&[String]> {
        let items = self.uniques.iter().flat_map(|unique| &unique.items).map(|item| &item.expression);
        let named = items.clone().flat_map(|item| &item.columns);
        let generated = named.filter_map(|&named| self.columns[named].generated.as_ref());
        items.chain(generated).flat_map(|expression| expression.term.members(column)).unique().collect()
    }

    /// The checks, and the predicates of unique indexes, with their names.
    pub fn conditions(&self) -> impl Iterator<Item = (&str, &Expression)> {
        let predicates =
            self.uniques.iter().filter_map(|unique| Some((&*unique.name, unique.predicate.as_ref()?)));
        self.checks.iter().map(|check| (&*check.name, &check.expression)).chain(predicates)
    }

    /// Whether a unique key or exclusion constraint has the column among its keys.
    pub fn is_keyed_on(&self, column: ColumnId) -> bool {
        self.uniques
            .iter()
            .flat_map(|unique| &unique.items)
            .any(|item| self.inputs(&item.expression).contains(&column))
    }

    pub fn is_masked(&self, expression: &Expression) -> bool {
        self.inputs(expression).iter().any(|&column| self.columns[column].mask.is_some())
    }
}

impl Link {
    /// A link that holds for all rows. [`Catalog::add_link`] names it.
    pub fn new(origin: Origin, child: (TableId, Vec<ColumnId>), parent: (TableId, Vec<ColumnId>)) -> Link {
        let ((child, columns), (parent, keys)) = (child, parent);
        let (name, evidence) = Default::default();
        Link { name, child, columns, parent, keys, when: None, tree: None, origin, evidence }
    }
}

impl Unique {
    pub fn columns(&self) -> Vec<ColumnId> {
        self.items.iter().flat_map(|item| item.expression.columns.iter().copied()).unique().collect()
    }
}

impl WireType {
    pub fn sql(&self) -> &str {
        match self {
            WireType::Int2 => "smallint",
            WireType::Int4 => "integer",
            WireType::Int8 => "bigint",
            WireType::Numeric => "numeric",
            WireType::Bool => "boolean",
            WireType::Date => "date",
            WireType::Timestamp => "timestamp",
            WireType::Timestamptz => "timestamptz",
            WireType::Uuid => "uuid",
            WireType::Text | WireType::Label | WireType::Printed => "text",
            WireType::Opaque(name) => name,
        }
    }

    pub fn is_integer(&self) -> bool {
        matches!(self, WireType::Int2 | WireType::Int4 | WireType::Int8)
    }

    pub fn is_time(&self) -> bool {
        matches!(self, WireType::Date | WireType::Timestamp | WireType::Timestamptz)
    }
}
