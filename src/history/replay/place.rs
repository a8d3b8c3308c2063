//! Gives a new row the parents that its rules allow.

use std::sync::Arc;

use anyhow::{Result, bail};
use itertools::Itertools;
use rustc_hash::FxHashSet;
use smallvec::SmallVec;

use super::checks::Draft;
use super::keys::{Key, Keys};
use super::owners::Followers;
use super::parents::StandIn;
use super::{Parent, Replay, ReplayRow};
use crate::model::{FieldId, LinkId, Random, Row, Rule, RuleKind, Source, TableId};

/// How many other parents a row tries before it is left out; more where its table's size was asked for.
pub const TRIES: u32 = 32;
pub const TRIES_FOR_EXACT: u32 = 1000;

/// Why a draft cannot be made as it is.
#[derive(Clone, Copy)]
pub enum Fault {
    Rule(usize),
    /// Its parent on this link gets no more children.
    Ended(LinkId),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Outcome {
    Made,
    /// Its owner has ended, or has none of the parents that it needs.
    NoOwner,
    NoRoom,
}

pub struct Placer<'a> {
    pub data: Replay,
    pub source: &'a Source,
    /// The draft's own, from its first fault on.
    pub random: Random,
    pub draft: Draft,
    /// When the draft is made, and how many copies of its template were tried before it in its period.
    pub time: i64,
    pub turn: u32,
    /// The links that are being placed.
    pub links: Vec<LinkId>,
    /// By link and template, as they are after so many periods of the full length.
    pub stand_ins: Vec<Vec<StandIn>>,
    pub whole_periods: u32,
    /// By link, once it has needed them: who takes over from each of its parents.
    pub successors: Vec<Vec<Row>>,
    /// By link.
    pub is_within_owner: Vec<bool>,
    /// In a purged table of which each lasting parent has one row at most: that link, and the parents that have theirs.
    pub taken: Option<(LinkId, FxHashSet<ReplayRow>)>,
    /// Those of the table's owners, and those that the draft's template is replayed for.
    pub followers: Option<Followers>,
    pub following: Vec<ReplayRow>,
    /// The rules that read the links that are being placed, and those of the links whose parents may end.
    pub rules: Vec<usize>,
    pub ending: Vec<LinkId>,
    /// By rule.
    keys: Vec<Option<Keys>>,
    /// What last kept a row from being made.
    pub obstacle: Option<Fault>,
}

