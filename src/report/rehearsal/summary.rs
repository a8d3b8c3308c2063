//! A rehearsal in sentences: what breaks when, whether the fix works, and how far to trust it.

use std::cmp::Ordering;
use std::fmt;

use itertools::Itertools;

use super::{CaseReport, MigrationEffect, Rehearsal, StatementReport};
use crate::report::advice;
use crate::text;
use crate::workload::measurement::Status;
use crate::workload::moment::Moment;
use crate::workload::series::{Event, Finding};

/// Something that users will notice.
pub struct Trouble {
    pub name: String,
    pub subject: Subject,
    /// None where it does not begin within the steps, as for a risk that cannot be dated.
    pub at: Option<Moment>,
    /// When that happens which `text` tells of.
    pub when: String,
    pub text: String,
    /// When it falls off a cliff, times out or fails.
    pub breaks_at: Option<Moment>,
    /// The longest that it keeps anybody waiting.
    pub ms: f64,
}

/// What is in trouble, with its place in the rehearsal's list of those.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Subject {
    Statement(usize),
    Migration(usize),
    Risk(usize),
}

impl Trouble {
    pub fn sentence(&self) -> String {
        format!("{}, {}: {}.", self.name, self.when, self.text)
    }

    /// The earliest first, and of those that begin together, the gravest.
    fn order(&self, other: &Trouble) -> Ordering {
        let by_start = match (self.at, other.at) {
            (Some(own), Some(other)) => own.order(&other),
            (own, other) => own.is_none().cmp(&other.is_none()),
        };
        by_start
            .then(self.breaks_at.is_none().cmp(&other.breaks_at.is_none()))
            .then(other.ms.total_cmp(&self.ms))
    }
}

impl Finding {
    pub fn when(&self) -> String {
        match self.after {
            Some(after) if self.event != Event::OverBudget => {
                format!("between {} and {}", after.words(), self.at.words())
            }
            Some(_) => {
                let latest =
                    self.latest.map_or_else(|| "after the last step".into(), |latest| latest.brief());
                format!("about {}, in a range from {} to {latest}", self.at.words(), self.earliest.brief())
            }
            None => self.at.words(),
        }
    }

    /// With its cause, unless the text has said that.
    pub fn words(&self) -> String {
        match &self.cause {
            Some(cause) if self.event.hurts() && !self.text.contains(cause) => {
                format!("{}; the cause: {cause}", self.text)
            }
            _ if self.event == Event::Fails => format!("fails: {}", self.text),
            _ => self.text.clone(),
        }
    }
}

impl CaseReport {
    /// A statement that fails today is a fault in the workload, and no trouble of growth.
    fn hurts(&self) -> impl Iterator<Item = &Finding> {
        let fails_today = |finding: &Finding| finding.event == Event::Fails && finding.after.is_none();
        self.findings.iter().filter(move |finding| finding.event.hurts() && !fails_today(finding))
    }

    fn trouble(&self, name: String, statement: usize) -> Option<Trouble> {
        let (hurts, name) = match (self.migration_effect, &self.migrated) {
            (Some(MigrationEffect::Broken | MigrationEffect::Worse), Some(migrated)) => {
                let hurts = migrated.findings.iter().filter(|finding| finding.event.hurts());
                (hurts.collect_vec(), format!("{name}, after the migration"))
            }
            _ => (self.outcome().hurts().collect_vec(), name),
        };
        let first = hurts.first()?;
        // A cliff or a failure says more than the budget that was passed before it.
        let gravest = hurts.iter().min_by_key(|finding| finding.event)?;
        let told = if gravest.event <= Event::Cliff { gravest } else { first };
        let breaks = hurts.iter().find(|finding| finding.event < Event::OverBudget);
        let times =
            self.outcome().steps.iter().filter_map(|step| step.measured.ms.or(step.measured.stopped_at_ms));
        Some(Trouble {
            name,
            subject: Subject::Statement(statement),
            at: Some(first.at),
            when: told.when(),
            text: told.words(),
            breaks_at: breaks.map(|finding| finding.at),
            ms: times.fold(0.0, f64::max),
        })
    }

