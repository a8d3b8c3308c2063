//! Makes the new rows, table by table, until each has its quota.

use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use itertools::Itertools;
use rayon::prelude::*;

use super::new_rows::NewRows;
use super::place::{Fault, Outcome, Placer, TRIES, TRIES_FOR_EXACT};
use super::purge::Purge;
use super::quota::Quota;
use super::{MAX_REPETITIONS, Replay, ReplayPlan, ReplayRow, Sizing};
use crate::history::History;
use crate::model::{EndlessList, FieldId, LinkId, TableId};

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

type Horizon<'a> = (&'a Replay, &'a ReplayPlan);

/// With a `horizon`, which is the replay to a later date and its plan, the rows are the first of that one's.
pub fn fill(
    data: Replay,
    plan: &ReplayPlan,
    horizon: Option<Horizon>,
    advance: &(dyn Fn(u64) + Sync),
) -> Result<Replay> {
    let source = data.source.clone();
    let links = &source.schema.links;
    let (leaves, tables): (Vec<_>, Vec<_>) =
        data.timeline.tables(&source).partition(|&table| data.is_leaf(table));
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
    let mut data = placer.data;
    let of_leaf = |&table: &TableId| {
        let mut placer = Placer::new(data.clone(), &source);
        placer.make_rows(plan, horizon, table, &source.schema.links_from(table).collect_vec())?;
        advance(plan.new_rows[table]);
        Ok(placer.data.into_table(table))
    };
    let filled: Vec<Result<_>> = leaves.par_iter().with_max_len(1).map(of_leaf).collect();
    for (&table, filled) in leaves.iter().zip(filled) {
        data.adopt(table, filled?);
    }
    tables.into_iter().chain(leaves).for_each(|table| data.supersede(table));
    data.note_latest_children();
    data.count_new_children();
    Ok(data)
}

/// What filling a table adds to a replay.
struct FilledTable {
    fields: Vec<(FieldId, Arc<EndlessList>)>,
    made: Arc<NewRows>,
    purge: Arc<Purge>,
    left_out: u64,
    made_up: u64,
}

impl Replay {
    /// Whether no other table's rows depend on a table's. Such tables come last, and are filled side by side.
    fn is_leaf(&self, table: TableId) -> bool {
        self.source.schema.links_into(table).next().is_none()
    }

    fn into_table(self, table: TableId) -> FilledTable {
        let is_own = |field: &(FieldId, _)| self.source.schema.field_table(field.0) == table;
        FilledTable {
            fields: self.fields.into_iter().enumerate().filter(is_own).collect(),
            made: self.made[table].clone(),
            purge: self.purges[table].clone(),
            left_out: self.left_out[table],
            made_up: self.made_up[table],
        }
    }

    fn adopt(&mut self, table: TableId, filled: FilledTable) {
        filled.fields.into_iter().for_each(|(field, list)| self.fields[field] = list);
        (self.made[table], self.purges[table]) = (filled.made, filled.purge);
        (self.left_out[table], self.made_up[table]) = (filled.left_out, filled.made_up);
    }
}

impl Placer<'_> {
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
        self.data.made[table] =
            NewRows::new(self.data.templates[table].rows.len(), quota.listed.clone()).into();
        self.data.left_out[table] = 0;
        self.data.list_members(table);
        self.begin(table, links.to_vec(), |_| true);
        self.open_keys(table);
        for link in self.source.schema.links_from(table) {
            Arc::make_mut(&mut self.data.fields[link]).expect(quota.total());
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
                Arc::make_mut(&mut self.data.made[table]).push(copies);
            }
            Arc::make_mut(&mut self.data.made[table]).end_period(most);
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
}
