//! How fast a number rises, and so when it reaches a limit. Every date that comes from the source is made here.

use itertools::Itertools;

use super::Due;
use crate::model::DAY;
use crate::model::calendar::YEAR;

/// A later date says no more than "never".
const MOST_DAYS: f64 = 365_000.0;
/// Rows that were made within less time, or at fewer times, were loaded and show no pace.
const LEAST_SPAN: i64 = DAY / 24;
const LEAST_TIMES: usize = 5;
/// Even a steady past foretells the future no better than within this factor.
const LEAST_DOUBT: f64 = 1.15;
/// The same for a mean over a whole life, which says little about today.
const ROUGH_DOUBT: f64 = 3.0;

/// All in units a day.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Pace {
    pub rate: f64,
    least: f64,
    most: f64,
    /// What the rate gains each day.
    gain: f64,
}

pub fn days(microseconds: i64) -> f64 {
    microseconds as f64 / DAY as f64
}

impl Pace {
    /// From one or more mean rates, of which the fastest is believed. None without any.
    pub fn rough(rates: impl IntoIterator<Item = f64>) -> Option<Pace> {
        let (least, most) = rates.into_iter().filter(|rate| *rate > 0.0).minmax().into_option()?;
        Some(Pace { rate: most, least: least / ROUGH_DOUBT, most: most * ROUGH_DOUBT, gain: 0.0 })
    }

    /// From times and values that both ascend. The number has stood still from the last of them up to `end`.
    pub fn of(points: &[(i64, f64)], end: i64) -> Option<Pace> {
        let (first, last) = (points.first()?.0, points.last()?.0);
        if last - first < LEAST_SPAN || points.iter().map(|point| point.0).dedup().count() < LEAST_TIMES {
            return None;
        }
        let end = end.max(last);
        let span = end - first;
        let [month, quarter, year] =
            [30 * DAY, YEAR / 4, YEAR].map(|length| rate_between(points, end - length.min(span), end));
        // A month far above its quarter is a change of habit, such as a new upsert.
        let rate = if month > 2.0 * quarter { month } else { quarter.max(year.min(2.0 * quarter)) };

        // Whole years are compared where there are two, so that a season is not taken for a trend.
        let half = YEAR.min(span / 2);
        let rise = rate_between(points, end - half, end) - rate_between(points, end - 2 * half, end - half);
        Some(Pace {
            rate,
            least: month.min(quarter).min(year) / LEAST_DOUBT,
            most: month.max(quarter).max(year) * LEAST_DOUBT,
            gain: if span > YEAR / 2 && rate > 0.0 { rise.max(0.0) / days(half) } else { 0.0 },
        })
    }

    pub fn times(self, factor: f64) -> Pace {
        Pace {
            rate: self.rate * factor,
            least: self.least * factor,
            most: self.most * factor,
            gain: self.gain * factor,
        }
    }

    /// When it has risen by `room`. None if it does not within a thousand years.
    pub fn due(&self, today: i64, room: f64) -> Option<Due> {
        if room <= 0.0 {
            return Some(Due::exactly(today));
        }
        let time = |rate: f64, gain: f64| {
            // The root of rate * days + gain * days² / 2 = room, in the form that also holds without a gain.
            let days = 2.0 * room / (rate + (rate * rate + 2.0 * gain * room).sqrt());
            (days < MOST_DAYS).then(|| today + (days * DAY as f64) as i64)
        };
        Some(Due {
            on: Some(time(self.rate, self.gain)?),
            earliest: time(self.most, 2.0 * self.gain),
            latest: time(self.least, 0.0),
            size: None,
        })
    }
}

/// The mean rate, without a jump: one step among many that makes much of the rise, as when a sequence is moved on.
fn rate_between(points: &[(i64, f64)], from: i64, to: i64) -> f64 {
    let within = |(early, late): (&(i64, f64), &(i64, f64))| {
        let rise = late.1 - early.1;
        let overlap = late.0.min(to) - early.0.max(from);
        match late.0 - early.0 {
            0 => (from < late.0 && late.0 <= to).then_some(rise),
            length => (overlap > 0).then(|| rise * overlap as f64 / length as f64),
        }
    };
    let steps = points.iter().tuple_windows().filter_map(within).sorted_by(f64::total_cmp).collect_vec();
    let rise = match steps[..] {
        [.., second, largest] if steps.len() >= 3 && largest > 50.0 * second && second > 0.0 => {
            steps[..steps.len() - 1].iter().sum::<f64>() + second
        }
        _ => steps.iter().sum(),
    };
    rise / days(to - from)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn days_for(value: impl Fn(f64) -> f64, quiet_days: i64, room: f64) -> Option<i64> {
        let points = (0..=200).map(|step| (5 * step * DAY, value(5.0 * step as f64))).collect_vec();
        Some(Pace::of(&points, (1000 + quiet_days) * DAY)?.due(0, room)?.on? / DAY)
    }

    #[test]
    fn a_date_follows_the_recent_rate_and_its_rise_but_no_jump() {
        assert_eq!(days_for(|day| 10.0 * day, 0, 1005.0), Some(100));
        assert_eq!(days_for(|day| 10.0 * day + if day > 980.0 { 1e9 } else { 0.0 }, 0, 1005.0), Some(100));
        let squared = days_for(|day| day * day, 0, 3e6).unwrap();
        assert!((980..1060).contains(&squared), "{squared}");
        let new_burn = days_for(|day| day + 1e6 * (day - 970.0).max(0.0), 0, 1e8).unwrap();
        assert!((90..=100).contains(&new_burn), "{new_burn}");
        assert_eq!(days_for(|day| 10.0 * day, 400, 1.0), None);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn a_date_lies_within_its_range(steps in prop::collection::vec((0..40 * DAY, 0.0..1e6), 0..60), room in -1.0..1e9) {
            let add = |sum: &mut (i64, f64), step: &(i64, f64)| {
                *sum = (sum.0 + step.0, sum.1 + step.1);
                Some(*sum)
            };
            let points = steps.iter().scan((0, 0.0), add).collect_vec();
            if let Some(due) = Pace::of(&points, 0).and_then(|pace| pace.due(0, room)) {
                prop_assert!(Some(0) <= due.earliest && due.earliest <= due.on);
                prop_assert!(due.latest.is_none() || due.on <= due.latest);
            }
        }
    }
}