    /// What `--try` does for it at the last step, if that is worth telling.
    fn effect_of_fix(&self) -> Option<String> {
        let tried = self.tried.as_ref()?;
        let (before, after) = (&self.steps.last()?.measured, &tried.steps.last()?.measured);
        let verdict = match (self.hurts().next(), tried.hurts().next()) {
            (Some(_), None) => "fixed",
            (None, Some(_)) => "made worse",
            (Some(_), Some(_)) => "not fixed",
            (None, None) if before.tree.has_steps_of(&after.tree) => return None,
            (None, None) => "has a new plan",
        };
        Some(format!("{verdict}, {} before and {} after", before.time_text(), after.time_text()))
    }
}

impl StatementReport {
    /// Whether it has a measurement of at least one size, be it a timeout.
    fn was_measured(&self) -> bool {
        let mut steps = self.typical.steps.iter().chain(&self.typical.outcome().steps);
        steps.any(|step| step.measured.status <= Status::TimedOut)
    }
}

impl Rehearsal {
    /// The moment of the last step.
    pub fn end(&self) -> Moment {
        self.steps.last().map(|step| step.moment).unwrap_or_default()
    }

    /// One for each statement, risk or statement of the migration that users will notice, the earliest first.
    pub fn troubles(&self) -> Vec<Trouble> {
        let of_statement = |(at, statement): (usize, &StatementReport)| {
            let own = statement.cases().into_iter().filter_map(|(name, case)| case.trouble(name, at));
            own.min_by(|a, b| b.breaks_at.is_some().cmp(&a.breaks_at.is_some()).then(a.order(b)))
        };
        let statements = self.statements.iter().enumerate().filter_map(of_statement);
        let migrations = self.migration_over_time().filter(|trouble| trouble.at.is_some());
        self.troubles_of_risks().chain(migrations).chain(statements).sorted_by(Trouble::order).collect()
    }

    pub fn headline(&self) -> String {
        let troubles = self.troubles();
        let mut sentences =
            Vec::from_iter(self.stopped.as_ref().map(|_| "The rehearsal stopped early.".to_owned()));
        sentences.extend(self.verdict_on_migration());
        sentences.push(self.verdict_on_statements(&troubles));
        sentences.extend(self.verdict_on_risks());
        sentences.join(" ")
    }

    fn verdict_on_statements(&self, troubles: &[Trouble]) -> String {
        let end = self.end().words();
        let all = self.statements.len();
        let measured = self.statements.iter().filter(|statement| statement.was_measured()).count();
        let hurting =
            troubles.iter().filter(|trouble| matches!(trouble.subject, Subject::Statement(_))).count();
        let verdict = match (all, measured, hurting) {
            (0, ..) => {
                let bytes = text::bytes(self.steps.last().map_or(0, |step| step.bytes()));
                let nothing = if self.migrations.is_empty() { "There was no statement to run. " } else { "" };
                return format!("{nothing}By {end} the data takes {bytes}.");
            }
            (_, 0, _) => {
                return format!("No statement ran, of {all}, so this says nothing about their speed.");
            }
            (_, _, 0) => {
                let has_own = self.statements.iter().any(|statement| statement.has_own_budget);
                let budget = if has_own { "their budgets".into() } else { text::duration(self.budget_ms) };
                format!("Up to {end}, {measured} of {all} statements stay within {budget}.")
            }
            _ => format!("By {end}, {hurting} of {all} statements will be too slow or fail."),
        };
        if measured < all { format!("{verdict} {} did not run.", all - measured) } else { verdict }
    }

    /// What `--try` does at the last step, for each statement that it bears on.
    pub fn effects_of_fix(&self) -> Vec<String> {
        let cases = self.statements.iter().flat_map(StatementReport::cases);
        let effects = cases
            .filter_map(|(name, case)| Some(format!("{name}: {}.", case.effect_of_fix()?)))
            .collect_vec();
        let is_idle = effects.is_empty() && !self.tried.is_empty();
        if is_idle { vec!["It changes no plan, and no verdict.".into()] } else { effects }
    }

