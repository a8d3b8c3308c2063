//! Tables whose rows are purged.
//!
//! Such a table's window is what it still holds in full, so its periods are short and many. All of them are counted,
//! since their rows use up keys, but only the rows that may still be there at the last date are made.

use std::sync::Arc;

use itertools::Itertools;

use super::new_rows::ListedSlot;
use super::owners::Followers;
use super::quota::{GOLDEN, Quota};
use super::{Replay, ReplayPlan, ReplayRow, Timeline};
use crate::model::{LASTING, LinkId, NO_VALUE, Row, Source, TableId};

#[derive(Clone, Default)]
pub struct Purge {
    rate: Option<Rate>,
    /// By the index of the row; empty where none is gone.
    is_gone: Vec<bool>,
    gone_rows: u64,
}

/// How often the templates of a purged table are replayed.
#[derive(Clone)]
struct Rate {
    /// The link to the purged parents whose parts the rows are.
    leader: Option<LinkId>,
    followers: Option<Followers>,
    /// By position: the template's owner, and the draw that rounds its copies.
    owners: Vec<Option<Row>>,
    draws: Vec<f64>,
    power: f64,
    /// The rate at the last date, over that of the trend.
    stretch: f64,
}

impl Purge {
    pub fn gone_rows(&self) -> u64 {
        self.gone_rows
    }
}

/// By table, whether it is purged or its rows may go with those of one that is.
pub fn may_lose_rows(source: &Source, timeline: &Timeline) -> Vec<bool> {
    let mut may_lose = vec![false; source.rows.len()];
    for table in timeline.tables(source) {
        let loses_parents = |&link: &LinkId| may_lose[source.schema.links[link].parent];
        may_lose[table] = source.is_purged(table) || timeline.upward(table).iter().any(loses_parents);
    }
    may_lose
}

impl Replay {
    #[inline]
    pub(super) fn is_gone(&self, table: TableId, row: ReplayRow) -> bool {
        let purge = &self.purges[table];
        purge.gone_rows > 0 && purge.is_gone[self.index(table, row) as usize]
    }

    /// Sets a purged table's rate, so that it holds `wanted` rows at the last date or else follows its trend. Returns
    /// about how many it then holds.
    pub(super) fn set_rate(&mut self, plan: &ReplayPlan, table: TableId, wanted: Option<f64>) -> f64 {
        let templates = &self.templates[table].rows;
        let leader = self.timeline.leaders[table].iter().copied().exactly_one().ok();
        let is_purged = |&link: &LinkId| self.source.is_purged(self.source.schema.links[link].parent);
        let owner = |&row: &Row| self.source.follow(&self.ownership(table)?.path, row);
        let rate = Rate {
            leader: leader.filter(is_purged).filter(|&link| self.is_in_step(link) && plan.is_open(table)),
            followers: self.followers(table),
            owners: templates.iter().map(owner).collect(),
            draws: templates.iter().map(|&row| self.draw(table, row)).collect(),
            power: plan.powers[table],
            stretch: 1.0,
        };
        let last_rate: f64 = self.rates(table, &rate, self.periods.count_of(table)).iter().sum();
        let by_trend = f64::from(self.source.rows[table]) * last_rate / templates.len().max(1) as f64;
        let stretch = wanted.map_or(1.0, |wanted| wanted / by_trend.max(1.0));
        Arc::make_mut(&mut self.purges[table]).rate = Some(Rate { stretch, ..rate });
        by_trend * stretch
    }

    /// The time at which a period of a table begins, and that at which it ends.
    pub(super) fn bounds(&self, table: TableId, period: u32) -> [i64; 2] {
        let steps = i64::from(period) + self.periods.skipped(table);
        [steps - 1, steps].map(|steps| self.periods.moved(table, self.periods.last, steps))
    }

    /// The copies that each template should have in a period, with their fractions.
    fn rates(&self, table: TableId, rate: &Rate, period: u32) -> Vec<f64> {
        let [from, to] = self.bounds(table, period);
        let age =
            self.timeline.age(from.midpoint(to)) / self.timeline.age(self.periods.last - (to - from) / 2);
        let passed =
            (from.midpoint(to) - self.periods.last) as f64 / (self.periods.until - self.periods.last) as f64;
        let stretch = 1.0 + (rate.stretch - 1.0) * passed.min(1.0);
        let by_trend = age.powf(rate.power) * stretch;
        let mut following = rustc_hash::FxHashMap::default();
        let of_owner = |owner: &Option<Row>| match (&rate.followers, *owner) {
            (Some(followers), Some(owner)) => {
                *following.entry(owner).or_insert_with(|| followers.of(owner, from, to).count()) as f64
                    * stretch
            }
            _ => by_trend,
        };
        rate.owners.iter().map(of_owner).collect()
    }

