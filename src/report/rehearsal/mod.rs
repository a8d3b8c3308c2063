//! What `rehearse` found. These types are its JSON.

mod summary;
mod tables;

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Result, bail};
use itertools::Itertools;
use serde::Serialize;

pub use self::summary::Trouble;
pub use self::tables::Grid;
use crate::catalog::Catalog;
use crate::plan::future::SizeRange;
use crate::text;
use crate::workload::Unit;
use crate::workload::clients::Load;
use crate::workload::course::{Course, Event, Finding};
use crate::workload::growth::Growth;
use crate::workload::keys::Key;
use crate::workload::measurement::{Measurement, Status};
use crate::workload::migration::Change;
use crate::workload::moment::Moment;

/// A table is bloated if it takes so many times the room of its fresh copy, and at least so many bytes more.
const BLOAT: f64 = 1.5;
const LEAST_BLOAT_BYTES: u64 = 1 << 20;

#[derive(Debug, Default, Serialize)]
pub struct Rehearsal {
    pub version: u32,
    pub source: Vec<String>,
    /// Where it ran, as a sentence.
    pub place: String,
    pub budget_ms: f64,
    /// Today first.
    pub steps: Vec<Step>,
    pub statements: Vec<StatementReport>,
    /// The commands of `--try`.
    pub tried: Vec<String>,
    pub migrations: Vec<MigrationReport>,
    pub keys: Vec<Key>,
    /// How well such a copy of the source's past foresaw its present.
    pub trust: Option<String>,
    /// The rows in all that the history allows for, where `--until` came without a size.
    pub forecast: Option<SizeRange>,
    pub notes: Vec<String>,
    /// Why it did not reach the size that was asked for.
    pub stopped: Option<String>,
}

#[derive(Debug, Serialize)]
pub struct Step {
    #[serde(flatten)]
    pub moment: Moment,
    pub tables: BTreeMap<String, TableSize>,
    pub clients: Option<Load>,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct TableSize {
    pub rows: u64,
    pub bytes: u64,
    pub index_bytes: u64,
}

#[derive(Debug, Serialize)]
pub struct StatementReport {
    pub name: String,
    pub sql: String,
    pub calls: Option<u64>,
    /// The worst of any step.
    pub status: Status,
    pub error: Option<String>,
    /// With its typical values or its busiest, whichever comes first.
    pub over_budget_at: Option<Moment>,
    #[serde(flatten)]
    pub typical: CaseReport,
    pub busiest: Option<CaseReport>,
}

/// A statement with one set of values.
#[derive(Debug, Serialize)]
pub struct CaseReport {
    pub growth: Option<Growth>,
    /// The last step's work over the first's, by buffers and rows.
    pub work_ratio: Option<f64>,
    pub findings: Vec<Finding>,
    pub steps: Vec<CaseStep>,
    /// The same after the commands of `--try`.
    pub tried: Option<Box<CaseReport>>,
}

#[derive(Debug, Serialize)]
pub struct CaseStep {
    pub parameters: BTreeMap<String, String>,
    #[serde(flatten)]
    pub measured: Measurement,
}

#[derive(Debug, Serialize)]
pub struct MigrationReport {
    pub sql: String,
    /// The worst of any step.
    pub status: Status,
    pub lock: Option<&'static str>,
    /// Whether it writes a table anew.
    pub rewrite: bool,
    pub steps: Vec<Change>,
}

impl Rehearsal {
    pub fn new(source: &[String], place: &str, budget: Duration) -> Rehearsal {
        let budget_ms = budget.as_secs_f64() * 1000.0;
        Rehearsal {
            version: 1,
            source: source.to_vec(),
            place: place.into(),
            budget_ms,
            ..Rehearsal::default()
        }
    }

