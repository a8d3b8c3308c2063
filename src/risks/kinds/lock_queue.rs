//! A migration waits for a long statement to give up a table, and all other statements wait behind the migration.

use itertools::Itertools;

use crate::risks::stage::{Case, Stage};
use crate::risks::{Check, Fix, Sighting, Survey};
use crate::text;
use crate::workload::migration::{Change, Lock, Mode};

pub struct LockQueue;

impl Check for LockQueue {
    fn kind(&self) -> &'static str {
        "lock_queue"
    }

    fn gist(&self) -> &'static str {
        "is blocked while the migration waits for its lock"
    }

    fn of_migration(&self, survey: &Survey, stage: &Stage, changes: &[(&str, &Change)]) -> Vec<Sighting> {
        let patient = changes.iter().filter(|(_, change)| !change.has_lock_timeout);
        let locks = patient.flat_map(|(sql, change)| change.locks.iter().map(move |lock| (*sql, lock)));
        let blocking = locks.filter(|(_, lock)| lock.mode >= Mode::SHARE);
        // The later commands of a transaction list the lock again, but do not wait for it.
        let first = blocking.unique_by(|(_, lock)| (&lock.relation, lock.mode.name()));
        first.filter_map(|(sql, lock)| sighting(survey, stage, sql, lock)).collect()
    }
}

fn sighting<'a>(survey: &Survey, stage: &'a Stage, sql: &str, lock: &Lock) -> Option<Sighting> {
    let conflict = |case: &'a Case| {
        let mut own = case.locked.iter().filter(|locked| locked.name == lock.relation);
        Some((case, own.find(|locked| locked.is_written || lock.mode == Mode::ACCESS_EXCLUSIVE)?))
    };
    let conflicts = stage.cases.iter().filter_map(conflict).collect_vec();
    let (longest, locked) = conflicts.iter().max_by(|a, b| a.0.ms().total_cmp(&b.0.ms()))?;
    let others = conflicts.iter().map(|(case, _)| &case.unit.name).filter(|name| **name != longest.unit.name);
    let others = others.unique().take(3).join(", ");
    let evidence = format!(
        "The migration's {} on {} has no lock_timeout. It waits for {}, which takes {}, and meanwhile {} wait behind it{}.",
        lock.mode.name(),
        lock.relation,
        longest.unit.name,
        longest.measured.time_text(),
        lock.mode.blocks(),
        if others.is_empty() { others } else { format!(": {others}") }
    );
    let timeout = format!("SET lock_timeout = '{}ms'", stage.budget_ms.ceil());
    let advice =
        format!("Give up after {}, and try again until it gets the lock.", text::duration(stage.budget_ms));
    Some(Sighting {
        object: survey.label(&locked.table).into(),
        level: longest.ms() / stage.budget_ms,
        evidence,
        fix: Fix::new([timeout, sql.into()], advice),
    })
}
