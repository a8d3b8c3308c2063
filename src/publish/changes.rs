//! Finds the source's rows that a history changes or removes, and the SQL that does so in their own table.

use std::sync::Arc;

use anyhow::{Result, ensure};
use itertools::Itertools;
use tokio_postgres::Client;

use super::load::copy_in;
use crate::catalog::{Column, ColumnId, Table, WireType};
use crate::model::{CopyRow, TableId};
use crate::rows::generator::{PIECE, RowGenerator};
use crate::spool::wire::{self, Fields};
use crate::sql::ident;

/// The query for the statements that turn the triggers of some tables off, and on again.
pub const TRIGGERS: &str = include_str!("../../sql/grow/triggers.sql");

/// Without it, each batch of changes could scan its whole table.
pub const BY_ADDRESS: &str = "set local enable_hashjoin = off; set local enable_mergejoin = off;";

const IS_SAME_ROW: &str = "t.tableoid = c.part and t.ctid = c.place and t.xmin = c.version";

/// A table that holds rows to be applied, and the statement that applies them. That calls the table `c`, and ends in a
/// condition.
pub struct Pending {
    pub table: String,
    pub sql: String,
    pub deletes: bool,
}

/// Rows of which some columns change.
pub struct Updates {
    /// Holds their addresses and their new values.
    pub table: String,
    /// The columns that change in some row.
    columns: Vec<ColumnId>,
    /// Whether a unique key reads one of them.
    pub changes_key: bool,
}

#[derive(Default)]
pub struct Changes {
    pub deletes: Option<Pending>,
    pub updates: Option<Updates>,
}

/// What the comparison of a table has found.
struct Found {
    has_gone_rows: bool,
    /// By column.
    is_changed: Vec<bool>,
}

/// Puts a table's changes into tables of `schema`. `client` has held its lock since before it was read.
pub async fn stage(
    client: &Client,
    generator: &Arc<RowGenerator>,
    id: TableId,
    schema: &str,
) -> Result<Changes> {
    let table = &generator.analysis.catalog.tables[id];
    let stored = table.columns.iter().positions(|column| column.generated.is_none()).collect_vec();
    let carried = stored.iter().map(|&at| format!(", c{at} {}", table.columns[at].wire_type.sql())).join("");
    client
        .batch_execute(&format!("create temporary table aspect_changes (n bigint, changed bytea{carried})"))
        .await?;
    let compare = {
        let (generator, stored) = (generator.clone(), stored.clone());
        move |send: &mut dyn FnMut(Vec<u8>, u64) -> Result<()>| compare(&generator, id, &stored, send)
    };
    let found =
        copy_in(client, "copy pg_temp.aspect_changes from stdin (format binary)", |_| (), compare).await?;

    let relation = table.only(&table.qualified());
    // Rows are numbered as they were read: in physical order. Their version tells if another row has come to their place.
    let locate = async |kind: &str, condition: &str| {
        let name = format!("{schema}.{kind}_{id}");
        let sql = format!(
            "analyze pg_temp.aspect_changes (n, changed);
             set local synchronize_seqscans = off; set local max_parallel_workers_per_gather = 0;
             create table {name} as select part, place, version, c.*
             from (select tableoid as part, ctid as place, xmin as version, row_number() over () as n from {relation}) r
             join pg_temp.aspect_changes c using (n) where {condition} order by n"
        );
        client.batch_execute(&sql).await.map(|()| name)
    };
    let mut changes = Changes::default();
    if found.has_gone_rows {
        changes.deletes = Some(deletes(table, locate("gone", "changed is null").await?));
    }
    let columns = found.is_changed.iter().positions(|&is_changed| is_changed).collect_vec();
    if !columns.is_empty() {
        let changes_key = columns.iter().any(|&column| table.is_keyed_on(column));
        changes.updates =
            Some(Updates { table: locate("changed", "changed is not null").await?, columns, changes_key });
    }
    client.batch_execute("drop table pg_temp.aspect_changes").await?;
    Ok(changes)
}

fn deletes(table: &Table, rows: String) -> Pending {
    let sql = format!("delete from {} t using {rows} c where {IS_SAME_ROW}", table.only(&table.qualified()));
    Pending { table: rows, sql, deletes: true }
}

