//! Writes a table's rows with binary COPY.

use std::ops::Range;
use std::sync::Arc;

use anyhow::{Result, anyhow};
use bytes::Bytes;
use futures_util::SinkExt;
use itertools::Itertools;
use tokio_postgres::Client;

use crate::catalog::{ColumnId, Table, WireType};
use crate::model::TableId;
use crate::progress::Progress;
use crate::rows::generator::RowGenerator;
use crate::source::ddl::Renamer;
use crate::sql::{ident, literal};

pub struct Load<'a> {
    pub generator: &'a Arc<RowGenerator>,
    pub table: TableId,
    /// The quoted name of the table to fill.
    pub name: &'a str,
    /// A free name for a table that rows pass through, if SQL has to finish them.
    pub staging_table: &'a str,
    /// Whether the rows may be written frozen, which spares them a vacuum.
    pub freeze: bool,
    /// For a table that has its other rows already. The staging table then has each row's slot as `n`.
    pub slots: Option<Vec<Range<u64>>>,
}

impl Load<'_> {
    /// Returns whether the table still needs a vacuum.
    pub async fn run(&self, client: &Client, renamer: &Renamer<'_>, progress: &Progress) -> Result<bool> {
        let (name, staging_table, table) = (self.name, self.staging_table, self.described());
        let is_finished = |&(column, has_sql): &(ColumnId, bool)| {
            let own = &table.columns[column];
            !has_sql && own.wire_type != WireType::Printed && !own.holds_large_objects
        };
        let is_sorted = self.generator.strategies.sorted.iter().any(|pair| pair.0 == self.table);
        if !is_sorted && self.columns().iter().all(is_finished) {
            let names = self.names();
            let (list, freeze) = (
                if names.is_empty() { names } else { format!("({names})") },
                self.freeze && !table.partitioned,
            );
            // Only a table that was emptied in the same transaction can be loaded frozen.
            client
                .batch_execute(&if freeze { format!("begin; truncate only {name}") } else { "begin".into() })
                .await?;
            self.copy(
                client,
                &format!("copy {name} {list} from stdin (format binary, freeze {freeze})"),
                progress,
            )
            .await?;
            client.batch_execute("commit").await?;
            return Ok(!freeze);
        }

        client.batch_execute(&format!("drop table if exists {staging_table}")).await?;
        self.stage(client, progress).await?;
        let insert = self.insert(&|sql| renamer.printed(sql));
        client
            .batch_execute(&format!(
                "set local synchronize_seqscans = off; {insert}; drop table {staging_table}"
            ))
            .await?;
        if table.columns.iter().any(|column| column.holds_large_objects) {
            self.give_large_objects(client).await?;
        }
        Ok(true)
    }

    fn described(&self) -> &Table {
        &self.generator.analysis.catalog.tables[self.table]
    }

    /// The columns that are stored, each with whether SQL makes its further values.
    fn columns(&self) -> Vec<(ColumnId, bool)> {
        let stored = self.described().columns.iter().positions(|column| column.generated.is_none());
        stored.map(|column| (column, self.generator.expression(self.table, column).is_some())).collect()
    }

    fn names(&self) -> String {
        self.columns().iter().map(|&(column, _)| ident(&self.described().columns[column].name)).join(", ")
    }

    /// The statement that finishes the staging table's rows and inserts them. `renamed` gives a type's name in the target.
    pub fn insert(&self, renamed: &dyn Fn(&str) -> String) -> String {
        let (Load { generator, name, staging_table, .. }, table) = (self, self.described());
        let sorted = generator.strategies.sorted.iter().filter(|pair| pair.0 == self.table).collect_vec();
        let value = |column: ColumnId| {
            let (own, plain) =
                (&table.columns[column], format!("c{column}::{}", renamed(&table.columns[column].base_type)));
            match generator.expression(self.table, column) {
                Some(sql) => format!(
                    "case when o{column} = 0 then {plain} else (select (\n{sql}\n) from (select {plain} as value, o{column} as copy) x)::{} end",
                    renamed(&own.base_type)
                ),
                None if own.holds_large_objects => {
                    format!("{}.copy_large_object({plain}, {})", self.work_schema(), literal(name))
                }
                None => plain,
            }
        };
        let finished = self.columns().into_iter().map(|(column, _)| {
            match sorted.iter().find(|pair| [pair.1, pair.2].contains(&column)) {
                Some(&&(_, low, high)) => {
                    let (pick, low, high) =
                        (if column == low { "least" } else { "greatest" }, value(low), value(high));
                    format!(
                        "case when num_nulls({low}, {high}) = 0 then {pick}({low}, {high}) else {} end",
                        value(column)
                    )
                }
                None => value(column),
            }
        });
        format!(
            "insert into {name} ({}) overriding system value select {} from {staging_table}",
            self.names(),
            finished.format(", ")
        )
    }

    /// Makes and fills the staging table. New rows alone must outlast a crash, since their source is about to change.
    pub async fn stage(&self, client: &Client, progress: &Progress) -> Result<()> {
        let carried = self.columns().into_iter().map(|(column, has_sql)| {
            let copy_index = if has_sql { format!(", o{column} integer") } else { String::new() };
            format!("c{column} {}{copy_index}", self.described().columns[column].wire_type.sql())
        });
        let (table, kind) = (self.staging_table, if self.slots.is_some() { "" } else { "unlogged" });
        let carried = carried.chain(self.slots.as_ref().map(|_| "n bigint".into()));
        let create = format!("create {kind} table {table} ({})", carried.format(", "));
        client.batch_execute(&create).await?;
        self.copy(client, &format!("copy {table} from stdin (format binary)"), progress).await
    }

    /// The run's working schema, which holds the staging table.
    fn work_schema(&self) -> &str {
        self.staging_table.split('.').next().unwrap_or_default()
    }

    /// The query for the statements that give a table's new large objects the grants and owners of the source's.
    pub fn large_object_access(work_schema: &str, table: &str) -> String {
        format!(
            "select statement from {work_schema}.large_object_access where holder = {}::regclass",
            literal(table)
        )
    }

    async fn give_large_objects(&self, client: &Client) -> Result<()> {
        let sql = Load::large_object_access(self.work_schema(), self.name);
        // Each statement takes a lock, and one transaction can hold only so many.
        for rows in client.query(&sql, &[]).await?.chunks(200) {
            client.batch_execute(&rows.iter().map(|row| row.get::<_, &str>(0)).join(";")).await?;
        }
        Ok(())
    }

    async fn copy(&self, client: &Client, sql: &str, progress: &Progress) -> Result<()> {
        let (generator, table, columns) = (self.generator.clone(), self.table, self.columns());
        let slots = self.slots.clone();
        copy_in(
            client,
            sql,
            |rows| progress.advance(rows),
            move |send| generator.table(table, &columns, slots.as_deref(), send),
        )
        .await
    }
}

/// Runs `COPY FROM STDIN` on what `make` sends from a thread of its own: bytes, with the number of rows in them.
pub async fn copy_in<T: Send + 'static>(
    client: &Client,
    sql: &str,
    advance: impl Fn(u64),
    make: impl FnOnce(&mut dyn FnMut(Vec<u8>, u64) -> Result<()>) -> Result<T> + Send + 'static,
) -> Result<T> {
    let mut sink = std::pin::pin!(client.copy_in::<_, Bytes>(sql).await?);
    let (sender, mut pieces) = tokio::sync::mpsc::channel(4);
    let making = tokio::task::spawn_blocking(move || {
        make(&mut |bytes, rows| {
            sender.blocking_send((bytes, rows)).map_err(|_| anyhow!("the load was stopped"))
        })
    });
    while let Some((bytes, rows)) = pieces.recv().await {
        sink.send(bytes.into()).await?;
        advance(rows);
    }
    let made = making.await??;
    sink.finish().await?;
    Ok(made)
}
