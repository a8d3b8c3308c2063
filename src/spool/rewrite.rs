//! Changes spooled values.

use anyhow::Result;

use super::Spool;
use super::wire::{self, Rows};
use crate::catalog::ColumnId;
use crate::model::TableId;

impl Spool {
    /// Replaces the values of some columns. `new` gets the row, the position in `columns` and the old value.
    pub fn rewrite(
        &self,
        table: TableId,
        columns: &[ColumnId],
        mut new: impl FnMut(usize, usize, Option<&[u8]>) -> Result<Option<Vec<u8>>>,
    ) -> Result<()> {
        let mut row = 0;
        self.rewrite_rows(table, |fields, out| {
            wire::begin_row(out, fields.len());
            for (column, &old) in fields.iter().enumerate() {
                match columns.iter().position(|&wanted| wanted == column) {
                    Some(nth) => wire::put(out, new(row, nth, old)?.as_deref()),
                    None => wire::put(out, old),
                }
            }
            row += 1;
            Ok(())
        })
    }

    /// Replaces a table's rows. `write` gets the fields of each, and appends what takes its place.
    pub fn rewrite_rows(
        &self,
        table: TableId,
        mut write: impl FnMut(&[Option<&[u8]>], &mut Vec<u8>) -> Result<()>,
    ) -> Result<()> {
        let chunks = self.chunks(table);
        self.clear(table);
        for chunk in chunks {
            let mut out = Vec::new();
            for fields in Rows(&chunk?) {
                write(&fields.collect::<Vec<_>>(), &mut out)?;
            }
            self.push(table, &out)?;
        }
        Ok(())
    }
}