impl<'a> Placer<'a> {
    pub(super) fn new(data: Replay, source: &'a Source) -> Placer<'a> {
        let schema = &source.schema;
        Placer {
            random: Random::new(data.seed, ""),
            draft: Draft {
                table: 0,
                row: ReplayRow::source(0),
                parents: vec![Parent::Unplaced; schema.links.len()],
            },
            time: 0,
            turn: 0,
            links: Vec::new(),
            stand_ins: vec![Vec::new(); schema.links.len()],
            whole_periods: 0,
            successors: Vec::new(),
            is_within_owner: Vec::new(),
            taken: None,
            followers: None,
            following: Vec::new(),
            rules: Vec::new(),
            ending: Vec::new(),
            keys: source.rules.iter().map(|_| None).collect(),
            obstacle: None,
            data,
            source,
        }
    }

    /// Makes the draft, which is one of so many copies of the template at `position`.
    pub(super) fn make_row(&mut self, position: usize, copies: u32, tries: u32) -> Outcome {
        for at in 0..self.links.len() {
            let link = self.links[at];
            self.draft.parents[link] = match self.is_ahead(link, position) {
                true => Parent::Unplaced,
                false => self.replayed_parent(link, position),
            };
        }
        self.join_whole();
        let has_owner = self.join_owner(copies);
        if !self.join_whole() && !has_owner {
            return Outcome::NoOwner;
        }
        if !self.mend(tries) {
            return Outcome::NoRoom;
        }
        self.save();
        self.copy_attributes();
        self.data.add_member(self.draft.table, self.draft.row);
        if let Some((link, taken)) = &mut self.taken {
            taken.extend(self.draft.parents[*link].row());
        }
        Outcome::Made
    }

    /// If the draft is a part, gives it the copy of its parent whose turn it is. Returns whether it is one.
    pub(super) fn join_whole(&mut self) -> bool {
        let ReplayRow { period, template, .. } = self.draft.row;
        let Some(link) = self.data.timeline.part_link(self.draft.table, template) else { return false };
        let template = self.source.fields[link][template as usize];
        self.draft.parents[link] = Parent::Row(ReplayRow { period, template, repetition: self.turn });
        true
    }

    /// Whether a template points at itself, or at a template of its table that comes after it.
    fn is_ahead(&self, link: LinkId, position: usize) -> bool {
        let table = self.draft.table;
        let stand_in = self.stand_ins[link][position];
        self.source.schema.links[link].parent == table
            && stand_in.age == 0
            && self.data.templates[table].position(stand_in.row).is_some_and(|parent| parent >= position)
    }

    /// Places a link in the rows that were made before their parents.
    pub(super) fn place_waiting(&mut self, link: LinkId) -> Result<()> {
        let described = &self.source.schema.links[link];
        let table = described.child;
        self.begin(table, vec![link], |rule| rule.kind.paths().concat().contains(&link));
        for slot in 0..self.data.made[table].slots() {
            let (period, position) = self.data.made[table].place(slot);
            self.advance_stand_ins(period);
            if described.parent == table && !self.is_ahead(link, position) {
                continue;
            }
            for row in self.data.rows_in(table, slot) {
                self.draft.row = row;
                self.turn = row.repetition;
                self.time = self.data.time(table, row.template, period);
                for other in self.source.schema.links_from(table) {
                    self.draft.parents[other] = self.data.held(other, table, row);
                }
                self.place_one_waiting(link, position)?;
            }
        }
        Ok(())
    }

    fn place_one_waiting(&mut self, link: LinkId, position: usize) -> Result<()> {
        let described = &self.source.schema.links[link];
        let mut replayed = self.replayed_parent(link, position);
        if let Some(parent) =
            replayed.row().and_then(|parent| self.data.in_owner_of(&self.draft, link, parent, self.time))
        {
            replayed = Parent::Row(parent);
        }
        self.draft.parents[link] = replayed;
        let mut is_placed = self.mend(0);
        // Such as the accepted answer that would come after the copy's last day.
        if !is_placed && described.optional {
            self.draft.parents[link] = Parent::Null;
            is_placed = self.mend(0);
        }
        if !is_placed {
            self.draft.parents[link] = replayed;
            is_placed = self.mend(TRIES_FOR_EXACT);
        }
        // The row exists, and others point at it. The check after the run reports a rule that had to give way.
        if !is_placed {
            self.draft.parents[link] = if described.optional { Parent::Null } else { replayed };
            let declared = self.rules.iter().copied().filter(|&rule| self.source.rules[rule].declared);
            if let Some(rule) = self.first_fault(declared, &mut SmallVec::new()) {
                bail!(
                    "{} leaves new rows no parent for {}; add `{}` to --keep, or name another --scaler",
                    self.source.rules[rule].name,
                    described.name,
                    self.source.schema.tables[described.child].name
                );
            }
        }
        self.save();
        Ok(())
    }

    pub(super) fn begin(&mut self, table: TableId, links: Vec<LinkId>, applies: impl Fn(&Rule) -> bool) {
        self.draft.table = table;
        self.draft.parents.fill(Parent::Unplaced);
        self.rules =
            self.source.rules.iter().positions(|rule| rule.table == table && applies(rule)).collect();
        self.stand_ins.fill(Vec::new());
        self.whole_periods = 0;
        self.following.clear();
        self.successors = vec![Vec::new(); self.stand_ins.len()];
        let within = self.data.ownership(table).map_or(&[][..], |ownership| &ownership.within);
        self.is_within_owner = (0..self.stand_ins.len()).map(|link| within.contains(&link)).collect();
        let is_single = |&link: &LinkId| {
            self.source.is_purged(table) && self.source.degrees(link).iter().all(|&children| children <= 1)
        };
        let leader = self.data.timeline.leaders[table].first().copied();
        self.taken = leader.filter(is_single).map(|link| (link, FxHashSet::default()));
        for &link in &links {
            let own = |&template: &Row| StandIn { row: self.source.fields[link][template as usize], age: 0 };
            self.stand_ins[link] = self.data.templates[table].rows.iter().map(own).collect();
        }
        let may_end = |&link: &LinkId| self.source.life(self.parents(link)).ends_of(link) != 0;
        self.ending = links.iter().copied().filter(may_end).collect();
        self.links = links;
    }

    pub(super) fn open_keys(&mut self, table: TableId) {
        for &rule in &self.rules {
            if let RuleKind::Unique(unique) = &self.source.rules[rule].kind {
                self.keys[rule] = Some(Keys::of(&self.data, table, unique));
            }
        }
    }

    pub(super) fn forget_keys(&mut self, table: TableId) {
        let of_table = self.keys.iter_mut().zip(&self.source.rules).filter(|(_, rule)| rule.table == table);
        of_table.for_each(|(keys, _)| *keys = None);
    }

    pub(super) fn begin_period(&mut self, period: u32) {
        self.advance_stand_ins(period);
        for &rule in &self.rules {
            if let (Some(keys), RuleKind::Unique(unique)) =
                (&mut self.keys[rule], &self.source.rules[rule].kind)
            {
                keys.begin_period(&self.data, self.draft.table, unique, period);
            }
        }
    }

    /// Changes the draft's links until it breaks no rule, and takes its keys. Returns whether that came about.
    fn mend(&mut self, tries: u32) -> bool {
        let mut keys = SmallVec::new();
        let mut attempt = 0;
        while let Some(fault) =
            self.first_fault(self.rules.iter().copied(), &mut keys).map(Fault::Rule).or_else(|| self.ended())
        {
            self.obstacle = Some(fault);
            if attempt == 0 {
                self.random = Random::new(
                    self.data.seed_of(self.draft.table, self.draft.row) ^ u64::from(self.turn),
                    "",
                );
            }
            let is_changed = match tries - attempt {
                0 => false,
                1 => self.use_source_parents(),
                _ => self.try_another(fault, attempt),
            };
            if !is_changed {
                return false;
            }
            attempt += 1;
        }
        for (rule, key) in keys {
            self.keys[rule].iter_mut().for_each(|keys| keys.take(key));
        }
        true
    }

    #[inline]
    fn ended(&self) -> Option<Fault> {
        let has_ended = |&link: &LinkId| {
            self.draft.parents[link].row().is_some_and(|parent| self.data.has_ended(link, parent, self.time))
        };
        self.ending.iter().copied().find(has_ended).map(Fault::Ended)
    }

    /// The first of `rules` that the draft breaks. If there is none, `keys` has the keys that it would take.
    #[inline]
    fn first_fault(
        &self,
        mut rules: impl Iterator<Item = usize>,
        keys: &mut SmallVec<[(usize, Key); 2]>,
    ) -> Option<usize> {
        keys.clear();
        rules.find(|&at| match (&self.source.rules[at].kind, &self.keys[at]) {
            (RuleKind::Unique(unique), Some(taken)) => {
                let key = self.data.key(&self.draft, unique);
                keys.extend(key.map(|key| (at, key)));
                key.is_some_and(|key| taken.is_taken(key, unique))
            }
            _ => self.data.breaks(&self.draft, &self.source.rules[at]),
        })
    }

    fn save(&mut self) {
        let number = self.data.number(self.draft.table, self.draft.row);
        for &link in &self.links {
            Arc::make_mut(&mut self.data.fields[link]).set(number, self.draft.parents[link].pack());
        }
    }

    fn copy_attributes(&mut self) {
        let schema = &self.source.schema;
        let is_own = |&field: &FieldId| schema.field_table(field) == self.draft.table;
        for field in (schema.links.len()..schema.field_count()).filter(is_own) {
            let value = Parent::of_source(self.source.fields[field][self.draft.row.template as usize]);
            let number = self.data.number(self.draft.table, self.draft.row);
            Arc::make_mut(&mut self.data.fields[field]).set(number, value.pack());
        }
    }
}
