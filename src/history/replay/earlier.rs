//! A replay that is planned to one date, as it stands at an earlier one.
//!
//! Where sizes are given, a plan for the earlier date alone would share its rows out otherwise. So the rows are placed
//! again with the quotas of the last date, and are then the first of that one's.

use anyhow::Result;

use super::quota::Quota;
use super::{Replay, ReplayPlan, fill};
use crate::model::TableId;

impl Replay {
    /// `plan` is this replay's own.
    pub fn earlier(&self, plan: &ReplayPlan, date: i64) -> Result<Replay> {
        let mut own = plan.clone();
        own.periods.until = date;
        // Only purged tables go by these.
        let passed = (date - self.periods.last) as f64 / (self.periods.until - self.periods.last) as f64;
        own.new_rows.iter_mut().for_each(|rows| *rows = (*rows as f64 * passed) as u64);
        let empty = Replay::new(self.source.clone(), self.timeline.clone(), &own, self.seed);
        let empty = Replay { lessons: self.lessons.clone(), ..empty };
        fill::fill(empty, &own, Some((self, plan)), &|_| {})
    }

    /// The date by which this share of the lasting tables' new rows is made.
    pub fn date_of(&self, share: f64) -> i64 {
        let lasting = || (0..self.made.len()).filter(|&table| !self.source.is_purged(table));
        let rows_by = |date: i64| -> f64 {
            lasting().map(|table| f64::from(self.made[table].start(self.slots_by(table, date)))).sum()
        };
        let (mut early, mut late) = (self.periods.last, self.periods.until);
        let wanted = share * rows_by(late);
        if wanted == 0.0 {
            return early + (share * (late - early) as f64) as i64;
        }
        while late - early > 1 {
            let middle = early.midpoint(late);
            if rows_by(middle) < wanted { early = middle } else { late = middle }
        }
        late
    }

    /// A lasting table's quota, without the rows that come after a date.
    pub(super) fn quota_until(&self, plan: &ReplayPlan, table: TableId, date: i64) -> (Quota, u64) {
        let mut quota = self.quota(plan, table, self.followers(table).as_ref());
        let total = quota.total();
        quota.copies[self.slots_by(table, date)..].fill(0);
        (quota, total)
    }

    /// How many of a table's slots are due by a date.
    fn slots_by(&self, table: TableId, date: i64) -> usize {
        let (mut low, mut high) = (0, self.made[table].slots());
        while low < high {
            let middle = low.midpoint(high);
            let (period, position) = self.made[table].place(middle);
            let is_due = self.time(table, self.templates[table].rows[position], period) <= date;
            if is_due { low = middle + 1 } else { high = middle }
        }
        low
    }
}
