//! References that no foreign key could declare: trees without a parent column, and ids in arrays and JSON.

use std::collections::{BTreeMap, BTreeSet};

use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::{Catalog, Column, ColumnId, Link, Origin, Table, WireType};
use crate::model::TableId;
use crate::sql::{ident, literal};

/// How a table without a parent column says where a row is in its tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum TreeCode {
    /// The parent's path and `width` more characters: `00010004`.
    Steps {
        column: ColumnId,
        width: usize,
    },
    /// The parent's path and a label of the row's own: `top.science`.
    Path {
        column: ColumnId,
        separator: char,
    },
    /// The keys of the ancestors, with the parent's last: `1/4`.
    Ancestors {
        column: ColumnId,
        separator: char,
        key: ColumnId,
    },
    NestedSet(NestedSet),
}

/// A row's numbers lie between those of its ancestors. Rows of different scopes are numbered apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NestedSet {
    pub left: ColumnId,
    pub right: ColumnId,
    pub scope: Option<ColumnId>,
    /// The least number in a scope.
    pub first: i64,
}

/// Keys of `parent` inside the values of a column.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Reference {
    /// `cards.label_ids[]`, or `posts.draft[meta.author_id]`.
    pub name: String,
    pub child: TableId,
    pub column: ColumnId,
    /// The names that lead to a JSON member, through any arrays on the way. Empty for the elements of an array.
    pub path: Vec<String>,
    pub parent: TableId,
    pub key: ColumnId,
    pub origin: Origin,
}

/// A column or member that looks like a reference, but whose parent is in doubt.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Unfollowed {
    pub name: String,
    /// The config's line that would follow it; empty unless its name speaks for one parent.
    pub config: String,
    /// The tables that it may point at, the likeliest first.
    #[serde(default)]
    pub parents: Vec<String>,
}

/// How an application uses its tables.
#[derive(Clone, Debug, Default)]
pub struct Usage {
    /// The columns that lead an index.
    pub indexed: BTreeSet<(TableId, ColumnId)>,
    /// For a column, those that the application's SQL joins it with.
    pub joins: BTreeMap<(TableId, ColumnId), BTreeSet<(TableId, ColumnId)>>,
}

impl Unfollowed {
    /// Its parents, and what the user can do.
    pub fn advice(&self) -> String {
        let parents = self.parents.join(" or ");
        match self.config.as_str() {
            "" => format!("it may point at {parents}; if it does, say which under `links` in the config"),
            line => format!("it may point at {parents}; to follow it, put into the config: {line}"),
        }
    }
}

impl TreeCode {
    pub fn columns(&self) -> Vec<ColumnId> {
        match *self {
            TreeCode::Steps { column, .. } | TreeCode::Path { column, .. } => vec![column],
            TreeCode::Ancestors { column, key, .. } => vec![column, key],
            TreeCode::NestedSet(set) => [set.left, set.right].into_iter().chain(set.scope).collect(),
        }
    }

    fn join_sql(&self, table: &Table, child: &str, parent: &str) -> String {
        let text = |alias: &str, column: ColumnId| table.columns[column].text_sql(alias);
        let trimmed = |alias: &str, column: ColumnId, separator: char| {
            format!("btrim({}, {})", text(alias, column), literal(&separator.to_string()))
        };
        match *self {
            TreeCode::Steps { column, width } => {
                format!("{} = left({}, -{width})", text(parent, column), text(child, column))
            }
            TreeCode::Path { column, separator } => {
                let [own, above] = [child, parent].map(|alias| trimmed(alias, column, separator));
                let last_label = literal(&format!("[{separator}]?[^{separator}]*$"));
                format!("{above} = regexp_replace(nullif({own}, ''), {last_label}, '')")
            }
            TreeCode::Ancestors { column, separator, key } => {
                let last_label = literal(&format!("[^{separator}]+$"));
                format!(
                    "{} = substring({} from {last_label})",
                    text(parent, key),
                    trimmed(child, column, separator)
                )
            }
            TreeCode::NestedSet(NestedSet { left, right, scope, .. }) => {
                let compare = |column: ColumnId, operator: &str| {
                    format!("{parent}.{0} {operator} {child}.{0}", ident(&table.columns[column].name))
                };
                let same_scope = scope.map(|scope| compare(scope, "="));
                [compare(left, "<"), compare(right, ">")].into_iter().chain(same_scope).join(" and ")
            }
        }
    }
}

impl Column {
    /// The type of its elements, if it is an array that may hold keys.
    pub fn element_type(&self) -> Option<WireType> {
        let WireType::Opaque(name) = &self.wire_type else { return None };
        match name.strip_suffix("[]")?.split('(').next()? {
            "smallint" => Some(WireType::Int2),
            "integer" => Some(WireType::Int4),
            "bigint" => Some(WireType::Int8),
            "uuid" => Some(WireType::Uuid),
            "numeric" => Some(WireType::Numeric),
            "text" | "character varying" | "character" => Some(WireType::Text),
            _ => None,
        }
    }

