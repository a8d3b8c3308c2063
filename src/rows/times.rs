//! Moves the times, dates and ranges of a new row into the future.

use serde::{Deserialize, Serialize};

use super::{ColumnStrategy, Strategies};
use crate::catalog::{Column, ColumnId, Times};
use crate::history::History;
use crate::model::calendar::{MonthDay, add_months};
use crate::model::{CopyRow, DAY, TableId};
use crate::spool::times;

/// Times further than this from the year 2000 stand for "always" or "never".
const FAR: u64 = 900 * 365 * DAY as u64;

/// What the times of one column keep to.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct TimeHabits {
    /// Values that mean "no end" or "unknown".
    pub constants: Vec<i64>,
    pub month_day: Option<MonthDay>,
    /// Whether the repetitions of a row get times a microsecond apart.
    pub ticks: bool,
    /// Whether it tells of what has happened, as `updated_at` does, so that it never lies after the copy's end.
    pub is_past: bool,
}

impl TimeHabits {
    pub fn is_constant(&self, time: i64) -> bool {
        time.unsigned_abs() > FAR || self.constants.contains(&time)
    }

    /// What a row holds where its template holds `time`.
    #[inline]
    pub fn moved(&self, rows: &dyn History, table: TableId, row: CopyRow, time: i64) -> i64 {
        let Some(periods) = rows.periods().filter(|_| !self.is_constant(time)) else { return time };
        let shift = rows.shift(table, row);
        let moved = match self.month_day {
            Some(habit) => add_months(time, periods.months(table, shift.steps), habit),
            None => time + shift.length + if self.ticks { shift.ticks } else { 0 },
        };
        if self.is_past { moved.min(periods.until) } else { moved }
    }
}

/// How the times in a number, a text, an array or a document move.
pub struct WrittenTimes {
    habits: TimeHabits,
    /// What they gain for each copy index.
    stride: i64,
    /// Months are of unequal length, so a stride starts from the middle of one.
    lead: i64,
}

impl WrittenTimes {
    pub fn new(column: &Column, strategies: &Strategies, at: (TableId, ColumnId)) -> Option<WrittenTimes> {
        let habits = strategies.time_habits(at.0, at.1).cloned();
        match (&strategies.columns[at.0][at.1], &column.times) {
            (&ColumnStrategy::Stride(stride), Times::Whole(form)) => {
                let lead = if form.step() > DAY { form.step() / 2 } else { 0 };
                Some(WrittenTimes { habits: habits.unwrap_or_default(), stride, lead })
            }
            (ColumnStrategy::Copy | ColumnStrategy::Derived, Times::Whole(_) | Times::Inside(_)) => {
                Some(WrittenTimes { habits: habits?, stride: 0, lead: 0 })
            }
            _ => None,
        }
    }

    /// What a further copy of a row holds where its template holds `old`, unless that has no time.
    pub fn moved(
        &self,
        rows: &dyn History,
        table: TableId,
        column: &Column,
        row: CopyRow,
        old: &[u8],
    ) -> Option<Vec<u8>> {
        let further = self.lead + self.stride * i64::from(row.copy_index);
        times::changed(column, old, |time| self.habits.moved(rows, table, row, time) + further)
    }
}
