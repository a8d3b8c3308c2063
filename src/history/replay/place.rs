//! Makes the new rows, table by table, and gives each the parents that its rules allow.

use anyhow::{Result, bail, ensure};
use itertools::Itertools;
use smallvec::SmallVec;

use super::checks::Draft;
use super::keys::{Key, Keys};
use super::succession::Succession;
use super::{Continuation, MAX_REPETITIONS, Outlook, Parent, Replay, Sizing};
use crate::model::{FieldId, LinkId, NULL, Random, Row, Rule, RuleKind, Source, TableId};

/// How many other parents a row tries before it is left out; more where its table's size was asked for.
const TRIES: u32 = 32;
const TRIES_FOR_EXACT: u32 = 1000;

/// A template makes up for others with at most so many times its own copies.
const MOST_EXTRA: u64 = 3;

/// How hard a row tries to find parents.
#[derive(Clone, Copy, PartialEq)]
enum Insistence {
    /// Its table's size is open, so it may be left out.
    None,
    KeepingRules,
    /// Undeclared rules give way if nothing else helps. The check after the run reports that.
    KeepingConstraints,
}

impl Insistence {
    /// That of each attempt at a table's rows.
    fn by_attempt(sizing: Sizing) -> &'static [Insistence] {
        match sizing {
            Sizing::Open => &[Self::None],
            Sizing::Derived => &[Self::KeepingRules, Self::KeepingRules],
            Sizing::Named => &[Self::KeepingRules, Self::KeepingRules, Self::KeepingConstraints],
        }
    }
}

/// Who plays the part of a template's parent in the current period.
#[derive(Clone, Copy)]
pub struct Player {
    /// A source row, or `NULL`. If it is a template, its copy is meant.
    pub row: Row,
    /// How many periods before the current one that copy was made.
    pub age: u32,
}

pub struct Placer<'a> {
    pub data: Continuation,
    pub source: &'a Source,
    pub random: Random,
    pub draft: Draft,
    /// The links that are being placed.
    pub links: Vec<LinkId>,
    /// By link and template.
    pub cast: Vec<Vec<Player>>,
    /// By link: whether a row's parent must be its template's, or a copy of that.
    pub is_fixed: Vec<bool>,
    /// By table, once a link has needed them.
    pub successions: Vec<Option<Succession>>,
    /// The rules that read the links that are being placed.
    rules: Vec<usize>,
    /// By rule.
    keys: Vec<Option<Keys>>,
    /// The rule that last kept a row from being made.
    obstacle: usize,
}

pub fn fill(data: Continuation, outlook: &Outlook, advance: &dyn Fn(u64)) -> Result<Continuation> {
    let source = data.source.clone();
    let links = &source.schema.links;
    let tables = data.timeline.tables(&source).collect_vec();
    let mut placer = Placer::new(data, &source);
    for (done, &table) in tables.iter().enumerate() {
        let is_later = |parent: TableId| tables[done + 1..].contains(&parent);
        let (waiting, ready): (Vec<_>, Vec<_>) =
            source.schema.links_from(table).partition(|&link| is_later(links[link].parent));
        placer.make_rows(outlook, table, ready)?;
        // A link to a later row of its own table, or one that closes a cycle, can be placed now.
        for link in
            source.schema.links_into(table).filter(|&link| tables[..=done].contains(&links[link].child))
        {
            placer.place_waiting(link)?;
        }
        if waiting.is_empty() {
            placer.forget_keys(table)?;
        }
        advance(outlook.new_rows[table]);
    }
    tables.iter().try_for_each(|&table| placer.forget_keys(table))?;
    placer.data.check()?;
    Ok(placer.data)
}

