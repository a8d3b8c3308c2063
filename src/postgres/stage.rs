//! The source's rows, kept in the target database while a run lasts.

use anyhow::{Context, Result};
use tokio_postgres::Client;

use super::sql::qualified;
use crate::model::TableId;

/// The table of chunks in a run's work schema.
const TABLE: &str = "source_chunk";

/// About 1 MB of whole rows of one table, in binary COPY tuple format and physical order.
///
/// A row's fields are the table's columns in their carrier types, then fields that only a scan reads.
#[derive(Clone, Debug, Default)]
pub struct Chunk {
    /// The number of its first row in the table.
    pub first: u32,
    /// How many rows it holds.
    pub count: u32,
    pub bytes: Vec<u8>,
}

impl Chunk {
    pub fn rows(&self) -> Rows<'_> {
        Rows(&self.bytes)
    }
}

/// The rows of a [`Chunk`].
#[derive(Clone, Debug)]
pub struct Rows<'a>(&'a [u8]);

impl<'a> Iterator for Rows<'a> {
    type Item = Fields<'a>;

    #[inline]
    fn next(&mut self) -> Option<Fields<'a>> {
        let (count, body) = self.0.split_first_chunk()?;
        let mut rest = Fields(body);
        for _ in 0..i16::from_be_bytes(*count) {
            rest.next()?;
        }
        self.0 = rest.0;
        Some(Fields(&body[..body.len() - rest.0.len()]))
    }
}

/// The fields of one row; `None` is NULL.
#[derive(Clone, Debug)]
pub struct Fields<'a>(pub &'a [u8]);

impl<'a> Iterator for Fields<'a> {
    type Item = Option<&'a [u8]>;

    #[inline]
    fn next(&mut self) -> Option<Option<&'a [u8]>> {
        let (length, rest) = self.0.split_first_chunk()?;
        let Ok(length) = usize::try_from(i32::from_be_bytes(*length)) else {
            self.0 = rest;
            return Some(None);
        };
        let (value, rest) = rest.split_at_checked(length)?;
        self.0 = rest;
        Some(Some(value))
    }
}

/// How many chunks a table has.
pub async fn chunks(client: &Client, work_schema: &str, table: TableId) -> Result<u32> {
    let sql = format!("select count(*) from {} where source_table = $1", qualified(work_schema, TABLE));
    let row = client.query_one(&sql, &[&(table as i32)]).await.context("cannot read the staged rows")?;
    Ok(row.get::<_, i64>(0) as u32)
}

/// A table's chunk `n`, from 0.
pub async fn chunk(client: &Client, work_schema: &str, table: TableId, n: u32) -> Result<Chunk> {
    let sql = format!(
        "select first_row, row_count, data from {} where source_table = {table} and n = {n}",
        qualified(work_schema, TABLE)
    );
    let rows = client.query_typed(&sql, &[]).await.context("cannot read the staged rows")?;
    let row = rows.first().context("some staged rows are missing; drop this run and start another")?;
    Ok(Chunk { first: row.get::<_, i64>(0) as u32, count: row.get::<_, i64>(1) as u32, bytes: row.get(2) })
}
