//! The recent past that is replayed, and the periods into which it is moved.

use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::quota::GOLDEN;
use super::timeline::Kept;
use super::{MAX_PERIODS, Timeline};
use crate::history::fitted::{WINDOWS, WINDOWS_OF_SHORT_HISTORY};
use crate::model::calendar::{self, MonthDay, WEEK, YEAR};
use crate::model::{DAY, NULL, Presence, Row, RuleKind, Source, TableId};

/// A table that got no rows in the window has at most about so many templates.
const MOST_STALE: usize = 100_000;

/// The window is period 0, and ends with the source's last row. Periods 1 and up follow it, each as long.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Periods {
    pub length: i64,
    /// By table. One that is purged has shorter periods, since it no longer has a whole window.
    pub lengths: Vec<i64>,
    pub last: i64,
    /// No new row is made after this.
    pub until: i64,
    /// The tables whose periods are the nearest whole months, since a column keeps to one day of the month.
    pub monthly: Vec<bool>,
}

impl Periods {
    /// The window is whole years to keep the seasons, or else whole weeks.
    pub fn new(timeline: &Timeline, monthly: Vec<bool>) -> Periods {
        let history = timeline.last - timeline.first;
        let unit = match history {
            _ if history >= 2 * YEAR => YEAR,
            // Thirteen weeks and three months stay in step.
            _ if monthly.contains(&true) && history >= YEAR / 2 => YEAR / 4,
            _ if monthly.contains(&true) => 4 * WEEK,
            _ => WEEK,
        };
        let windows = if unit == YEAR { WINDOWS } else { WINDOWS_OF_SHORT_HISTORY };
        let units = (history as f64 / windows / unit as f64).round().max(1.0);
        let length = unit * units as i64;
        let of_table = |(retention, &is_monthly): (&Option<Kept>, &bool)| {
            let Some(kept) = retention.filter(|kept| kept.complete < length) else { return length };
            let units = [is_monthly.then_some(30 * DAY), Some(WEEK), Some(DAY)].into_iter().flatten();
            units.map(|unit| kept.complete / unit * unit).find(|&length| length > 0).unwrap_or(kept.complete)
        };
        let lengths = timeline.kept.iter().zip(&monthly).map(of_table).collect();
        Periods { length, lengths, last: timeline.last, until: timeline.last, monthly }
    }

    pub fn count(&self) -> u32 {
        self.count_by(self.length) as u32
    }

    fn count_by(&self, length: i64) -> i64 {
        // Months may be a little shorter than the weeks that they stand for.
        (self.until - self.last) / length + 1 + i64::from(self.monthly.contains(&true))
    }

    pub fn count_of(&self, table: TableId) -> u32 {
        (self.count_by(self.lengths[table]) - self.skipped(table)) as u32
    }

    /// How many of a purged table's first periods are passed over, since there are too many to number.
    pub fn skipped(&self, table: TableId) -> i64 {
        (self.count_by(self.lengths[table]) - i64::from(MAX_PERIODS)).max(0)
    }

    /// The months in so many periods of a table.
    pub fn months(&self, table: TableId, periods: i64) -> i64 {
        calendar::nearest_months(self.lengths[table]).max(1) * periods
    }

    /// `time` so many periods later.
    #[inline]
    pub fn moved(&self, table: TableId, time: i64, periods: i64) -> i64 {
        match self.monthly[table] {
            true => calendar::add_months(time, self.months(table, periods), MonthDay::Same),
            false => time.saturating_add(self.lengths[table] * periods),
        }
    }

    /// The window holds the rows made after this.
    pub fn start(&self, table: TableId) -> i64 {
        self.moved(table, self.last, -1)
    }
}

/// The rows of one table that new ones are modelled on.
#[derive(Default)]
pub struct Templates {
    /// In the order of their times within the window.
    pub rows: Vec<Row>,
    /// For each source row, its place in `rows`, or `NULL`.
    positions: Vec<u32>,
    /// For a table that got no rows in the window, rows of all times serve. This has how many periods each lies before it.
    ages: Vec<u32>,
    /// For a table whose rows are days apart, the empty days before each template.
    gaps: Vec<u32>,
    skipped: i64,
}