    /// SQL for its value in the row `alias` as text; an array's elements have commas between them.
    pub fn text_sql(&self, alias: &str) -> String {
        match self.element_type() {
            Some(_) => format!("array_to_string({alias}.{}, ',')", ident(&self.name)),
            None => format!("{alias}.{}::text", ident(&self.name)),
        }
    }

    /// A set-returning SQL expression for the texts at `path` in its array or JSON, in the row `alias`.
    pub fn embedded_sql(&self, alias: &str, path: &[String]) -> String {
        let column = format!("{alias}.{}", ident(&self.name));
        if self.element_type().is_some() {
            return format!("unnest({column})::text");
        }
        // A JSON string is also a name in a path. The lax mode looks through arrays.
        let steps = path.iter().map(|name| format!(".{}", serde_json::Value::from(name.as_str()))).join("");
        format!("(jsonb_path_query({column}::jsonb, {}) #>> '{{}}')", literal(&format!("lax ${steps}[*]")))
    }
}

impl Link {
    /// Whether a value such as 0 may stand for no parent.
    pub fn may_be_blank(&self) -> bool {
        self.origin != Origin::Declared && self.columns.len() == 1
    }
}

impl Reference {
    /// A set-returning SQL expression for the keys that the row `alias` holds, as text.
    pub fn values_sql(&self, catalog: &Catalog, alias: &str) -> String {
        catalog.tables[self.child].columns[self.column].embedded_sql(alias, &self.path)
    }
}

impl Catalog {
    /// SQL that is true where the row `parent` is the parent of the row `child`. In a nested set it is true of all
    /// ancestors.
    pub fn join_sql(&self, link: &Link, child: &str, parent: &str) -> String {
        if let Some(code) = &link.tree {
            return code.join_sql(&self.tables[link.child], child, parent);
        }
        let columns = &self.tables[link.child].columns;
        let equal = link.columns.iter().zip(&link.keys).map(|(&column, &key)| {
            let (column, key) = (&columns[column], &self.tables[link.parent].columns[key]);
            let is_as_text = column.wire_type == WireType::Text && key.wire_type != WireType::Text;
            let cast = if is_as_text { "::text" } else { "" };
            format!("{child}.{} = {parent}.{}{cast}", ident(&column.name), ident(&key.name))
        });
        let of_type = |(column, value): &(ColumnId, String)| {
            format!("{} = {}", columns[*column].text_sql(child), literal(value))
        };
        equal.chain(link.when.iter().map(of_type)).join(" and ")
    }

    /// SQL that is true where the row `alias` has a value for a link. Where no key is declared, an application may
    /// write 0, a negative number or an empty text for none.
    pub fn is_set_sql(&self, link: &Link, alias: &str) -> String {
        let columns = &self.tables[link.child].columns;
        let is_set = |&column: &ColumnId| {
            let test = match &columns[column].wire_type {
                _ if !link.may_be_blank() => "is not null",
                WireType::Text => "<> ''",
                other if other.is_integer() => "> 0",
                _ => "is not null",
            };
            format!("({alias}.{} {test}) is true", ident(&columns[column].name))
        };
        let of_type = |(column, value): &(ColumnId, String)| {
            format!("{} = {}", columns[*column].text_sql(alias), literal(value))
        };
        link.columns
            .iter()
            .map(is_set)
            .chain(link.when.iter().map(of_type))
            .chain(["true".into()])
            .join(" and ")
    }

    /// The name of what lies at `path` in a column.
    pub fn embedded_name(&self, table: TableId, column: ColumnId, path: &[String]) -> String {
        format!("{}[{}]", self.column_name(table, column), path.join("."))
    }

    /// Takes a column or member off the list of doubtful references.
    pub fn forget_doubt(&mut self, name: &str) {
        self.unfollowed.retain(|doubtful| doubtful.name != name);
        self.doubtful_links.retain(|link| link.name != name);
    }

    /// Whether a column is part of a link.
    pub fn is_linked(&self, table: TableId, column: ColumnId) -> bool {
        self.links.iter().any(|link| link.child == table && link.columns.contains(&column))
    }

    /// Whether a parent has at most one child on a link, in another table.
    pub fn is_one_to_one(&self, link: usize) -> bool {
        let link = &self.links[link];
        link.child != link.parent && link.when.is_none() && self.tables[link.child].is_key(&link.columns)
    }

    /// The link by which a table extends another: its primary key is that of a row there.
    pub fn base_link(&self, table: TableId) -> Option<usize> {
        let key = self.tables[table].primary_key()?;
        let extends = |link: &Link| link.parent != table && link.when.is_none() && link.columns == key;
        self.links.iter().position(|link| link.child == table && extends(link))
    }

    /// A table's base link, that of its base, and so on.
    pub fn base_links(&self, mut table: TableId) -> Vec<usize> {
        let mut path = Vec::new();
        while let Some(link) = self.base_link(table).filter(|link| !path.contains(link)) {
            path.push(link);
            table = self.links[link].parent;
        }
        path
    }
}
