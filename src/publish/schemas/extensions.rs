//! Installs the extensions that a copy needs in another database.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use tokio_postgres::Client;

use crate::error::explain;
use crate::source::ddl::{Naming, SchemaDdl};
use crate::sql::ident;

/// Returns the schema of each extension that the target then has, and notes for the report.
pub async fn install(
    client: &Client,
    ddl: &SchemaDdl,
    naming: &Naming,
) -> Result<(BTreeMap<String, String>, Vec<String>)> {
    let present = installed(client).await?;
    let mut notes = Vec::new();
    for extension in ddl.extensions.iter().filter(|extension| !present.contains_key(&extension.name)) {
        let name = &extension.name;
        let home = naming.0.get(&extension.schema).filter(|_| !ddl.occupied.contains(&extension.schema));
        match create(client, name, home.unwrap_or(&extension.schema)).await {
            Err(error) if !extension.is_required => notes.push(format!(
                "the copy lacks the extension {name}, which its functions or your queries may need: {}",
                explain(&error)
            )),
            done => done.with_context(|| {
                format!(
                    "cannot install the extension {name} in the target database; have an administrator do so"
                )
            })?,
        }
    }
    Ok((installed(client).await?, notes))
}

async fn installed(client: &Client) -> Result<BTreeMap<String, String>> {
    let sql =
        "select extname::text, nspname::text from pg_extension join pg_namespace n on n.oid = extnamespace";
    Ok(client.query(sql, &[]).await?.iter().map(|row| (row.get(0), row.get(1))).collect())
}

async fn create(client: &Client, name: &str, schema: &str) -> Result<()> {
    let mut sql = String::new();
    if client.query_opt("select from pg_namespace where nspname = $1", &[&schema]).await?.is_none() {
        sql += &format!("create schema {};", ident(schema));
    }
    sql += &format!("create extension if not exists {} schema {} cascade", ident(name), ident(schema));
    Ok(client.batch_execute(&sql).await?)
}
