//! The parents that the replay gives a new row, before any rule is asked.

use super::place::Placer;
use super::quota::GOLDEN;
use super::{Handover, Parent, Replay, ReplayRow};
use crate::history::fitted::{TO_NEWCOMERS, TO_PEERS};
use crate::history::lives::unit;
use crate::model::{LinkId, NULL, Row, TableId};

/// How many periods back a template's latest copy is looked for, before the source's own row stands in.
const LOOK_BACK: u32 = 64;

/// How many parents a part looks back over for one that has none yet.
const FREE_PARENTS: u32 = 64;

/// The row that stands for a template's parent in the current period.
#[derive(Clone, Copy)]
pub struct StandIn {
    /// A source row, or `NULL`. If it is a template, its copy is meant.
    pub row: Row,
    /// How many periods before the current one that copy was made.
    pub age: u32,
}

impl Placer<'_> {
    /// Hands the children of each older parent on to its successor, once for each period up to this one. One
    /// that has reached a template stays with its copies.
    pub(super) fn advance_stand_ins(&mut self, period: u32) {
        let table = self.draft.table;
        let periods = &self.data.periods;
        let whole_periods = match periods.lengths[table] == periods.length {
            true => period,
            false => ((self.data.bounds(table, period)[0] - periods.last) / periods.length) as u32 + 1,
        };
        while self.whole_periods < whole_periods {
            self.whole_periods += 1;
            for &link in self.links.iter().filter(|&&link| self.data.hands_on(link)) {
                let parents = self.source.schema.links[link].parent;
                let successors = &mut self.successors[link];
                if successors.is_empty() {
                    *successors = self.data.succession(parents).successors(self.data.handovers[link]);
                }
                let start = periods.start(parents);
                let times = &self.data.timeline.times[parents];
                for stand_in in self.stand_ins[link].iter_mut().filter(|stand_in| stand_in.row != NULL) {
                    if times[stand_in.row as usize] <= start {
                        let row = successors[stand_in.row as usize];
                        *stand_in = StandIn { row, age: self.whole_periods };
                    }
                }
            }
        }
    }

    /// The period of a link's parents in which the draft is made.
    pub(super) fn parent_period(&self, link: LinkId) -> u32 {
        if self.data.is_in_step(link) {
            return self.draft.row.period;
        }
        let (periods, parents) = (&self.data.periods, self.parents(link));
        let steps = (self.time - periods.last - 1) / periods.lengths[parents] + 1 - periods.skipped(parents);
        steps.clamp(1, periods.count_of(parents).into()) as u32
    }

    pub(super) fn parents(&self, link: LinkId) -> TableId {
        self.source.schema.links[link].parent
    }

    /// The row that stands for the parent of the template at `position`, which need not be the draft's.
    #[inline]
    pub(super) fn replayed_parent(&self, link: LinkId, position: usize) -> Parent {
        let stand_in = self.stand_ins[link][position];
        if stand_in.row == NULL {
            return Parent::Null;
        }
        let (data, table, parents) = (&self.data, self.draft.table, self.parents(link));
        let template = data.templates[table].rows[position];
        let original = self.source.fields[link][template as usize];
        if !data.is_fixed[link] && data.goes_by_time(link, template, original) {
            let before = data.time(table, template, 0) - data.time(parents, original, 0);
            let earlier = |back: u32| data.made_by(parents, self.time - before.max(0), self.turn + back);
            let taken = self.taken.as_ref().filter(|taken| taken.0 == link);
            let is_free = |parent: &ReplayRow| taken.is_none_or(|taken| !taken.1.contains(parent));
            let parent = (0..FREE_PARENTS).map_while(earlier).find(is_free);
            // Where all have theirs, the further ones must not pile up on the latest.
            let any = || earlier((data.seed_of(table, self.draft.row) % u64::from(FREE_PARENTS)) as u32);
            let parent = parent.or_else(any).or_else(|| earlier(0));
            return Parent::Row(parent.unwrap_or(ReplayRow::source(original)));
        }
        let mut period = self.parent_period(link).saturating_sub(stand_in.age);
        if !data.is_in_step(link) && stand_in.age == 0 {
            // A parent that lasts gets children in all of its copies, and not only in the latest.
            period = (unit(data.seed_of(table, self.draft.row), 99) * f64::from(period + 1)) as u32;
        }
        // Such as the answer that a question accepts.
        let is_later = template == self.draft.row.template
            && data.time(parents, original, 0) > data.time(table, template, 0);
        let by = if is_later { i64::MAX } else { self.time };
        let parent = data.latest_copy(parents, stand_in.row, period, self.turn, by);
        // The further copies of an owned row are those of other owners.
        let is_shared = stand_in.age > 0 && parent.repetition != self.turn && !self.is_within_owner[link];
        Parent::Row(if is_shared { self.relief(link, stand_in, original).unwrap_or(parent) } else { parent })
    }

    /// A rising rate has more repetitions than an older parent has copies. Others get most of that growth.
    fn relief(&self, link: LinkId, stand_in: StandIn, original: Row) -> Option<ReplayRow> {
        let (table, period, turn) = (self.parents(link), self.parent_period(link), self.turn);
        let succession = self.data.succession(table);
        let copy = |row: Row, age: u32| {
            self.data.latest_copy(table, row, period.saturating_sub(age), turn, self.time)
        };
        let draw = (self.data.unit(table, original.into()) + f64::from(turn) * GOLDEN).fract();
        if draw > 1.0 - TO_PEERS {
            let peer = |row: Row| (0..=turn % 4).fold(row, |row, _| succession.quieter_peers[row as usize]);
            // Where rows fade, the load moves on in time with the stand-in, and does not pile up on the source's rows.
            return Some(match 1.0 - draw < TO_PEERS * succession.lasting {
                true => ReplayRow::source(peer(original)),
                false => copy(peer(stand_in.row), stand_in.age),
            });
        }
        let newcomer = succession.newcomers[original as usize];
        (newcomer != NULL && draw < TO_NEWCOMERS).then(|| copy(newcomer, 1))
    }

    /// Gives the draft an owner, and brings its other parents into that. Returns whether there is one that lives and
    /// has such parents.
    pub(super) fn join_owner(&mut self, copies: u32) -> bool {
        let (data, table, template) = (&self.data, self.draft.table, self.draft.row.template);
        let (Some(ownership), Some(followers)) = (data.ownership(table), &self.followers) else {
            return true;
        };
        let Some(model) = self.source.follow(&ownership.path, template) else { return true };
        let anchor = data.anchor(table, ownership, template);
        let owner = match anchor {
            Some(link) => self.draft.parents[link]
                .row()
                .and_then(|row| data.owner_of(self.parents(link), row, ownership)),
            None => {
                // A purged table's copies are counted for a whole period.
                let is_purged = self.source.is_purged(table);
                let [from, to] =
                    if is_purged { data.bounds(table, self.draft.row.period) } else { [self.time; 2] };
                if self.turn == 0 {
                    self.following = followers.of(model, from, to).collect();
                }
                // Where there are fewer copies than followers, the first ones must not get them all.
                let are_few = (copies as usize) < self.following.len() && !is_purged;
                let offset = if are_few { template as usize + self.draft.row.period as usize } else { 0 };
                let nth = (self.turn as usize + offset) % self.following.len().max(1);
                let is_born = |&owner: &ReplayRow| {
                    !is_purged
                        || data.time(data.owner_table(ownership), owner.template, owner.period) <= self.time
                };
                self.following.get(nth).copied().filter(is_born)
            }
        };
        let last_link = ownership.path[ownership.path.len() - 1];
        let Some(owner) = owner.filter(|&owner| !data.has_ended(last_link, owner, self.time)) else {
            return false;
        };
        for &link in &ownership.within {
            let Some(parent) = self.draft.parents[link].row() else { continue };
            let goes_by_age = data.handovers[link] == Handover::ByAge && anchor != Some(link);
            let by_age = if goes_by_age { self.parent_by_age(link, owner) } else { None };
            let Some(parent) = by_age.or_else(|| data.in_owner(link, parent, owner, self.turn, self.time))
            else {
                return false;
            };
            self.draft.parents[link] = Parent::Row(parent);
        }
        true
    }

    /// The owner's row that ranks by age as the template's parent did, unless that parent is replayed with it.
    fn parent_by_age(&self, link: LinkId, owner: ReplayRow) -> Option<ReplayRow> {
        let (data, table, row, parents) = (&self.data, self.draft.table, self.draft.row, self.parents(link));
        let is_replayed = |&parent: &Row| data.is_in_step(link) && data.is_recent(parents, parent);
        let original = self.source.follow(&[link], row.template).filter(|parent| !is_replayed(parent))?;
        let times = [data.time(table, row.template, 0), self.time];
        data.of_same_rank(
            parents,
            ReplayRow::source(original),
            owner,
            times,
            unit(data.seed_of(table, row), 98),
        )
    }
}

