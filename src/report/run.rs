//! What a run tells when it is done.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use itertools::Itertools;
use serde::{Deserialize, Serialize};

use crate::catalog::Unfollowed;
use crate::coordinator::{Overlap, Schedule, TurnRecord};
use crate::measure::queries::MatchedQuery;
use crate::model::RowChanges;
use crate::plan::future::SizeRange;
use crate::plan::selection::Selected;
use crate::plan::targets::Repair;
use crate::plan::trust::Trust;
use crate::progress::Step;
use crate::queries::Unmatched;
use crate::report::Fidelity;
use crate::text;

/// How many of the matched queries the short form of a report lists.
const WORST_QUERIES: usize = 10;

/// Errors by kind and instance.
pub type Errors = BTreeMap<String, BTreeMap<String, f64>>;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Report {
    pub version: u32,
    /// None for a tweak in place.
    pub run: Option<i64>,
    pub source: Vec<String>,
    pub copy: Vec<String>,
    pub rows: BTreeMap<String, u64>,
    /// For a schema that was grown in place, the tables that changed.
    pub changes: Option<BTreeMap<String, RowChanges>>,
    pub lookups: Vec<String>,
    /// The child and parent table of each link.
    pub links: BTreeMap<String, [String; 2]>,
    pub replicas: u32,
    /// The factor of a copy that was made larger by `--factor` alone.
    pub sites: Option<f64>,
    /// The time up to which new rows are made, if they get new times.
    pub until: Option<String>,
    /// The rows in all that the history allows for, where `--until` came without a size.
    pub forecast: Option<SizeRange>,
    /// How well such a copy of the source's past foresaw its present.
    pub trust: Option<Trust>,
    /// The errors before tweaking; empty with `--no-report`.
    pub before: Errors,
    /// The copy as SQL measures it; none with `--no-report`.
    pub after: Option<Fidelity>,
    /// The queries of `--match` as the copy answers them; empty with `--no-report`.
    pub matched: Vec<MatchedQuery>,
    pub unmatched: Vec<Unmatched>,
    pub rows_modified: u64,
    pub turns: Vec<TurnRecord>,
    pub touched: BTreeMap<String, BTreeSet<String>>,
    pub overlaps: Vec<Overlap>,
    pub gave_way: BTreeMap<String, u64>,
    pub repairs: Vec<Repair>,
    pub notes: Vec<String>,
    /// The rules and references of the source that the copy does not keep.
    pub warnings: Vec<String>,
    pub unfollowed: Vec<Unfollowed>,
    /// What `--where`, `--share` and `--pin` took of the source.
    pub selection: Option<Selected>,
    /// Empty, since a copy with a leak is not published. The field is part of JSON version 1.
    pub leaks: Vec<serde_json::Value>,
    pub steps: Vec<Step>,
}

impl Report {
    pub fn of(schedule: Schedule) -> Report {
        let Schedule { rows_modified, turns, touched, overlaps, gave_way, .. } = schedule;
        Report { version: 1, rows_modified, turns, touched, overlaps, gave_way, ..Report::default() }
    }

    pub fn headline(&self) -> String {
        let count = |of: fn(&RowChanges) -> u64| {
            text::count(self.changes.iter().flatten().map(|own| of(own.1)).sum())
        };
        let work = match self.changes {
            Some(_) => format!(
                "{} were inserted, {} updated and {} deleted",
                count(|own| own.inserted),
                count(|own| own.updated),
                count(|own| own.deleted)
            ),
            None => format!("tweaking modified {}", text::count(self.rows_modified)),
        };
        let rows = text::count(self.rows.values().sum());
        let size = format!("{} has {rows} rows in {} tables; {work}.", self.copy.join(", "), self.rows.len());
        [size.as_str()].into_iter().chain(self.trust.as_ref().and_then(Trust::caveat)).join(" ")
    }

    /// What may keep an application from working on the copy.
    pub fn alarms(&self) -> Vec<String> {
        let unfollowed = self.unfollowed.iter().map(|column| {
            format!(
                "Warning: {} looks like a reference and was copied as it is; {}",
                column.name,
                column.advice()
            )
        });
        self.warnings.iter().map(|warning| format!("Warning: {warning}.")).chain(unfollowed).collect()
    }

    /// What kind of copy it is, and how far to trust it.
    fn outlook(&self) -> Vec<String> {
        let mut sentences = Vec::new();
        if let Some(until) = &self.until {
            sentences.push(format!("New rows have times up to {until}."));
        }
        if let Some(SizeRange { low, high, .. }) = self.forecast {
            let (low, high) = (text::count(low), text::count(high));
            sentences.push(format!(
                "By then expect {low} to {high} rows, as such forecasts fared on your own history."
            ));
        }
        sentences.extend(self.trust.as_ref().map(Trust::sentence));
        if let Some(sites) = self.sites {
            sentences.push(format!(
                "This is {} sites side by side, where the busiest row gets no busier; add --until DATE for the same site later.",
                text::number(sites)
            ));
        }
        sentences
    }

    pub fn means_before(&self) -> BTreeMap<String, f64> {
        self.before
            .iter()
            .map(|(kind, errors)| (kind.clone(), errors.values().sum::<f64>() / errors.len() as f64))
            .collect()
    }

    /// What a user should know before reading any figure.
    pub fn preface(&self) -> Vec<String> {
        self.outlook().into_iter().collect()
    }

    /// One sentence for each further thing that the tables do not show.
    pub fn remarks(&self) -> Vec<String> {
        let mut remarks = [self.query_sentences(), self.tweaking_remarks()].concat();
        if !self.lookups.is_empty() {
            remarks.push(format!("Lookups, which keep their rows: {}.", self.lookups.join(", ")));
        }
        remarks.extend(self.notes.iter().map(|note| format!("Note: {note}.")));
        remarks
    }
}

/// The alternate form, `{:#}`, also has the [`Report::details`].
impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        writeln!(f, "{}\n", text::printable(&self.headline()))?;
        for alarm in self.alarms() {
            writeln!(f, "{}\n", text::printable(&alarm))?;
        }
        if let Some(selected) = &self.selection {
            writeln!(f, "{selected}\n")?;
        }
        let preface = self.preface();
        if !preface.is_empty() {
            writeln!(f, "{}\n", preface.iter().map(|sentence| text::printable(sentence)).format("\n"))?;
        }
        if let Some(after) = &self.after {
            writeln!(f, "{}\n", after.summary(&self.means_before()))?;
        }
        if !self.matched.is_empty() {
            let (header, align, rows) = self.query_table();
            let shown = if f.alternate() { rows.len() } else { WORST_QUERIES };
            writeln!(f, "{}\n", text::table(header, align, rows.into_iter().take(shown)))?;
        }
        let details = if f.alternate() { self.details() } else { Vec::new() };
        for sentence in [self.remarks(), details].concat() {
            writeln!(f, "{}", text::printable(&sentence))?;
        }
        let steps = self.steps.iter().map(|step| format!("{} {:.1}", step.step, step.seconds));
        write!(
            f,
            "Took {:.1} s: {}.",
            self.steps.iter().map(|step| step.seconds).sum::<f64>(),
            steps.format(", ")
        )
    }
}
