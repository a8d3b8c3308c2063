//! How many rows the tables will get, by how their rates rose or fell.

use std::sync::Arc;

use itertools::Itertools;
use rayon::prelude::*;

use crate::history::fitted::{HALF_BELIEVED, OWN_EXACT_TREND, OWN_SMOOTH_TREND, OWN_TREND, USUAL_POWER};
use crate::history::replay::{Kept, Timeline};
use crate::model::{TableId, line};

/// A trend is fitted on so many equal stretches of the recent past, which is at most so many windows long. It leaves
/// out the first days, in which a launch or an import may hide it.
const STRETCHES: i64 = 12;
const WINDOWS: i64 = 4;
const MOST_OF_HISTORY: f64 = 0.85;
/// Added to each stretch's rows, so that a few rows more or less make no trend.
const NOISE: f64 = 5.0;

/// The slope of the logarithm of a rate against that of the database's age.
struct Trend {
    power: f64,
    /// From 0 to 1. A smooth rise goes on, and one that is made of bursts may as well turn.
    belief: f64,
}

/// The history of all tables, and a rate for each that is a power of the database's age.
pub struct Forecast {
    first: i64,
    last: i64,
    window: i64,
    /// By table: the times of its rows, ascending.
    times: Vec<Arc<[i64]>>,
    /// By table. One that is purged has no history, and its size follows its rate.
    kept: Vec<Option<Kept>>,
}

impl Forecast {
    pub fn new(timeline: &Timeline, window: i64) -> Forecast {
        let sorted = |times: &Arc<[i64]>| {
            let mut times = times.clone();
            if !times.is_sorted() {
                // The stable sort is quick where most rows are in order already.
                Arc::make_mut(&mut times).sort();
            }
            times
        };
        Forecast {
            first: timeline.first,
            last: timeline.last,
            window,
            times: timeline.times.par_iter().map(sorted).collect(),
            kept: timeline.kept.clone(),
        }
    }

    /// The new rows of each table up to `until`.
    pub fn new_rows(&self, until: i64) -> Vec<f64> {
        self.seen_from(self.last, until)
    }

    /// For each table, the power of the database's age by which its rate rises.
    pub fn trends(&self) -> Vec<f64> {
        self.powers(self.last)
    }

    /// How strongly a table follows when the whole grows more or less than was forecast. One that has fallen behind,
    /// as a shop's products do, follows less.
    pub fn elasticity(&self, table: TableId) -> f64 {
        let recent = |tables: &[TableId]| {
            self.rows(tables, self.last - self.window, self.last)
                / self.rows(tables, i64::MIN, self.last).max(1.0)
        };
        (recent(&[table]) / recent(&self.tables()).max(1e-9)).clamp(0.05, 1.0)
    }

    /// When the tables will have got so many rows in all, but no later than `latest`.
    pub fn time_of(&self, new_rows: f64, latest: i64) -> i64 {
        let (mut early, mut late) = (self.last, latest);
        while late - early > 1_000_000 {
            let middle = early.midpoint(late);
            if self.new_rows(middle).iter().sum::<f64>() < new_rows { early = middle } else { late = middle }
        }
        late
    }

    /// How many times more or fewer new rows there may be by `until`, by how far such forecasts missed from earlier
    /// points in the history. The misses count more where `until` lies further ahead than those could look.
    pub fn spread(&self, until: i64) -> f64 {
        const LEAST: f64 = 0.05;
        const UNTESTED: f64 = 0.7;
        let age = (self.last - self.first) as f64;
        let reach = |from: i64, to: i64| ((to - self.first) as f64 / (from - self.first) as f64).ln();
        let miss = |share: f64| {
            let from = self.first + (age * share) as i64;
            let forecast: f64 = self.seen_from(from, self.last).iter().sum();
            let came = self.rows(&self.tables(), from, self.last);
            let further = (reach(self.last, until) / reach(from, self.last)).sqrt();
            (forecast > 0.0 && came > 0.0).then(|| (came / forecast).ln().abs() * further)
        };
        let worst = [0.45, 0.55, 0.65, 0.75, 0.85].into_iter().filter_map(miss).reduce(f64::max);
        worst.unwrap_or(UNTESTED).max(LEAST).exp()
    }

    /// Those that have all of their history.
    fn tables(&self) -> Vec<TableId> {
        self.kept.iter().positions(Option::is_none).collect()
    }

    /// The rows made after `from` and by `to`.
    fn rows(&self, tables: &[TableId], from: i64, to: i64) -> f64 {
        let by = |table: TableId, time: i64| self.times[table].partition_point(|&made| made <= time);
        tables.iter().map(|&table| by(table, to) - by(table, from)).sum::<usize>() as f64
    }

    /// The window of a forecast that is made at `now`. It is shorter where the history is.
    fn window_at(&self, now: i64) -> i64 {
        self.window.min((now - self.first) / 2)
    }