impl Replay {
    /// A copy of a source row from `period` or else before it, that is made by some time.
    #[inline]
    pub(super) fn latest_copy(&self, table: TableId, row: Row, period: u32, turn: u32, by: i64) -> ReplayRow {
        if self.is_recent(table, row) {
            for period in (period.saturating_sub(LOOK_BACK) + 1..=period).rev() {
                let copies = self.copies(table, row, period);
                if copies > 0 && self.time(table, row, period) <= by {
                    return ReplayRow { period, template: row, repetition: turn % copies };
                }
            }
        }
        ReplayRow::source(row)
    }

    /// Whether a template's parent is replaced by the row that is as old at the time. Where a table is purged, the two
    /// are not always replayed together.
    #[inline]
    pub(super) fn goes_by_time(&self, link: LinkId, template: Row, parent: Row) -> bool {
        let described = &self.source.schema.links[link];
        if self.source.is_purged(described.parent) {
            return !self.is_in_step(link) || !self.is_recent(described.parent, parent);
        }
        let is_fresh = || {
            let age = self.time(described.child, template, 0).saturating_sub(self.time(
                described.parent,
                parent,
                0,
            ));
            age < self.periods.lengths[described.child]
        };
        !self.is_in_step(link) && is_fresh()
    }

    /// The last row of a table that was made by some time, or the one so many before that. There is none if the rows of
    /// that time were purged.
    fn made_by(&self, table: TableId, time: i64, back: u32) -> Option<ReplayRow> {
        let made = &self.made[table];
        let time_of_slot = |slot: usize| {
            let (period, position) = made.place(slot);
            self.time(table, self.templates[table].rows[position], period)
        };
        let (mut slots, mut end) = (0, made.slots());
        while slots < end {
            let middle = slots.midpoint(end);
            if time_of_slot(middle) <= time { slots = middle + 1 } else { end = middle }
        }
        let row = match made.start(slots).checked_sub(back + 1) {
            Some(number) => self.row_at(table, self.source.rows[table] as usize + number as usize),
            None => {
                let recent = &self.templates[table].rows;
                let older = recent.partition_point(|&row| self.time(table, row, 0) <= time);
                ReplayRow::source(*recent.get(older.saturating_sub(1 + back as usize))?)
            }
        };
        let kept =
            self.source.life(table).retention.as_ref().map_or(i64::MAX, |retention| retention.complete);
        (self.periods.until - time < kept.saturating_mul(2)).then_some(row)
    }
}
