//! When a statement passes its budget, said so that another run says the same.
//!
//! Times vary from run to run, and work does not. So each time is taken as the work at the speed that the plan usually
//! has, wherever that is near what was measured.

use itertools::Itertools;

use super::growth::work;
use super::measurement::Status;
use super::moment::Moment;
use super::series::{Point, falls};

/// Equal runs on one machine differ by up to this factor.
const NOISE: f64 = 1.25;

pub struct Breach {
    /// The first and the last point that is over the budget.
    pub first: usize,
    pub last: usize,
    pub at: Moment,
    pub earliest: Moment,
    /// None if a faster run may stay within the budget to the end.
    pub latest: Option<Moment>,
}

pub fn breach(points: &[Point], budget_ms: f64) -> Option<Breach> {
    let times = points.iter().map(|point| steady_ms(points, point)).collect_vec();
    let curve = Times { points, times: &times };
    let first = curve.first_over(budget_ms)?;
    let at = curve.crossing(first, budget_ms).unwrap_or(points[first].moment);

    let (low, high) = (budget_ms / NOISE, budget_ms * NOISE);
    let early = curve.first_over(low).unwrap_or(first).min(first);
    let earliest = curve.crossing(early, low).unwrap_or(points[early.saturating_sub(1)].moment);
    let latest = curve.first_over(high).map(|late| curve.crossing(late, high).unwrap_or(points[late].moment));
    let last = times.iter().rposition(|&ms| ms > Some(budget_ms))?;
    Some(Breach { first, last, at, earliest, latest })
}

/// None where the statement failed.
fn steady_ms(points: &[Point], point: &Point) -> Option<f64> {
    match point.measured.status {
        Status::Ran => {}
        // A probe has a shorter timeout than the user's.
        Status::TimedOut if point.is_probe => return point.measured.stopped_at_ms,
        Status::TimedOut => return Some(f64::INFINITY),
        Status::Failed | Status::Skipped => return None,
    }
    // Whatever else the machine does can only add time, so the fastest run is the truest.
    let fastest = |point: &Point| point.measured.ms_range.map(|[least, _]| least);
    let speed = |point: &Point| Some(fastest(point)? / work(&point.measured)? as f64);
    let alike = points.iter().filter(|other| other.measured.tree.has_steps_of(&point.measured.tree));
    let speeds = alike.filter_map(speed).sorted_by(f64::total_cmp).collect_vec();

    let measured = fastest(point)?;
    let usual = speeds.get(speeds.len().saturating_sub(1) / 2);
    let by_work = usual.zip(work(&point.measured)).map(|(speed, work)| speed * work as f64);
    Some(by_work.map_or(measured, |ms| ms.clamp(measured / NOISE, measured * NOISE)))
}

struct Times<'a> {
    points: &'a [Point],
    times: &'a [Option<f64>],
}

impl Times<'_> {
    fn first_over(&self, ms: f64) -> Option<usize> {
        (0..self.points.len()).find(|&at| self.times[at] > Some(ms) && !self.is_refuted(at, ms))
    }

    /// If the same plan does as much work within `ms` later on, it was the machine that was slow.
    fn is_refuted(&self, at: usize, ms: f64) -> bool {
        let own = &self.points[at].measured;
        let mut later = self.points.iter().zip(self.times).skip(at + 1);
        later.any(|(point, time)| {
            let is_alike = point.measured.tree.has_steps_of(&own.tree) && work(&point.measured) >= work(own);
            is_alike && time.is_some_and(|time| time <= ms)
        })
    }

    /// Where the time reaches `ms` on its way to the point `over`. None at a cliff or a timeout, which come at once.
    fn crossing(&self, over: usize, ms: f64) -> Option<Moment> {
        let under = over.checked_sub(1).filter(|&under| !falls(&self.points[under], &self.points[over]))?;
        let (under_ms, over_ms) = (self.times[under]?, self.times[over]?);
        let (from, to) = (self.points[under].moment, self.points[over].moment);
        let share = if to.size > from.size {
            // The time is taken to be a power of the size.
            let size =
                from.size * (to.size / from.size).powf((ms / under_ms).ln() / (over_ms / under_ms).ln());
            (size - from.size) / (to.size - from.size)
        } else {
            (ms - under_ms) / (over_ms - under_ms)
        };
        (share > 0.0 && share <= 1.0).then(|| from.towards(to, share))
    }
}