impl Templates {
    pub fn of(source: &Source, timeline: &Timeline, periods: &Periods, table: TableId) -> Templates {
        let times = &timeline.times[table];
        let start = periods.start(table);
        let is_sound = soundness(source, table);
        let is_usable = |&row: &Row| times[row as usize] <= periods.last && is_sound(row);
        let all = 0..times.len() as Row;
        let recent = all.clone().filter(|&row| times[row as usize] > start).filter(is_usable).collect_vec();
        let age = |row: Row| match start - times[row as usize].max(timeline.first) {
            before @ 0.. => (before / periods.lengths[table] + 1) as u32,
            _ => 0,
        };
        let is_stale = recent.is_empty();
        let mut rows = if is_stale { sample(all.filter(is_usable).collect()) } else { recent };
        let time_in_window =
            |&row: &Row| times[row as usize].saturating_add(i64::from(age(row)) * periods.lengths[table]);
        if !rows.is_sorted_by_key(time_in_window) {
            rows.sort_by_cached_key(time_in_window);
        }
        let mut positions = vec![NULL; times.len()];
        for (position, &row) in (0..).zip(&rows) {
            positions[row as usize] = position;
        }
        let ages = if is_stale { rows.iter().map(|&row| age(row)).collect() } else { Vec::new() };
        let may_spread = !is_stale && !periods.monthly[table] && is_free_in_time(source, timeline, table);
        let gaps = if may_spread {
            empty_days(start, rows.iter().map(|&row| times[row as usize]))
        } else {
            Vec::new()
        };
        Templates { rows, positions, ages, gaps, skipped: periods.skipped(table) }
    }

    #[inline]
    pub fn position(&self, row: Row) -> Option<usize> {
        self.positions.get(row as usize).filter(|&&position| position != NULL).map(|&at| at as usize)
    }

    /// By how many periods the times of a template move for its copy in `period`.
    #[inline]
    pub fn steps(&self, row: Row, period: u32) -> i64 {
        let age = if self.ages.is_empty() { 0 } else { self.position(row).map_or(0, |at| self.ages[at]) };
        i64::from(period + age) + self.skipped
    }

    /// How much earlier than the first a further repetition is made. They fill the empty days before their template,
    /// or a rare event would come in bunches. Being earlier keeps them before their children.
    #[inline]
    pub fn lead(&self, row: Row, repetition: u32) -> i64 {
        if self.gaps.is_empty() {
            return 0;
        }
        let days = self.position(row).map_or(0, |at| self.gaps[at]) + 1;
        ((f64::from(repetition) * GOLDEN).fract() * f64::from(days)) as i64 * DAY
    }

    /// Whether the templates are older than the window.
    pub fn are_stale(&self) -> bool {
        !self.ages.is_empty()
    }
}

/// Rows from all over a table. The golden ratio keeps the sample out of step with any pattern in their order.
fn sample(mut rows: Vec<Row>) -> Vec<Row> {
    let share = MOST_STALE as f64 / rows.len() as f64;
    rows.retain(|&row| (f64::from(row) * GOLDEN).fract() < share);
    rows.shrink_to_fit();
    rows
}

/// Whether a row can be made some days earlier: it has no parent that it could then precede, and no parts.
fn is_free_in_time(source: &Source, timeline: &Timeline, table: TableId) -> bool {
    let schema = &source.schema;
    let has_parts = timeline.leaders.iter().flatten().any(|&link| schema.links[link].parent == table);
    let is_in_order = source.life(table).superseding.is_some();
    !has_parts && !is_in_order && !schema.links_from(table).any(|link| schema.grows(link))
}

/// The whole days without rows before each of some ascending times. There are none to fill where a day of the week
/// never has rows.
fn empty_days(start: i64, times: impl Iterator<Item = i64> + Clone) -> Vec<u32> {
    let days = times.map(|time| time.div_euclid(DAY));
    if days.clone().map(|day| day.rem_euclid(7)).unique().count() < 7 {
        return Vec::new();
    }
    let neighbours = [start.div_euclid(DAY)].into_iter().chain(days).tuple_windows();
    neighbours.map(|(before, day)| (day - before - 1).max(0) as u32).collect()
}

/// Whether a row has the links that its category calls for. Other parents could not mend a copy of one that has not.
fn soundness(source: &Source, table: TableId) -> impl Fn(Row) -> bool {
    let rules = source.rules.iter().filter(|rule| rule.table == table && rule.broken > 0);
    let presences = rules.filter_map(|rule| match &rule.kind {
        RuleKind::MayHaveParent { link, presence } => Some((&source.fields[*link], presence)),
        _ => None,
    });
    let presences = presences.collect_vec();
    move |row| {
        presences.iter().all(|(parents, presence)| match presence[row as usize] {
            Presence::Never => parents[row as usize] == NULL,
            Presence::Always => parents[row as usize] != NULL,
            Presence::Free => true,
        })
    }
}