    /// The copies of each template in a period.
    fn due(&self, table: TableId, period: u32) -> Vec<u32> {
        let templates = &self.templates[table];
        let Some(rate) = self.purges[table].rate.as_ref().filter(|_| !templates.are_stale()) else {
            return vec![0; templates.rows.len()];
        };
        if let Some(link) = rate.leader {
            let parents = self.source.schema.links[link].parent;
            let due = self.due(parents, period);
            let of_parent =
                |row: Row| Some(due[self.templates[parents].position(self.source.follow(&[link], row)?)?]);
            return templates.rows.iter().map(|&row| of_parent(row).unwrap_or(0)).collect();
        }
        let rounded = |(rate, draw): (f64, &f64)| (rate + (draw + f64::from(period) * GOLDEN).fract()) as u32;
        self.rates(table, rate, period).into_iter().zip(&rate.draws).map(rounded).collect()
    }

    pub(super) fn purged_quota(&self, table: TableId) -> Quota {
        let templates = &self.templates[table].rows;
        let cascading = self.cascading_links(table);
        let last_expiries = templates.iter().map(|&row| self.settled_expiry(table, row)).collect_vec();
        let mut quota = Quota::default();
        let mut listed = Vec::new();
        let mut made_before = 0;
        for period in 1..=self.periods.count_of(table) {
            let due = self.due(table, period);
            if period == 1 {
                // The periods that are too many to number ran at a rate between today's and this one's.
                let all: u64 = due.iter().copied().map(u64::from).sum();
                made_before = self.periods.skipped(table) as u64 * all.midpoint(templates.len() as u64);
            }
            quota.most_copies.push(due.iter().copied().max().unwrap_or(0));
            for (position, (&template, &due)) in templates.iter().zip(&due).enumerate() {
                let time = self.time(table, template, period);
                let shift = time - self.timeline.times[table][template as usize];
                let may_remain = time <= self.periods.until
                    && last_expiries[position].saturating_add(shift) > self.periods.until
                    && cascading.iter().all(|&link| self.may_have_parent(link, template, period, time));
                let remains =
                    |&repetition: &u32| !self.has_expired(table, ReplayRow { period, template, repetition });
                if may_remain && let Some(last) = (0..due).rfind(remains) {
                    listed.push(ListedSlot { period, position: position as u32, made_before });
                    quota.copies.push(last + 1);
                }
                made_before += u64::from(due);
            }
        }
        Quota { listed: Some(listed), ..quota }
    }

    /// When a source row goes if nothing more has to happen to it for that, and else the greatest time.
    fn settled_expiry(&self, table: TableId, row: Row) -> i64 {
        let life = self.source.life(table);
        let Some(expiry) = life.retention.as_ref().and_then(|retention| retention.expiry.as_ref()) else {
            return i64::MAX;
        };
        let (time, kept) = (expiry.times[row as usize], expiry.kept[row as usize]);
        let is_open =
            time == NO_VALUE || kept == i64::MAX || expiry.by.is_some() && life.phase(row) != LASTING;
        if is_open { i64::MAX } else { time.saturating_add(kept) }
    }

    /// Whether the parent that takes a row with it may still be there.
    fn may_have_parent(&self, link: LinkId, template: Row, period: u32, time: i64) -> bool {
        let parents = self.source.schema.links[link].parent;
        let Some(parent) = self.source.follow(&[link], template) else { return true };
        match &self.source.life(parents).retention {
            None => true,
            Some(_) if self.is_in_step(link) && self.is_recent(parents, parent) => {
                self.copies(parents, parent, period) > 0
            }
            Some(retention) => time + 2 * retention.complete > self.periods.until,
        }
    }

    /// A table's links to parents that take it with them, where some of those are gone.
    fn cascading_links(&self, table: TableId) -> Vec<LinkId> {
        let loses_rows =
            |parents: TableId| self.source.is_purged(parents) || self.purges[parents].gone_rows > 0;
        let upward = self.timeline.upward(table).iter().copied();
        upward
            .filter(|&link| loses_rows(self.source.schema.links[link].parent) && self.source.cascades(link))
            .collect()
    }

    /// Marks the rows that are gone by the last date, and then the oldest until no more than `most` remain.
    pub(super) fn purge(&mut self, table: TableId, most: u64) {
        let cascading = self.cascading_links(table);
        if cascading.is_empty() && !self.source.is_purged(table) {
            return;
        }
        let is_gone = |row: ReplayRow| {
            let has_lost = |&link: &LinkId| {
                let parent = self.held(link, table, row).row();
                parent.is_some_and(|parent| self.is_gone(self.source.schema.links[link].parent, parent))
            };
            self.has_expired(table, row) || cascading.iter().any(has_lost)
        };
        let mut is_gone = self.all_rows(table).map(is_gone).collect_vec();
        let remaining = is_gone.iter().filter(|&&is_gone| !is_gone).count() as u64;
        for is_gone in
            is_gone.iter_mut().filter(|is_gone| !**is_gone).take(remaining.saturating_sub(most) as usize)
        {
            *is_gone = true;
        }
        let purge = Arc::make_mut(&mut self.purges[table]);
        purge.gone_rows = is_gone.len() as u64 - remaining.min(most);
        purge.is_gone = is_gone;
    }
}
