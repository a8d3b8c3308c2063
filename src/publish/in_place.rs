//! Applies a tweak to the tables that it was read from, within the transaction that locked and read them.

use anyhow::{Context, Result, bail};
use itertools::Itertools;
use tokio_postgres::Client;

use super::changes::{self, TRIGGERS};
use crate::catalog::{Catalog, Placement, Table};
use crate::rows::difference::Differences;

/// Fails unless the tables that may change are in the named schemas, and on one server.
pub fn check(catalog: &Catalog) -> Result<()> {
    if let Some(table) =
        catalog.tables.iter().find(|table| !table.outside && !catalog.schemas.contains(&table.schema))
    {
        let Table { schema, name, .. } = table;
        bail!(
            "`{schema}.{name}` has to grow with the table that extends it; add `{schema}` to --schema, or keep its rows with --keep {schema}.{name}"
        );
    }
    if let Some(table) =
        catalog.tables.iter().find(|table| !table.outside && table.placement != Placement::Local)
    {
        bail!(
            "`{}` is spread over a Citus cluster, where rows cannot be changed in place; make a copy with `aspect scale`",
            table.label
        );
    }
    Ok(())
}

/// Updates every row that differs, and commits. The tables' own triggers do not fire.
pub async fn apply(client: &Client, catalog: &Catalog, differences: &Differences) -> Result<()> {
    let tables = catalog.tables.iter().enumerate().filter(|(_, table)| !table.outside).collect_vec();
    let oids = tables.iter().map(|(_, table)| table.oid).collect_vec();
    let triggers = client.query_one(TRIGGERS, &[&oids]).await?;
    let (off, on): (&str, &str) = (triggers.get(0), triggers.get(1));
    client
        .batch_execute(off)
        .await
        .context("cannot hold the tables' triggers back; connect as their owner")?;
    let mut changed = Vec::new();
    for (id, table) in tables {
        let failure = || format!("cannot update `{}`; nothing was changed", table.label);
        let changes =
            changes::stage(client, (id, table), differences, "pg_temp", None).await.with_context(failure)?;
        if let Some(updates) = changes.updates.map(|updates| updates.pending(table)) {
            let update = updates.statement(&changes::relation(table));
            client
                .batch_execute(&format!("{update}; drop table {}", updates.table))
                .await
                .with_context(failure)?;
            changed.push(table.qualified());
        }
    }
    client.batch_execute(&format!("set constraints all immediate; {on} commit")).await?;
    for table in changed {
        client.batch_execute(&format!("vacuum (analyze) {table}")).await?;
    }
    Ok(())
}
