//! Asks the source's server which rows meet a condition or lie at the other end of a link.
//! Only the rows' places come back, and nothing is written, so a standby can answer.

use anyhow::{Context, Result};
use futures_util::TryStreamExt;
use itertools::Itertools;
use tokio_postgres::Client;
use tokio_postgres::types::{ToSql, Type};

use super::rows::{RowId, batches, is_among};
use crate::catalog::{Catalog, Reference, WireType};
use crate::model::TableId;
use crate::plan::selection::RowCondition;
use crate::plan::selection::graph::Edge;
use crate::sql::ident;

/// A connection to the source, and the catalog that was read in its transaction.
#[derive(Clone, Copy)]
pub struct RowLocator<'a> {
    pub client: &'a Client,
    pub catalog: &'a Catalog,
}

impl RowLocator<'_> {
    /// A table as a FROM clause names it.
    pub fn relation(&self, table: TableId) -> String {
        let table = &self.catalog.tables[table];
        table.only(&table.qualified())
    }

    /// The condition that the row called `alias` is one of some rows of a table.
    pub fn is_among(&self, table: TableId, alias: &str, rows: &[RowId]) -> String {
        is_among(&self.catalog.tables[table], alias, rows)
    }

    /// Hands each row of a query's result to `visit`, without holding them all.
    pub async fn each(&self, sql: &str, mut visit: impl FnMut(tokio_postgres::Row)) -> Result<()> {
        let no_parameters: [(&(dyn ToSql + Sync), Type); 0] = [];
        let mut rows = std::pin::pin!(self.client.query_typed_raw(sql, no_parameters).await?);
        while let Some(row) = rows.try_next().await? {
            visit(row);
        }
        Ok(())
    }

    /// The result of a query for `tableoid` and `ctid`.
    pub async fn rows(&self, sql: &str) -> Result<Vec<RowId>> {
        let mut rows = Vec::new();
        self.each(sql, |row| rows.push(RowId::of(&row))).await?;
        Ok(rows)
    }

    /// The rows of a table that meet all of some conditions. They are on it, or on tables that it inherits from.
    pub async fn matching(&self, table: TableId, conditions: &[&RowCondition]) -> Result<Vec<RowId>> {
        let all = conditions.iter().map(|condition| format!("(\n{}\n)", condition.sql)).join(" and ");
        // A condition may call the row by the name of the table that it is on.
        let named = conditions.iter().map(|condition| condition.table).find(|&named| named != table);
        let alias = named.map(|named| ident(&self.catalog.tables[named].name)).unwrap_or_default();
        self.rows(&format!("select tableoid, ctid from {} {alias} where {all}", self.relation(table))).await
    }

    /// Fails if the server would not take a condition.
    pub async fn check(&self, condition: &RowCondition) -> Result<()> {
        let sql =
            format!("select from {} where (\n{}\n) limit 0", self.relation(condition.table), condition.sql);
        self.each(&sql, drop).await
    }

    /// The children of some rows that meet `filter`, a condition on `c`. No statement gives more than `limit`.
    pub async fn children(
        &self,
        edge: &Edge,
        parents: &[RowId],
        filter: &str,
        limit: usize,
    ) -> Result<Vec<RowId>> {
        let mut children = Vec::new();
        for batch in batches(parents) {
            // Inside a subquery of its own, the search is planned for all of its rows and not for the first few.
            let sql = format!(
                "with found as materialized (
                     select c.tableoid as partition, c.ctid as place from {} c{}
                     where exists (select from {} p where {} and {}) and {filter})
                 select * from found limit {}",
                self.relation(edge.child),
                edge.beside_child,
                self.relation(edge.parent),
                self.is_among(edge.parent, "p", &batch),
                edge.join,
                limit.min(i64::MAX as usize),
            );
            children.extend(self.rows(&sql).await.with_context(|| self.failure(edge))?);
        }
        Ok(children)
    }

    /// The parents of some rows, or without `children` those of all rows.
    pub async fn parents(&self, edge: &Edge, children: Option<&[RowId]>) -> Result<Vec<RowId>> {
        let parts = match children {
            Some(children) => batches(children).into_iter().map(Some).collect(),
            None => vec![None],
        };
        let mut parents = Vec::new();
        for batch in parts {
            let sql = format!(
                "select p.tableoid, p.ctid from {} p where exists (select from {} c{} where {} and {})",
                self.relation(edge.parent),
                self.relation(edge.child),
                edge.beside_child,
                batch.map_or("true".into(), |batch| self.is_among(edge.child, "c", &batch)),
                edge.join,
            );
            parents.extend(self.rows(&sql).await.with_context(|| self.failure(edge))?);
        }
        Ok(parents)
    }

    /// Hands `visit` each child that meets `filter`, with each of its parents.
    pub async fn each_pair(
        &self,
        edge: &Edge,
        filter: &str,
        mut visit: impl FnMut(RowId, RowId),
    ) -> Result<()> {
        let sql = format!(
            "select c.tableoid, c.ctid, p.tableoid, p.ctid from {} c{}, {} p where {} and {filter}",
            self.relation(edge.child),
            edge.beside_child,
            self.relation(edge.parent),
            edge.join,
        );
        self.each(&sql, |row| visit(RowId::of(&row), RowId::at(&row, 2)))
            .await
            .with_context(|| self.failure(edge))
    }

    fn failure(&self, edge: &Edge) -> String {
        let [child, parent] = [edge.child, edge.parent].map(|table| &self.catalog.tables[table].label);
        format!("cannot follow the link from `{child}` to `{parent}`")
    }
}

/// Every way in which the catalog's rows point at each other.
pub fn edges(catalog: &Catalog) -> Vec<Edge> {
    let links = catalog.links.iter().enumerate();
    let links = links.map(|(id, link)| Edge::of_link(catalog, id, catalog.join_sql(link, "c", "p")));
    links.chain(catalog.references.iter().map(|reference| embedded(catalog, reference))).collect()
}

/// The edge of the keys in an array or a document.
fn embedded(catalog: &Catalog, reference: &Reference) -> Edge {
    let key = &catalog.tables[reference.parent].columns[reference.key];
    let name = ident(&key.name);
    // In the key's own type, so that its index can be used. A document may hold anything in place of a key.
    let cast =
        |form: &str, to: &str| format!("p.{name} = case when held.id ~* '^{form}$' then held.id::{to} end");
    Edge {
        child: reference.child,
        parent: reference.parent,
        join: match &key.wire_type {
            WireType::Uuid => cast("[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}", "uuid"),
            other if other.is_integer() => cast("-?[0-9]{1,18}", "bigint"),
            _ => format!("p.{name}::text = held.id"),
        },
        beside_child: format!(", lateral (select {} as id) held", reference.values_sql(catalog, "c")),
        ..Edge::default()
    }
}
