//! What makes a rehearsal exit with 1.

use anyhow::{Result, bail};
use itertools::Itertools;
use serde::Serialize;

use super::{CaseReport, MigrationEffect, MigrationReport, Rehearsal, StatementReport};
use crate::text;
use crate::workload::measurement::Status;
use crate::workload::series::Event;

#[derive(Clone, Debug, Serialize)]
pub struct Failure {
    pub kind: FailureKind,
    /// A statement's name, the SQL of a migration's statement, a risk's object, or nothing for the rehearsal as a whole.
    pub subject: String,
    pub text: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum FailureKind {
    Stopped,
    MigrationFails,
    BrokenByMigration,
    StatementFails,
    OverBudget,
    NothingRan,
    AtRisk,
}

impl Rehearsal {
    pub fn find_failures(&self) -> Vec<Failure> {
        let whole = |kind, text| Failure { kind, subject: String::new(), text };
        let mut failures = Vec::from_iter(self.stopped.clone().map(|why| whole(FailureKind::Stopped, why)));
        failures.extend(self.migrations.iter().filter_map(|own| own.failure(self)));
        failures.extend(self.statements.iter().filter_map(|own| own.failure(self.has_budget)));
        failures.extend(self.failures_of_risks());

        // A log of other tables, or statistics that the role cannot see, leave no statement at all.
        let is_migration_alone = self.statements.is_empty() && !self.migrations.is_empty();
        let none_ran = !is_migration_alone && self.statements.iter().all(|own| own.status == Status::Skipped);
        if self.has_budget && none_ran {
            let text = format!(
                "no statement ran, so none was held against the budget of {}",
                text::duration(self.budget_ms)
            );
            failures.push(whole(FailureKind::NothingRan, text));
        }
        failures
    }

    /// Fails if the rehearsal has failures.
    pub fn check(&self) -> Result<()> {
        if !self.failures.is_empty() {
            bail!("{}", self.failures.iter().map(|failure| text::printable(&failure.text)).join("\n  and "));
        }
        Ok(())
    }
}

impl MigrationReport {
    pub fn failure(&self, rehearsal: &Rehearsal) -> Option<Failure> {
        let (moment, error) = self.first_error(rehearsal)?;
        let text = format!("the migration fails from {} on, at `{}`: {error}", moment.words(), self.label());
        Some(Failure { kind: FailureKind::MigrationFails, subject: self.sql.clone(), text })
    }
}

impl StatementReport {
    /// Without a budget that the user set, only a migration can fail a statement.
    pub fn failure(&self, has_common_budget: bool) -> Option<Failure> {
        let failure = |(kind, text)| Failure { kind, subject: self.name.clone(), text };
        let cases = self.cases();
        let broken = cases.iter().find_map(|(name, case)| case.breakage(name));
        let over = || cases.iter().find_map(|(name, case)| case.outcome().breach(name, self.budget_ms));
        broken.or_else(|| over().filter(|_| has_common_budget || self.has_own_budget)).map(failure)
    }
}

impl CaseReport {
    fn breakage(&self, name: &str) -> Option<(FailureKind, String)> {
        let migrated =
            self.migrated.as_ref().filter(|_| self.migration_effect == Some(MigrationEffect::Broken))?;
        let error = migrated.steps.iter().find_map(|step| step.measured.error.as_ref())?;
        Some((FailureKind::BrokenByMigration, format!("the migration breaks {name}: {error}")))
    }

    fn breach(&self, name: &str, budget_ms: f64) -> Option<(FailureKind, String)> {
        if let Some(fails) = self.finding(Event::Fails) {
            return Some((
                FailureKind::StatementFails,
                format!("{name} fails, {}: {}", fails.when(), fails.text),
            ));
        }
        let when = self.finding(Event::OverBudget)?.when();
        Some((
            FailureKind::OverBudget,
            format!("over the budget of {}: {name}, {when}", text::duration(budget_ms)),
        ))
    }
}
