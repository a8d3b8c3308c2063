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
        let chunks = self.chunks(table);
        self.clear(table);
        let mut row = 0;
        for chunk in chunks {
            let mut out = Vec::new();
            for fields in Rows(&chunk?) {
                wire::begin_row(&mut out, fields.clone().count());
                for (column, old) in fields.enumerate() {
                    match columns.iter().position(|&wanted| wanted == column) {
                        Some(nth) => wire::put(&mut out, new(row, nth, old)?.as_deref()),
                        None => wire::put(&mut out, old),
                    }
                }
                row += 1;
            }
            self.push(table, &out)?;
        }
        Ok(())
    }
}
