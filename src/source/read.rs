//! Reads the source's rows under one snapshot.

use std::sync::Mutex;

use anyhow::{Context, Result, ensure};
use futures_util::TryStreamExt;
use itertools::Itertools;
use tokio_postgres::Client;

use crate::catalog::{Catalog, Placement, Table};
use crate::config::Config;
use crate::connect::Database;
use crate::progress::Progress;
use crate::spool::wire::{HEADER, TRAILER};
use crate::spool::{CHUNK, Spool};
use crate::sql::{ident, literal};

pub const BEGIN: &str = "begin isolation level repeatable read, read only";

/// Fails unless all rows of all tables but the `skipped` ones can be read.
pub fn check_access(catalog: &Catalog, skipped: &[bool]) -> Result<()> {
    let labels = |faulty: fn(&Table) -> bool| {
        catalog
            .tables
            .iter()
            .zip(skipped)
            .filter(|(t, skipped)| !**skipped && faulty(t))
            .map(|(t, _)| &t.label)
            .join(", ")
    };
    let (closed, hidden) = (labels(|table| !table.readable), labels(|table| table.hides_rows));
    ensure!(
        closed.is_empty(),
        "permission denied: this role may not read {closed}; grant it USAGE on the schema and SELECT on the tables"
    );
    ensure!(
        hidden.is_empty(),
        "row security would hide rows of {hidden}; connect as their owner, or as a role with BYPASSRLS"
    );
    Ok(())
}

/// A search path under which users' expressions find the schemas' own functions, and extensions.
pub fn search_path(schemas: &[String]) -> String {
    schemas.iter().map(|schema| ident(schema)).chain(["public".into()]).join(", ")
}

/// A subquery with a table's columns as the config's SQL masks leave them.
pub fn masked_rows(table: &Table, config: &Config) -> String {
    let own = |name: &str| config.columns.get(&format!("{}.{name}", table.label))?.mask_sql.as_ref();
    let stored = table.columns.iter().filter(|column| column.generated.is_none()).map(|column| {
        match own(&column.name) {
            Some(sql) => format!("(\n{sql}\n)::{} as {}", column.type_name, ident(&column.name)),
            None => ident(&column.name),
        }
    });
    let stored = stored.chain(["tableoid".into(), "ctid".into()]).join(", ");
    let generated = table.columns.iter().filter_map(|column| Some((column, column.generated.as_ref()?))).map(
        |(column, e)| {
            let sql = if table.is_masked(e) { "null" } else { &e.sql };
            format!(", ({sql})::{} as {}", column.type_name, ident(&column.name))
        },
    );
    // Without the offset, a volatile mask would be drawn again for each use.
    let fence = if table.columns.iter().any(|column| own(&column.name).is_some()) { " offset 0" } else { "" };
    format!(
        "(select *{} from (select {stored} from {}{fence}) t)",
        generated.format(""),
        table.only(&table.qualified())
    )
}

fn select(table: &Table, config: &Config) -> String {
    let mut fields =
        table.columns.iter().map(|c| format!("{}::{}", ident(&c.name), c.wire_type.sql())).collect_vec();
    for unique in &table.uniques {
        fields.extend(unique.predicate.iter().map(|predicate| format!("({}) is true", predicate.sql)));
        fields.extend(unique.items.iter().filter(|item| !item.plain).map(|item| {
            match table.is_masked(&item.expression) {
                true => "0::bigint".into(),
                false => format!("hashtextextended(({})::text collate \"C\", 0)", item.expression.sql),
            }
        }));
    }
    // Shards answer in any order. This one is the same each time, and keeps the order within each shard.
    let order = match table.placement {
        Placement::Distributed(column) => {
            format!(" order by t.ctid, t.{}, t.tableoid", ident(&table.columns[column].name))
        }
        _ => String::new(),
    };
    format!("select {} from {} t{order}", fields.join(", "), masked_rows(table, config))
}

/// Copies all rows into a spool, largest tables first, under the snapshot of `client`'s transaction.
pub async fn rows(
    database: &Database,
    client: &Client,
    catalog: &Catalog,
    config: &Config,
    skipped: &[bool],
    jobs: usize,
    progress: &Progress,
) -> Result<Spool> {
    let tables = (0..catalog.tables.len()).filter(|&table| !skipped[table]);
    let tables = tables.sorted_by_key(|&table| catalog.tables[table].heap_bytes).collect_vec();
    progress.begin("reading", tables.iter().map(|&table| catalog.tables[table].heap_bytes).sum());
    if !tables.is_empty() {
        let names = tables.iter().map(|&table| catalog.tables[table].qualified()).join(", ");
        let locked = client.batch_execute(&format!("lock table {names} in access share mode")).await;
        locked.context("cannot lock the source's tables; try again when no one is altering them")?;
    }
    let snapshot: String = client.query_one("select pg_export_snapshot()", &[]).await?.get(0);
    let (spool, helpers, queue) =
        (Spool::new(catalog.tables.len())?, jobs.min(tables.len()), Mutex::new(tables));
    let drain = async |client: &Client| {
        client.batch_execute(&settings(catalog)).await?;
        while let Some(table) = { queue.lock().expect("no holder panics").pop() } {
            copy_out(client, &catalog.tables[table], config, |rows| spool.push(table, rows)).await?;
            progress.advance(catalog.tables[table].heap_bytes);
        }
        anyhow::Ok(())
    };
    let others = (1..helpers).map(|_| async {
        let other = database.connect().await?;
        other.batch_execute(&format!("{BEGIN}; set transaction snapshot {}", literal(&snapshot))).await?;
        drain(&other).await
    });
    tokio::try_join!(drain(client), futures_util::future::try_join_all(others))?;
    Ok(spool)
}

/// Rows must come in physical order, and all of them or none.
pub fn settings(catalog: &Catalog) -> String {
    format!(
        "set local row_security = off; set local synchronize_seqscans = off; set local enable_indexscan = off;
         set local enable_indexonlyscan = off; set local max_parallel_workers_per_gather = 0;
         set local search_path = {}",
        search_path(&catalog.schemas)
    )
}

/// Hands a table's rows to `take` in chunks of whole tuples.
pub async fn copy_out(
    client: &Client,
    table: &Table,
    config: &Config,
    mut take: impl FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    let attempt = async {
        let sql = format!("copy ({}) to stdout (format binary)", select(table, config));
        let mut messages = std::pin::pin!(client.copy_out(&sql).await?);
        let (mut chunk, mut header) = (Vec::with_capacity(CHUNK + 4096), HEADER.len());
        // The server sends each row as one message.
        while let Some(message) = messages.try_next().await? {
            let row = &message[std::mem::take(&mut header)..];
            if row != TRAILER {
                chunk.extend_from_slice(row);
            }
            if chunk.len() >= CHUNK {
                take(&chunk)?;
                chunk.clear();
            }
        }
        take(&chunk)
    };
    attempt.await.with_context(|| format!("cannot read `{}`", table.label))
}
