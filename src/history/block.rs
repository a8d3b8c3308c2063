//! Plain replicas and one block in memory, as a history. The block is what a scaler made and tools tweaked, or a
//! selection, or a snapshot.

use super::{History, Rows};
use crate::model::{CopyRow, Dataset, FieldId, NULL, Row, Source, TableId};

impl History for Dataset {
    fn source(&self) -> &Source {
        &self.source
    }

    fn count(&self, table: TableId) -> u64 {
        u64::from(self.replicas(table)) * u64::from(self.source.rows[table]) + u64::from(self.rows(table))
    }

    fn new_rows(&self, table: TableId) -> u64 {
        let kept = (0..self.source.rows[table]).filter(|&row| self.contemporaries(table, row) > 0);
        self.count(table) - kept.count() as u64
    }

    fn last_copy_index(&self, table: TableId) -> u32 {
        let copies = (0..self.source.rows[table]).map(|row| self.contemporaries(table, row));
        copies.max().unwrap_or(0).saturating_sub(1)
    }

    fn contemporaries(&self, table: TableId, template: Row) -> u32 {
        self.replicas(table) + self.copies(table, template as usize).len() as u32
    }

    fn parent(&self, field: FieldId, row: CopyRow) -> Option<CopyRow> {
        let block_row = block_row(self, self.schema().field_table(field), row);
        let value = match block_row {
            Some(block_row) => self.get(field, block_row),
            None => self.source.fields[field][row.template as usize],
        };
        match (self.schema().links.get(field), block_row) {
            _ if value == NULL => None,
            (None, _) => Some(CopyRow { template: value, copy_index: 0 }),
            (Some(link), Some(_)) => Some(copy_row(self, link.parent, value)),
            (Some(link), None) => {
                Some(CopyRow { template: value, copy_index: row.copy_index.min(self.replicas(link.parent)) })
            }
        }
    }

    fn slot(&self, table: TableId, row: CopyRow) -> Option<u64> {
        block_row(self, table, row).map(u64::from)
    }

    fn slots(&self, table: TableId) -> Rows<'_> {
        Box::new((0..self.rows(table)).map(move |row| copy_row(self, table, row)))
    }

    fn replicas(&self, table: TableId) -> u32 {
        if self.schema().tables[table].lookup { 0 } else { self.layout.replicas }
    }

    fn sharing_replicas(&self, table: TableId) -> u32 {
        self.layout.replicas - self.replicas(table)
    }
}

/// The row's number in the block, unless it is of a plain replica.
fn block_row(data: &Dataset, table: TableId, row: CopyRow) -> Option<Row> {
    let in_block = row.copy_index.checked_sub(data.replicas(table))?;
    Some(data.copies(table, row.template as usize).start + in_block)
}

fn copy_row(data: &Dataset, table: TableId, block_row: Row) -> CopyRow {
    let copy_index = data.replicas(table) + data.copy_index(table, block_row);
    CopyRow { template: data.template(table, block_row) as Row, copy_index }
}
