//! SQL for a table's rows with the values of their links, whatever kind of key a link has.

use anyhow::Result;
use itertools::Itertools;

use crate::catalog::{Catalog, Column, ColumnId, Link, Origin, WireType};
use crate::connect::Pool;
use crate::model::counting::{Key, LinkSql, aliased, is_set};
use crate::model::{LinkId, SqlTables, TableId};
use crate::source::catalog::is_cluster;
use crate::sql::{ident, literal};

/// The tables of a catalog, under the names that they have in the schema being measured.
#[derive(Clone, Copy)]
pub struct Tables<'a> {
    pub catalog: &'a Catalog,
    pub names: &'a [String],
    /// Whether they are in a Citus cluster.
    is_spread: bool,
}

impl<'a> Tables<'a> {
    pub async fn on(pool: &Pool, catalog: &'a Catalog, names: &'a [String]) -> Result<Tables<'a>> {
        Ok(Tables { catalog, names, is_spread: is_cluster(&*pool.get().await?).await? })
    }

    /// A table with its partitions, but without the tables that inherit from it.
    pub fn relation(&self, table: TableId) -> String {
        self.catalog.tables[table].only(&self.names[table])
    }

    /// A table that may be joined by any of its links, with the columns that `sql` names.
    pub fn joinable(&self, table: TableId, sql: &str) -> String {
        let links = self.catalog.links.iter();
        let linking = links.clone().filter(|link| link.child == table).flat_map(columns_of);
        let keys = links.filter(|link| link.parent == table).flat_map(|link| link.keys.clone());
        let named =
            self.catalog.tables[table].columns.iter().positions(|column| sql.contains(&ident(&column.name)));
        self.gathered(table, itertools::chain!(linking, keys, named), &[])
    }

    /// A table, of which only these columns are needed, and only the rows in which any of `set` is, if that has any.
    ///
    /// Citus joins only tables that are distributed alike, and loses a cast from a domain on the way to a worker. An
    /// offset makes it gather the rows first.
    fn gathered(&self, table: TableId, columns: impl Iterator<Item = ColumnId>, set: &[ColumnId]) -> String {
        if !self.is_spread {
            return self.relation(table);
        }
        let name = |column: ColumnId| ident(&self.catalog.tables[table].columns[column].name);
        let filter = set.iter().map(|&column| format!("num_nulls({}) = 0", name(column))).join(" or ");
        let filter = if set.is_empty() { filter } else { format!(" where {filter}") };
        format!(
            "(select {} from {}{filter} offset 0)",
            columns.unique().map(name).format(", "),
            self.relation(table)
        )
    }

    fn key_columns(&self, link: LinkId) -> impl Iterator<Item = &Column> {
        let link = &self.catalog.links[link];
        link.keys.iter().map(|&key| &self.catalog.tables[link.parent].columns[key])
    }

    fn matches(&self, link: &Link, pairs: &[(&Column, &Column)], id: LinkId) -> String {
        let equal = pairs.iter().map(|(column, key)| {
            let (left, right) = (format!("t.{}", ident(&column.name)), format!("p{id}.{}", ident(&key.name)));
            let kin = link.origin == Origin::Declared || column.wire_type == key.wire_type;
            if alike(column, key) || kin && !foreign_operators(key) && !foreign_operators(column) {
                format!("{left} = {right}")
            } else if link.origin == Origin::Declared || column.base_type == key.base_type {
                let base = &key.base_type;
                format!("{left} is not null and array[{left}::{base}] = array[{right}::{base}]")
            } else {
                format!("{left}::text = {right}::text")
            }
        });
        let of_type = link.when.iter().map(|(column, value)| {
            let column = &self.catalog.tables[link.child].columns[*column];
            format!("t.{}::text = {}", ident(&column.name), literal(value))
        });
        equal.chain(of_type).join(" and ")
    }
}

