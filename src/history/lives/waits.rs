//! How long rows wait for their next event.
//!
//! Young rows are still waiting, and old ones may have been purged. So each row counts only for the part of its wait
//! that lay in the recent past, and the chance of an event is taken wait by wait (the Nelson–Aalen estimate).

use itertools::Itertools;

use crate::model::Events;

/// Fewer events than this among the long waits make no rate.
const LEAST_LATE: usize = 3;
/// How many times more slowly than the shorter ones the longest waits are taken to end, where they were not seen to.
const SLOWING: f64 = 4.0;
const SECOND: i64 = 1_000_000;

/// The part of one row's wait that was seen.
#[derive(Clone, Copy)]
pub struct Wait {
    pub from: i64,
    pub to: i64,
    /// What ended it; nothing if the row is still waiting.
    pub events: Events,
}

struct Exit {
    wait: i64,
    events: Events,
    /// Minus the logarithm of the share of rows that wait longer.
    hazard: f64,
}

#[derive(Default)]
pub struct Waits {
    /// By wait.
    exits: Vec<Exit>,
    longest: i64,
    /// The hazard for each microsecond beyond the longest wait: that of the longer half of the waits.
    late_rate: f64,
    late_exits: usize,
}

impl Waits {
    pub fn new(mut seen: Vec<Wait>) -> Waits {
        seen.retain(|wait| wait.to > wait.from);
        seen.sort_unstable_by_key(|wait| (wait.to, wait.events == 0, wait.events));
        let entries = seen.iter().map(|wait| wait.from).sorted_unstable().collect_vec();
        let mut exits = Vec::new();
        let mut hazard = 0.0;
        for (left, wait) in seen.iter().enumerate().filter(|(_, wait)| wait.events != 0) {
            let waiting = entries.partition_point(|&from| from < wait.to) - left;
            hazard += 1.0 / waiting as f64;
            exits.push(Exit { wait: wait.to, events: wait.events, hazard });
        }

        let longest = seen.last().map_or(0, |wait| wait.to);
        let exposure = |from: i64, to: i64| -> f64 {
            seen.iter().map(|wait| (wait.to.min(to) - wait.from.max(from)).max(0) as f64).sum()
        };
        let exits_after = |wait: i64| exits.iter().filter(|exit| exit.wait > wait).count();
        let (late, earlier) = (longest / 2, longest / 16);
        let (late_exits, late_rate) = if exits_after(late) >= LEAST_LATE {
            (exits_after(late), exits_after(late) as f64 / exposure(late, longest))
        } else {
            // Long waits end ever more slowly. That none was seen to end says nothing where hardly a row waits so long.
            let slower = exits_after(earlier) as f64 / exposure(earlier, longest).max(1.0) / SLOWING;
            let is_unrefuted = slower * exposure(late, longest) < LEAST_LATE as f64;
            (
                exits_after(earlier),
                if is_unrefuted && exits_after(earlier) >= LEAST_LATE { slower } else { 0.0 },
            )
        };
        Waits { exits, longest, late_rate, late_exits }
    }

    /// Whether anything can happen to a row that has waited so long.
    #[inline]
    pub fn goes_on(&self, waited: i64) -> bool {
        self.late_rate > 0.0 || self.exits.last().is_some_and(|exit| exit.wait > waited)
    }

    /// The whole wait of a row that has waited so long already, and what ends it. `draw` is from 0 to 1.
    pub fn next(&self, waited: i64, draw: f64) -> Option<(i64, Events)> {
        let (passed, ahead) = self.exits.split_at(self.exits.partition_point(|exit| exit.wait <= waited));
        let hazard = passed.last().map_or(0.0, |exit| exit.hazard) - (1.0 - draw).ln();
        if let Some(exit) = ahead.get(ahead.partition_point(|exit| exit.hazard < hazard)) {
            return Some((exit.wait, exit.events));
        }
        let last = self.exits.last().filter(|_| self.late_rate > 0.0)?;
        let further = ((hazard - last.hazard) / self.late_rate).min(1e17) as i64 / SECOND * SECOND + SECOND;
        let like = &self.exits[self.exits.len() - 1 - (draw * 1e9) as usize % self.late_exits];
        Some((self.longest.max(waited) + further, like.events))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Rows of every age up to 1000 seconds, whose waits are exponential with a mean of 2000.
    fn cut_short() -> Waits {
        let wait = |n: i64| {
            let age = (n % 1000 + 1) * SECOND;
            let whole = (-2000e6 * (1.0 - (n as f64 * 0.618_034).fract()).ln()) as i64;
            Wait { from: 0, to: whole.min(age), events: (whole <= age).into() }
        };
        Waits::new((0..50_000).map(wait).collect())
    }

    #[test]
    fn rows_that_are_still_waiting_do_not_shorten_the_waits() {
        let waits = cut_short();
        let median = |waited: i64| waits.next(waited * SECOND, 0.5).unwrap().0 / SECOND - waited;
        for waited in [0, 500, 3000] {
            assert!((1250..1550).contains(&median(waited)), "{}", median(waited));
        }
    }

    #[test]
    fn a_row_that_outwaits_all_early_events_waits_for_good() {
        let wait = |n: i64| Wait { from: 0, to: if n < 50 { n + 1 } else { 1000 }, events: (n < 50).into() };
        let waits = Waits::new((0..100).map(wait).collect());
        assert!(waits.next(0, 0.4).is_some() && waits.next(0, 0.6).is_none() && !waits.goes_on(60));
    }
}
