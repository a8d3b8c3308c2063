//! The database's relations at one point of a migration.

use std::collections::BTreeMap;

use tokio_postgres::{Client, Error, Row};

#[derive(Clone)]
pub struct Relation {
    pub name: String,
    /// Its own name, or that of the table which it is an index of.
    pub table: String,
    /// With its schema, in quotes.
    pub sql: String,
    pub file: u32,
    /// Its `relkind`.
    kind: String,
    pub is_of_copy: bool,
    pub bytes: u64,
}

/// By oid.
pub type Relations = BTreeMap<u32, Relation>;

impl Relation {
    pub fn is_table(&self) -> bool {
        ["r", "p", "m"].contains(&self.kind.as_str())
    }

    pub fn is_index(&self) -> bool {
        ["i", "I"].contains(&self.kind.as_str())
    }

    /// Whether `LOCK` takes it.
    pub fn can_be_locked(&self, with_views: bool) -> bool {
        ["r", "p"].contains(&self.kind.as_str()) || with_views && self.kind == "v"
    }
}

/// `schemas` are the copy's.
pub async fn read(client: &Client, schemas: &[String]) -> Result<Relations, Error> {
    let rows = client.query(include_str!("../../../sql/workload/relations.sql"), &[&schemas]).await?;
    let relation = |row: &Row| Relation {
        name: row.get("name"),
        table: row.get("table"),
        sql: row.get("sql"),
        file: row.get("file"),
        kind: row.get("kind"),
        is_of_copy: row.get("is_of_copy"),
        bytes: row.get::<_, i64>("bytes") as u64,
    };
    Ok(rows.iter().map(|row| (row.get("oid"), relation(row))).collect())
}
