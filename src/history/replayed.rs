//! The replay as a history: the source's own rows, and later ones.

use anyhow::Result;

use super::replay::{Continuation, Periods, Shift};
use super::{History, Rows};
use crate::model::{CopyRow, FieldId, Row, Source, TableId};
use crate::spool::paged::PagedList;

impl History for Continuation {
    fn source(&self) -> &Source {
        &self.source
    }

    fn count(&self, table: TableId) -> u64 {
        self.rows(table)
    }

    fn new_rows(&self, table: TableId) -> u64 {
        Continuation::new_rows(self, table)
    }

    fn last_copy_index(&self, table: TableId) -> u32 {
        Continuation::last_copy_index(self, table)
    }

    fn contemporaries(&self, _table: TableId, _template: Row) -> u32 {
        1
    }

    fn parent(&self, field: FieldId, row: CopyRow) -> Option<CopyRow> {
        Continuation::parent(self, field, row)
    }

    fn slot(&self, table: TableId, row: CopyRow) -> Option<u64> {
        Some(match self.new_number(table, row) {
            Some(number) => u64::from(self.source.rows[table]) + number,
            None => row.template.into(),
        })
    }

    fn slots(&self, table: TableId) -> Rows<'_> {
        let old = (0..self.source.rows[table]).map(|template| CopyRow { template, copy_index: 0 });
        Box::new(old.chain(self.each_new_row(table)))
    }

    fn list(&self) -> PagedList {
        PagedList::scattered()
    }

    fn periods(&self) -> Option<&Periods> {
        Some(&self.periods)
    }

    fn later_rows(&self, table: TableId) -> Rows<'_> {
        Box::new(self.each_new_row(table))
    }

    fn later_number(&self, table: TableId, row: CopyRow) -> Option<u64> {
        self.new_number(table, row)
    }

    fn later_templates(&self, table: TableId) -> &[Row] {
        self.templates(table)
    }

    fn template_position(&self, table: TableId, row: Row) -> Option<usize> {
        Continuation::template_position(self, table, row)
    }

    fn source_times(&self, table: TableId) -> &[i64] {
        &self.timeline.times[table]
    }

    fn shift(&self, table: TableId, row: CopyRow) -> Shift {
        Continuation::shift(self, table, row)
    }

    fn check(&self) -> Result<()> {
        Continuation::check(self)
    }
}
