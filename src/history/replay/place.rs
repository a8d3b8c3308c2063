//! Makes the new rows, table by table, and gives each the parents that its rules allow.

use anyhow::{Result, bail, ensure};
use itertools::Itertools;
use rustc_hash::FxHashSet;
use smallvec::SmallVec;

use super::checks::Draft;
use super::keys::{Key, Keys};
use super::new_rows::NewRows;
use super::owners::Followers;
use super::parents::StandIn;
use super::quota::Quota;
use super::{MAX_REPETITIONS, Parent, Replay, ReplayPlan, ReplayRow, Sizing};
use crate::history::History;
use crate::model::{FieldId, LinkId, Random, Row, Rule, RuleKind, Source, TableId};

/// How many other parents a row tries before it is left out; more where its table's size was asked for.
const TRIES: u32 = 32;
const TRIES_FOR_EXACT: u32 = 1000;

/// A template makes up for others with at most so many times its own copies.
const MOST_EXTRA: u64 = 3;

/// How hard a row tries to find parents.
#[derive(Clone, Copy, PartialEq)]
enum Effort {
    /// Its table's size is open, so it may be left out.
    Little,
    KeepingRules,
    /// Undeclared rules give way if nothing else helps. The check after the run reports that.
    KeepingConstraints,
}

impl Effort {
    /// That of each attempt at a table's rows.
    fn by_attempt(sizing: Sizing) -> &'static [Effort] {
        match sizing {
            Sizing::Trend | Sizing::Shared => &[Self::Little],
            Sizing::Derived => &[Self::KeepingRules, Self::KeepingRules],
            Sizing::Named => &[Self::KeepingRules, Self::KeepingRules, Self::KeepingConstraints],
        }
    }
}

/// Why a draft cannot be made as it is.
#[derive(Clone, Copy)]
pub enum Fault {
    Rule(usize),
    /// Its parent on this link gets no more children.
    Ended(LinkId),
}

#[derive(Clone, Copy, PartialEq)]
enum Outcome {
    Made,
    /// Its owner has ended, or has none of the parents that it needs.
    NoOwner,
    NoRoom,
}

type Horizon<'a> = (&'a Replay, &'a ReplayPlan);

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
    rules: Vec<usize>,
    ending: Vec<LinkId>,
    /// By rule.
    keys: Vec<Option<Keys>>,
    /// What last kept a row from being made.
    obstacle: Option<Fault>,
}

/// With a `horizon`, which is the replay to a later date and its plan, the rows are the first of that one's.
pub fn fill(
    data: Replay,
    plan: &ReplayPlan,
    horizon: Option<Horizon>,
    advance: &dyn Fn(u64),
) -> Result<Replay> {
    let source = data.source.clone();
    let links = &source.schema.links;
    let tables = data.timeline.tables(&source).collect_vec();
    let mut placer = Placer::new(data, &source);
    for (done, &table) in tables.iter().enumerate() {
        let is_later = |parent: TableId| tables[done + 1..].contains(&parent);
        let (waiting, ready): (Vec<_>, Vec<_>) =
            source.schema.links_from(table).partition(|&link| is_later(links[link].parent));
        placer.make_rows(plan, horizon, table, &ready)?;
        // A link to a later row of its own table, or one that closes a cycle, can be placed now.
        for link in
            source.schema.links_into(table).filter(|&link| tables[..=done].contains(&links[link].child))
        {
            placer.place_waiting(link)?;
        }
        if waiting.is_empty() {
            placer.forget_keys(table);
        }
        advance(plan.new_rows[table]);
    }
    for &table in &tables {
        placer.forget_keys(table);
        placer.data.supersede(table);
    }
    placer.data.note_latest_children();
    placer.data.count_new_children();
    Ok(placer.data)
}

