//! A rehearsal as JUnit's XML, which CI systems show as tests.

use anyhow::Result;
use askama::Template;

use super::gate::Failure;
use super::{MigrationReport, Rehearsal, StatementReport};
use crate::text;
use crate::workload::measurement::Status;

#[derive(Template)]
#[template(path = "junit.xml")]
struct Suite {
    name: String,
    tests: Vec<Test>,
    failures: usize,
    skipped: usize,
}

struct Test {
    group: &'static str,
    name: String,
    seconds: f64,
    failure: Option<String>,
    /// Why it says nothing, if it has not failed.
    skipped: Option<String>,
}

impl Test {
    /// XML has no way to write most control characters.
    fn new(
        group: &'static str,
        name: &str,
        ms: Option<f64>,
        failure: Option<Failure>,
        error: Option<&str>,
    ) -> Test {
        Test {
            group,
            name: text::printable(name),
            seconds: ms.unwrap_or(0.0).round() / 1000.0,
            skipped: error.filter(|_| failure.is_none()).map(text::printable),
            failure: failure.map(|own| text::printable(&own.text)),
        }
    }
}

impl Rehearsal {
    /// A test fails exactly where the rehearsal does. Times are those of the last step.
    pub fn junit(&self) -> Result<String> {
        let of_migration = |(at, own): (usize, &MigrationReport)| {
            let (name, ms) =
                (format!("{}. {}", at + 1, own.label()), own.steps.last().and_then(|step| step.ms));
            Test::new("migration", &name, ms, own.failure(self), own.error())
        };
        let of_statement = |own: &StatementReport| {
            let last = own.typical.outcome().steps.last().map(|step| &step.measured);
            let error = last.filter(|last| last.status != Status::Ran).and_then(|last| last.error.as_deref());
            Test::new(
                "workload",
                &own.name,
                last.and_then(|last| last.ms),
                own.failure(self.has_budget),
                error,
            )
        };
        let of_whole = self.failures.iter().find(|failure| failure.subject.is_empty()).cloned();
        let mut tests = vec![Test::new("rehearsal", "every step is measured", None, of_whole, None)];
        tests.extend(self.migrations.iter().enumerate().map(of_migration));
        tests.extend(self.statements.iter().map(of_statement));
        let of_risk = |own: Failure| Test::new("risks", &own.subject.clone(), None, Some(own), None);
        tests.extend(self.failures_of_risks().map(of_risk));
        let suite = Suite {
            name: text::printable(&format!("aspect rehearse {}", self.source.join(","))),
            failures: tests.iter().filter(|test| test.failure.is_some()).count(),
            skipped: tests.iter().filter(|test| test.skipped.is_some()).count(),
            tests,
        };
        Ok(suite.render()? + "\n")
    }
}
