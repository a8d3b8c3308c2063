//! Finds the columns that hold large objects, and reads those objects. A row holds only an id, and a copy that kept it
//! would share the file with the source, or point at nothing.

use std::collections::BTreeSet;

use anyhow::{Context, Result, ensure};
use itertools::Itertools;
use tokio_postgres::Client;

use super::read::{copy_query, masked_rows};
use crate::catalog::{Catalog, Column, Table};
use crate::config::{Config, Mask};
use crate::spool::Spool;
use crate::sql::ident;

/// Marks the columns that hold large objects, in all tables but the `skipped` ones.
pub async fn find(client: &Client, catalog: &mut Catalog, config: &Config, skipped: &[bool]) -> Result<()> {
    let mut found = Vec::new();
    for (id, table) in catalog.tables.iter().enumerate().filter(|&(id, _)| !skipped[id]) {
        for (at, column) in table.columns.iter().enumerate() {
            let may_hold =
                column.base_type == "oid" && column.generated.is_none() && column.mask != Some(Mask::Null);
            if may_hold && holds_large_objects(client, table, column, config).await? {
                found.push((id, at));
            }
        }
    }
    for (table, column) in found {
        let is_linked = catalog.links.iter().any(|link| {
            link.parent == table && link.keys.contains(&column)
                || link.child == table && link.columns.contains(&column)
        });
        ensure!(
            !is_linked,
            "`{}` holds large objects and is part of a foreign key, so its rows cannot get their own; add its table to --empty",
            catalog.column_name(table, column)
        );
        catalog.tables[table].columns[column].holds_large_objects = true;
    }
    Ok(())
}

/// A plain `oid` column may hold other numbers, of which a few are large objects' by chance. So it counts only if most
/// of its values are; a column of the type `lo`, or with a `lo_manage` trigger, counts if any is.
async fn holds_large_objects(
    client: &Client,
    table: &Table,
    column: &Column,
    config: &Config,
) -> Result<bool> {
    let sql = format!(
        "select count(*), count(m.oid), count(m.oid) filter (where not (
             pg_has_role(lomowner, 'usage') or current_setting('lo_compat_privileges')::bool or exists (
                 select from aclexplode(lomacl)
                 where privilege_type = 'SELECT' and (grantee = 0 or pg_has_role(grantee, 'usage'))))),
         exists (select from pg_trigger join pg_proc p on p.oid = tgfoid
                 where tgrelid = $1 and proname = 'lo_manage' and tgargs = convert_to($2, 'utf8') || '\\x00'::bytea)
         from ({}) ids left join pg_largeobject_metadata m on m.oid = ids.id where ids.id <> 0",
        ids(table, column, config)
    );
    let row = client.query_one(&sql, &[&table.oid, &column.name]).await;
    let row = row.with_context(|| format!("cannot read `{}`", table.label))?;
    let [values, objects, closed] = [0, 1, 2].map(|at| row.get::<_, i64>(at));
    let is_declared = row.get(3) || column.type_name.ends_with(".lo");
    let holds = 2 * objects > values || is_declared && objects > 0;
    ensure!(
        !holds || closed == 0,
        "permission denied: this role may not read {closed} large objects of `{}.{}`; connect as their owner, grant \
         SELECT on them, or give the column the mask \"null\"",
        table.label,
        column.name
    );
    Ok(holds)
}

fn ids(table: &Table, column: &Column, config: &Config) -> String {
    format!("select t.{}::oid as id from {} t", ident(&column.name), masked_rows(table, config))
}

/// Spools the large objects that the spooled rows hold in their marked columns, each once.
pub async fn read(client: &Client, catalog: &Catalog, spool: &Spool) -> Result<()> {
    let mut ids = BTreeSet::new();
    for (id, table) in catalog.tables.iter().enumerate() {
        for column in table.columns.iter().positions(|column| column.holds_large_objects) {
            let values = spool.column(id, column)?;
            ids.extend(
                values.iter().flatten().filter_map(|bytes| bytes.try_into().ok()).map(u32::from_be_bytes),
            );
        }
    }
    if ids.is_empty() {
        return Ok(());
    }
    let sql = include_str!("../../sql/catalog/large_objects.sql");
    let sql = sql.replace("(:ids)", &format!("(select unnest('{{{}}}'::oid[]))", ids.iter().format(",")));
    let done = copy_query(client, &sql, |rows| spool.push(spool.large_objects(), rows)).await;
    done.context("cannot read the large objects")
}
