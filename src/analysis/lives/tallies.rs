//! Whole numbers that build up with age, as views do. Young rows have little of them, and each age has more.

use itertools::Itertools;

use super::Evidence;
use crate::catalog::ColumnId;
use crate::config::ColumnLife;
use crate::model::{NO_VALUE, Tally, line};

/// Fewer rows than this show nothing.
const LEAST: usize = 150;
/// Where the groups of rows that are compared end, as shares of all rows from the youngest on.
const GROUPS: [f64; 4] = [0.04, 0.16, 0.45, 1.0];

/// Some rows of about one age.
struct Group {
    age: f64,
    /// The mean logarithm of one more than their values, and its standard error.
    level: f64,
    error: f64,
}

impl Evidence<'_> {
    pub(super) fn find_tallies(&mut self) {
        let table = self.table();
        let may_rise = |&column: &ColumnId| {
            let described = &table.columns[column];
            described.wire_type.is_integer()
                && described.domain_checks.is_empty()
                && table.least_allowed(column).is_some()
                && !table.is_keyed_on(column)
                && !self.analysed.analysis.catalog.is_linked(self.id, column)
                && self.life.ageing(column).is_none()
        };
        self.life.tallies =
            self.free.iter().copied().filter(may_rise).filter_map(|column| self.tally(column)).collect();
    }

    fn tally(&self, column: ColumnId) -> Option<Tally> {
        let values = &self.digest().columns[column];
        let is_stated = self.stated(column) == Some(ColumnLife::Tally);
        let sample = self.rows().step_by(values.len() / 50_000 + 1).filter(|&row| values[row] != NO_VALUE);
        let by_age = sample
            .map(|row| (self.life.now - self.life.births[row], values[row]))
            .sorted_unstable_by_key(|row| row.0)
            .collect_vec();
        if by_age.len() < LEAST || self.is_called(column, &["id", "year", "version"]) {
            return is_stated.then(|| Tally { column, values: values.clone(), power: 0.0 });
        }
        let ends =
            [0].into_iter().chain(GROUPS.map(|share| ((share * by_age.len() as f64) as usize).max(12)));
        let groups = ends.tuple_windows().map(|(from, to)| Group::of(&by_age[from..to])).collect_vec();
        let (youngest, oldest) = (&groups[0], &groups[groups.len() - 1]);
        let counts_visits =
            self.is_called(column, &["view", "hit", "download", "visit", "play", "impression", "click"]);
        let starts_low =
            youngest.level.exp_m1() <= oldest.level.exp_m1() * if counts_visits { 0.6 } else { 0.35 };
        let is_significant = oldest.level - youngest.level >= 3.0 * youngest.error.hypot(oldest.error);
        let rises = groups.iter().tuple_windows().all(|(a, b)| b.level >= a.level - a.error.hypot(b.error));
        // A count of visits goes on rising. Of others, the oldest rows may only have come in better days.
        let points = groups[1..]
            .iter()
            .map(|group| (group.age.ln(), group.level.exp_m1().max(1e-3).ln()))
            .collect_vec();
        let power = line(&points).slope.clamp(0.0, 1.0);
        let is_straight = line(&points).fit > 0.95 && power > 0.8;
        let power = if counts_visits {
            power.max(0.7)
        } else if is_straight || is_stated {
            power
        } else {
            0.0
        };
        (is_stated || starts_low && is_significant && rises).then(|| Tally {
            column,
            values: values.clone(),
            power,
        })
    }
}

impl Group {
    fn of(rows: &[(i64, i64)]) -> Group {
        let levels = rows.iter().map(|row| (row.1.max(0) as f64).ln_1p());
        let count = rows.len() as f64;
        let level = levels.clone().sum::<f64>() / count;
        let variance = levels.map(|own| (own - level).powi(2)).sum::<f64>() / count;
        Group { age: rows[rows.len() / 2].0.max(1) as f64, level, error: (variance / count).sqrt() }
    }
}
