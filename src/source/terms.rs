//! Has the source's server judge the terms of users' queries on each row, so that any expression works.

use anyhow::Result;
use itertools::Itertools;
use rustc_hash::FxHashMap;
use tokio_postgres::Client;

use super::read;
use super::snapshot::Snapshot;
use crate::catalog::Catalog;
use crate::error::explain;
use crate::queries::{Term, TermKind, TermValues, Values};
use crate::spool::wire::Rows;

/// PostgreSQL takes no more than 1,664 columns in a result.
const TERMS_AT_ONCE: usize = 1000;

/// Why the server would not take a query, if so. The query is not run.
pub async fn objection(snapshot: &Snapshot, catalog: &Catalog, sql: &str) -> Result<Option<String>> {
    let client = &snapshot.client;
    Ok(attempt(client, catalog, async || Ok(client.prepare(sql).await?)).await?.err())
}

/// The rows come in the order in which they are read into the spool under the same snapshot.
pub async fn judge(snapshot: &Snapshot, catalog: &Catalog, terms: Vec<&Term>) -> Result<TermValues> {
    let terms = terms.into_iter().sorted().dedup().collect_vec();
    let of_tables = terms.chunk_by(|a, b| a.table == b.table);
    let mut batches = of_tables.flat_map(|terms| terms.chunks(TERMS_AT_ONCE)).collect_vec();
    let mut all = TermValues::new();
    while let Some(batch) = batches.pop() {
        match attempt(&snapshot.client, catalog, async || scan(snapshot, catalog, batch).await).await? {
            Ok(values) => all.extend(batch.iter().copied().cloned().zip(values)),
            // Only the term that is at fault should go without values.
            Err(_) if batch.len() > 1 => batches.extend(batch.chunks(batch.len().div_ceil(2))),
            Err(reason) => _ = all.insert(batch[0].clone(), Err(reason)),
        }
    }
    Ok(all)
}

/// Runs users' SQL, and leaves the transaction as it was.
async fn attempt<T>(
    client: &Client,
    catalog: &Catalog,
    work: impl AsyncFnOnce() -> Result<T>,
) -> Result<Result<T, String>> {
    client.batch_execute(&format!("savepoint term; {}", read::settings(catalog))).await?;
    let outcome = work().await;
    client.batch_execute("rollback to term; release term").await?;
    Ok(outcome.map_err(|error| explain(&error)))
}

async fn scan(
    snapshot: &Snapshot,
    catalog: &Catalog,
    terms: &[&Term],
) -> Result<Vec<Result<Values, String>>> {
    let table = &catalog.tables[terms[0].table];
    let fields = terms.iter().map(|term| match term.kind {
        TermKind::Filter => format!("({}) is true", term.sql),
        TermKind::Amount => format!("coalesce(({})::float8, 0)", term.sql),
        TermKind::Group => format!("{}::text", term.sql),
    });
    let sql = read::select_real(table, &fields.collect_vec(), snapshot.members(table.oid));
    let mut columns = terms.iter().map(|term| Column::new(term.kind)).collect_vec();
    read::copy_query(&snapshot.client, &sql, |chunk| {
        for row in Rows(chunk) {
            for (column, field) in columns.iter_mut().zip(row) {
                column.push(field.unwrap_or_default())?;
            }
        }
        Ok(())
    })
    .await?;
    Ok(columns.into_iter().map(Column::finish).collect())
}

/// A term's values as they arrive.
enum Column {
    Flags(Vec<i32>),
    Amounts(Vec<f64>),
    Groups(Vec<u32>, FxHashMap<Vec<u8>, u32>),
}

impl Column {
    fn new(kind: TermKind) -> Column {
        match kind {
            TermKind::Filter => Column::Flags(Vec::new()),
            TermKind::Amount => Column::Amounts(Vec::new()),
            TermKind::Group => Column::Groups(Vec::new(), FxHashMap::default()),
        }
    }

    fn push(&mut self, bytes: &[u8]) -> Result<()> {
        match self {
            Column::Flags(flags) => flags.push((bytes == [1]).into()),
            Column::Amounts(amounts) => amounts.push(f64::from_be_bytes(bytes.try_into()?)),
            Column::Groups(of_rows, numbers) => {
                let next = numbers.len() as u32;
                of_rows.push(*numbers.entry(bytes.into()).or_insert(next));
            }
        }
        Ok(())
    }

    fn finish(self) -> Result<Values, String> {
        match self {
            Column::Flags(flags) => Ok(Values::Numbers { weights: flags.into(), unit: 1.0 }),
            Column::Amounts(amounts) => Values::of_amounts(&amounts),
            Column::Groups(of_rows, numbers) => {
                let in_order = numbers.into_iter().sorted_by_key(|&(_, number)| number);
                let labels = in_order.map(|(label, _)| String::from_utf8_lossy(&label).into()).collect();
                Ok(Values::Groups { of_rows: of_rows.into(), labels })
            }
        }
    }
}
