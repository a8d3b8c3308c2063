//! The replay as a history: the rows that exist at its last date.

use super::{Periods, Replay, ReplayRow, Shift};
use crate::history::{Aged, History, Rows};
use crate::model::{Ageing, CopyRow, FieldId, LinkId, Row, Source, TableId};

impl History for Replay {
    fn source(&self) -> &Source {
        &self.source
    }

    fn count(&self, table: TableId) -> u64 {
        u64::from(self.source.rows[table]) + u64::from(self.made[table].count())
            - self.purges[table].gone_rows()
    }

    fn new_rows(&self, table: TableId) -> u64 {
        self.made[table].ever_made()
    }

    fn last_copy_index(&self, table: TableId) -> u32 {
        self.made[table].last_copy_index()
    }

    fn contemporaries(&self, table: TableId, template: Row) -> u32 {
        (!self.is_gone(table, ReplayRow::source(template))).into()
    }

    #[inline]
    fn parent(&self, field: FieldId, row: CopyRow) -> Option<CopyRow> {
        let table = self.source.schema.field_table(field);
        let row = self.replay_row(table, row);
        let Some(link) = self.source.schema.links.get(field) else {
            return Some(CopyRow { template: self.held(field, table, row).row()?.template, copy_index: 0 });
        };
        let parent = self.parent_at_date(field, row).filter(|&parent| !self.is_gone(link.parent, parent))?;
        Some(self.copy_row(link.parent, parent))
    }

    fn slot(&self, table: TableId, row: CopyRow) -> Option<u64> {
        Some(self.index(table, self.replay_row(table, row)))
    }

    fn slots(&self, table: TableId) -> Rows<'_> {
        let remaining = self.all_rows(table).filter(move |&row| !self.is_gone(table, row));
        Box::new(remaining.map(move |row| self.copy_row(table, row)))
    }

    fn keeps_rows(&self, table: TableId) -> bool {
        !self.may_lose_rows[table]
    }

    fn keeps_parents(&self, link: LinkId) -> bool {
        let described = &self.source.schema.links[link];
        self.keeps_rows(described.parent) && !self.source.life(described.child).detail_links.contains(&link)
    }

    fn periods(&self) -> Option<&Periods> {
        Some(&self.periods)
    }

    fn later_rows(&self, table: TableId, first_slot: u64) -> Rows<'_> {
        let made = &self.made[table];
        let first = made.slot_from(first_slot.saturating_sub(self.source.rows[table].into()) as u32 + 1) - 1;
        let rows = (first..made.slots()).flat_map(move |slot| self.rows_in(table, slot));
        let remaining = rows.filter(move |&row| !self.is_gone(table, row));
        Box::new(remaining.map(move |row| self.copy_row(table, row)))
    }

    fn later_number(&self, table: TableId, row: CopyRow) -> Option<u64> {
        let row = Some(self.replay_row(table, row)).filter(|row| row.period > 0)?;
        Some(self.made[table].made_before(self.slot_of(table, row)) + u64::from(row.repetition))
    }

    fn later_templates(&self, table: TableId) -> &[Row] {
        &self.templates[table].rows
    }

    fn template_position(&self, table: TableId, row: Row) -> Option<usize> {
        self.templates[table].position(row)
    }

    fn source_times(&self, table: TableId) -> &[i64] {
        &self.timeline.times[table]
    }

    fn shift(&self, table: TableId, row: CopyRow) -> Shift {
        self.shift_of(table, self.replay_row(table, row))
    }

    fn aged(&self, table: TableId, ageing: Ageing, row: CopyRow) -> Option<Aged> {
        self.value_at_date(table, ageing, self.replay_row(table, row))
    }
}