    pub fn how_far_to_trust(&self) -> Vec<String> {
        let untested =
            "These copies were not tested against your own history, so take their sizes as a scenario.";
        let mut sentences = vec![self.trust.clone().unwrap_or_else(|| untested.into())];
        sentences.extend(self.forecast.map(|range| {
            format!(
                "By the last date, expect {} to {} rows.",
                text::count(range.low),
                text::count(range.high)
            )
        }));
        sentences
            .push(format!("{} Times are that machine's; plans, buffers and sizes carry over.", self.place));
        sentences.extend(self.stopped.iter().map(|why| format!("It stopped early, since {why}.")));
        sentences
    }

    /// What the server said to the clients, at the first step at which each statement failed.
    pub fn errors_under_load(&self) -> Vec<String> {
        let loads = self.steps.iter().filter_map(|step| Some((step.moment, step.clients.as_ref()?)));
        let errors =
            loads.flat_map(|(moment, load)| load.first_errors.iter().map(move |error| (moment, error)));
        let first = errors.unique_by(|(_, (name, _))| *name);
        first.map(|(moment, (name, error))| format!("{name}, {}: {error}", moment.words())).collect()
    }

    /// The statements that did not run at all, and why.
    pub fn not_run(&self) -> Vec<String> {
        let statements = self.statements.iter().filter(|statement| !statement.was_measured());
        let statements =
            statements.map(|own| format!("{}: {}", own.name, own.error.as_deref().unwrap_or_default()));
        let migrations =
            self.migrations.iter().filter_map(|own| Some(format!("{}: {}", own.label(), own.error()?)));
        statements.chain(migrations).collect()
    }
}

impl fmt::Display for Rehearsal {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let paragraph = |f: &mut fmt::Formatter, title: &str, lines: Vec<String>| match lines.is_empty() {
            true => Ok(()),
            false => {
                writeln!(f, "\n{title}:\n  {}", lines.iter().map(|line| text::printable(line)).join("\n  "))
            }
        };
        writeln!(f, "{}", text::printable(&self.headline()))?;
        paragraph(f, "What breaks when", self.troubles().iter().map(Trouble::sentence).collect())?;
        paragraph(f, "Risks", self.risks.iter().flat_map(|risk| risk.lines(self.today)).collect())?;
        paragraph(f, "Advice", self.advice.iter().flat_map(|all| advice::lines(all, self.today)).collect())?;
        paragraph(f, "After the migration", self.effects_of_migration())?;
        paragraph(f, "With --try, at the last step", self.effects_of_fix())?;
        for grid in [
            self.step_grid(),
            self.statement_grid(),
            self.migration_grid(),
            self.disk_grid(),
            self.key_grid(),
        ] {
            if !grid.rows.is_empty() {
                write!(f, "\n{grid}\n")?;
            }
        }
        paragraph(f, "Plans that change or spill", self.harmless_findings())?;
        paragraph(f, "Values used today", self.values_used())?;
        paragraph(f, "First rows at the last step", self.first_rows())?;
        paragraph(f, "Errors under load", self.errors_under_load())?;
        paragraph(f, "Not run", self.not_run())?;
        paragraph(f, "How far to trust it", [self.how_far_to_trust(), self.notes.clone()].concat())
    }
}

impl Rehearsal {
    fn for_each_case(&self, lines: impl Fn(&CaseReport) -> Vec<String>) -> Vec<String> {
        let cases = self.statements.iter().flat_map(StatementReport::cases);
        cases
            .flat_map(|(name, case)| lines(case).into_iter().map(move |line| format!("{name}: {line}")))
            .collect()
    }

    fn harmless_findings(&self) -> Vec<String> {
        self.for_each_case(|case| {
            let harmless = case.findings.iter().filter(|finding| !finding.event.hurts());
            harmless.map(|finding| format!("{}, {}.", finding.when(), finding.text)).collect()
        })
    }

    fn values_used(&self) -> Vec<String> {
        self.for_each_case(|case| {
            let today = case.steps.first().filter(|step| !step.parameters.is_empty());
            today.map(|step| step.values_text()).into_iter().collect()
        })
    }

    fn first_rows(&self) -> Vec<String> {
        self.for_each_case(|case| {
            case.steps
                .last()
                .and_then(|step| step.measured.result.as_ref())
                .map(|answer| answer.lines())
                .unwrap_or_default()
        })
    }
}
