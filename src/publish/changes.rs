//! Finds in a table the rows that a history changes or removes, and gives the SQL that does so.

use anyhow::{Result, ensure};
use itertools::Itertools;
use tokio_postgres::Client;

use super::load::copy_in;
use crate::catalog::{Column, ColumnId, Table};
use crate::model::TableId;
use crate::rows::difference::{Difference, Differences};
use crate::spool::wire;
use crate::sql::ident;

/// The query for the statements that turn the triggers of some tables off, and on again.
pub const TRIGGERS: &str = include_str!("../../sql/grow/triggers.sql");

/// Without it, each batch of changes could scan its whole table.
pub const BY_ADDRESS: &str = "set local enable_hashjoin = off; set local enable_mergejoin = off;";

/// Rows are numbered as they were read: in physical order.
pub const IN_ORDER: &str =
    "set local synchronize_seqscans = off; set local max_parallel_workers_per_gather = 0;";

/// A row's version tells whether another row has come to its place.
const IS_SAME_ROW: &str = "t.tableoid = c.part and t.ctid = c.place and t.xmin = c.version";

#[derive(Clone, Copy, PartialEq)]
pub enum Action {
    Delete,
    Update,
    Insert,
}

/// A table that holds rows to be applied, each with its slot as `n`.
pub struct Pending {
    pub table: String,
    /// The whole of an insert, or what follows the target `t` in a delete or an update.
    pub sql: String,
    pub action: Action,
}

impl Pending {
    /// A query for the partition, first page and rows of each batch. A statement on all partitions at once would look
    /// for each row in each of them.
    pub fn batches(&self, pages: i32) -> String {
        let part = if self.action == Action::Insert { "0::oid" } else { "part" };
        format!(
            "select part, (select format('%s.%I', relnamespace::regnamespace, relname) from pg_class where oid = part), page, rows
             from (select {part} as part, (ctid::text::point)[0]::int / {pages} * {pages} as page, count(*) as rows
                   from {} group by 1, 2) batch
             order by page, part",
            self.table
        )
    }

    /// The statement that applies the rows to `relation`. It calls this table `c`, and ends in a condition.
    pub fn statement(&self, relation: &str) -> String {
        match self.action {
            Action::Insert => self.sql.clone(),
            Action::Delete => format!("delete from {relation} t {}", self.sql),
            Action::Update => format!("update {relation} t {}", self.sql),
        }
    }
}

/// Rows of which some columns change.
pub struct Updates {
    /// Holds their addresses and their new values.
    table: String,
    /// The columns that change in some row.
    columns: Vec<ColumnId>,
}

#[derive(Default)]
pub struct Changes {
    pub deletes: Option<Pending>,
    pub updates: Option<Updates>,
}

/// A query for the slot and the address of each row, while a table is as it was read.
pub fn addresses(table: &Table) -> String {
    let columns = "row_number() over () - 1 as n, tableoid as part, ctid as place, xmin as version";
    format!("select {columns} from {}", relation(table))
}

/// A query for the changes, each with its row's address. `recorded` is a table of every address that a row has had.
fn located(table: &Table, recorded: Option<&str>) -> String {
    let joined = |addresses: &str| {
        format!("select part, place, version, c.* from {addresses} r join pg_temp.aspect_changes c using (n)")
    };
    match recorded {
        None => joined(&format!("({})", addresses(table))),
        // The few rows that change are picked first, or every address would be looked up.
        Some(recorded) => format!(
            "with c as materialized ({}) select * from c where exists (select from {} t where {IS_SAME_ROW})",
            joined(recorded),
            relation(table)
        ),
    }
}

