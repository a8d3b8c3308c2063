//! The generated social site.

use anyhow::{Context, Result};
use tokio_postgres::Client;

use crate::sql::ident;

/// Makes a new schema with so many users, and about 28 times as many rows.
pub async fn create(client: &Client, schema: &str, users: u32) -> Result<()> {
    let name = ident(schema);
    let site = concat!(include_str!("../sql/demo.sql"), include_str!("../sql/demo_lives.sql"));
    let sql = format!(
        "create schema {name}; set local search_path = {name}; set local aspect.users = {users}; {site}"
    );
    client.batch_execute(&sql).await.with_context(|| format!("cannot make the demo's schema `{schema}`"))?;
    for table in ["topics", "users", "posts", "comments", "likes", "follows", "reports", "sessions"] {
        client.batch_execute(&format!("vacuum {name}.{table}")).await?;
    }
    Ok(())
}
