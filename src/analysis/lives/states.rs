//! The columns that say which state a row is in, and the order in which states pass.

use itertools::Itertools;
use rustc_hash::FxHashMap;

use super::{Evidence, Share};
use crate::catalog::ColumnId;
use crate::config::ColumnLife;
use crate::model::{LASTING, NO_VALUE, Row, RuleKind};
use crate::spool::wire::combine;

/// Fewer rows than this say little of a stage, and older ones are taken too.
const ENOUGH: usize = 40;

/// The rows that have one value, among some that are ordered by age.
#[derive(Clone, Copy, Default)]
struct Ranks {
    rows: f64,
    sum: f64,
    oldest: f64,
}

impl Ranks {
    /// Of each value in a list that begins with the youngest row.
    fn of(values: impl Iterator<Item = i64>) -> FxHashMap<i64, Ranks> {
        let mut all = FxHashMap::<i64, Ranks>::default();
        for (rank, value) in values.enumerate() {
            let ranks = all.entry(value).or_default();
            *ranks = Ranks {
                rows: ranks.rows + 1.0,
                sum: ranks.sum + rank as f64 + 0.5,
                oldest: rank as f64 + 1.0,
            };
        }
        all
    }

    /// Whether its rows are clearly younger than the others of so many (the rank-sum test).
    fn is_young(self, all: f64) -> bool {
        let others = all - self.rows;
        let lead = (all * all / 2.0 - self.sum) / others.max(1.0) - self.sum / self.rows;
        let is_significant = lead >= 3.0 * all * (all / (12.0 * self.rows * others)).sqrt();
        let are_the_youngest = self.oldest == self.rows && self.rows * others >= 40.0;
        others > 0.0 && (is_significant && lead >= 0.12 * all || are_the_youngest)
    }
}