impl LinkSql for Tables<'_> {
    fn weight(&self, table: TableId) -> u64 {
        self.catalog.tables[table].heap_bytes / 8192 + 1
    }

    fn named(&self, link: LinkId, stem: &str) -> Key {
        (0..self.catalog.links[link].keys.len()).map(|n| format!("{stem}_{n}")).collect()
    }

    fn rows(&self, table: TableId, links: &[LinkId], from: Option<LinkId>) -> String {
        let (mut outputs, mut joins) = (Vec::new(), String::new());
        for &id in links.iter().unique() {
            let link = &self.catalog.links[id];
            let columns = link.columns.iter().map(|&column| &self.catalog.tables[table].columns[column]);
            let pairs = columns.zip(self.key_columns(id)).collect_vec();
            // Elsewhere the parent's own key stands for the value: it is NULL where no parent matches,
            // and has one spelling and one type in every table that points at it.
            let as_stored = link.origin == Origin::Declared && pairs.iter().all(|(a, b)| alike(a, b));
            if !as_stored {
                let parent = self.gathered(link.parent, link.keys.iter().copied(), &[]);
                joins += &format!(" left join {parent} p{id} on {}", self.matches(link, &pairs, id));
            }
            let value = pairs.iter().map(|(column, key)| match as_stored {
                true => bytewise("t", column),
                false => bytewise(&format!("p{id}"), key),
            });
            outputs.push(aliased(&value.collect_vec(), &format!("l{id}")));
        }
        if let Some(from) = from {
            outputs.push(aliased(&self.key_columns(from).map(|key| bytewise("t", key)).collect_vec(), "k"));
        }
        let links = links.iter().map(|&link| &self.catalog.links[link]);
        let keys = from.into_iter().flat_map(|from| self.catalog.links[from].keys.clone());
        let set = links.clone().map(|link| link.columns[0]).collect_vec();
        let rows = self.gathered(table, links.flat_map(columns_of).chain(keys), &set);
        format!("(select {} from {rows} t{joins})", outputs.join(", "))
    }

    fn compare(&self, link: LinkId, left: &[String], operator: &str, right: &[String]) -> String {
        let row = |key: &[String]| {
            let parts = key.iter().zip(self.key_columns(link));
            let wrapped = |(part, column): (&String, &Column)| match foreign_operators(column) {
                true => format!("array[{part}]"),
                false => part.clone(),
            };
            parts.map(wrapped).join(", ")
        };
        format!("({}) {operator} ({})", row(left), row(right))
    }
}

impl SqlTables for Tables<'_> {
    fn linked_rows(&self, links: &[LinkId]) -> String {
        let rows = self.rows(self.catalog.links[links[0]].child, links, None);
        let values = links.iter().flat_map(|&link| self.value(link, "c")).collect_vec();
        format!("(select * from {rows} c where {})", is_set(&values))
    }

    fn columns(&self, link: LinkId, alias: &str) -> String {
        self.value(link, alias).join(", ")
    }
}

/// The child's columns that say where a link points.
fn columns_of(link: &Link) -> impl Iterator<Item = ColumnId> {
    link.columns.iter().copied().chain(link.when.as_ref().map(|when| when.0))
}

/// Whether a column's operators may be out of an empty search path's reach. Arrays of it compare by
/// the type's own operators, wherever those are.
fn foreign_operators(column: &Column) -> bool {
    column.loose_equality || column.wire_type == WireType::Printed
}

fn alike(a: &Column, b: &Column) -> bool {
    let integer =
        |column: &Column| matches!(column.wire_type, WireType::Int2 | WireType::Int4 | WireType::Int8);
    integer(a) && integer(b) || a.base_type == b.base_type && !foreign_operators(a) && !foreign_operators(b)
}

/// A column of `alias`, freed of its domain and of a collation that another table's might clash with.
fn bytewise(alias: &str, column: &Column) -> String {
    let mut sql = format!("{alias}.{}", ident(&column.name));
    if column.type_name != column.base_type {
        sql += &format!("::{}", column.base_type);
    }
    if column.wire_type == WireType::Text && !column.loose_equality {
        sql += " collate \"C\"";
    }
    sql
}