impl Updates {
    pub fn pending(self, table: &Table) -> Pending {
        let assignment =
            |&at: &ColumnId| format!("{} = {}", ident(&table.columns[at].name), new_value(table, at));
        let (relation, assignments) =
            (table.only(&table.qualified()), self.columns.iter().map(assignment).join(", "));
        let sql = format!("update {relation} t set {assignments} from {} c where {IS_SAME_ROW}", self.table);
        Pending { table: self.table, sql, deletes: false }
    }

    /// The same as deletes and inserts. An update fails if a row takes a key that another has yet to give up, as when
    /// positions in a list move up.
    pub async fn as_replacements(&self, client: &Client, table: &Table) -> Result<(Pending, Pending)> {
        let stored = table.columns.iter().positions(|column| column.generated.is_none()).collect_vec();
        let value = |&at: &ColumnId| format!("{} as c{at}", new_value(table, at));
        let (name, rows) = (table.qualified(), format!("{}_whole", self.table));
        let create = format!(
            "create table {rows} as select {} from {} t join {} c on {IS_SAME_ROW} order by c.n",
            stored.iter().map(value).join(", "),
            table.only(&name),
            self.table
        );
        client.batch_execute(&create).await?;
        let names = stored.iter().map(|&at| ident(&table.columns[at].name)).join(", ");
        let sql =
            format!("insert into {name} ({names}) overriding system value select * from {rows} c where true");
        Ok((deletes(table, self.table.clone()), Pending { table: rows, sql, deletes: false }))
    }
}

fn new_value(table: &Table, at: ColumnId) -> String {
    let Column { name, base_type, .. } = &table.columns[at];
    format!("case get_byte(c.changed, {at}) when 1 then c.c{at}::{base_type} else t.{} end", ident(name))
}

/// Sends a row for each source row that differs: its number, a byte for each column that says whether it has changed
/// or NULL if the row is gone, and the new values.
fn compare(
    generator: &RowGenerator,
    id: TableId,
    stored: &[ColumnId],
    send: &mut dyn FnMut(Vec<u8>, u64) -> Result<()>,
) -> Result<Found> {
    let columns = &generator.analysis.catalog.tables[id].columns;
    let mut found = Found { has_gone_rows: false, is_changed: vec![false; columns.len()] };
    let mut out = wire::HEADER.to_vec();
    let mut values = Vec::new();
    let mut changed = vec![0; columns.len()];
    let mut row = CopyRow { template: 0, copy_index: 0 };
    generator.spool.each_row(id, |fields| {
        let is_gone = generator.copy.contemporaries(id, row.template) == 0;
        values.clear();
        for (at, (column, old)) in
            columns.iter().zip(fields).enumerate().filter(|(_, own)| own.0.generated.is_none())
        {
            let start = values.len();
            changed[at] = 0;
            if !is_gone {
                let unfinished = generator.write((id, at), row, old, &column.wire_type, &mut values);
                ensure!(
                    unfinished == 0,
                    "`{}` would point at a key that only SQL can make; make a copy with `aspect scale`",
                    column.name
                );
                changed[at] = differs(column, old, Fields(&values[start..]).next().flatten()).into();
            }
            if changed[at] == 0 {
                values.truncate(start);
                wire::put(&mut values, None);
            }
            found.is_changed[at] |= changed[at] == 1;
        }
        row.template += 1;
        found.has_gone_rows |= is_gone;
        if is_gone || changed.contains(&1) {
            wire::begin_row(&mut out, stored.len() + 2);
            wire::put_number(&mut out, &WireType::Int8, row.template.into());
            wire::put(&mut out, (!is_gone).then_some(&changed));
            out.extend_from_slice(&values);
        }
        if out.len() >= PIECE { send(std::mem::take(&mut out), 0) } else { Ok(()) }
    })?;
    generator.check()?;
    out.extend_from_slice(wire::TRAILER);
    send(out, 0)?;
    Ok(found)
}

/// A number that is written anew may have other bytes than the server gave it.
fn differs(column: &Column, old: Option<&[u8]>, new: Option<&[u8]>) -> bool {
    old != new
        && (column.wire_type != WireType::Numeric || wire::digest(column, old) != wire::digest(column, new))
}