impl Evidence<'_> {
    pub(super) fn find_states(&mut self) {
        let is_open =
            |&column: &ColumnId| self.life.ageing(column).is_none() && !self.table().is_keyed_on(column);
        let columns = self.free.iter().copied().filter(is_open).collect_vec();
        let youngest_first = self.youngest_first();
        let (few, many): (Vec<ColumnId>, Vec<ColumnId>) =
            columns.into_iter().partition(|&column| self.has_few_values(column));
        let is_state = |&column: &ColumnId| {
            self.stated(column) == Some(ColumnLife::State)
                || self.is_decided_by_events(column, &|value| value)
                || self.arises_with_event(column, &youngest_first)
                || self.life.superseding.is_none() && self.passes_with_age(column, &youngest_first)
        };
        self.life.states = few.iter().copied().filter(is_state).collect();
        for column in many.into_iter().filter(|&column| self.is_detail(column, &youngest_first)).collect_vec()
        {
            self.add_detail(column);
        }
        let others = few.into_iter().filter(|column| !self.life.states.contains(column));
        if let Some(column) = others
            .filter(|&column| self.bars_an_event(column))
            .min_by_key(|&column| self.digest().distinct(column).len())
        {
            self.divide_kinds(column, &|value| value);
        }
    }

    fn youngest_first(&self) -> Vec<usize> {
        let births = &self.life.births;
        // With its birth beside it, a row is compared without a jump through memory.
        let mut rows = self.rows().map(|row| (births[row], row)).collect_vec();
        // Rows are mostly in the order of their births already, which the stable sort makes use of.
        rows.sort();
        rows.chunk_by(|a, b| a.0 == b.0).rev().flatten().map(|&(_, row)| row).collect()
    }

    /// Takes a column that is set in some states only. A link that a unique key or another link shares stays as it is.
    fn add_detail(&mut self, column: ColumnId) {
        let links = self.growing_links(column).collect_vec();
        let is_in_key = |link| {
            let mut keys = self.source().rules.iter().filter(|rule| matches!(rule.kind, RuleKind::Unique(_)));
            keys.any(|rule| rule.kind.paths().concat().contains(&link))
        };
        match links[..] {
            [] => self.life.details.push(column),
            [link] if self.analysed.analysis.catalog.links[link].columns == [column] && !is_in_key(link) => {
                let described = &self.source().schema.links[link];
                // A link within its own table, such as `superseded_by`, says more than who did it.
                if described.parent != self.id
                    && self.source().linked(link) == self.digest().values(column).count()
                {
                    self.life.detail_links.push(link);
                }
            }
            _ => {}
        }
    }

    /// Whether the events that a row has had decide `class` of its value, and that differs between rows.
    pub(super) fn is_decided_by_events(&self, column: ColumnId, class: &dyn Fn(i64) -> i64) -> bool {
        let mut by_stage = FxHashMap::default();
        let mut values = (0..)
            .zip(&self.digest().columns[column])
            .map(|(row, &value)| (self.life.happened(row), class(value)));
        values.all(|(stage, value)| *by_stage.entry(stage).or_insert(value) == value)
            && !by_stage.values().all_equal()
            && self.rows().len() >= 10
    }

    /// For each event, the recent rows that have had it, and all that have not.
    fn sides(&self, youngest_first: &[usize]) -> impl Iterator<Item = [Vec<usize>; 2]> {
        let recent =
            youngest_first.partition_point(|&row| self.life.births[row] > self.life.now - self.window);
        self.life.events.iter().map(move |event| {
            let (mut with, without): (Vec<usize>, Vec<usize>) =
                youngest_first.iter().partition(|&&row| event.times[row] != NO_VALUE);
            let recent_ones =
                youngest_first[..recent].iter().filter(|&&row| event.times[row] != NO_VALUE).count();
            with.truncate(recent_ones.max(ENOUGH));
            [with, without]
        })
    }

    /// Whether most rows that have had some event hold values that the others lack.
    fn arises_with_event(&self, column: ColumnId, youngest_first: &[usize]) -> bool {
        let values = &self.digest().columns[column];
        self.sides(youngest_first).any(|[with, without]| {
            let [after, before] = [&with, &without].map(|rows| rows.iter().map(|&row| values[row]).counts());
            let rows_before = |value: &i64| before.get(value).copied().unwrap_or(0);
            let is_new = |(value, rows): &(&i64, &usize)| {
                10 * rows_before(value) * with.len() <= **rows * without.len()
            };
            let new = after.iter().filter(is_new).collect_vec();
            let after = Share { hits: new.iter().map(|(_, rows)| **rows).sum(), of: with.len() };
            let before =
                Share { hits: new.iter().map(|(value, _)| rows_before(value)).sum(), of: without.len() };
            after.value() >= 0.5 && before.is_far_below(after)
        })
    }

    /// Whether a state passes although no time says when. Rows also differ by age where the application has changed, as
    /// when a new channel takes over. So without a telling name, nearly all rows must have left it long ago, and the
    /// newest must all be in it.
    fn passes_with_age(&self, column: ColumnId, youngest_first: &[usize]) -> bool {
        let values = &self.digest().columns[column];
        let all = youngest_first.len();
        let ranks = Ranks::of(youngest_first.iter().map(|&row| values[row]));
        let young = ranks
            .iter()
            .filter(|(_, ranks)| ranks.is_young(all as f64))
            .map(|(&value, _)| value)
            .collect_vec();
        let share = |rows: &[usize]| Share::of(rows.iter().map(|&row| young.contains(&values[row]))).value();
        let young_rows: f64 = young.iter().map(|value| ranks[value].rows).sum();
        let newest = &youngest_first[..(young_rows as usize / 8).clamp(3, 30).min(all)];
        if young.is_empty() || share(newest) < 0.75 {
            return false;
        }
        let words = [
            "status",
            "state",
            "stage",
            "phase",
            "active",
            "done",
            "read",
            "paid",
            "closed",
            "archived",
            "processed",
            "complete",
            "resolved",
            "sent",
        ];
        let lately = self.life.now - (self.life.now - self.life.births[youngest_first[all - 1]]) / 12;
        let older = &youngest_first[youngest_first.partition_point(|&row| self.life.births[row] > lately)..];
        // In a change of the application the old value stops at once, and a row leaves a state when its own time comes.
        let front = youngest_first.iter().take_while(|&&row| young.contains(&values[row])).count();
        self.is_called(column, &words) || share(older) < 0.05 && (front as f64) < 0.7 * young_rows
    }

    /// Whether a column is set only once something has happened, or only in some states.
    fn is_detail(&self, column: ColumnId, youngest_first: &[usize]) -> bool {
        let values = &self.digest().columns[column];
        if !values.contains(&NO_VALUE) {
            return false;
        }
        let set = |rows: &[usize]| Share::of(rows.iter().map(|&row| values[row] != NO_VALUE));
        let by_state = || {
            let groups = youngest_first.iter().copied().into_group_map_by(|&row| self.state_of(row));
            let shares = groups.values().map(|rows| set(rows)).collect_vec();
            shares.iter().cartesian_product(&shares).any(|(a, b)| a.is_far_below(*b))
        };
        self.is_decided_by_events(column, &|value| (value != NO_VALUE).into())
            || self.sides(youngest_first).any(|[with, without]| set(&without).is_far_below(set(&with)))
            || !self.life.states.is_empty() && by_state()
    }

    /// Whether the rows of some value never have some event.
    fn bars_an_event(&self, column: ColumnId) -> bool {
        let values = &self.digest().columns[column];
        self.life.events.iter().any(|event| {
            let mut shares = FxHashMap::<i64, Share>::default();
            for (&value, &time) in values.iter().zip(&event.times) {
                let share = shares.entry(value).or_default();
                *share = share.add(time != NO_VALUE);
            }
            shares.values().cartesian_product(shares.values()).any(|(a, b)| a.is_far_below(*b))
        })
    }

    /// Tells rows apart by `class` of their value too. Returns whether the kinds are still few enough to number.
    pub(super) fn divide_kinds(&mut self, column: ColumnId, class: &dyn Fn(i64) -> i64) -> bool {
        let mut numbers = FxHashMap::default();
        let number = |(row, &value): (Row, &i64)| {
            let next = numbers.len();
            u16::try_from(*numbers.entry((self.life.kind(row), class(value))).or_insert(next)).ok()
        };
        let kinds: Option<Vec<u16>> = (0..).zip(&self.digest().columns[column]).map(number).collect();
        kinds.map(|kinds| self.life.kinds = kinds).is_some()
    }

    /// One number for a row's values in the state columns.
    pub(super) fn state_of(&self, row: usize) -> i64 {
        let values =
            self.life.states.iter().map(|&column| self.digest().columns[column][row].max(NO_VALUE + 1));
        values.fold(0, combine)
    }

    /// Within each stage, the states of the rows that came into it lately pass, the youngest first.
    pub(super) fn find_phases(&mut self) {
        let life = &self.life;
        if life.states.is_empty() {
            return;
        }
        let mut phases = vec![LASTING; self.rows().len()];
        let latest_first = self.rows().sorted_by_key(|&row| -life.last_change(row as Row));
        for rows in
            latest_first.into_group_map_by(|&row| (life.kind(row as Row), life.happened(row as Row))).values()
        {
            let ranks = Ranks::of(rows.iter().map(|&row| self.state_of(row)));
            let passing = ranks.iter().filter(|(_, ranks)| ranks.is_young(rows.len() as f64));
            let in_order = passing.sorted_by_key(|(state, ranks)| ((ranks.sum / ranks.rows) as u64, **state));
            let numbers: FxHashMap<i64, u8> = in_order.map(|(&state, _)| state).zip(0..LASTING).collect();
            for &row in rows {
                phases[row] = numbers.get(&self.state_of(row)).copied().unwrap_or(LASTING);
            }
        }
        if phases.iter().any(|&phase| phase != LASTING) {
            self.life.phases = phases;
        }
    }
}
