//! Writes a table's rows with binary COPY.

use std::sync::Arc;

use anyhow::{Result, anyhow};
use bytes::Bytes;
use futures_util::SinkExt;
use itertools::Itertools;
use tokio_postgres::Client;

use crate::catalog::{ColumnId, WireType};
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
}

impl Load<'_> {
    /// Returns whether the table still needs a vacuum.
    pub async fn run(&self, client: &Client, renamer: &Renamer<'_>, progress: &Progress) -> Result<bool> {
        let (Load { generator, name, staging_table, .. }, table) =
            (self, &self.generator.analysis.catalog.tables[self.table]);
        let stored = (0..table.columns.len()).filter(|&column| table.columns[column].generated.is_none());
        let columns =
            stored.map(|column| (column, generator.expression(self.table, column).is_some())).collect_vec();
        let names = columns.iter().map(|&(column, _)| ident(&table.columns[column].name)).join(", ");
        let sorted = generator.strategies.sorted.iter().filter(|pair| pair.0 == self.table).collect_vec();
        let is_finished = |&(column, has_sql): &(ColumnId, bool)| {
            let own = &table.columns[column];
            !has_sql && own.wire_type != WireType::Printed && !own.holds_large_objects
        };
        if sorted.is_empty() && columns.iter().all(is_finished) {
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
                columns,
                progress,
            )
            .await?;
            client.batch_execute("commit").await?;
            return Ok(!freeze);
        }

        let value = |column: ColumnId| {
            let (own, plain) = (
                &table.columns[column],
                format!("c{column}::{}", renamer.printed(&table.columns[column].base_type)),
            );
            match generator.expression(self.table, column) {
                Some(sql) => format!(
                    "case when o{column} = 0 then {plain} else (select (\n{sql}\n) from (select {plain} as value, o{column} as copy) x)::{} end",
                    renamer.printed(&own.base_type)
                ),
                None if own.holds_large_objects => {
                    format!("{}.copy_large_object({plain}, {})", self.work_schema(), literal(name))
                }
                None => plain,
            }
        };
        let finished = columns.iter().map(|&(column, _)| {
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
        let insert = format!(
            "insert into {name} ({names}) overriding system value select {} from {staging_table}",
            finished.format(", ")
        );
        let carried = columns.iter().map(|&(column, has_sql)| {
            let copy_index = if has_sql { format!(", o{column} integer") } else { String::new() };
            format!("c{column} {}{copy_index}", table.columns[column].wire_type.sql())
        });
        client
            .batch_execute(&format!(
                "drop table if exists {staging_table}; create unlogged table {staging_table} ({})",
                carried.format(", ")
            ))
            .await?;
        self.copy(client, &format!("copy {staging_table} from stdin (format binary)"), columns, progress)
            .await?;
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

    /// The run's working schema, which holds the staging table.
    fn work_schema(&self) -> &str {
        self.staging_table.split('.').next().unwrap_or_default()
    }

    /// Gives the table's new large objects the grants and owners of the source's.
    async fn give_large_objects(&self, client: &Client) -> Result<()> {
        let sql = format!(
            "select statement from {}.large_object_access where holder = $1::text::regclass",
            self.work_schema()
        );
        // Each statement takes a lock, and one transaction can hold only so many.
        for rows in client.query(&sql, &[&self.name]).await?.chunks(200) {
            client.batch_execute(&rows.iter().map(|row| row.get::<_, &str>(0)).join(";")).await?;
        }
        Ok(())
    }

    async fn copy(
        &self,
        client: &Client,
        sql: &str,
        columns: Vec<(ColumnId, bool)>,
        progress: &Progress,
    ) -> Result<()> {
        let (generator, table) = (self.generator.clone(), self.table);
        let mut sink = std::pin::pin!(client.copy_in::<_, Bytes>(sql).await?);
        let (sender, mut pieces) = tokio::sync::mpsc::channel(4);
        let making = tokio::task::spawn_blocking(move || {
            generator.table(table, &columns, |bytes, rows| {
                sender.blocking_send((bytes, rows)).map_err(|_| anyhow!("the load was stopped"))
            })
        });
        while let Some((bytes, rows)) = pieces.recv().await {
            sink.send(bytes.into()).await?;
            progress.advance(rows);
        }
        making.await??;
        sink.finish().await?;
        Ok(())
    }
}
