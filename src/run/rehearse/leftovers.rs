//! Removes what a rehearsal has put into its database, and nothing that was there before or that others made.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use tokio_postgres::Client;

use crate::connect::Database;
use crate::publish::state::Run;
use crate::run::scale::PATIENCE;
use crate::sql::ident;

/// The kinds of object whose names have more than one word. `IF EXISTS` goes after the kind.
const LONG_KINDS: [&str; 6] = [
    "materialized view ",
    "foreign table ",
    "operator class ",
    "operator family ",
    "text search configuration ",
    "text search dictionary ",
];

pub struct Leftovers {
    database: Database,
    /// Each of the rehearsal's runs has it.
    pub tag: String,
    schemas_before: BTreeSet<String>,
    extensions_before: BTreeMap<String, String>,
    /// The kind and name of each object that a migration has made outside the copy's schemas.
    pub made: Vec<String>,
}

impl Leftovers {
    /// Looks at the database before anything is put there.
    pub async fn watch(database: &Database, tag: &str) -> Result<Leftovers> {
        let client = database.connect().await?;
        let schemas = client.query("select nspname::text from pg_namespace", &[]).await?;
        Ok(Leftovers {
            database: database.clone(),
            tag: tag.into(),
            schemas_before: schemas.iter().map(|row| row.get(0)).collect(),
            extensions_before: extensions(&client).await?,
            made: Vec::new(),
        })
    }

    /// The schemas of the copy that is there now.
    pub async fn schemas(&self, client: &Client) -> Result<Vec<String>> {
        let sql = "select name from aspect.copy where run in (select id from aspect.run where tag = $1)";
        Ok(client.query(sql, &[&self.tag]).await?.iter().map(|row| row.get(0)).collect())
    }

    /// Removes the copy, finished or not, to make room for the next.
    pub async fn clear_copy(&mut self) -> Result<()> {
        let client = self.database.connect().await?;
        if !has_runs_table(&client).await? {
            return Ok(());
        }
        let mut objects = std::mem::take(&mut self.made);
        for schema in self.schemas(&client).await? {
            match self.schemas_before.contains(&schema) {
                true => objects.extend(contents(&client, &schema).await?),
                false => objects.push(format!("schema {}", ident(&schema))),
            }
        }
        for object in objects {
            client.batch_execute(&drop_command(&object)).await?;
        }
        let copies = "delete from aspect.copy where run in (select id from aspect.run where tag = $1)";
        client.execute(copies, &[&self.tag]).await?;
        for row in client.query("select id from aspect.run where tag = $1", &[&self.tag]).await? {
            Run::open(self.database.sqlx().await?, row.get(0), PATIENCE).await?.discard().await?;
        }
        client.execute("delete from aspect.run where tag = $1", &[&self.tag]).await?;
        Ok(())
    }

    /// Also removes the extensions that the copies needed, and Aspect's own tables.
    pub async fn clear_all(&mut self) -> Result<()> {
        self.clear_copy().await?;
        let client = self.database.connect().await?;
        let mut new = extensions(&client).await?;
        new.retain(|name, _| !self.extensions_before.contains_key(name));
        // Without CASCADE, these fail and so keep whatever somebody else has come to use.
        if !new.is_empty() {
            let names = itertools::join(new.keys().map(|name| ident(name)), ", ");
            _ = client.batch_execute(&format!("drop extension {names}")).await;
        }
        for schema in new.values().filter(|&schema| !self.schemas_before.contains(schema)) {
            _ = client.batch_execute(&format!("drop schema {}", ident(schema))).await;
        }
        if !self.schemas_before.contains("aspect") && has_runs_table(&client).await? {
            let is_unused =
                "select not exists (select from aspect.run) and not exists (select from aspect.job)";
            if client.query_one(is_unused, &[]).await?.get(0) {
                client.batch_execute("drop schema aspect cascade").await?;
            }
        }
        Ok(())
    }
}

/// The kind and name of each object in a schema that no extension brought.
pub async fn contents(client: &Client, schema: &str) -> Result<Vec<String>> {
    let rows = client.query(include_str!("../../../sql/rehearse/contents.sql"), &[&schema]).await?;
    Ok(rows.iter().map(|row| row.get(0)).collect())
}

/// The schema of each extension.
async fn extensions(client: &Client) -> Result<BTreeMap<String, String>> {
    let sql =
        "select extname::text, nspname::text from pg_extension join pg_namespace n on n.oid = extnamespace";
    Ok(client.query(sql, &[]).await?.iter().map(|row| (row.get(0), row.get(1))).collect())
}

async fn has_runs_table(client: &Client) -> Result<bool> {
    Ok(client.query_one("select to_regclass('aspect.run') is not null", &[]).await?.get(0))
}

/// An earlier drop may have taken the object with it.
fn drop_command(object: &str) -> String {
    let long = LONG_KINDS.iter().find(|&kind| object.starts_with(kind)).map(|kind| kind.len());
    let (kind, name) = object.split_at(long.or(object.find(' ')).unwrap_or(0));
    format!("drop {kind} if exists {name} cascade")
}
