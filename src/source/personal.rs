//! Reads real values that the spool lacks, so that a copy can be searched for them: those that `mask_sql` replaces
//! on the server, and those of rows outside a selection, which the selected rows may mention.

use anyhow::{Context, Result};
use itertools::Itertools;
use tokio_postgres::Client;

use super::select::RowLocator;
use crate::analysis::personal::search::{Identifiers, Vocabulary};
use crate::analysis::personal::sources::PersonalColumns;
use crate::catalog::{Catalog, ColumnId};
use crate::config::Config;
use crate::model::TableId;
use crate::sql::{ident, literal};

/// Streams some columns of all rows, and keeps the hashes of the values whose words are all in `vocabulary`.
pub async fn add_identifiers(
    locator: RowLocator<'_>,
    personal: &PersonalColumns,
    vocabulary: &Vocabulary,
    identifiers: &mut Identifiers,
) -> Result<()> {
    let table = &locator.catalog.tables[personal.table];
    let columns =
        personal.columns.iter().map(|&column| format!("{}::text", ident(&table.columns[column].name)));
    let sql = format!("select {} from {}", columns.format(", "), locator.relation(personal.table));
    let add = |row: tokio_postgres::Row| {
        let values = (0..row.len()).map(|at| row.get(at)).collect_vec();
        personal.add_row(&values, |text| vocabulary.may_hold(text), identifiers);
    };
    locator
        .each(&sql, add)
        .await
        .with_context(|| format!("cannot read the masked columns of `{}`", table.label))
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
    let mask = config.mask_sql(&catalog.column_name(table, column)).unwrap_or(&name);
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
