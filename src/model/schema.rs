//! The schema graph: tables, the links between them, and the plain columns that tools may change.

use serde::{Deserialize, Serialize};

/// A position in [`Schema::tables`].
pub type TableId = usize;
/// A position in [`Schema::links`]. A link is also the field of the same number.
pub type LinkId = usize;
/// Something that tools can change: the links, then the attributes.
pub type FieldId = usize;

/// Tables and how they refer to each other.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Schema {
    /// The tables, by name.
    pub tables: Vec<Table>,
    /// The links, by child table, columns and parent table.
    pub links: Vec<Link>,
    /// The plain columns for which the config sets a target.
    pub attributes: Vec<Attribute>,
}

/// A table; a partitioned table is one table.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Table {
    /// As `aspect inspect` shows it: `posts`, or `schema.posts` in a run's further schemas.
    pub name: String,
    /// Whether it keeps its rows while the rest grows.
    pub lookup: bool,
}

/// A foreign key, declared or not.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Link {
    /// `comments.post_id`; several columns are joined with `+`.
    pub name: String,
    /// The table that holds the link.
    pub child: TableId,
    /// The table that it points at.
    pub parent: TableId,
    /// The parent's columns, joined with `+`.
    pub key: String,
    /// Whether a row may go from having a parent to having none, and back.
    pub optional: bool,
    /// Whether no column holds it, as in a tree of paths. No feature counts such a link, and no tool changes it.
    #[serde(default)]
    pub(crate) hidden: bool,
}

/// A plain column whose values are numbered, so that tools can change it as they change a link.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Attribute {
    /// `users.country`.
    pub name: String,
    /// The table that holds it.
    pub table: TableId,
    /// The values that it may take, as text where they are texts, whole numbers or named in the config.
    /// A row holds a position in this list.
    pub values: Vec<String>,
    /// Whether it may be NULL.
    pub optional: bool,
}

/// A link or an attribute.
#[derive(Clone, Copy, Debug)]
enum Field<'a> {
    Link(&'a Link),
    Attribute(&'a Attribute),
}

impl Schema {
    /// The table of this name.
    pub fn table(&self, name: &str) -> Option<TableId> {
        self.tables.iter().position(|table| table.name == name)
    }

    /// The link or attribute of this name.
    pub fn field(&self, name: &str) -> Option<FieldId> {
        (0..self.field_count()).find(|&field| self.field_name(field) == name)
    }

    /// The name of a link or attribute.
    pub fn field_name(&self, field: FieldId) -> &str {
        match self.describe(field) {
            Field::Link(link) => &link.name,
            Field::Attribute(attribute) => &attribute.name,
        }
    }

    /// The table that holds a link or attribute.
    pub fn field_table(&self, field: FieldId) -> TableId {
        match self.describe(field) {
            Field::Link(link) => link.child,
            Field::Attribute(attribute) => attribute.table,
        }
    }

    #[inline]
    pub(crate) fn is_optional(&self, field: FieldId) -> bool {
        match self.describe(field) {
            Field::Link(link) => link.optional,
            Field::Attribute(attribute) => attribute.optional,
        }
    }

    pub(crate) fn field_count(&self) -> usize {
        self.links.len() + self.attributes.len()
    }

    fn describe(&self, field: FieldId) -> Field<'_> {
        match self.links.get(field) {
            Some(link) => Field::Link(link),
            None => Field::Attribute(&self.attributes[field - self.links.len()]),
        }
    }

    /// The names of each link's child and parent.
    pub(crate) fn ends(&self) -> std::collections::BTreeMap<String, [String; 2]> {
        self.links
            .iter()
            .map(|link| {
                (link.name.clone(), [link.child, link.parent].map(|table| self.tables[table].name.clone()))
            })
            .collect()
    }

    /// The links that `table` holds.
    pub(crate) fn links_from(&self, table: TableId) -> impl Iterator<Item = LinkId> + Clone + '_ {
        (0..self.links.len()).filter(move |&link| self.links[link].child == table)
    }

    /// The links that point at `table`.
    pub(crate) fn links_into(&self, table: TableId) -> impl Iterator<Item = LinkId> + Clone + '_ {
        (0..self.links.len()).filter(move |&link| self.links[link].parent == table)
    }

    /// The tables that are no lookups.
    pub(crate) fn growing_tables(&self) -> impl Iterator<Item = TableId> + '_ {
        (0..self.tables.len()).filter(|&table| !self.tables[table].lookup)
    }

    /// Whether both ends of a link grow.
    pub(crate) fn grows(&self, link: LinkId) -> bool {
        let link = &self.links[link];
        !self.tables[link.child].lookup && !self.tables[link.parent].lookup
    }
}
