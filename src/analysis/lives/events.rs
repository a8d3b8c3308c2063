//! Tells the times that are set once from those that are set again and again, and finds the events that end a row.

use itertools::Itertools;

use super::{Evidence, Share, TOLERANCE};
use crate::catalog::ColumnId;
use crate::config::ColumnLife;
use crate::model::{DAY, Event, Events, LinkId, NO_VALUE, Touch};

const MINUTE: i64 = DAY / 1440;
/// Fewer rows than this show nothing of an event.
const LEAST: usize = 3;

impl Evidence<'_> {
    pub(super) fn find_events_and_touches(&mut self) {
        let is_open = |&column: &ColumnId| self.is_time(column) && self.life.ageing(column).is_none();
        for column in self.free.iter().copied().filter(is_open).collect_vec() {
            let times = self.times[column].to_vec();
            let stated = self.stated(column);
            let is_touch = match stated {
                Some(life) => life == ColumnLife::Touch,
                None if self.is_after_births(column, &times) => self.is_set_again(column, &times),
                None => continue,
            };
            if is_touch {
                let is_optional = !self.table().columns[column].not_null;
                self.life.touches.push(Touch { column, times, is_optional, ..Touch::default() });
            } else if self.may_be_event(&times, stated) {
                let mut event =
                    Event { column: Some(column), times, is_date: self.is_date(column), ends: Vec::new() };
                event.ends = self
                    .dated_links()
                    .into_iter()
                    .filter_map(|link| self.end_on(link, &event, stated))
                    .collect();
                self.life.events.push(event);
            }
        }
    }

    /// Whether a column's times come with their rows or after them, and some of them after.
    fn is_after_births(&self, column: ColumnId, times: &[i64]) -> bool {
        let slack = if self.is_date(column) { DAY } else { MINUTE };
        let delays = times.iter().zip(self.life.births.iter()).filter(|(time, _)| **time != NO_VALUE);
        let delays = delays.map(|(time, birth)| time - birth);
        Share::of(delays.clone().map(|delay| delay > -slack)).is_nearly_all()
            && delays.filter(|&delay| delay > 0).count() >= LEAST
    }

    fn is_set_again(&self, column: ColumnId, times: &[i64]) -> bool {
        if !times.contains(&NO_VALUE) || self.is_recurring(column, times) {
            return true;
        }
        // An event that a child marks, as a payment does, comes with the only child, or only after some.
        self.dated_links().into_iter().any(|link| {
            self.is_latest_child(times, link)
                && self.children(link).count() > 2 * times.iter().filter(|&&time| time != NO_VALUE).count()
        })
    }

    fn may_be_event(&self, times: &[i64], stated: Option<ColumnLife>) -> bool {
        let has_room = self.life.superseding.is_none() && self.life.events.len() < Events::BITS as usize - 1;
        let is_past = times.iter().all(|&time| time <= self.life.now);
        has_room && stated.map_or(is_past, |life| matches!(life, ColumnLife::Event | ColumnLife::End))
    }

    /// The link with the time that stragglers have, if children stop at the event and would not by chance.
    fn end_on(&self, link: LinkId, event: &Event, stated: Option<ColumnLife>) -> Option<(LinkId, i64)> {
        const LEAST_BY_CHANCE: usize = 8;
        let least_grace = if event.is_date { DAY } else { MINUTE };
        if let Some(life) = stated {
            return (life == ColumnLife::End).then_some((link, least_grace));
        }
        let births = &self.life.births;
        let ended = self.rows().filter(|&row| event.times[row] != NO_VALUE);
        let lives = ended.map(|row| event.times[row] - births[row]).collect_vec();
        let children = self.children(link).filter(|&(parent, _)| event.times[parent] != NO_VALUE);
        let is_end = |&grace: &i64| {
            let late = Share::of(children.clone().map(|(parent, birth)| birth > event.times[parent] + grace));
            // As if each parent had lived as long as some other.
            let swapped = children.clone().zip(lives.iter().cycle());
            let by_chance =
                swapped.filter(|&((parent, birth), life)| birth > births[parent] + life + grace).count();
            late.value() <= TOLERANCE && by_chance >= LEAST_BY_CHANCE.max(5 * late.hits)
        };
        [least_grace, DAY].into_iter().find(is_end).map(|grace| (link, grace))
    }
}
