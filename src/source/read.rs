//! Reads the source's rows under one snapshot.

use std::sync::Mutex;

use anyhow::{Context, Result, ensure};
use futures_util::TryStreamExt;
use itertools::Itertools;
use tokio_postgres::Client;
use tokio_util::sync::CancellationToken;

use super::large_objects;
use super::snapshot::Snapshot;
use crate::analysis::masks::preset_conditions;
use crate::catalog::{Catalog, Column, ColumnId, Placement, Table};
use crate::config::Config;
use crate::connect::Database;
use crate::model::TableId;
use crate::progress::Progress;
use crate::spool::wire::{HEADER, TRAILER};
use crate::spool::{CHUNK, Spool};
use crate::sql::ident;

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

/// A subquery with a table's columns as the config's SQL masks leave them.
pub fn masked_rows(table: &Table, config: &Config) -> String {
    masked_rows_where(table, config, "true")
}

/// The same for the rows that meet a condition on their real values.
fn masked_rows_where(table: &Table, config: &Config, condition: &str) -> String {
    let masked = |column: &Column| {
        config.mask_expression(
            &format!("{}.{}", table.label, column.name),
            &ident(&column.name),
            &column.type_name,
        )
    };
    let stored =
        table.columns.iter().filter(|column| column.generated.is_none()).map(|column| match masked(column) {
            Some(sql) => format!("{sql} as {}", ident(&column.name)),
            None => ident(&column.name),
        });
    let conditions = preset_conditions(table, config).into_iter();
    let conditions =
        conditions.map(|(at, sql)| format!("(\n{sql}\n) is not false as {}", condition_name(at)));
    let stored = stored.chain(conditions).chain(["tableoid".into(), "ctid".into()]).join(", ");
    let generated = table.columns.iter().filter_map(|column| Some((column, column.generated.as_ref()?))).map(
        |(column, e)| {
            let sql = if table.is_masked(e) { "null" } else { &e.sql };
            format!(", ({sql})::{} as {}", column.type_name, ident(&column.name))
        },
    );
    // Without the offset, a volatile mask would be drawn again for each use.
    let fence = if table.columns.iter().any(|column| masked(column).is_some()) { " offset 0" } else { "" };
    format!(
        "(select *{} from (select {stored} from {} where {condition}{fence}) t)",
        generated.format(""),
        table.only(&table.qualified())
    )
}

fn condition_name(column: ColumnId) -> String {
    ident(&format!("aspect masks column {column}"))
}

/// With `members`, only the rows that are stored in those tables.
fn select(table: &Table, config: &Config, condition: &str, members: &[u32]) -> String {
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
    fields.extend(preset_conditions(table, config).iter().map(|&(at, _)| condition_name(at)));
    in_order(table, &fields, &masked_rows_where(table, config, condition), members)
}

/// Expressions over a table's real values, for the same rows in the same order as the spool has them.
pub(super) fn select_real(table: &Table, fields: &[String], members: &[u32]) -> String {
    in_order(table, fields, &table.only(&table.qualified()), members)
}

fn in_order(table: &Table, fields: &[String], rows: &str, members: &[u32]) -> String {
    // Shards answer in any order. This one is the same each time, and keeps the order within each shard.
    let order = match table.placement {
        Placement::Distributed(column) => {
            format!(" order by t.ctid, t.{}, t.tableoid", ident(&table.columns[column].name))
        }
        _ => String::new(),
    };
    let filter = match table.placement {
        Placement::Local if table.has_members() && !members.is_empty() => {
            format!(" where t.tableoid = any ('{{{}}}'::oid[])", members.iter().format(","))
        }
        _ => String::new(),
    };
    format!("select {} from {rows} t{filter}{order}", fields.join(", "))
}

/// The tables that are not `skipped`, the largest last.
pub fn queue(catalog: &Catalog, skipped: &[bool]) -> Vec<TableId> {
    let tables = (0..catalog.tables.len()).filter(|&table| !skipped[table]);
    tables.sorted_by_key(|&table| catalog.tables[table].heap_bytes).collect()
}