    /// Fails if a statement passes the budget, or if none could be held against it.
    pub fn check_budget(&self) -> Result<()> {
        let budget = text::duration(self.budget_ms);
        let over = self.statements.iter().filter(|own| own.over_budget_at.is_some()).collect_vec();
        if !over.is_empty() {
            bail!(
                "over the budget of {budget}: {}",
                text::printable(&over.iter().map(|own| &own.name).join(", "))
            );
        }
        if !self.statements.is_empty() && self.statements.iter().all(|own| own.status != Status::Ran) {
            bail!("no statement ran at every size, so none was held against the budget of {budget}");
        }
        Ok(())
    }
}

impl TableSize {
    pub fn total(&self) -> u64 {
        self.bytes + self.index_bytes
    }
}

impl Step {
    pub fn bytes(&self) -> u64 {
        self.tables.values().map(TableSize::total).sum()
    }

    pub fn table_rows(&self) -> BTreeMap<String, u64> {
        self.tables.iter().map(|(name, size)| (name.clone(), size.rows)).collect()
    }

    /// A note for each table of the source that is far larger than it is at this step.
    pub fn bloat_of(&self, source: &Catalog) -> Vec<String> {
        let note = |table: &crate::catalog::Table| {
            let fresh = self.tables.get(&table.label).filter(|size| size.rows > 0)?.total();
            let own = table.heap_bytes + table.index_bytes;
            (own as f64 > BLOAT * fresh as f64 && own > fresh + LEAST_BLOAT_BYTES).then(|| {
                let (own, fresh) = (text::bytes(own), text::bytes(fresh));
                format!(
                    "{} is bloated: with its indexes it takes {own} in the source and {fresh} here.",
                    table.label
                )
            })
        };
        source.tables.iter().filter_map(note).collect()
    }
}

impl StatementReport {
    pub fn new(statement: &Unit, typical: CaseReport, busiest: Option<CaseReport>) -> StatementReport {
        let cases = || std::iter::once(&typical).chain(&busiest);
        let crossings = cases().filter_map(|case| case.finding(Event::OverBudget)).map(|finding| finding.at);
        StatementReport {
            name: statement.name.clone(),
            sql: statement.text(),
            calls: statement.calls,
            status: typical.steps.iter().map(|step| step.measured.status).max().unwrap_or_default(),
            error: typical.steps.iter().find_map(|step| step.measured.error.clone()),
            over_budget_at: crossings.min_by(|a, b| a.size.total_cmp(&b.size)),
            typical,
            busiest,
        }
    }

    /// Each case, under a name that tells it from the other.
    pub fn cases(&self) -> Vec<(String, &CaseReport)> {
        let busiest = self.busiest.iter().map(|case| (format!("{} (busiest values)", self.name), case));
        std::iter::once((self.name.clone(), &self.typical)).chain(busiest).collect()
    }
}

impl CaseReport {
    pub fn new(course: &Course, tried: &Course, budget_ms: f64) -> CaseReport {
        let growth = course.growth();
        let steps = course
            .steps()
            .map(|point| CaseStep { parameters: point.parameters.clone(), measured: point.measured.clone() });
        let was_tried = tried.steps().next().is_some();
        CaseReport {
            growth: growth.map(|(growth, _)| growth),
            work_ratio: growth.map(|(_, ratio)| ratio),
            findings: course.findings(budget_ms),
            steps: steps.collect(),
            tried: was_tried.then(|| Box::new(CaseReport::new(tried, &Course::default(), budget_ms))),
        }
    }

    pub fn finding(&self, event: Event) -> Option<&Finding> {
        self.findings.iter().find(|finding| finding.event == event)
    }
}

impl MigrationReport {
    pub fn new(sql: String) -> MigrationReport {
        MigrationReport { sql, status: Status::Ran, lock: None, rewrite: false, steps: Vec::new() }
    }

    pub fn add(&mut self, change: Change) {
        self.status = self.status.max(change.status);
        self.lock = change.lock.or(self.lock);
        self.rewrite |= !change.rewrites.is_empty();
        self.steps.push(change);
    }

    pub fn error(&self) -> Option<&str> {
        self.steps.iter().find_map(|change| change.error.as_deref())
    }
}
