//! What becomes of a statement as the data grows: when it passes its budget, changes plan, spills or falls off a cliff.

use std::collections::BTreeMap;

use itertools::Itertools;
use serde::Serialize;

use super::budget;
use super::growth::{Growth, data_ratio, is_cliff, work_ratio};
use super::measurement::{Measurement, Status};
use super::moment::Moment;
use crate::text;

/// A statement's measurement at one size.
#[derive(Clone, Debug)]
pub struct Point {
    pub moment: Moment,
    pub table_rows: BTreeMap<String, u64>,
    /// The values that it ran with.
    pub parameters: BTreeMap<String, String>,
    pub measured: Measurement,
    /// Whether the size is one between the steps, made to narrow down a cliff.
    pub is_probe: bool,
}

/// The points of one statement with one set of values, the smallest first.
#[derive(Clone, Debug, Default)]
pub struct Series(Vec<Point>);

/// The gravest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Event {
    Fails,
    Cliff,
    TimesOut,
    OverBudget,
    Spills,
    PlanChanges,
}

#[derive(Clone, Debug, Serialize)]
pub struct Finding {
    pub event: Event,
    /// By when it has happened. For the budget, that is estimated between two sizes.
    pub at: Moment,
    /// The largest size at which it was seen not to have happened.
    pub after: Option<Moment>,
    /// The range in which other runs would put it. There is no `latest` if that may be after the last step.
    pub earliest: Moment,
    pub latest: Option<Moment>,
    pub text: String,
    /// The step of the plan that takes the time.
    pub cause: Option<String>,
    /// EXPLAIN's own text at the first size that showed it.
    pub explain: String,
}

impl Event {
    /// Whether users would notice it. A new plan or a spill may cost nothing.
    pub fn hurts(self) -> bool {
        self <= Event::OverBudget
    }
}

impl Series {
    pub fn add(&mut self, point: Point) {
        let at = self.0.partition_point(|other| other.moment.order(&point.moment).is_le());
        self.0.insert(at, point);
    }

    pub fn steps(&self) -> impl Iterator<Item = &Point> {
        self.0.iter().filter(|point| !point.is_probe)
    }

    /// The measurement at the last point that is not after `moment`.
    pub fn before(&self, moment: Moment) -> Option<&Measurement> {
        self.0.iter().rfind(|point| point.moment.order(&moment).is_le()).map(|point| &point.measured)
    }

    /// From the first step to the last, with the number of times that the work grows.
    pub fn growth(&self) -> Option<(Growth, f64)> {
        let [first, .., last] = &self.0[..] else { return None };
        let work = work_ratio(&first.measured, &last.measured)?;
        Some((Growth::between(&first.measured, &last.measured, data_between(first, last))?, work))
    }

    /// The sizes on either side of its first cliff.
    pub fn cliff(&self) -> Option<(Moment, Moment)> {
        let (old, new) = self.0.iter().tuple_windows().find(|(old, new)| falls(old, new))?;
        Some((old.moment, new.moment))
    }

    /// In the order in which they happen.
    pub fn findings(&self, budget_ms: f64) -> Vec<Finding> {
        let mut findings = Vec::new();
        findings.extend(
            self.first(Event::Fails, |own| own.error.clone().filter(|_| own.status == Status::Failed)),
        );
        findings.extend(
            self.first(Event::TimesOut, |own| own.error.clone().filter(|_| own.status == Status::TimedOut)),
        );
        findings.extend(self.first(Event::Spills, |own| own.tree.spill()));
        findings.extend(self.over_budget(budget_ms));
        for (old, new) in self.0.iter().tuple_windows() {
            let changes = old.measured.tree.new_steps(&new.measured.tree).join("; ");
            if falls(old, new) {
                let times = format!("{} to {}", old.measured.time_text(), new.measured.time_text());
                findings.push(finding(
                    Event::Cliff,
                    Some(old),
                    new,
                    format!("jumps from {times}: {changes}"),
                ));
            } else if !changes.is_empty() {
                findings.push(finding(Event::PlanChanges, Some(old), new, changes));
            }
        }
        findings.sort_by(|a, b| a.at.order(&b.at).then(a.event.cmp(&b.event)));
        findings
    }

    /// The first point of which `tell` has something to say.
    fn first(&self, event: Event, tell: impl Fn(&Measurement) -> Option<String>) -> Option<Finding> {
        // A probe has a shorter timeout than the user's.
        let points = self
            .0
            .iter()
            .filter(|point| !point.is_probe || point.measured.status == Status::Ran)
            .collect_vec();
        let (at, text) =
            points.iter().enumerate().find_map(|(at, point)| Some((at, tell(&point.measured)?)))?;
        Some(finding(event, points[..at].last().copied(), points[at], text))
    }

    fn over_budget(&self, budget_ms: f64) -> Option<Finding> {
        let breach = budget::breach(&self.0, budget_ms)?;
        let before = self.0[..breach.first].last();
        let worst = &self.0[breach.last];
        let reaches = format!("takes {} at {}", worst.measured.time_text(), worst.moment.size_text());
        let passes = if before.is_some() { "passes" } else { "is over" };
        let text = format!("{passes} its budget of {}, and {reaches}", text::duration(budget_ms));
        Some(Finding {
            at: breach.at,
            earliest: breach.earliest,
            latest: breach.latest,
            ..finding(Event::OverBudget, before, &self.0[breach.first], text)
        })
    }
}

