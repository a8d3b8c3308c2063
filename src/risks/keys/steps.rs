//! When a key runs out along the steps of a rehearsal, which may grow faster than the source has so far.

use std::collections::BTreeMap;

use itertools::Itertools;

use super::Key;
use crate::model::calendar::YEAR;
use crate::risks::Due;
use crate::workload::moment::Moment;

/// A later date says no more than "never".
const HORIZON: i64 = 1000 * YEAR;

/// A step, with the rows of each table.
pub type StepRows = (Moment, BTreeMap<String, u64>);

impl Key {
    /// Brings its end forward to where the rows of the steps use up its numbers, and tells the size at its end.
    pub fn follow(&mut self, steps: &[StepRows]) {
        let moments = steps.iter().map(|(moment, _)| *moment).collect_vec();
        let [today, .., last] = moments[..] else { return };
        let is_sooner = |end: &Moment| match self.due {
            Some(due) => end.order(&last).is_le() && end.until < due.on,
            None => true,
        };
        let Some(end) = self.end_by_rows(steps).filter(is_sooner) else {
            let at_its_date = self.runs_out.and_then(|time| Moment::at_date(&moments, time));
            self.runs_out_at_size = at_its_date.or_else(|| self.end_by_rows(steps)).map(|end| end.size);
            return;
        };
        let on =
            end.until.filter(|&until| today.until.is_some_and(|today| until.saturating_sub(today) < HORIZON));
        if on.is_some() || end.order(&last).is_le() {
            let known = self.due.unwrap_or_default();
            let earliest = on.map(|on| known.earliest.map_or(on, |earliest| earliest.min(on)));
            self.due = Some(Due { on, earliest, latest: known.latest, size: Some(end.size) });
            self.is_dated_by_steps = true;
        }
        self.runs_out = on.or(self.runs_out);
        self.runs_out_at_size = Some(end.size);
    }

    /// After the last step, rows come at its rate.
    fn end_by_rows(&self, steps: &[StepRows]) -> Option<Moment> {
        let (table, taken) = self.numbers.taken_by.as_ref()?;
        let curve = steps.iter().filter_map(|(moment, rows)| Some((*moment, *rows.get(table)? as f64)));
        let curve = curve.collect_vec();
        let room = (self.limit.unsigned_abs() as f64 - self.numbers.at as f64).max(0.0);
        let most_rows = curve.first()?.1 * (1.0 + room / taken);
        let rising = curve.into_iter().tuple_windows().filter(|(early, late)| late.1 > early.1);
        let ((early, early_rows), (late, late_rows)) =
            rising.find_or_last(|(_, late)| late.1 >= most_rows)?;
        Some(early.towards(late, (most_rows - early_rows) / (late_rows - early_rows)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::DAY;
    use crate::risks::keys::Numbers;

    /// The day and the size at which a key ends that stands at 1,000, and whose 100 rows took 200 numbers.
    fn end_of(limit: i64, own_day: Option<i64>) -> (Option<i64>, Option<f64>) {
        let step = |size: f64, day: i64| {
            let rows = 100 * size as u64;
            (Moment { size, rows, until: Some(day * DAY) }, [("t".to_owned(), rows)].into())
        };
        let numbers = Numbers { at: 1000, taken_by: Some(("t".into(), 200.0)), ..Numbers::default() };
        let runs_out = own_day.map(|day| day * DAY);
        let mut key = Key { limit, numbers, runs_out, due: runs_out.map(Due::exactly), ..Key::default() };
        key.follow(&[step(1.0, 0), step(2.0, 10), step(4.0, 20)]);
        (key.runs_out.map(|time| time / DAY), key.runs_out_at_size)
    }

    #[test]
    fn a_key_runs_out_within_the_steps_or_at_their_last_rate() {
        assert_eq!([900, 1100, 1400, 2400].map(|limit| end_of(limit, None).0), [0, 5, 15, 40].map(Some));
        assert_eq!(end_of(i64::MAX, None).0, None);
    }

    #[test]
    fn the_steps_only_bring_the_sources_own_date_forward() {
        assert_eq!(end_of(1400, Some(5)), (Some(5), Some(1.5)));
        assert_eq!(end_of(1400, Some(90)), (Some(15), Some(3.0)));
        assert_eq!(end_of(2400, Some(90)).0, Some(90));
    }
}