impl<'a> Placer<'a> {
    fn new(data: Replay, source: &'a Source) -> Placer<'a> {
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

    /// Makes a table's rows, with the links whose parents exist.
    fn make_rows(
        &mut self,
        plan: &ReplayPlan,
        horizon: Option<Horizon>,
        table: TableId,
        links: &[LinkId],
    ) -> Result<()> {
        let sizing = plan.sizing[table];
        let wanted = u64::from(self.source.rows[table]) + plan.new_rows[table];
        self.followers = self.data.followers(table);
        self.obstacle = None;
        match self.source.is_purged(table) {
            true => self.make_purged_rows(plan, table, links, wanted)?,
            false => self.make_lasting_rows(plan, horizon, table, links)?,
        }
        let name = &self.source.schema.tables[table].name;
        let rows = self.data.count(table);
        if plan.is_open(table) || horizon.is_some() || rows >= wanted {
            return Ok(());
        }
        let obstacle = match self.obstacle {
            None if self.data.made[table].count() > 0 && sizing == Sizing::Derived => return Ok(()),
            None => bail!(
                "`{name}` has no rows to model on for the time up to that date; ask for a later date, or leave its size open"
            ),
            Some(Fault::Rule(rule)) => self.source.rules[rule].name.clone(),
            Some(Fault::Ended(link)) => {
                format!("the end of its parents on {}", self.source.schema.links[link].name)
            }
        };
        ensure!(
            sizing != Sizing::Named,
            "`{name}` cannot have this many rows: {obstacle} leaves room for {} new ones; ask for fewer rows or a later \
             date, let its parents grow, or give a column of the constraint a `new_value` in the config",
            self.data.made[table].count()
        );
        Ok(())
    }

    fn make_lasting_rows(
        &mut self,
        plan: &ReplayPlan,
        horizon: Option<Horizon>,
        table: TableId,
        links: &[LinkId],
    ) -> Result<()> {
        let (quota, total) = match horizon {
            Some((later, plan)) => later.quota_until(plan, table, self.data.periods.until),
            None => {
                let quota = self.data.quota(plan, table, self.followers.as_ref());
                let total = quota.total();
                (quota, total)
            }
        };
        // What one template has no room for, the next ones make up. Parts stay with their parents, and an owner's
        // rows are its own.
        let is_tied =
            self.data.follows(table) || self.followers.is_some() && plan.sizing[table] == Sizing::Trend;
        let makes_up = !plan.is_open(table) || !is_tied;
        let total = if plan.sizing[table] == Sizing::Trend { u64::MAX } else { total };
        let mut missing = horizon.map_or(0, |(later, _)| later.made_up[table]);
        for &effort in Effort::by_attempt(plan.sizing[table]) {
            // The last templates have nobody after them to make up for them, so the first ones do.
            self.meet_quota(table, links, &quota, effort, makes_up.then_some((missing, total)))?;
            self.data.made_up[table] = missing;
            missing = quota.total().saturating_sub(self.data.made[table].count().into());
            if missing == 0 || horizon.is_some() {
                break;
            }
        }
        self.data.left_out[table] = self.data.left_out[table].min(missing);
        self.data.purge(table, u64::MAX);
        Ok(())
    }

    /// How many rows remain is known only once they are made. For an exact size, a few more are made, and the oldest go.
    fn make_purged_rows(
        &mut self,
        plan: &ReplayPlan,
        table: TableId,
        links: &[LinkId],
        wanted: u64,
    ) -> Result<()> {
        const ATTEMPTS: usize = 4;
        let is_open = plan.is_open(table);
        let mut aim = wanted as f64 * if is_open { 1.0 } else { 1.02 };
        for _ in 0..ATTEMPTS {
            self.data.set_rate(plan, table, (plan.sizing[table] != Sizing::Trend).then_some(aim));
            self.meet_quota(table, links, &self.data.purged_quota(table), Effort::Little, None)?;
            self.data.purge(table, if is_open { u64::MAX } else { wanted });
            if is_open || self.data.count(table) == wanted {
                break;
            }
            aim *= (1.05 * wanted as f64 / self.data.count(table).max(1) as f64).min(4.0);
        }
        Ok(())
    }

    /// Makes a table's rows anew. If templates make up for each other, `making_up` has the rows that are owed from the
    /// start, and the most that there may be in all.
    fn meet_quota(
        &mut self,
        table: TableId,
        links: &[LinkId],
        quota: &Quota,
        effort: Effort,
        making_up: Option<(u64, u64)>,
    ) -> Result<()> {
        ensure!(
            quota.copies.iter().all(|&copies| copies < MAX_REPETITIONS / (1 + MOST_EXTRA as u32)),
            "`{}` has too few recent rows to model so many on; ask for fewer, or for a later date",
            self.source.schema.tables[table].name
        );
        self.data.made[table] = NewRows::new(self.data.templates[table].rows.len(), quota.listed.clone());
        self.data.left_out[table] = 0;
        self.data.list_members(table);
        self.begin(table, links.to_vec(), |_| true);
        self.open_keys(table);
        for link in self.source.schema.links_from(table) {
            self.data.fields[link].expect(quota.total());
        }
        let (mut owed, total) = making_up.unwrap_or((0, u64::MAX));
        for period in 1..=self.data.periods.count_of(table) {
            let slots = self.data.made[table].slots_of(period);
            if !slots.is_empty() {
                self.begin_period(period);
            }
            let mut most = quota.most_copies.get(period as usize - 1).copied().unwrap_or(0);
            for slot in slots {
                let due = u64::from(quota.copies[slot]);
                let template = self.data.templates[table].rows[self.data.made[table].place(slot).1];
                let is_part = self.data.timeline.part_link(table, template).is_some();
                let further = if making_up.is_some() && !is_part { owed.min(MOST_EXTRA * due) } else { 0 };
                let room = total.saturating_sub(self.data.made[table].count().into());
                let wanted = if is_part { due } else { (due + further).min(room) };
                // Where so many are owed, the table is full and more tries would only take time.
                let copies =
                    self.fill_slot(slot, wanted as u32, if owed < 1000 { effort } else { Effort::Little });
                owed = owed + due - u64::from(copies);
                most = most.max(copies);
                self.data.made[table].push(copies);
            }
            self.data.made[table].end_period(most);
        }
        Ok(())
    }

    /// Returns how many copies were made.
    fn fill_slot(&mut self, slot: usize, wanted: u32, effort: Effort) -> u32 {
        let table = self.draft.table;
        let (period, position) = self.data.made[table].place(slot);
        let template = self.data.templates[table].rows[position];
        self.time = self.data.time(table, template, period);
        let mut copies = 0;
        for turn in 0..wanted {
            self.turn = turn;
            self.draft.row = ReplayRow { period, template, repetition: copies };
            match self.insist(position, wanted, effort) {
                Outcome::Made => copies += 1,
                Outcome::NoOwner => {}
                // The next copy has another owner, and may fare better.
                Outcome::NoRoom if self.followers.is_some() && effort == Effort::Little => {
                    self.data.left_out[table] += 1
                }
                Outcome::NoRoom => {
                    self.data.left_out[table] += u64::from(wanted - turn);
                    break;
                }
            }
        }
        copies
    }

    fn insist(&mut self, position: usize, copies: u32, effort: Effort) -> Outcome {
        let tries = if effort == Effort::Little { TRIES } else { TRIES_FOR_EXACT };
        let outcome = self.make_row(position, copies, tries);
        if outcome != Outcome::NoRoom || effort != Effort::KeepingConstraints {
            return outcome;
        }
        let declared = self.rules.iter().copied().filter(|&rule| self.source.rules[rule].declared).collect();
        let all = (std::mem::replace(&mut self.rules, declared), std::mem::take(&mut self.ending));
        let outcome = self.make_row(position, copies, tries);
        (self.rules, self.ending) = all;
        outcome
    }

    /// Makes the draft, which is one of so many copies of the template at `position`.
    fn make_row(&mut self, position: usize, copies: u32, tries: u32) -> Outcome {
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
    fn place_waiting(&mut self, link: LinkId) -> Result<()> {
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

    fn begin(&mut self, table: TableId, links: Vec<LinkId>, applies: impl Fn(&Rule) -> bool) {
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

    fn open_keys(&mut self, table: TableId) {
        for &rule in &self.rules {
            if let RuleKind::Unique(unique) = &self.source.rules[rule].kind {
                self.keys[rule] = Some(Keys::of(&self.data, table, unique));
            }
        }
    }

    fn forget_keys(&mut self, table: TableId) {
        let of_table = self.keys.iter_mut().zip(&self.source.rules).filter(|(_, rule)| rule.table == table);
        of_table.for_each(|(keys, _)| *keys = None);
    }

    fn begin_period(&mut self, period: u32) {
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
            self.data.fields[link].set(number, self.draft.parents[link].pack());
        }
    }

    fn copy_attributes(&mut self) {
        let schema = &self.source.schema;
        let is_own = |&field: &FieldId| schema.field_table(field) == self.draft.table;
        for field in (schema.links.len()..schema.field_count()).filter(is_own) {
            let value = Parent::of_source(self.source.fields[field][self.draft.row.template as usize]);
            let number = self.data.number(self.draft.table, self.draft.row);
            self.data.fields[field].set(number, value.pack());
        }
    }
}
