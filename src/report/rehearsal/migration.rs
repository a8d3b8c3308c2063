//! A migration's statements over the steps, and what the migration does to the workload.

use std::cmp::Reverse;

use itertools::Itertools;
use serde::Serialize;

use super::summary::{Subject, Trouble};
use super::{CaseReport, Rehearsal, StatementReport};
use crate::text;
use crate::workload::growth::{MARGIN, work, work_ratio};
use crate::workload::kind::Kind;
use crate::workload::label;
use crate::workload::measurement::Status;
use crate::workload::migration::{Change, Mode};
use crate::workload::moment::Moment;

/// A statement that does less work both before and after has not changed in a way that anybody feels.
const LEAST_WORK_TO_TELL: u64 = 500;
/// How many locked relations are named.
const MAX_NAMED: usize = 3;

#[derive(Debug, Serialize)]
pub struct MigrationReport {
    pub sql: String,
    /// The worst of any step.
    pub status: Status,
    /// The strongest of any step.
    pub lock: Option<Mode>,
    /// Whether it writes a table anew.
    pub rewrite: bool,
    pub steps: Vec<Change>,
}

/// What a migration does to a statement, the gravest first. Worse and better go by its work.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum MigrationEffect {
    Broken,
    Worse,
    /// It failed or timed out before.
    Mended,
    Better,
    Unchanged,
}

impl MigrationReport {
    pub fn new(sql: &str) -> MigrationReport {
        MigrationReport {
            sql: sql.into(),
            status: Status::Ran,
            lock: None,
            rewrite: false,
            steps: Vec::new(),
        }
    }

    pub fn add(&mut self, change: Change) {
        // A failure must not hide behind a step at which the statement was skipped.
        self.status = if self.status == Status::Failed || change.status == Status::Failed {
            Status::Failed
        } else {
            self.status.max(change.status)
        };
        self.lock = self.lock.max(change.lock);
        self.rewrite |= !change.rewrites.is_empty();
        self.steps.push(change);
    }

    /// `BEGIN`, `COMMIT` and `SET` are listed only if they fail.
    pub fn is_listed(&self) -> bool {
        self.status == Status::Failed || !matches!(Kind::of(&self.sql), Kind::Setting | Kind::Transaction)
    }

    pub fn label(&self) -> String {
        label::of(&self.sql)
    }

    /// Why it failed or was skipped.
    pub fn error(&self) -> Option<&str> {
        self.steps
            .iter()
            .filter(|change| change.status == self.status)
            .find_map(|change| change.error.as_deref())
    }

    /// The first step at which it fails, and why.
    pub fn first_error(&self, rehearsal: &Rehearsal) -> Option<(Moment, &str)> {
        let (step, change) =
            rehearsal.steps.iter().zip(&self.steps).find(|(_, own)| own.status == Status::Failed)?;
        Some((step.moment, change.error.as_deref()?))
    }

    /// Such as `reads and writes of orders, and writes of customers`. Locks on rows are told only where no table is blocked.
    pub fn blocks(&self) -> String {
        let least = if self.lock >= Some(Mode::SHARE) { Mode::SHARE } else { Mode::ROW_EXCLUSIVE };
        let locks = self.steps.iter().flat_map(|change| &change.locks);
        let locks = locks.filter(|lock| lock.mode >= least && lock.mode.blocks() != "nothing");
        let strongest = locks.sorted_by_key(|lock| Reverse(lock.mode)).unique_by(|lock| lock.table.clone());
        let mut parts = Vec::new();
        for (blocked, locks) in &strongest.chunk_by(|lock| lock.mode.blocks()) {
            let names = locks.map(|lock| &lock.table).collect_vec();
            let more = (names.len() > MAX_NAMED).then(|| format!(" and {} more", names.len() - MAX_NAMED));
            parts.push(format!(
                "{blocked} of {}{}",
                names.iter().take(MAX_NAMED).join(", "),
                more.unwrap_or_default()
            ));
        }
        if parts.is_empty() { "nothing".into() } else { parts.join(", and ") }
    }

    /// It is slow from the step on at which others wait for it for longer than their budget.
    fn over_time(&self, rehearsal: &Rehearsal, at: usize) -> Trouble {
        let keeps_waiting =
            |own: &Change| own.lock >= Some(Mode::SHARE) && own.held_ms > Some(rehearsal.budget_ms);
        let slow = rehearsal.steps.iter().zip(&self.steps).find(|(_, own)| keeps_waiting(own));
        let slow = slow.map(|(step, _)| step.moment);
        let failure = self.first_error(rehearsal);
        let first = failure.map(|(moment, _)| moment).or(slow);
        let held = |change: Option<&Change>| change.and_then(|own| own.held_ms).map(text::duration);
        let text = match (failure, held(self.steps.first()).zip(held(self.steps.last()))) {
            (Some((_, error)), _) => format!("fails: {error}"),
            (None, Some((today, at_end))) => {
                format!(
                    "lasts {today} today and {at_end} at {}, and blocks {}",
                    rehearsal.end().words(),
                    self.blocks()
                )
            }
            (None, None) => self.error().unwrap_or_default().into(),
        };
        Trouble {
            name: format!("migration: {}", self.label()),
            subject: Subject::Migration(at),
            at: slow.or(first),
            when: first.map(|moment| format!("from {} on", moment.words())).unwrap_or_default(),
            text,
            breaks_at: failure.map(|(moment, _)| moment),
            ms: self.steps.last().and_then(|change| change.held_ms).unwrap_or(0.0),
        }
    }
}