impl<'a> Placer<'a> {
    fn new(data: Continuation, source: &'a Source) -> Placer<'a> {
        let schema = &source.schema;
        let mut is_fixed = (0..schema.links.len()).map(|link| !schema.grows(link)).collect_vec();
        for rule in &source.rules {
            if let RuleKind::Frozen { link } | RuleKind::Family { link } = rule.kind {
                is_fixed[link] = true;
            }
        }
        Placer {
            random: Random::new(data.seed, "continue"),
            draft: Draft {
                table: 0,
                row: Replay::source(0),
                parents: vec![Parent::Unplaced; schema.links.len()],
            },
            links: Vec::new(),
            cast: vec![Vec::new(); schema.links.len()],
            successions: vec![None; schema.tables.len()],
            rules: Vec::new(),
            keys: source.rules.iter().map(|_| None).collect(),
            obstacle: 0,
            is_fixed,
            data,
            source,
        }
    }

    /// Makes a table's rows, with the links whose parents exist.
    fn make_rows(&mut self, outlook: &Outlook, table: TableId, links: Vec<LinkId>) -> Result<()> {
        let quota = self.data.quota(outlook, table);
        let name = &self.source.schema.tables[table].name;
        ensure!(
            quota.iter().all(|&copies| copies < MAX_REPETITIONS / (1 + MOST_EXTRA as u32)),
            "`{name}` has too few recent rows to model so many on; ask for fewer, or for a later date"
        );
        let sizing = outlook.sizing[table];
        let mut missing = 0;
        for &insistence in Insistence::by_attempt(sizing) {
            // The last templates have nobody after them to make up for them, so the first ones do.
            missing = self.meet_quota(table, &links, &quota, insistence, missing);
            if missing == 0 {
                break;
            }
        }
        ensure!(
            missing == 0 || sizing != Sizing::Named,
            "`{name}` cannot have this many rows: {} leaves room for {} new ones; ask for fewer rows or a later \
             date, let its parents grow, or give a column of the constraint a `new_value` in the config",
            self.source.rules[self.obstacle].name,
            self.data.new_rows(table)
        );
        ensure!(
            sizing == Sizing::Open || missing > 0 || self.data.new_rows(table) == outlook.new_rows[table],
            "`{name}` has no rows to model on for the time up to that date; ask for a later date, or leave its size open"
        );
        Ok(())
    }

    /// Makes a table's rows anew, as if `owed` were missing from the start. Returns how many found no room.
    fn meet_quota(
        &mut self,
        table: TableId,
        links: &[LinkId],
        quota: &[u32],
        insistence: Insistence,
        mut owed: u64,
    ) -> u64 {
        self.data.starts[table].truncate(1);
        self.data.first_copy_indexes[table].truncate(2);
        self.begin(table, links.to_vec(), |_| true);
        let total = quota.iter().map(|&copies| u64::from(copies)).sum();
        self.open_keys(table, total);
        let templates = self.data.templates(table).to_vec();
        // What one template has no room for, the next ones make up. Parts stay with their parents.
        let makes_up = insistence != Insistence::None || !self.data.follows(table);
        for (period, quota) in (1..).zip(quota.chunks(templates.len().max(1))) {
            self.begin_period(period);
            let mut most = 0;
            for (position, (&template, &due)) in templates.iter().zip(quota).enumerate() {
                let further = if makes_up { owed.min(MOST_EXTRA * u64::from(due)) as u32 } else { 0 };
                // Where so many are owed, the table is full and more tries would only take time.
                let insistence = if owed < 1000 { insistence } else { Insistence::None };
                let wanted = u64::from(due + further).min(total - self.data.new_rows(table)) as u32;
                let mut copies = 0;
                while copies < wanted
                    && self.insist(Replay { period, template, repetition: copies }, position, insistence)
                {
                    copies += 1;
                }
                owed = owed + u64::from(due) - u64::from(copies);
                most = most.max(copies);
                let end = self.data.new_rows(table) as u32 + copies;
                self.data.starts[table].push(end);
            }
            let end = self.data.last_copy_index(table) + 1 + most;
            self.data.first_copy_indexes[table].push(end);
        }
        total - self.data.new_rows(table)
    }

    fn insist(&mut self, row: Replay, position: usize, insistence: Insistence) -> bool {
        let tries = if insistence == Insistence::None { TRIES } else { TRIES_FOR_EXACT };
        if self.make_row(row, position, tries) {
            return true;
        }
        if insistence != Insistence::KeepingConstraints {
            return false;
        }
        let declared = self.rules.iter().copied().filter(|&rule| self.source.rules[rule].declared).collect();
        let all = std::mem::replace(&mut self.rules, declared);
        let is_made = self.make_row(row, position, tries);
        self.rules = all;
        is_made
    }

    /// Returns whether there was room for the row.
    fn make_row(&mut self, row: Replay, position: usize, tries: u32) -> bool {
        self.draft.row = row;
        for at in 0..self.links.len() {
            let link = self.links[at];
            self.draft.parents[link] = match self.is_ahead(link, position) {
                true => Parent::Unplaced,
                false => self.replayed_parent(link, position),
            };
        }
        let is_made = self.mend(tries);
        if is_made {
            self.save();
            self.copy_attributes();
        }
        is_made
    }

    /// Whether a template points at itself, or at a template of its table that comes after it.
    fn is_ahead(&self, link: LinkId, position: usize) -> bool {
        let table = self.draft.table;
        let player = self.cast[link][position];
        self.source.schema.links[link].parent == table
            && player.age == 0
            && self.data.template_position(table, player.row).is_some_and(|parent| parent >= position)
    }

    /// Places a link in the rows that were made before their parents.
    fn place_waiting(&mut self, link: LinkId) -> Result<()> {
        let described = &self.source.schema.links[link];
        let table = described.child;
        let templates = self.data.templates(table).len();
        self.begin(table, vec![link], |rule| rule.kind.paths().concat().contains(&link));
        for slot in 0..self.data.starts[table].len() - 1 {
            let position = slot % templates;
            if position == 0 {
                self.advance_cast((slot / templates) as u32 + 1);
            }
            if described.parent == table && !self.is_ahead(link, position) {
                continue;
            }
            for row in self.data.replays_in(table, slot) {
                self.draft.row = row;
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
        let replayed = self.replayed_parent(link, position);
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
        self.cast.fill(Vec::new());
        for &link in &links {
            let parents = self.source.schema.links[link].parent;
            let player =
                |&template: &Row| Player { row: self.source.fields[link][template as usize], age: 0 };
            self.cast[link] = self.data.templates(table).iter().map(player).collect();
            if !self.is_fixed[link] && self.successions[parents].is_none() {
                self.successions[parents] = Some(self.data.succession(parents));
            }
        }
        self.links = links;
    }

    fn open_keys(&mut self, table: TableId, new_rows: u64) {
        for &rule in &self.rules {
            if let RuleKind::Unique(unique) = &self.source.rules[rule].kind {
                self.keys[rule] = Some(Keys::of(&self.data, table, unique, new_rows));
            }
        }
    }

    fn forget_keys(&mut self, table: TableId) -> Result<()> {
        let of_table = self.keys.iter_mut().zip(&self.source.rules).filter(|(_, rule)| rule.table == table);
        of_table.filter_map(|(keys, _)| keys.take()).try_for_each(|keys| keys.check())
    }

    fn begin_period(&mut self, period: u32) {
        self.advance_cast(period);
        for &rule in &self.rules {
            if let (Some(keys), RuleKind::Unique(unique)) =
                (&mut self.keys[rule], &self.source.rules[rule].kind)
            {
                keys.begin_period(&self.data, self.draft.table, unique, period);
            }
        }
    }

    /// Hands the part of each older parent on to its successor. One that has reached a template stays with its copies.
    fn advance_cast(&mut self, period: u32) {
        for &link in self.links.iter().filter(|&&link| !self.is_fixed[link]) {
            let parents = self.source.schema.links[link].parent;
            let Some(succession) = &self.successions[parents] else { continue };
            let start = self.data.periods.start(parents);
            let times = &self.data.timeline.times[parents];
            for player in self.cast[link].iter_mut().filter(|player| player.row != NULL) {
                if times[player.row as usize] <= start {
                    *player = Player { row: succession.successors[player.row as usize], age: period };
                }
            }
        }
    }

    /// Changes the draft's links until it breaks no rule, and takes its keys. Returns whether that came about.
    fn mend(&mut self, tries: u32) -> bool {
        let mut keys = SmallVec::new();
        let mut attempt = 0;
        while let Some(rule) = self.first_fault(self.rules.iter().copied(), &mut keys) {
            self.obstacle = rule;
            let is_changed = match tries - attempt {
                0 => false,
                1 => self.use_source_parents(),
                _ => self.try_another(&self.source.rules[rule], attempt),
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
                key.is_some_and(|key| taken.is_taken(key))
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
