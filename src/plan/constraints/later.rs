//! What differs in a copy that carries its source on in time: keys use the room that later times give, and plain
//! columns gain values as they did.

use std::collections::BTreeMap;

use itertools::Itertools;

use super::ConstraintPlanner;
use super::key::Key;
use crate::analysis::scan;
use crate::catalog::{ColumnId, Comparison, Term, WireType};
use crate::model::{DAY, NO_VALUE, RuleKind, TableId, TimeSpans, UniqueRule};
use crate::plan::future::columns::{self, TimeColumn};
use crate::rows::ColumnStrategy;
use crate::spool::wire;

/// A column with fewer distinct values holds categories, of which the application knows every one.
const LEAST_DISTINCT: usize = 20;

/// What the planner is told of the source's columns.
pub struct MovingColumns {
    pub time_columns: BTreeMap<(TableId, ColumnId), TimeColumn>,
    pub free_amounts: Vec<(TableId, ColumnId)>,
    /// The columns that point at a lookup with a row for each day. They move as any date does.
    pub calendar_days: Vec<(TableId, ColumnId)>,
    /// By table and row: whether it was made in the window.
    pub is_recent: Vec<Vec<bool>>,
}

impl ConstraintPlanner<'_> {
    /// The key's columns whose times move, the most exact first.
    pub(super) fn moving_columns(&self, later: &MovingColumns, key: &Key) -> Vec<ColumnId> {
        key.values
            .iter()
            .copied()
            .filter(|&column| later.time_columns.contains_key(&(self.id, column)))
            .sorted_by_key(|&column| columns::unit(self.table(), column))
            .collect()
    }

    /// Whether the window brought new values at least half as fast as rows, as it does with names.
    pub(super) fn gains_values(&self, later: &MovingColumns, column: ColumnId) -> bool {
        let is_recent = &later.is_recent[self.id];
        let values = &self.digest().columns[column];
        let has_nulls = |values: &[i64]| usize::from(values.contains(&NO_VALUE));
        let old = values
            .iter()
            .zip(is_recent)
            .filter(|(_, is_recent)| !**is_recent)
            .map(|(&value, _)| value)
            .collect_vec();
        let [old, all] = [&old, values].map(|values| scan::distinct(values).len() + has_nulls(values));
        let recent_rows = is_recent.iter().filter(|&&is_recent| is_recent).count();
        all >= 12 && 2 * (all - old) * is_recent.len() >= recent_rows * all
    }

    /// Adds the rule under which rows with the same parents and other values do not meet in time.
    pub(super) fn guard_times(&mut self, later: &MovingColumns, key: &Key, moving: &[ColumnId]) {
        let table = self.table();
        let is_moving =
            |at: usize| table.inputs(&key.unique.items[at].expression).iter().any(|c| moving.contains(c));
        let (timed, others): (Vec<usize>, Vec<usize>) =
            key.value_items.iter().partition(|&&at| is_moving(at));
        let equal = others.into_iter().filter(|&at| key.unique.items[at].operator == "=").collect_vec();
        let rows = 0..self.digest().rows as usize;
        let classes = rows.clone().map(|row| self.class_by(key, &equal, row)).collect_vec();
        let groups = rows
            .map(|row| wire::combine(classes[row], self.digest().of(&key.link_columns, row)))
            .collect_vec();

        let columns = moving.iter().map(|&at| &later.time_columns[&(self.id, at)]).collect_vec();
        let is_overlap = timed.iter().any(|&at| key.unique.items[at].operator != "=");
        let is_plain = timed.iter().all(|&at| key.unique.items[at].plain);
        let habits = &columns[0].habits;
        let mut times =
            TimeSpans { month_day: habits.month_day, ticks: habits.ticks, ..TimeSpans::default() };
        times.exempt_after = self.closing_events(key);
        if is_overlap {
            times.spans = (0..groups.len()).map(|row| covered_time(&columns, row)).collect();
            // Where the source's rows never touch, their ends may be inclusive or not be known at all.
            let has_one_end = columns.len() == 1 && columns[0].ends.is_empty();
            let gap = least_gap(&groups, &times.spans).unwrap_or(DAY);
            times.margin = if has_one_end { gap.max(1) } else { gap.clamp(0, 1) };
            times.ends_at = self.events_among(moving);
        } else {
            let starts =
                (0..groups.len()).map(|row| Some(covered_time(&columns[..1], row)?[0])).collect_vec();
            let unit = if is_plain { 1 } else { coarsest_unit(&groups, &starts) };
            let span = |start: i64| {
                [start - start.rem_euclid(unit), (start - start.rem_euclid(unit)).saturating_add(unit)]
            };
            times.spans =
                starts.iter().map(|start| start.filter(|&start| start != i64::MIN).map(span)).collect();
        }
        self.add_timed_key(key, &classes, &times);
    }

    /// Adds the rules under which rows of one class clash on a key only where their times meet.
    pub(super) fn add_timed_key(&mut self, key: &Key, classes: &[i64], times: &TimeSpans) {
        for paths in &key.variants {
            let rule = UniqueRule {
                paths: paths.clone(),
                classes: classes.to_vec(),
                per_copy: false,
                unordered: key.unordered,
                nulls_clash: key.nulls_clash,
                times: Some(times.clone()),
            };
            self.add_rule(&key.unique.name, RuleKind::Unique(rule));
        }
    }

    /// Marks the plain columns that gain new values.
    pub(super) fn gain_values(&mut self, later: &MovingColumns) {
        for column in 0..self.table().columns.len() {
            // Its own move makes a time new.
            if later.time_columns.contains_key(&(self.id, column))
                && *self.strategy(column) == ColumnStrategy::Vary(None)
            {
                self.set_strategy(column, ColumnStrategy::Copy);
            } else if *self.strategy(column) == ColumnStrategy::Copy && self.is_plain_data(column) {
                if later.free_amounts.contains(&(self.id, column)) && self.allows_its_range(column) {
                    self.set_strategy(column, ColumnStrategy::NewNumbers);
                } else if self.is_free_text(column) {
                    self.set_strategy(column, ColumnStrategy::Vary(None));
                }
            }
        }
    }

    fn is_plain_data(&self, column: ColumnId) -> bool {
        let table = self.table();
        let is_linked = self.analysis.catalog.links.iter().any(|link| {
            let is_type = link.child == self.id && link.when.as_ref().is_some_and(|when| when.0 == column);
            is_type || link.parent == self.id && link.keys.contains(&column)
        });
        !self.analysis.source.schema.tables[self.id].lookup
            && table.columns[column].generated.is_none()
            && !table.columns[column].tells_time()
            && !table.is_keyed_on(column)
            && !table.partition_columns.contains(&column)
            && !self.plan.compared.contains(&(self.id, column))
            && !is_linked
            && self.digest().dictionaries[column].as_ref().is_none_or(|values| values.len() >= LEAST_DISTINCT)
    }

    /// Whether every number between two of the column's meets the conditions that both meet.
    fn allows_its_range(&self, column: ColumnId) -> bool {
        let table = self.table();
        let is_bound = |part: &Term| match part {
            Term::Compare(left, Comparison::Less | Comparison::LessOrEqual, right) => {
                let mut sides = [(left, right), (right, left)].into_iter();
                sides
                    .any(|(side, other)| side.as_column() == Some(column) && other.value_columns().is_empty())
            }
            _ => false,
        };
        let mut parts = table.conditions().flat_map(|(_, condition)| condition.term.conjuncts());
        table.columns[column].domain_checks.is_empty()
            && parts.all(|part| is_bound(part) || !table.value_inputs(part).contains(&column))
    }

    /// Preflight tries a text's new values against the checks. Codes such as a country's have no room for new ones.
    fn is_free_text(&self, column: ColumnId) -> bool {
        let table = self.table();
        let described = &table.columns[column];
        let mut predicates = table.uniques.iter().flat_map(|unique| &unique.predicate);
        let is_code = described.limit.is_some_and(|length| length <= 3)
            || self.digest().dictionaries[column]
                .as_ref()
                .is_some_and(|texts| texts.values().all(|text| text.len() <= 3));
        described.wire_type == WireType::Text
            && !described.name.to_lowercase().ends_with("id")
            && !is_code
            && !predicates.any(|predicate| table.value_inputs(&predicate.term).contains(&column))
    }
}