/// Puts a table's changes into tables of `schema`. Its rows are as they were read, or their addresses are `recorded`.
pub async fn stage(
    client: &Client,
    (id, table): (TableId, &Table),
    differences: &Differences,
    schema: &str,
    recorded: Option<&str>,
) -> Result<Changes> {
    let &Difference { gone_rows, changed_rows, ref changed_columns, ref carried_columns, .. } =
        &differences.tables[id];
    let mut changes = Changes::default();
    if gone_rows + changed_rows == 0 {
        return Ok(changes);
    }
    let carried =
        carried_columns.iter().map(|&at| format!(", c{at} {}", table.columns[at].wire_type.sql())).join("");
    client
        .batch_execute(&format!("create temporary table aspect_changes (n bigint, changed bytea{carried})"))
        .await?;
    let rows = differences.rows.clone();
    let copy = "copy pg_temp.aspect_changes from stdin (format binary)";
    copy_in(
        client,
        copy,
        |_| (),
        move |send| {
            send(wire::HEADER.into(), 0)?;
            rows.chunks(id).try_for_each(|chunk| send(chunk?, 0))?;
            send(wire::TRAILER.into(), 0)
        },
    )
    .await?;

    client.batch_execute(&format!("analyze pg_temp.aspect_changes (n, changed); {IN_ORDER}")).await?;
    let locate = async |kind: &str, condition: &str, rows: u64| {
        let name = format!("{schema}.{kind}_{id}");
        let sql = format!(
            "create table {name} as select * from ({}) c where {condition} order by n",
            located(table, recorded)
        );
        ensure!(
            client.execute(&sql, &[]).await? == rows,
            "someone else has changed its rows since they were read"
        );
        Ok(name)
    };
    if gone_rows > 0 {
        changes.deletes = Some(deletes(locate("gone", "changed is null", gone_rows).await?));
    }
    if changed_rows > 0 {
        let table = locate("changed", "changed is not null", changed_rows).await?;
        changes.updates = Some(Updates { table, columns: changed_columns.iter().copied().collect() });
    }
    client.batch_execute("drop table pg_temp.aspect_changes").await?;
    Ok(changes)
}

pub fn relation(table: &Table) -> String {
    table.only(&table.qualified())
}

fn deletes(rows: String) -> Pending {
    let sql = format!("using {rows} c where {IS_SAME_ROW}");
    Pending { table: rows, sql, action: Action::Delete }
}

impl Updates {
    pub fn changes_key(&self, table: &Table) -> bool {
        self.columns.iter().any(|&column| table.is_keyed_on(column))
    }

    pub fn pending(self, table: &Table) -> Pending {
        let assignment =
            |&at: &ColumnId| format!("{} = {}", ident(&table.columns[at].name), self.value(table, at));
        let assignments = self.columns.iter().map(assignment).join(", ");
        let sql = format!("set {assignments} from {} c where {IS_SAME_ROW}", self.table);
        Pending { table: self.table, sql, action: Action::Update }
    }

    /// The same as deletes and inserts. An update fails if a row takes a key that another has yet to give up, as when
    /// positions in a list move up.
    pub async fn as_replacements(&self, client: &Client, table: &Table) -> Result<(Pending, Pending)> {
        let stored = table.columns.iter().positions(|column| column.generated.is_none()).collect_vec();
        let rows = format!("{}_whole", self.table);
        let create = format!(
            "create table {rows} as select c.n, {} from {} t join {} c on {IS_SAME_ROW} order by c.n",
            stored.iter().map(|&at| format!("{} as c{at}", self.value(table, at))).join(", "),
            relation(table),
            self.table
        );
        client.batch_execute(&create).await?;
        let sql = format!(
            "insert into {} ({}) overriding system value select {} from {rows} c where true",
            table.qualified(),
            stored.iter().map(|&at| ident(&table.columns[at].name)).join(", "),
            stored.iter().map(|at| format!("c{at}")).join(", ")
        );
        Ok((deletes(self.table.clone()), Pending { table: rows, sql, action: Action::Insert }))
    }

    /// What a column of the row `t` is to hold.
    fn value(&self, table: &Table, at: ColumnId) -> String {
        let Column { name, base_type, .. } = &table.columns[at];
        let old = format!("t.{}", ident(name));
        if !self.columns.contains(&at) {
            return old;
        }
        format!("case get_byte(c.changed, {at}) when 1 then c.c{at}::{base_type} else {old} end")
    }
}
