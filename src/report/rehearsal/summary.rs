//! A rehearsal in sentences: what breaks when, whether the fix works, and how far to trust it.

use std::fmt;

use itertools::Itertools;

use super::{CaseReport, Rehearsal, StatementReport};
use crate::text;
use crate::workload::course::{Event, Finding};
use crate::workload::keys::Key;
use crate::workload::measurement::Status;
use crate::workload::moment::Moment;

/// A key that has used so much of its range is a trouble, whatever its date.
const NEARLY_USED_UP: f64 = 0.5;

/// Something that users will notice.
pub struct Trouble {
    pub subject: String,
    /// None for a key that is nearly used up, but outlasts the steps.
    pub at: Option<Moment>,
    /// When that happens which `text` tells of.
    pub when: String,
    pub text: String,
    /// When it falls off a cliff, times out or fails.
    pub breaks_at: Option<Moment>,
    /// Its place among the statements. None for a key.
    pub statement: Option<usize>,
}

impl Finding {
    pub fn when(&self) -> String {
        match self.after {
            Some(after) if self.event != Event::OverBudget => {
                format!("between {} and {}", after.words(), self.at.words())
            }
            Some(_) => format!("about {}", self.at.words()),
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

    fn trouble(&self, subject: String, statement: usize) -> Option<Trouble> {
        let first = self.hurts().next()?;
        // A cliff or a failure says more than the budget that was passed before it.
        let gravest = self.hurts().min_by_key(|finding| finding.event)?;
        let told = if gravest.event <= Event::Cliff { gravest } else { first };
        let breaks = self.hurts().find(|finding| finding.event < Event::OverBudget);
        Some(Trouble {
            subject,
            at: Some(first.at),
            when: told.when(),
            text: told.words(),
            breaks_at: breaks.map(|finding| finding.at),
            statement: Some(statement),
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
        self.typical.steps.iter().any(|step| step.measured.status <= Status::TimedOut)
    }
}

impl Rehearsal {
    /// The moment of the last step.
    pub fn end(&self) -> Moment {
        self.steps.last().map(|step| step.moment).unwrap_or_default()
    }

    /// One for each statement or key, the earliest first.
    pub fn troubles(&self) -> Vec<Trouble> {
        let size = |trouble: &Trouble| trouble.at.map_or(f64::MAX, |at| at.size);
        let of_statement = |(at, statement): (usize, &StatementReport)| {
            let own = statement.cases().into_iter().filter_map(|(name, case)| case.trouble(name, at));
            own.min_by(|a, b| {
                b.breaks_at.is_some().cmp(&a.breaks_at.is_some()).then(size(a).total_cmp(&size(b)))
            })
        };
        let statements = self.statements.iter().enumerate().filter_map(of_statement);
        let keys = self.keys.iter().filter_map(|key| self.trouble_of_key(key));
        keys.chain(statements).sorted_by(|a, b| size(a).total_cmp(&size(b))).collect()
    }

    fn trouble_of_key(&self, key: &Key) -> Option<Trouble> {
        let end = key.runs_out_at_size.map(|size| Moment { size, rows: 0, until: key.runs_out });
        let at = end.filter(|end| {
            end.size <= self.end().size || self.stopped.is_some() && key.share_used() >= NEARLY_USED_UP
        });
        if at.is_none() && key.share_used() < NEARLY_USED_UP {
            return None;
        }
        let ends = if end.is_some() { "runs out of numbers; it " } else { "" };
        Some(Trouble {
            subject: key.column.clone(),
            at,
            when: end.map_or_else(|| "at no known date".into(), |end| format!("about {}", end.words())),
            text: format!(
                "{ends}has used {:.0}% of its {} today",
                100.0 * key.share_used(),
                text::count(key.limit as u64)
            ),
            breaks_at: at,
            statement: None,
        })
    }

    pub fn headline(&self) -> String {
        let troubles = self.troubles();
        let keys = troubles.iter().filter(|trouble| trouble.statement.is_none() && trouble.at.is_some());
        let mut sentences =
            Vec::from_iter(self.stopped.as_ref().map(|_| "The rehearsal stopped early.".to_owned()));
        sentences.push(self.verdict_on_statements(&troubles));
        sentences.extend(keys.take(1).map(|key| format!("{} runs out {}.", key.subject, key.when)));
        let failed = self.migrations.iter().filter(|migration| migration.status == Status::Failed).count();
        sentences.extend((failed > 0).then(|| format!("The migration fails in {failed} of its statements.")));
        sentences.join(" ")
    }

    fn verdict_on_statements(&self, troubles: &[Trouble]) -> String {
        let end = self.end().words();
        let all = self.statements.len();
        let measured = self.statements.iter().filter(|statement| statement.was_measured()).count();
        let hurting = troubles.iter().filter(|trouble| trouble.statement.is_some()).count();
        let verdict = match (all, measured, hurting) {
            (0, ..) => {
                let bytes = text::bytes(self.steps.last().map_or(0, |step| step.bytes()));
                return format!("There was no statement to run. By {end} the data takes {bytes}.");
            }
            (_, 0, _) => {
                return format!("No statement ran, of {all}, so this says nothing about their speed.");
            }
            (_, _, 0) => {
                let budget = text::duration(self.budget_ms);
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
        if effects.is_empty() { vec!["It changes no plan, and no verdict.".into()] } else { effects }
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

    /// The statements that did not run at all, and why.
    pub fn not_run(&self) -> Vec<String> {
        let statements = self.statements.iter().filter(|statement| !statement.was_measured());
        let statements =
            statements.map(|own| format!("{}: {}", own.name, own.error.as_deref().unwrap_or_default()));
        let migrations =
            self.migrations.iter().filter_map(|own| Some(format!("{}: {}", own.short_sql(), own.error()?)));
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
        let troubles =
            self.troubles().into_iter().map(|own| format!("{}, {}: {}.", own.subject, own.when, own.text));
        paragraph(f, "What breaks when", troubles.collect())?;
        if !self.tried.is_empty() {
            paragraph(f, "With --try, at the last step", self.effects_of_fix())?;
        }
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