/// From the earliest to the latest time that a row has in some columns. A missing or constant end is no end.
fn covered_time(columns: &[&TimeColumn], row: usize) -> Option<[i64; 2]> {
    let mut times = Vec::new();
    for column in columns {
        let ends = if column.ends.is_empty() { Some([column.times[row]; 2]) } else { column.ends[row] };
        times.extend(ends?.map(|time| match time {
            NO_VALUE if column.ends.is_empty() => None,
            _ if column.habits.is_constant(time) => Some(if time < 0 { i64::MIN } else { i64::MAX }),
            _ => Some(time),
        }));
    }
    let (from, to) = times.iter().flatten().copied().minmax().into_option()?;
    Some([from, if times.contains(&None) { i64::MAX } else { to }])
}

/// The shortest time from one span's end to the next one's start within a group.
fn least_gap(groups: &[i64], spans: &[Option<[i64; 2]>]) -> Option<i64> {
    let rows = groups.iter().zip(spans).filter_map(|(&group, &span)| Some((group, span?)));
    let sorted = rows.filter(|row| row.0 != NO_VALUE).sorted_unstable();
    let neighbours = sorted.tuple_windows().filter(|(before, after)| before.0 == after.0);
    neighbours.map(|(before, after)| after.1[0].saturating_sub(before.1[1])).min()
}

/// An index on an expression such as a time's day rounds it to some unit. This is the largest that the rows allow.
fn coarsest_unit(groups: &[i64], times: &[Option<i64>]) -> i64 {
    let rows = groups.iter().zip(times).filter_map(|(&group, &time)| Some((group, time?)));
    let rows = rows.filter(|row| row.0 != NO_VALUE);
    let keeps_apart =
        |unit: &i64| rows.clone().map(|(group, time)| (group, time.div_euclid(*unit))).all_unique();
    [DAY, DAY / 24, 60_000_000, 1_000_000].into_iter().find(keeps_apart).unwrap_or(1)
}
