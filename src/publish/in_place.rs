//! Applies a tweak to the tables that it was read from, within the transaction that locked and read them.

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use futures_util::SinkExt;
use itertools::Itertools;
use tokio_postgres::Client;

use crate::catalog::{Catalog, Placement, WireType};
use crate::model::CopyRow;
use crate::model::TableId;
use crate::rows::ColumnStrategy;
use crate::rows::generator::RowGenerator;
use crate::spool::wire;
use crate::sql::ident;

/// Fails unless the tables are on one server.
pub fn check(catalog: &Catalog) -> Result<()> {
    if let Some(table) =
        catalog.tables.iter().find(|table| !table.outside && table.placement != Placement::Local)
    {
        bail!(
            "`{}` is spread over a Citus cluster, where rows cannot be tweaked in place; make a tweaked copy with `aspect scale`",
            table.label
        );
    }
    Ok(())
}

/// Updates every row that differs, and commits. The tables' own triggers do not fire.
pub async fn apply(client: &Client, generator: &RowGenerator) -> Result<()> {
    let catalog = &generator.analysis.catalog;
    let triggers = "select tgrelid::regclass::text, tgname::text, tgenabled = 'A' from pg_trigger t join pg_class c on c.oid = tgrelid
                    where not tgisinternal and tgenabled in ('O', 'A') and tgtype & 16 > 0 and (relkind = 'r' or tgtype & 1 = 0)
                      and coalesce(pg_partition_root(tgrelid), tgrelid)::oid = any ($1)";
    let tables = catalog.tables.iter().filter(|table| !table.outside).map(|table| table.oid).collect_vec();
    let triggers = client.query(triggers, &[&tables]).await?;
    let switch = |verb: fn(bool) -> &'static str| {
        let alter = |row: &tokio_postgres::Row| {
            format!(
                "alter table only {} {} trigger {};",
                row.get::<_, &str>(0),
                verb(row.get(2)),
                ident(row.get(1))
            )
        };
        triggers.iter().map(alter).join("")
    };
    client
        .batch_execute(&switch(|_| "disable"))
        .await
        .context("cannot hold the tables' triggers back; connect as their owner")?;
    let mut changed = Vec::new();
    for (id, table) in catalog.tables.iter().enumerate() {
        if update(client, generator, id)
            .await
            .with_context(|| format!("cannot update `{}`; nothing was changed", table.label))?
        {
            changed.push(table.qualified());
        }
    }
    let enable = switch(|always| if always { "enable always" } else { "enable" });
    client.batch_execute(&format!("set constraints all immediate; {enable} commit")).await?;
    for table in changed {
        client.batch_execute(&format!("vacuum (analyze) {table}")).await?;
    }
    Ok(())
}

/// Returns whether any row changed.
async fn update(client: &Client, generator: &RowGenerator, id: TableId) -> Result<bool> {
    let table = &generator.analysis.catalog.tables[id];
    let is_tweaked = |&column: &usize| match &generator.strategies.columns[id][column] {
        ColumnStrategy::Link(providers) => providers.iter().any(|&(link, _)| generator.copy.has_moved(link)),
        strategy => matches!(
            strategy,
            ColumnStrategy::Counter(_) | ColumnStrategy::Attribute(_) | ColumnStrategy::Derived
        ),
    };
    let columns = (0..table.columns.len()).filter(is_tweaked).collect_vec();
    let (mut out, mut template) = (wire::HEADER.to_vec(), 0);
    generator.spool.each_row(id, |fields| {
        let start = out.len();
        wire::begin_row(&mut out, columns.len() + 1);
        wire::put_number(&mut out, &WireType::Int8, i64::from(template) + 1);
        let mut differs = false;
        for (column, own) in fields.enumerate().filter(|(column, _)| columns.contains(column)) {
            let at = out.len();
            generator.write(
                (id, column),
                CopyRow { template, copy_index: 0 },
                own,
                &table.columns[column].wire_type,
                &mut out,
            );
            differs |= wire::Fields(&out[at..]).next() != Some(own);
        }
        out.truncate(if differs { out.len() } else { start });
        template += 1;
        Ok(())
    })?;
    if out.len() == wire::HEADER.len() {
        return Ok(false);
    }
    out.extend_from_slice(wire::TRAILER);

    let carried = columns
        .iter()
        .map(|&column| format!("c{column} {}", table.columns[column].wire_type.sql()))
        .join(", ");
    let relation = table.only(&table.qualified());
    client.batch_execute(&format!("create temporary table aspect_changes (n bigint, {carried})")).await?;
    let mut sink =
        std::pin::pin!(client.copy_in("copy pg_temp.aspect_changes from stdin (format binary)").await?);
    for piece in out.chunks(1 << 20) {
        sink.send(Bytes::copy_from_slice(piece)).await?;
    }
    sink.finish().await?;
    let set = columns
        .iter()
        .map(|&at| format!("{} = c.c{at}::{}", ident(&table.columns[at].name), table.columns[at].base_type));
    // Rows are numbered as they were read: in physical order.
    let sql = format!(
        "analyze pg_temp.aspect_changes;
         update {relation} t set {}
         from (select tableoid as part, ctid as place, row_number() over () as n from {relation}) r join pg_temp.aspect_changes c using (n)
         where t.tableoid = r.part and t.ctid = r.place;
         drop table pg_temp.aspect_changes",
        set.format(", ")
    );
    client.batch_execute(&sql).await?;
    Ok(true)
}