impl MigrationEffect {
    pub fn between(before: &CaseReport, after: &CaseReport) -> Option<MigrationEffect> {
        let pairs = before.steps.iter().zip(&after.steps).map(|(old, new)| (&old.measured, &new.measured));
        let effects = pairs.map(|(old, new)| match (old.status, new.status) {
            (Status::Ran, Status::Failed | Status::TimedOut) | (Status::TimedOut, Status::Failed) => {
                MigrationEffect::Broken
            }
            (Status::Failed | Status::TimedOut, Status::Ran) => MigrationEffect::Mended,
            _ if work(old).max(work(new)) < Some(LEAST_WORK_TO_TELL) => MigrationEffect::Unchanged,
            _ => match work_ratio(old, new) {
                Some(ratio) if ratio > MARGIN => MigrationEffect::Worse,
                Some(ratio) if ratio < 1.0 / MARGIN => MigrationEffect::Better,
                _ => MigrationEffect::Unchanged,
            },
        });
        effects.min()
    }
}

impl CaseReport {
    fn effect_of_migration(&self) -> Option<String> {
        let steps = &self.migrated.as_ref()?.steps;
        let (before, after) = (&self.steps.get(steps.len() - 1)?.measured, &steps.last()?.measured);
        let times = format!("{} before and {} after", before.time_text(), after.time_text());
        let work = work_ratio(before, after).map(|ratio| format!(", with {}× the work", text::number(ratio)));
        let reasons = before.tree.changes(&after.tree).iter().map(|change| format!("; {change}")).join("");
        let verdict = match self.migration_effect? {
            MigrationEffect::Broken => {
                return Some(format!(
                    "broken: {}",
                    steps.iter().find_map(|step| step.measured.error.as_ref())?
                ));
            }
            MigrationEffect::Worse => "worse",
            MigrationEffect::Mended => "mended",
            MigrationEffect::Better => "better",
            MigrationEffect::Unchanged => return None,
        };
        Some(format!("{verdict}, {times}{}{reasons}", work.unwrap_or_default()))
    }
}

impl StatementReport {
    /// The gravest of its cases.
    pub fn effect_of_migration(&self) -> Option<MigrationEffect> {
        self.cases().iter().filter_map(|(_, case)| case.migration_effect).min()
    }
}

impl Rehearsal {
    /// One for each statement of the migration, also for those that hurt nobody.
    pub fn migration_over_time(&self) -> impl Iterator<Item = Trouble> {
        self.migrations.iter().enumerate().map(|(at, own)| own.over_time(self, at))
    }

    /// What the migration does to each statement that it bears on, the gravest first.
    pub fn effects_of_migration(&self) -> Vec<String> {
        let cases = self.statements.iter().flat_map(StatementReport::cases);
        let cases = cases
            .filter(|(_, case)| case.migrated.is_some())
            .sorted_by_key(|(_, case)| case.migration_effect);
        let has_run = cases.len() > 0;
        let effects =
            cases.filter_map(|(name, case)| Some(format!("{name}: {}.", case.effect_of_migration()?)));
        let effects = effects.collect_vec();
        if has_run && effects.is_empty() {
            vec!["No statement gets better or worse.".into()]
        } else {
            effects
        }
    }

    /// For the headline.
    pub(super) fn verdict_on_migration(&self) -> Option<String> {
        let with_status = |status| self.migrations.iter().filter(|own| own.status == status).count();
        let with_effect =
            |effect| self.statements.iter().filter(|own| own.effect_of_migration() == Some(effect)).count();
        let all = self.statements.len();
        let counts = (with_effect(MigrationEffect::Broken), with_effect(MigrationEffect::Worse));
        Some(match (with_status(Status::Failed), with_status(Status::Skipped), counts) {
            _ if self.migrations.is_empty() => return None,
            (failed @ 1.., ..) => format!("The migration fails in {failed} of its statements."),
            (_, _, (broken @ 1.., _)) => format!("The migration breaks {broken} of {all} statements."),
            (_, _, (_, worse @ 1..)) => format!("The migration makes {worse} of {all} statements worse."),
            (_, skipped @ 1.., _) => {
                format!("The migration runs, but {skipped} of its statements could not be tried.")
            }
            _ => "The migration runs at every size.".into(),
        })
    }
}
