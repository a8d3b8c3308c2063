//! Reads real values that the spool lacks, so that a copy can be searched for them: those that `mask_sql` replaces
//! on the server, and those of rows outside a selection, which the selected rows may mention.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail};
use itertools::Itertools;
use tokio_postgres::Client;

use super::select::RowLocator;
use crate::analysis::masks::{all_columns, is_masked};
use crate::analysis::personal::identifiers::Identifiers;
use crate::analysis::personal::sources::{PersonalColumn, PersonalColumns};
use crate::catalog::definitions::{Kind, SchemaDdl};
use crate::catalog::{Catalog, ColumnId};
use crate::config::Config;
use crate::model::TableId;
use crate::rows::mask::definitions::OutsideRows;
use crate::sql::{ident, literal};

/// So many rows of a relation that is not copied are searched.
const OUTSIDE_ROWS: usize = 100_000;
/// An application has at most so many logins of its own.
const BUILT_IN_VALUES: usize = 8;

/// Has the server read each condition of a mask, so that a fault in one is named before any row is read.
/// One that holds for no row is a fault too, unless the few values so far may all be built in.
pub async fn check_conditions(client: &Client, catalog: &Catalog, config: &Config) -> Result<()> {
    // For each condition, a column with many values that it is given to, and whether it holds in any such column.
    let mut conditions = BTreeMap::<&str, (String, bool)>::new();
    for (id, at) in all_columns(catalog)
        .filter(|&(id, at)| catalog.tables[id].readable && is_masked(catalog, config, id, at))
    {
        let (name, table) = (catalog.column_name(id, at), catalog.tables[id].qualified());
        let Some(condition) = config.mask_condition(&name) else { continue };
        let path = catalog.search_path(&catalog.schemas);
        client.batch_execute(&format!("savepoint checking; set local search_path = {path}")).await?;
        let column = ident(&catalog.tables[id].columns[at].name);
        let sql = format!(
            "select (select count(distinct {column}::text) > {BUILT_IN_VALUES} from (select {column} from {table} limit 1000) s),
                    exists (select from {table} where (\n{condition}\n) is not false)"
        );
        let checked = client.query_one(&sql, &[]).await;
        let row = checked.with_context(|| format!("in `when` of the config's mask for `{name}`"))?;
        client.batch_execute("rollback to checking; release checking").await?;
        if row.get(0) {
            conditions.entry(condition).or_insert((name, false)).1 |= row.get::<_, bool>(1);
        }
    }
    if let Some((name, _)) = conditions.values().find(|(_, holds)| !holds) {
        bail!(
            "`when` of the config's mask for `{name}` is false for every row, so it would hide nothing; mend it, or take the mask out"
        );
    }
    Ok(())
}

/// Streams some columns of all rows into `identifiers`.
pub async fn add_identifiers(
    locator: RowLocator<'_>,
    config: &Config,
    personal: &PersonalColumns,
    identifiers: &mut Identifiers,
) -> Result<()> {
    let table = &locator.catalog.tables[personal.table];
    let real_and_masked = |personal: &PersonalColumn| {
        let column = &table.columns[personal.at];
        let (name, real) = (format!("{}.{}", table.label, column.name), ident(&column.name));
        let masked = config.mask_expression(&name, &real, &column.type_name).unwrap_or_else(|| "null".into());
        let condition = config.mask_condition(&name).unwrap_or("true");
        // An address of the type inet is printed with its prefix.
        let text = if column.base_type == "inet" { format!("host({real})") } else { format!("{real}::text") };
        format!("case when (\n{condition}\n) is not false then {text} end, ({masked})::text")
    };
    let columns = personal.columns.iter().map(real_and_masked).join(", ");
    let sql = format!("select {columns} from {}", locator.relation(personal.table));
    let add = |row: tokio_postgres::Row| {
        let value = |nth: usize| Some((row.get::<_, Option<&str>>(2 * nth)?, row.get(2 * nth + 1)));
        personal.add_row(&(0..personal.columns.len()).map(value).collect_vec(), identifiers);
    };
    locator
        .each(&sql, add)
        .await
        .with_context(|| format!("cannot read the masked columns of `{}`", table.label))
}

/// What the copy's materialized views will read from relations that are not copied.
pub async fn outside_rows(client: &Client, ddl: &SchemaDdl) -> Result<Vec<OutsideRows>> {
    let relations = |is_wanted: fn(&Kind) -> bool| {
        ddl.statements.iter().filter(|own| is_wanted(&own.kind)).map(|own| own.relation).collect_vec()
    };
    let filled = relations(|kind| *kind == Kind::Refresh);
    let copied = relations(|kind| matches!(kind, Kind::Table { .. } | Kind::View));
    let mut outside = Vec::new();
    for read in client.query(include_str!("../../sql/catalog/outside_rows.sql"), &[&filled, &copied]).await? {
        let (view, relation): (String, String) = (read.get(0), read.get(1));
        let rows = client.query(&format!("{} limit {OUTSIDE_ROWS}", read.get::<_, &str>(2)), &[]).await;
        let rows = rows.with_context(|| format!("cannot read {relation}, from which {view} is filled"))?;
        outside.push(OutsideRows { view, relation, rows: rows.iter().map(|row| row.get(0)).collect() });
    }
    Ok(outside)
}

/// What a column's `mask_sql` makes of a value; `None` if that is NULL, or if no row has the value.
pub async fn masked_by_sql(
    client: &Client,
    catalog: &Catalog,
    config: &Config,
    (table, column): (TableId, ColumnId),
    value: &str,
) -> Result<Option<String>> {
    let own = &catalog.tables[table];
    let name = ident(&own.columns[column].name);
    let mask =
        config.mask_expression(&catalog.column_name(table, column), &name, &own.columns[column].type_name);
    let mask = mask.as_ref().unwrap_or(&name);
    let search_path = catalog.search_path(&catalog.schemas);
    client.batch_execute(&format!("savepoint masking; set local search_path = {search_path}")).await?;
    let sql = format!(
        "select (\n{mask}\n)::text from {} where {name} = {} limit 1",
        own.qualified(),
        literal(value)
    );
    // A value that the column's type does not take is in no row.
    let row = client.query_opt(&sql, &[]).await.ok().flatten();
    client.batch_execute("rollback to masking").await?;
    Ok(row.and_then(|row| row.get(0)))
}
