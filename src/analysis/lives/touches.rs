//! What sets a last touch: a change of state, a new child, or the row's being in use.

use itertools::Itertools;

use super::{Evidence, Share};
use crate::catalog::ColumnId;
use crate::config::ColumnLife;
use crate::model::calendar::WEEK;
use crate::model::{DAY, LinkId, NO_VALUE, Row, Touch};

const MINUTE: i64 = DAY / 1440;
/// Fewer rows than this show nothing of a touch.
const LEAST: usize = 10;

impl Evidence<'_> {
    /// Whether many old rows have a time near today. Those of an event are spread over the row's life, or early in it.
    pub(super) fn is_recurring(&self, column: ColumnId, times: &[i64]) -> bool {
        let (births, now) = (&self.life.births, self.life.now);
        let set = self.rows().filter(|&row| times[row] != NO_VALUE);
        let sample = set
            .clone()
            .map(|row| births[row])
            .step_by(births.len() / 2000 + 1)
            .sorted_unstable()
            .collect_vec();
        let Some(&middle) = sample.get(sample.len() / 2) else { return false };
        let older = set.filter(|&row| births[row] <= middle).map(|row| (times[row], now - births[row]));
        // A fixed term after the birth, such as a year, also comes near today in some rows.
        let is_term =
            older.clone().map(|(time, age)| (time + age - now).div_euclid(DAY)).unique().take(5).count() < 5;
        let near = Share::of(older.map(|(time, age)| (now - time).abs() < age / 8));
        let is_called_so = self.is_called(column, &["seen", "access", "login", "sign", "visit", "heartbeat"])
            && self.is_called(column, &["last"]);
        !is_term && near.of >= LEAST && near.value() >= if is_called_so { 0.04 } else { 0.4 }
    }

    /// Whether the time is that of the latest child on a link, in all rows that have one.
    pub(super) fn is_latest_child(&self, times: &[i64], link: LinkId) -> bool {
        let latest = self.latest_children(link);
        let parents = self.rows().filter(|&row| latest[row] != NO_VALUE);
        let same = Share::of(parents.map(|row| times[row].abs_diff(latest[row]) < MINUTE as u64));
        same.of >= LEAST && same.value() >= 0.9
    }

    /// Settles what each touch follows, and drops those that follow nothing: they are only times that came later.
    /// `kept` says for each link how long its children are kept, if they are purged.
    pub(super) fn finish_touches(&mut self, kept: &[Option<i64>]) {
        for touch in std::mem::take(&mut self.life.touches) {
            let Touch { column, ref times, .. } = touch;
            let is_stated = self.stated(column) == Some(ColumnLife::Touch);
            let is_past = times.iter().all(|&time| time <= self.life.now);
            let is_recurring = self.is_recurring(column, times);
            if !is_past && !is_recurring && !is_stated {
                continue;
            }
            let links =
                self.dated_links().into_iter().filter(|&link| is_past && self.follows_children(times, link));
            let follows_links = links.collect_vec();
            let of_purged = follows_links
                .iter()
                .find_map(|&link| kept[link].filter(|_| self.is_latest_child(times, link)));
            let is_derived =
                follows_links.iter().any(|&link| kept[link].is_none() && self.is_latest_child(times, link));
            let follows_state = match is_past {
                true => self.follows_state(column, times),
                false => self.life.has_stages(),
            };
            if follows_state || is_recurring || is_stated || !follows_links.is_empty() {
                let fading = (is_recurring && !is_derived).then(|| self.fading(times));
                self.life.touches.push(Touch {
                    follows_state,
                    follows_links,
                    fading,
                    children_kept: of_purged,
                    ..touch
                });
            }
        }
    }

    /// Whether no child is later than the touch, though many come later than their parent.
    fn follows_children(&self, times: &[i64], link: LinkId) -> bool {
        let latest = self.latest_children(link);
        let later = self.rows().filter(|&row| latest[row] > self.life.births[row] + MINUTE);
        let covered = Share::of(later.map(|row| times[row] >= latest[row] - MINUTE));
        covered.of >= LEAST && covered.value() >= 0.95
    }

    fn follows_state(&self, column: ColumnId, times: &[i64]) -> bool {
        let life = &self.life;
        if life.events.iter().all(|event| event.column.is_none()) {
            return life.has_stages() && self.is_called(column, &["updat", "modif", "chang"]);
        }
        let changed = self.rows().filter(|&row| life.last_change(row as Row) > life.births[row]);
        Share::of(changed.map(|row| times[row] >= life.last_change(row as Row) - MINUTE)).is_nearly_all()
    }

    /// The power of the age by which the share of rows that are still in use falls. Where few old rows are left in
    /// use, those go on leaving as the others did.
    fn fading(&self, times: &[i64]) -> f64 {
        let life = &self.life;
        let living = self
            .rows()
            .filter(|&row| times[row] != NO_VALUE && life.first_of(life.ends(), row as Row).is_none());
        let in_use = living.map(|row| {
            let age = (life.now - life.births[row]).max(1);
            (age, life.now - times[row] < age / 4)
        });
        let by_age = in_use.sorted_unstable().collect_vec();
        let old = &by_age[by_age.len() / 2..];
        let share = Share::of(old.iter().map(|row| row.1));
        let weeks = old.get(old.len() / 2).map_or(0.0, |row| row.0 as f64 / WEEK as f64);
        (((share.of as f64 + 0.5) / (share.hits as f64 + 0.5)).ln() / weeks.ln().max(2.0)).min(1.5)
    }
}
