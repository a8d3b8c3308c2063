//! Tells the statements about some schemas from those about catalogs, copies and other applications.

use std::collections::BTreeSet;

use anyhow::Result;
use tokio_postgres::Client;

use crate::sql::tokens::{Piece, solid};

#[derive(Default)]
pub struct Relevance {
    pub schemas: Vec<String>,
    /// The names of the server's own tables and views, and of the schemas that hold nothing else.
    pub catalogs: BTreeSet<String>,
    /// The names of the schemas' tables, views and functions.
    pub objects: BTreeSet<String>,
    /// The source's name, and the roles of its server.
    pub database: String,
    pub roles: BTreeSet<String>,
}

impl Relevance {
    pub async fn read(client: &Client, schemas: &[String]) -> Result<Relevance> {
        let row =
            client.query_one(include_str!("../../../sql/workload/relevant_names.sql"), &[&schemas]).await?;
        let set = |column| row.get::<_, Vec<String>>(column).into_iter().collect();
        Ok(Relevance {
            schemas: schemas.to_vec(),
            catalogs: set("catalogs"),
            objects: set("objects"),
            database: row.get("database"),
            roles: set("roles"),
        })
    }

    pub fn includes(&self, sql: &str) -> bool {
        let pieces = solid(sql);
        let qualifier = |at: usize| pieces[at.checked_sub(2)?].name().filter(|_| pieces[at - 1].is("."));
        let names_own_object = |at: usize| {
            let is_object = pieces[at].name().is_some_and(|name| self.objects.contains(&name));
            is_object && qualifier(at).is_none_or(|schema| self.schemas.contains(&schema))
        };
        let is_catalog = |piece: &Piece| piece.name().is_some_and(|name| self.catalogs.contains(&name));
        let reads_catalog =
            pieces.windows(2).any(|pair| pair[0].is_any(&["from", "join"]) && is_catalog(&pair[1]));
        !reads_catalog && (0..pieces.len()).any(names_own_object)
    }
}
