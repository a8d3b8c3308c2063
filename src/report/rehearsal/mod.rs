//! What `rehearse` found. These types are its JSON.

mod gate;
mod junit;
pub mod markdown;
mod migration;
mod risks;
mod summary;
mod tables;

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Serialize;

pub use self::gate::Failure;
pub use self::migration::{MigrationEffect, MigrationReport};
pub use self::summary::{Subject, Trouble};
pub use self::tables::Grid;
use crate::advice::Advice;
use crate::catalog::Catalog;
use crate::plan::future::SizeRange;
use crate::risks::Risk;
use crate::risks::keys::Key;
use crate::text;
use crate::workload::BoundUnit;
use crate::workload::clients::Load;
use crate::workload::growth::Growth;
use crate::workload::measurement::{Measurement, Status};
use crate::workload::moment::Moment;
use crate::workload::series::{Event, Finding, Series};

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
    /// Whether the user set it, so that passing it is a failure.
    #[serde(skip)]
    pub has_budget: bool,
    /// Why the exit code is 1.
    pub failures: Vec<Failure>,
    /// The day that dates count from, and the one up to which a risk is a failure.
    #[serde(skip)]
    pub today: i64,
    #[serde(skip)]
    pub deadline: Option<i64>,
    /// The soonest first.
    pub risks: Vec<Risk>,
    /// With `--advise`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub advice: Option<Vec<Advice>>,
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
    /// None for the role that connects.
    pub role: Option<String>,
    pub budget_ms: f64,
    #[serde(skip)]
    pub has_own_budget: bool,
    /// Whether its values are guesses that match no row, so that it may look faster than it is.
    pub matches_no_row: bool,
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
    /// The same after the migration, up to the step before the first at which that fails.
    pub migrated: Option<Box<CaseReport>>,
    pub migration_effect: Option<MigrationEffect>,
}

#[derive(Debug, Serialize)]
pub struct CaseStep {
    pub parameters: BTreeMap<String, String>,
    #[serde(flatten)]
    pub measured: Measurement,
}

impl Rehearsal {
    pub const DEFAULT_BUDGET: Duration = Duration::from_millis(100);

    pub fn new(source: &[String], place: &str, budget: Option<Duration>) -> Rehearsal {
        Rehearsal {
            version: 1,
            source: source.to_vec(),
            place: place.into(),
            budget_ms: 1000.0 * budget.unwrap_or(Rehearsal::DEFAULT_BUDGET).as_secs_f64(),
            has_budget: budget.is_some(),
            ..Rehearsal::default()
        }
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
    pub fn new(
        bound: &BoundUnit,
        budget_ms: f64,
        typical: CaseReport,
        busiest: Option<CaseReport>,
    ) -> StatementReport {
        let cases = || std::iter::once(&typical).chain(&busiest);
        let crossings = cases().filter_map(|case| case.finding(Event::OverBudget)).map(|finding| finding.at);
        StatementReport {
            name: bound.unit.name.clone(),
            sql: bound.unit.text(),
            calls: bound.unit.calls,
            role: bound.unit.role.clone(),
            budget_ms,
            has_own_budget: bound.unit.budget.is_some(),
            matches_no_row: bound.binding.is_unmatched(),
            status: typical.steps.iter().map(|step| step.measured.status).max().unwrap_or_default(),
            error: typical.steps.iter().find_map(|step| step.measured.error.clone()),
            over_budget_at: crossings.min_by(Moment::order),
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
    pub fn new(plain: &Series, tried: &Series, migrated: &Series, budget_ms: f64) -> CaseReport {
        let variant =
            |series: &Series| series.steps().next().map(|_| Box::new(CaseReport::of(series, budget_ms)));
        let (report, migrated) = (CaseReport::of(plain, budget_ms), variant(migrated));
        let migration_effect = migrated.as_ref().and_then(|after| MigrationEffect::between(&report, after));
        CaseReport { tried: variant(tried), migrated, migration_effect, ..report }
    }

    fn of(series: &Series, budget_ms: f64) -> CaseReport {
        let (growth, work_ratio) = series.growth().unzip();
        let steps = series
            .steps()
            .map(|point| CaseStep { parameters: point.parameters.clone(), measured: point.measured.clone() });
        CaseReport {
            growth,
            work_ratio,
            findings: series.findings(budget_ms),
            steps: steps.collect(),
            tried: None,
            migrated: None,
            migration_effect: None,
        }
    }

    /// What production will have: the case after the migration, where that ran at every step.
    pub fn outcome(&self) -> &CaseReport {
        self.migrated.as_deref().filter(|migrated| migrated.steps.len() == self.steps.len()).unwrap_or(self)
    }

    pub fn finding(&self, event: Event) -> Option<&Finding> {
        self.findings.iter().find(|finding| finding.event == event)
    }
}