fn finding(event: Event, before: Option<&Point>, point: &Point, text: String) -> Finding {
    Finding {
        event,
        at: point.moment,
        after: before.map(|before| before.moment),
        earliest: before.unwrap_or(point).moment,
        latest: Some(point.moment),
        text,
        cause: point.measured.cause.clone().filter(|_| event != Event::Fails),
        explain: point.measured.explain.clone(),
    }
}

fn data_between(old: &Point, new: &Point) -> f64 {
    data_ratio(&new.measured.tree, new.moment.size / old.moment.size, &old.table_rows, &new.table_rows)
}

pub(super) fn falls(old: &Point, new: &Point) -> bool {
    is_cliff(&old.measured, &new.measured, data_between(old, new))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::model::DAY;
    use crate::workload::plans::Plan;

    /// Each point is a size, a kind of scan, the rows that it handles and its milliseconds.
    fn series(points: &[(f64, &str, u64, f64)]) -> Series {
        let mut series = Series::default();
        for &(size, scan, rows, ms) in points {
            let measured = Measurement {
                status: Status::Ran,
                ms: Some(ms),
                ms_range: Some([ms, ms]),
                buffers: Some(rows / 100),
                rows_handled: Some(rows),
                tree: Plan::of(&json!({"Plan": {"Node Type": scan, "Relation Name": "t", "Alias": "t"}})),
                ..Measurement::default()
            };
            let moment = Moment { size, rows: 1000 * size as u64, until: Some(100 * DAY * size as i64) };
            series.add(Point {
                moment,
                table_rows: BTreeMap::new(),
                parameters: BTreeMap::new(),
                measured,
                is_probe: false,
            });
        }
        series
    }

    fn events(series: &Series) -> Vec<Event> {
        series.findings(100.0).iter().map(|finding| finding.event).collect()
    }

    #[test]
    fn the_budget_is_passed_between_two_steps() {
        let linear = series(&[(1.0, "Seq Scan", 100_000, 40.0), (4.0, "Seq Scan", 400_000, 160.0)]);
        let finding = linear.findings(100.0).remove(0);
        assert!((finding.at.size - 2.5).abs() < 1e-9);
        assert_eq!((finding.at.until.unwrap() + DAY / 2) / DAY, 250);
        assert_eq!(linear.growth().unwrap().0, Growth::WithTheData);
        assert!(linear.findings(200.0).is_empty());
    }

    #[test]
    fn runs_with_other_luck_have_ranges_that_hold_each_others_dates() {
        let run = |times: [f64; 3]| {
            let points = [1, 2, 3]
                .map(|size| (f64::from(size), "Seq Scan", 100_000 * size as u64, times[size as usize - 1]));
            series(&points).findings(100.0).remove(0)
        };
        let (calm, noisy, busy) =
            (run([45.0, 90.0, 135.0]), run([45.0, 109.0, 135.0]), run([52.0, 104.0, 156.0]));
        // The middle step is a close call, which its work decides.
        assert_eq!(calm.at, noisy.at);
        for (own, other) in [(&calm, &busy), (&busy, &calm)] {
            assert!(own.earliest.size < other.at.size && other.at.size < own.latest.unwrap().size);
        }
    }

    #[test]
    fn small_work_that_grows_is_not_level() {
        let small = series(&[(1.0, "Seq Scan", 200, 0.1), (5.0, "Seq Scan", 1000, 0.2)]);
        assert_eq!(small.growth().unwrap().0, Growth::WithTheData);
    }

    #[test]
    fn time_alone_makes_no_verdict_on_growth() {
        let noisy = series(&[(1.0, "Index Scan", 10, 0.1), (2.0, "Index Scan", 12, 90.0)]);
        assert_eq!(noisy.growth().unwrap().0, Growth::Level);
        assert_eq!(events(&noisy), []);
    }

    #[test]
    fn a_slow_run_that_a_larger_size_refutes_is_not_over_the_budget() {
        let steps = [(1.0, "Seq Scan", 10, 20.0), (2.0, "Seq Scan", 20, 130.0), (4.0, "Seq Scan", 40, 80.0)];
        assert_eq!(events(&series(&steps)), []);
    }

    #[test]
    fn a_new_plan_is_a_cliff_only_if_the_work_jumps() {
        let harmless = series(&[(1.0, "Index Scan", 200_000, 9.0), (2.0, "Seq Scan", 500_000, 20.0)]);
        assert_eq!(events(&harmless), [Event::PlanChanges]);
        let cliff = series(&[
            (1.0, "Index Scan", 9000, 1.0),
            (4.0, "Seq Scan", 8_000_000, 900.0),
            (2.0, "Index Scan", 9000, 1.0),
        ]);
        assert_eq!(events(&cliff), [Event::Cliff, Event::OverBudget]);
        assert_eq!(cliff.cliff().map(|(old, new)| (old.size, new.size)), Some((2.0, 4.0)));
    }
}
