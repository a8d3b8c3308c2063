//! The rows that each owner has in a table, such as the users of each tenant.

use std::sync::Arc;

use itertools::Itertools;
use rustc_hash::FxHashMap;

use super::checks::Draft;
use super::succession::{Handover, classes};
use super::{Replay, ReplayRow};
use crate::model::{LinkId, Row, TableId};

/// How many copies of a template are looked at for the one that an owner has.
const NEARBY_COPIES: u32 = 32;
/// So many new rows are listed of a table whose members only stand in where a copy is missing.
const MOST_STAND_INS: usize = 500_000;

/// The rows of an owned table that others point at.
#[derive(Clone, Default)]
pub struct Members {
    /// By source row. Only rows of one class stand in for each other.
    classes: Vec<i64>,
    /// By owner and class, in the order of their times.
    rosters: FxHashMap<(ReplayRow, i64), Vec<ReplayRow>>,
    /// How many more rows are listed.
    room: usize,
}

impl Replay {
    /// Starts a table's lists with the source's rows.
    pub(super) fn list_members(&mut self, table: TableId) {
        let links = self.source.schema.links_into(table).collect_vec();
        if links.is_empty() || self.source.life(table).ownership.is_none() {
            return;
        }
        let rows = self.source.rows[table];
        let needs_all = links.iter().any(|&link| self.handovers[link] == Handover::ByAge);
        self.members[table] = Arc::new(Members {
            classes: classes(&self.source, table, false),
            rosters: FxHashMap::default(),
            room: if needs_all { usize::MAX } else { rows as usize + MOST_STAND_INS },
        });
        for row in (0..rows).sorted_by_key(|&row| self.time(table, row, 0)) {
            self.add_member(table, ReplayRow::source(row));
        }
    }

    #[inline]
    pub(super) fn add_member(&mut self, table: TableId, row: ReplayRow) {
        if self.members[table].room > 0
            && let Some(owner) = self.own_owner(table, row)
        {
            let members = Arc::make_mut(&mut self.members[table]);
            members.rosters.entry((owner, members.classes[row.template as usize])).or_default().push(row);
            members.room -= 1;
        }
    }

    /// An owner's rows that are like a source row and made by some time.
    fn roster(&self, table: TableId, owner: ReplayRow, like: Row, by: i64) -> &[ReplayRow] {
        let members = &self.members[table];
        let all = members.classes.get(like as usize).and_then(|&class| members.rosters.get(&(owner, class)));
        let all = all.map_or(&[][..], Vec::as_slice);
        &all[..all.partition_point(|row| self.time(table, row.template, row.period) <= by)]
    }

    /// The row that ranks by age among an owner's at the second time as `row` did among its own owner's at the first.
    /// Where several share that rank, `draw` chooses, from 0 to 1.
    pub(super) fn of_same_rank(
        &self,
        table: TableId,
        row: ReplayRow,
        owner: ReplayRow,
        [then, now]: [i64; 2],
        draw: f64,
    ) -> Option<ReplayRow> {
        let born = self.time(table, row.template, row.period);
        let theirs = self.roster(table, self.own_owner(table, row)?, row.template, then.max(born));
        let older = theirs.partition_point(|other| self.time(table, other.template, other.period) < born);
        let as_old = theirs[older..].iter().take(NEARBY_COPIES as usize).position(|&other| other == row);
        let rank = ((older + as_old.unwrap_or(0)) as f64 + draw) / theirs.len().max(1) as f64;
        let own = self.roster(table, owner, row.template, now);
        own.get((rank * own.len() as f64) as usize).or(own.last()).copied()
    }

    /// `parent`, or the row that stands for it in the draft's owner, where the link must stay within that.
    pub(super) fn in_owner_of(
        &self,
        draft: &Draft,
        link: LinkId,
        parent: ReplayRow,
        by: i64,
    ) -> Option<ReplayRow> {
        let ownership = self.ownership(draft.table);
        let bound = ownership.filter(|own| own.within.contains(&link) && own.path != [link]);
        let Some(owner) = bound.and_then(|ownership| self.follow(draft, &ownership.path)) else {
            return Some(parent);
        };
        self.in_owner(link, parent, owner, draft.row.repetition, by)
    }

    /// The row of an owner that is most like `parent`, and made by some time: a copy of the same template if it has
    /// one, or else its own row of the same rank in age. `near` is the repetition that is likeliest to be the owner's.
    pub(super) fn in_owner(
        &self,
        link: LinkId,
        parent: ReplayRow,
        owner: ReplayRow,
        near: u32,
        by: i64,
    ) -> Option<ReplayRow> {
        let described = &self.source.schema.links[link];
        let (table, ownership) = (described.parent, self.source.life(described.child).ownership.as_ref()?);
        if table == self.owner_table(ownership) {
            return Some(owner);
        }
        let is_owned = |&row: &ReplayRow| self.own_owner(table, row) == Some(owner);
        if is_owned(&parent) {
            return Some(parent);
        }
        let ReplayRow { period, template, .. } = parent;
        let copies = if period == 0 { 0 } else { self.copies(table, template, period) };
        let around = (0..copies.min(NEARBY_COPIES)).map(|step| match step % 2 {
            0 => (near + step / 2) % copies,
            _ => (near + copies - step.div_ceil(2)) % copies,
        });
        let copy = around.map(|repetition| ReplayRow { period, template, repetition }).find(is_owned);
        copy.or_else(|| self.of_same_rank(table, parent, owner, [by; 2], 0.5))
    }
}