/// Copies all rows of the reader's queue into its spool, on up to `jobs` connections.
pub async fn rows(database: &Database, reader: Reader<'_>, jobs: usize) -> Result<()> {
    let Reader { snapshot, catalog, progress, spool, .. } = reader;
    let tables = reader.queue.lock().expect("no holder panics").clone();
    progress.begin("reading", tables.iter().map(|&table| catalog.tables[table].heap_bytes).sum());
    let helpers = 1..jobs.min(tables.len());

    let export = snapshot.export().await?;
    let is_drained = CancellationToken::new();
    // The first connection can read everything alone, so a helper that gets no connection is not missed.
    let help = async |_| match is_drained.run_until_cancelled(export.join(database)).await {
        Some(Ok(client)) => reader.help(&client).await,
        _ => Ok(()),
    };
    let lead = async {
        reader.drain().await?;
        is_drained.cancel();
        Ok(())
    };
    tokio::try_join!(lead, futures_util::future::try_join_all(helpers.map(help)))?;
    // A helper may have handed a table back.
    reader.drain().await?;
    large_objects::read(&snapshot.client, catalog, spool).await
}

pub struct Reader<'a> {
    pub snapshot: &'a Snapshot,
    pub catalog: &'a Catalog,
    pub config: &'a Config,
    pub progress: &'a Progress,
    pub spool: &'a Spool,
    /// The tables that nobody reads yet, the largest last.
    pub queue: Mutex<Vec<TableId>>,
}

impl Reader<'_> {
    fn next(&self) -> Option<TableId> {
        self.queue.lock().expect("no holder panics").pop()
    }

    /// Reads tables on the connection that holds the locks.
    async fn drain(&self) -> Result<()> {
        let client = &self.snapshot.client;
        client.batch_execute(&settings(self.catalog)).await?;
        while let Some(table) = self.next() {
            self.read(client, table).await?;
        }
        Ok(())
    }

    /// Reads tables on another connection, until it cannot lock one at once. It would then be waiting behind a
    /// migration that itself waits for the first connection.
    async fn help(&self, client: &Client) -> Result<()> {
        client.batch_execute(&settings(self.catalog)).await?;
        while let Some(table) = self.next() {
            let lock =
                format!("lock table {} in access share mode nowait", self.catalog.tables[table].qualified());
            if client.batch_execute(&lock).await.is_err() {
                self.queue.lock().expect("no holder panics").push(table);
                break;
            }
            self.read(client, table).await?;
        }
        Ok(())
    }

    async fn read(&self, client: &Client, id: TableId) -> Result<()> {
        let table = &self.catalog.tables[id];
        let sql = select(table, self.config, "true", self.snapshot.members(table.oid));
        let done = copy_query(client, &sql, |rows| self.spool.receive(id, table, rows)).await;
        done.with_context(|| format!("cannot read `{}`", table.label))?;
        // Renaming a schema takes no lock on its tables, and can give their names to others.
        let named = client.query_one("select to_regclass($1)::oid", &[&table.qualified()]).await?;
        ensure!(
            named.get::<_, Option<u32>>(0) == Some(table.oid),
            "the schema `{}` was renamed while it was read; try again",
            table.schema
        );
        self.progress.advance(table.heap_bytes);
        Ok(())
    }
}

/// Rows must come in physical order, and all of them or none.
pub fn settings(catalog: &Catalog) -> String {
    format!(
        "set local row_security = off; set local synchronize_seqscans = off; set local enable_indexscan = off;
         set local enable_indexonlyscan = off; set local max_parallel_workers_per_gather = 0;
         set local search_path = {}",
        catalog.search_path(&catalog.schemas)
    )
}

/// Hands a table's rows to `take` in chunks of whole tuples.
pub async fn copy_out(
    client: &Client,
    table: &Table,
    config: &Config,
    take: impl FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    copy_out_where(client, table, config, "true", take).await
}

/// The same for the rows that meet a condition.
pub async fn copy_out_where(
    client: &Client,
    table: &Table,
    config: &Config,
    condition: &str,
    take: impl FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    let done = copy_query(client, &select(table, config, condition, &[]), take).await;
    done.with_context(|| format!("cannot read `{}`", table.label))
}

/// Hands a query's rows to `take` in chunks of whole tuples.
pub(super) async fn copy_query(
    client: &Client,
    query: &str,
    mut take: impl FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    let sql = format!("copy ({query}) to stdout (format binary)");
    let mut messages = std::pin::pin!(client.copy_out(&sql).await?);
    let mut chunk = Vec::with_capacity(CHUNK + 4096);
    // The server sends each row as one message, and the header with the first.
    let mut skipped = HEADER.len();
    while let Some(message) = messages.try_next().await? {
        let row = &message[skipped..];
        skipped = 0;
        if row != TRAILER {
            chunk.extend_from_slice(row);
        }
        if chunk.len() >= CHUNK {
            take(&chunk)?;
            chunk.clear();
        }
    }
    take(&chunk)
}
