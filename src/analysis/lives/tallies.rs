//! Whole numbers that build up with age, as views do. Young rows have little of them, and each age has more.

use itertools::Itertools;

use super::Evidence;
use crate::analysis::names;
use crate::catalog::ColumnId;
use crate::config::ColumnLife;
use crate::model::{LinkId, NO_VALUE, Rise, Tally, line};

/// Fewer rows than this show nothing.
const LEAST: usize = 150;
/// Where the groups of rows that are compared end, as shares of all rows from the youngest on.
const GROUPS: [f64; 4] = [0.04, 0.16, 0.45, 1.0];
/// So many of the youngest rows show whether a count of visits starts low.
const YOUNGEST: usize = 5;

/// Some rows of about one age.
struct Group {
    age: f64,
    /// The mean logarithm of one more than their values, and its standard error.
    level: f64,
    error: f64,
}

impl Evidence<'_> {
    /// `lasting` are the links into the table whose children stay.
    pub(super) fn find_tallies(&mut self, lasting: Vec<LinkId>) {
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
        let mut children = vec![0; self.rows().len()];
        for &link in &lasting {
            children.iter_mut().zip(self.source().degrees(link)).for_each(|(all, more)| *all += more);
        }
        let columns = self.free.iter().copied().filter(may_rise);
        self.life.tallies = columns.filter_map(|column| self.tally(column, &children)).collect();
        if self.life.tallies.iter().any(|tally| tally.rise == Rise::WithChildren) {
            (self.life.counted_links, self.life.children) = (lasting, children);
        }
    }

    fn tally(&self, column: ColumnId, children: &[u32]) -> Option<Tally> {
        let values = &self.digest().columns[column];
        let is_stated = self.stated(column) == Some(ColumnLife::Tally);
        let tally = |rise: Rise| Tally { column, values: values.clone(), rise };
        let age = |row: usize| self.life.now - self.life.births[row];
        let sample = self.rows().step_by(values.len() / 50_000 + 1).filter(|&row| values[row] != NO_VALUE);
        let by_age = sample.clone().map(|row| (age(row), values[row]));
        let by_age = by_age.sorted_unstable_by_key(|row| row.0).collect_vec();
        if by_age.len() < LEAST || self.is_called(column, &["id", "year", "version"]) {
            return is_stated.then(|| tally(Rise::WithAge { power: 0.0 }));
        }
        let ends =
            [0].into_iter().chain(GROUPS.map(|share| ((share * by_age.len() as f64) as usize).max(12)));
        let groups = ends.tuple_windows().map(|(from, to)| Group::of(&by_age[from..to])).collect_vec();
        let (youngest, oldest) = (&groups[0], &groups[groups.len() - 1]);
        let is_below = |group: &Group, share: f64| group.level.exp_m1() <= oldest.level.exp_m1() * share;

        // Every row is visited now and then, whatever else happens to it.
        if names::counts_visits(&self.table().columns[column].name) && oldest.level.exp_m1() >= 10.0 {
            let starts_low = is_below(&Group::of(&by_age[..YOUNGEST]), 0.7);
            return (is_stated || starts_low).then(|| tally(Rise::WithAge { power: 1.0 }));
        }
        let is_significant = oldest.level - youngest.level >= 3.0 * youngest.error.hypot(oldest.error);
        let rises = groups.iter().tuple_windows().all(|(a, b)| b.level >= a.level - a.error.hypot(b.error));
        if !(is_stated || is_below(youngest, 0.35) && is_significant && rises) {
            return None;
        }
        let explained_by = |cause: &dyn Fn(usize) -> f64| {
            let point = |row: usize| (cause(row).ln_1p(), (values[row].max(0) as f64).ln_1p());
            line(&sample.clone().map(point).collect_vec()).fit
        };
        if explained_by(&|row| children[row].into()) > explained_by(&|row| age(row).max(0) as f64) {
            return Some(tally(Rise::WithChildren));
        }
        // Unless it rises steadily, the oldest rows may only have come in better days.
        let points = groups[1..].iter().map(|group| (group.age.ln(), group.level.exp_m1().max(1e-3).ln()));
        let line = line(&points.collect_vec());
        let is_steady = is_stated || line.fit > 0.95 && line.slope > 0.8;
        Some(tally(Rise::WithAge { power: if is_steady { line.slope.clamp(0.0, 1.0) } else { 0.0 } }))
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
