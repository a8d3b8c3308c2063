//! The unique keys and exclusions that rows have taken.

use std::collections::BTreeSet;

use itertools::Itertools;
use rustc_hash::FxHashSet;

use super::checks::{Draft, WithDraft};
use super::{Parent, Replay, ReplayRow};
use crate::model::calendar::add_months;
use crate::model::{NO_VALUE, Row, TableId, TimeSpans, UniqueRule};
use crate::rules::evaluate;

/// A hash of a key's links and values, and the time from and to which it is held.
pub type Key = (u64, i64, i64);

pub enum Keys {
    /// Those of the source are in a sorted list, since filling a set that is paged takes a fault for each.
    Timeless { of_source: Vec<u64>, new: FxHashSet<u64> },
    /// Those that are over before any row still to come are forgotten.
    Timed(BTreeSet<Key>),
}

impl Keys {
    /// The keys of the source's rows.
    pub fn of(data: &Replay, table: TableId, rule: &UniqueRule) -> Keys {
        let rows = data.source.rows[table];
        let mut draft =
            Draft { table, row: ReplayRow::source(0), parents: vec![Parent::Null; data.fields.len()] };
        let key = |row: Row| {
            draft.row = ReplayRow::source(row);
            for path in &rule.paths {
                draft.parents[path[0]] = data.held(path[0], table, draft.row);
            }
            data.key(&draft, rule)
        };
        let keys = (0..rows).filter(|&row| rule.classes.get(row as usize) != Some(&NO_VALUE)).filter_map(key);
        match rule.times {
            Some(_) => Keys::Timed(keys.collect()),
            None => Keys::Timeless {
                of_source: keys.map(|key| key.0).sorted_unstable().collect(),
                new: FxHashSet::default(),
            },
        }
    }

    pub fn is_taken(&self, key: Key, rule: &UniqueRule) -> bool {
        let (hash, from, to) = key;
        let to = if rule.times.as_ref().is_some_and(|times| times.in_order) { i64::MAX } else { to };
        match self {
            Keys::Timeless { of_source, new } => {
                new.contains(&hash) || of_source.binary_search(&hash).is_ok()
            }
            Keys::Timed(spans) => {
                let last_before_end =
                    spans.range((hash, i64::MIN, i64::MIN)..(hash, to, i64::MIN)).next_back();
                last_before_end.is_some_and(|span| span.2 > from)
            }
        }
    }

    pub fn take(&mut self, key: Key) {
        match self {
            Keys::Timeless { new, .. } => _ = new.insert(key.0),
            Keys::Timed(spans) => _ = spans.insert(key),
        }
    }

    /// Forgets the keys that no row of this period or a later one can ask for.
    pub fn begin_period(&mut self, data: &Replay, table: TableId, rule: &UniqueRule, period: u32) {
        let (Keys::Timed(spans), Some(times)) = (self, &rule.times) else { return };
        let start =
            |&template: &u32| data.planned_span(table, times, ReplayRow { period, template, repetition: 0 });
        let earliest = data.templates[table].rows.iter().filter_map(start).map(|span| span.0).min();
        spans.retain(|span| span.2 > earliest.unwrap_or(i64::MIN));
    }
}

impl Replay {
    /// The draft's key, unless it is exempt or one of its links is not placed yet.
    pub(super) fn key(&self, draft: &Draft, rule: &UniqueRule) -> Option<Key> {
        let hash = evaluate::key(&WithDraft(self, draft), draft.table, rule, draft.row)?;
        let (from, to) = match &rule.times {
            Some(times) => self.span(draft.table, times, draft.row)?,
            None => (0, 0),
        };
        Some((hash, from, to))
    }

    /// The time for which a row holds its key.
    pub(super) fn span(&self, table: TableId, times: &TimeSpans, row: ReplayRow) -> Option<(i64, i64)> {
        let (from, to) = self.planned_span(table, times, row)?;
        if row.period == 0 && self.source.life(table).happened(row.template) & times.exempt_after != 0 {
            return None;
        }
        if times.ends_at == 0 {
            return Some((from, to));
        }
        let end = self.time_of(table, row, times.ends_at).unwrap_or(i64::MAX);
        Some((from, end.saturating_add(times.margin).max(from.saturating_add(1))))
    }

    /// That of its template, moved with the row.
    fn planned_span(&self, table: TableId, times: &TimeSpans, row: ReplayRow) -> Option<(i64, i64)> {
        let [from, to] = times.spans[row.template as usize]?;
        let shift = self.shift_of(table, row);
        let moved = |time: i64| match times.month_day {
            _ if time == i64::MIN || time == i64::MAX => time,
            Some(habit) => add_months(time, self.periods.months(table, shift.steps), habit),
            None => time + shift.length + if times.ticks { shift.ticks } else { 0 },
        };
        Some((moved(from), moved(to).saturating_add(times.margin)))
    }
}