    fn seen_from(&self, now: i64, until: i64) -> Vec<f64> {
        let window = self.window_at(now);
        let age = |time: i64| (time - self.first) as f64 / (now - self.first) as f64;
        let of_table = |(table, power): (TableId, f64)| {
            if self.kept[table].is_some() {
                return self.rows(&[table], i64::MIN, now) * (age(until).powf(power) - 1.0).max(0.0);
            }
            let by = |time: i64| age(time).powf(power + 1.0);
            self.rows(&[table], now - window, now) * (by(until) - by(now)) / (by(now) - by(now - window))
        };
        self.powers(now).into_iter().enumerate().map(of_table).collect()
    }

    fn powers(&self, now: i64) -> Vec<f64> {
        let seen = self.trend(&self.tables(), now);
        let whole = USUAL_POWER + seen.belief * (seen.power - USUAL_POWER);
        let of_table = |table: TableId| match self.kept[table] {
            Some(kept) => self.power_of_purged(table, kept, whole.max(0.0)),
            None => {
                let own = self.trend(&[table], now);
                let alike = whole + OWN_TREND * (own.power - seen.power);
                let believed = OWN_SMOOTH_TREND * own.belief + OWN_EXACT_TREND * own.belief.powi(5);
                alike + believed * (own.power - alike)
            }
        };
        // Above -1 a table never stops growing.
        (0..self.times.len()).map(|table| of_table(table).clamp(-0.9, 1.5)).collect()
    }

    /// A rate that has risen as the power p of the age is now p + 1 times its mean, and the keys tell the mean.
    fn power_of_purged(&self, table: TableId, kept: Kept, of_others: f64) -> f64 {
        const BY_KEYS: f64 = 0.75;
        let rate = self.rows(&[table], self.last - kept.complete, self.last) / kept.complete as f64;
        let by_keys = kept.ever_made.map(|made| rate * (self.last - self.first) as f64 / made - 1.0);
        // Otherwise the table is younger than the database, or its keys did not begin with 1.
        let believable = by_keys.filter(|power| (-0.3..of_others + 1.5).contains(power));
        believable.map_or(of_others, |power| BY_KEYS * power + (1.0 - BY_KEYS) * of_others)
    }

    fn trend(&self, tables: &[TableId], now: i64) -> Trend {
        let span = (WINDOWS * self.window_at(now)).min(((now - self.first) as f64 * MOST_OF_HISTORY) as i64);
        let point = |back: i64| {
            let [end, start] = [back, back + 1].map(|back| now - span * back / STRETCHES);
            (((start.midpoint(end) - self.first) as f64).ln(), (self.rows(tables, start, end) + NOISE).ln())
        };
        let line = line(&(0..STRETCHES).map(point).collect_vec());
        let belief = 1.0 / (1.0 + (line.error / HALF_BELIEVED).powi(2));
        Trend { power: line.slope.clamp(-2.0, 2.0), belief }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::DAY;

    /// One table whose nth row of `rows` is made when `age(n / rows)` of 1000 days have passed.
    fn forecast(age: fn(f64) -> f64) -> Forecast {
        let times = (1..=20_000).map(|n| (age(f64::from(n) / 20_000.0) * 1000.0 * DAY as f64) as i64);
        let times = times.sorted_unstable();
        Forecast {
            first: 0,
            last: 1000 * DAY,
            window: 200 * DAY,
            times: vec![times.collect()],
            kept: vec![None],
        }
    }

    #[test]
    fn a_steady_rate_stays_and_others_go_on_rising_or_falling() {
        let steady = forecast(|share| share);
        assert!((steady.new_rows(2000 * DAY)[0] - 20_000.0).abs() < 20.0);
        assert!((steady.time_of(10_000.0, 9000 * DAY) - 1500 * DAY).abs() < DAY);

        // The true numbers are 60,000 and 8,284; the last window's rate would give 36,000 and 10,557.
        let rising = forecast(f64::sqrt);
        assert!((58_000.0..=60_500.0).contains(&rising.new_rows(2000 * DAY)[0]));
        assert!((8_200.0..8_800.0).contains(&forecast(|share| share * share).new_rows(2000 * DAY)[0]));

        let (expected, spread) = (rising.new_rows(2000 * DAY)[0], rising.spread(2000 * DAY));
        assert!(60_000.0 < expected * spread && spread < 1.4, "{expected} {spread}");
    }

    #[test]
    fn a_late_burst_is_not_carried_on_as_a_trend() {
        // Half of the rows come evenly, and the others within ten days.
        let burst = forecast(|share| if share < 0.5 { 2.0 * share } else { 0.9 + (share - 0.5) / 50.0 });
        assert!(burst.trends()[0] < USUAL_POWER + 0.15, "{:?}", burst.trends());
    }
}
