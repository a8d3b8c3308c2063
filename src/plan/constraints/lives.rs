//! Keys that a row holds for a part of its life, such as "one open ticket for each device".

use itertools::Itertools;

use super::key::Key;
use super::{ConstraintPlanner, MovingColumns};
use crate::analysis::lives::{closing_events, reads_state};
use crate::catalog::{ColumnId, Unique};
use crate::model::{Events, Life, NO_VALUE, Row, RuleKind, TimeSpans, UniqueRule};

impl<'a> ConstraintPlanner<'a> {
    fn life(&self) -> &'a Life {
        self.analysis.source.life(self.id)
    }

    /// Whether a change of state takes rows into or out of an index.
    pub(super) fn covers_by_state(&self, unique: &Unique) -> bool {
        unique.predicate.as_ref().is_some_and(|predicate| reads_state(self.table(), self.life(), predicate))
    }

    /// The rows that an index covers at some time of their lives, where `covered` are those that it covers today.
    pub(super) fn ever_covered(&self, unique: &Unique, covered: &[bool]) -> Vec<bool> {
        if !self.covers_by_state(unique) {
            return covered.to_vec();
        }
        let kind = |row: usize| self.life().kind(row as Row);
        let kinds = covered.iter().positions(|&covered| covered).map(kind).unique().collect_vec();
        (0..covered.len()).map(|row| kinds.contains(&kind(row))).collect()
    }

    /// The events that take a row out of an index.
    pub(super) fn closing_events(&self, key: &Key) -> Events {
        if self.covers_by_state(key.unique) { closing_events(self.life(), &key.digest.covered) } else { 0 }
    }

    /// The events whose times are among some columns.
    pub(super) fn events_among(&self, columns: &[ColumnId]) -> Events {
        self.life().events_where(|event| event.column.is_some_and(|column| columns.contains(&column)))
    }

    /// Whether a key holds because each row ends where the next one of its group starts.
    pub(super) fn holds_by_superseding(&self, unique: &Unique) -> bool {
        let mut read = unique.items.iter().map(|item| &item.expression).chain(&unique.predicate);
        self.life().superseding.is_some()
            && read.any(|expression| reads_state(self.table(), self.life(), expression))
    }

    /// Adds the rules under which a row gets a key only once the last row that held it has had a closing event.
    pub(super) fn guard_until_closed(&mut self, key: &Key) {
        let closing = self.closing_events(key);
        let rows = 0..self.life().births.len();
        let classes = rows.map(|row| self.class_by(key, &key.value_items, row)).collect_vec();
        let spans = self.life().births.iter().map(|&birth| Some([birth; 2])).collect();
        let times = TimeSpans { spans, ends_at: closing, exempt_after: closing, ..TimeSpans::default() };
        self.add_timed_key(key, &classes, &times);
    }

    /// Adds the rule under which each row of a group starts after the one that it supersedes.
    pub(super) fn keep_superseding(&mut self, later: &MovingColumns) {
        let life = self.life();
        let Some(superseding) = &life.superseding else { return };
        let Some(habits) = later.time_columns.get(&(self.id, superseding.start)).map(|start| &start.habits)
        else {
            return;
        };
        let span = |(row, &start): (usize, &i64)| {
            let own_end = if superseding.ends_alone[row] { life.events[0].times[row] } else { NO_VALUE };
            Some([start, own_end.max(start).saturating_sub(superseding.offset) + 1])
        };
        let times = TimeSpans {
            spans: superseding.starts.iter().enumerate().map(span).collect(),
            month_day: habits.month_day,
            ticks: habits.ticks,
            in_order: true,
            ..TimeSpans::default()
        };
        let rule = UniqueRule {
            paths: superseding.links.iter().map(|&link| vec![link]).collect(),
            classes: superseding.classes.clone(),
            times: Some(times),
            ..UniqueRule::default()
        };
        self.add_rule("the order of rows that supersede each other", RuleKind::Unique(rule));
    }
}
