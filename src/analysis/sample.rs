//! Reads the values themselves, where their digests do not say enough.

use anyhow::Result;

use crate::catalog::{Catalog, ColumnId};
use crate::model::TableId;
use crate::spool::{Spool, embedded};

/// About how many rows are looked at before all are.
const SAMPLE: usize = 200;

/// Some rows from all over a table.
pub struct Sample {
    /// Each with its number and its values.
    rows: Vec<(usize, Vec<Option<Vec<u8>>>)>,
}

impl Sample {
    pub fn of(spool: &Spool, table: TableId) -> Result<Sample> {
        // An odd step does not fall in with rows that alternate.
        let step = (spool.rows(table) as usize / SAMPLE) | 1;
        let mut rows = Vec::new();
        spool.some_rows(table, (0..).step_by(step), |row, fields| {
            rows.push((row, fields.map(|field| field.map(<[u8]>::to_vec)).collect()));
            Ok(())
        })?;
        Ok(Sample { rows })
    }

    /// The values of a column that are not NULL, each with its row's number.
    pub fn values(&self, column: ColumnId) -> impl Iterator<Item = (usize, &[u8])> + Clone {
        self.rows.iter().filter_map(move |(row, values)| Some((*row, values[column].as_deref()?)))
    }

    /// Each row's values in two columns.
    pub fn pairs(&self, a: ColumnId, b: ColumnId) -> impl Iterator<Item = [Option<&[u8]>; 2]> + Clone {
        self.rows.iter().map(move |(_, values)| [values[a].as_deref(), values[b].as_deref()])
    }
}

/// Every row's value in a column, as text.
pub fn texts(
    catalog: &Catalog,
    spool: &Spool,
    table: TableId,
    column: ColumnId,
) -> Result<Vec<Option<String>>> {
    let described = &catalog.tables[table].columns[column];
    Ok(spool.column(table, column)?.iter().map(|value| embedded::text(described, value?)).collect())
}
