//! What `compare` shows.

use std::collections::BTreeMap;
use std::fmt;

use anyhow::{Result, bail};
use itertools::Itertools;
use serde::Serialize;

use super::Fidelity;
use crate::coordinator::TurnRecord;
use crate::measure::columns::ColumnComparison;
use crate::measure::rules::RuleComparison;
use crate::text;
use crate::workload::comparison::{Outcome, QueryComparison};
use crate::workload::measurement::Status;

/// A query that takes longer is told of, however it grows.
const SLOW_MS: f64 = 100.0;

#[derive(Debug, Serialize)]
pub struct Comparison {
    pub version: u32,
    pub source: String,
    /// The child and parent table of each link.
    pub links: BTreeMap<String, [String; 2]>,
    pub lookups: Vec<String>,
    pub copies: Vec<Copy>,
    /// Those that grow fastest against the data first.
    pub queries: Vec<QueryComparison>,
    /// What was left out of the workload, and why.
    pub notes: Vec<String>,
}

#[derive(Debug, Serialize)]
pub struct Copy {
    pub schema: String,
    /// Its growing tables' rows over the source's.
    pub size: f64,
    /// Where the expected values come from: `run`, `factor` or `sizes`.
    pub expected: &'static str,
    pub differences: Vec<String>,
    pub fidelity: Fidelity,
    /// Of the run that made it.
    pub turns: Vec<TurnRecord>,
    pub columns: Vec<ColumnComparison>,
    pub rules: Vec<RuleComparison>,
}

/// A header, the alignment of its columns, and the rows.
pub type Table = (&'static [&'static str], &'static str, Vec<Vec<String>>);

impl Copy {
    pub fn trust(&self) -> String {
        let base_counts = if self.expected == "run" { "its run's targets" } else { "the source's shape" };
        let worst =
            self.fidelity.worst_mean().map_or("it has no features to measure".into(), |(kind, error)| {
                format!("its largest mean error against {base_counts} is {error:.4} ({kind})")
            });
        let broken = self.rules.iter().filter(|rule| rule.broken[1] > rule.broken[0] + 0.001).count();
        let rules = if broken > 0 {
            format!(", and it breaks {broken} of {} rules more often than the source", self.rules.len())
        } else {
            String::new()
        };
        format!("{} has {}× the data; {worst}{rules}.", self.schema, text::number(self.size))
    }

    /// The columns that differ most come first.
    pub fn column_table(&self) -> Table {
        let gap = |column: &ColumnComparison| {
            column.distance.unwrap_or(0.0).max((column.null_share[0] - column.null_share[1]).abs())
        };
        let rows = self.columns.iter().sorted_by(|a, b| gap(b).total_cmp(&gap(a))).map(|column| {
            let distance = column.distance.map_or_else(String::new, |distance| format!("{distance:.3}"));
            itertools::chain!(
                [column.column.clone()],
                column.null_share.map(|share| format!("{share:.3}")),
                column.distinct.map(text::count),
                [distance]
            )
            .collect()
        });
        (
            &["column", "NULL share", "in the copy", "distinct", "in the copy", "distance"],
            "lrrrrr",
            rows.collect(),
        )
    }

    pub fn rule_table(&self) -> Table {
        let rows = self.rules.iter().map(|rule| {
            [rule.rule.clone()].into_iter().chain(rule.broken.map(|share| format!("{share:.4}"))).collect()
        });
        (&["rule", "broken", "in the copy"], "lrr", rows.collect())
    }
}

impl QueryComparison {
    pub fn values_text(&self) -> Option<String> {
        let values = self.parameters.iter().map(|(name, value)| format!("{name} = {value}")).join(", ");
        let mark = if self.matches_no_row { ", which match no row" } else { "" };
        (!values.is_empty()).then(|| format!("With {values}{mark}."))
    }

    /// What each smaller copy's answer says of the source's.
    pub fn estimate_texts(&self) -> Vec<String> {
        let text = |side: &Outcome| Some(format!("On {}, {}.", side.schema, side.estimate.as_ref()?));
        self.sides.iter().filter_map(text).collect()
    }

    fn was_compared(&self) -> bool {
        self.gets_worse || self.sides.iter().all(|side| side.status == Status::Ran)
    }

    fn is_slow(&self) -> bool {
        self.sides.iter().any(|side| side.median() > Some(SLOW_MS))
    }

    pub fn table(&self) -> Table {
        let rows = self.sides.iter().map(|side| {
            let growth =
                side.result_growth.map_or_else(String::new, |growth| format!("{}×", text::number(growth)));
            let spilled =
                if side.spilled_bytes > 0 { text::bytes(side.spilled_bytes) } else { String::new() };
            let size = format!("{}×", text::number(side.size));
            vec![
                side.schema.clone(),
                size,
                side.result_text(),
                growth,
                side.time_text(),
                text::count(side.buffers),
                spilled,
            ]
        });
        (
            &["schema", "data", "result", "grew", "median time (range)", "buffers", "spilled"],
            "lrlrrrr",
            rows.collect(),
        )
    }
}

impl Comparison {
    pub fn verdict(&self) -> String {
        let Some(first) = self.queries.first() else {
            let nothing = self.notes.first().map(|_| "No query was left to run.".to_owned());
            return nothing.into_iter().chain(self.copies.iter().map(Copy::trust)).join(" ");
        };
        let count =
            |is_so: fn(&QueryComparison) -> bool| self.queries.iter().filter(|query| is_so(query)).count();
        let all = self.queries.len();
        let compared = count(QueryComparison::was_compared);
        let mut sentences = vec![match (compared, count(|query| query.gets_worse)) {
            (0, _) => {
                return format!(
                    "No query could be compared, of {all}, so this says nothing about their speed."
                );
            }
            (_, 0) => format!("None of the {compared} queries that ran grows faster than the data."),
            (_, worse) => {
                let grows = if worse == 1 { "grows" } else { "grow" };
                format!(
                    "{worse} of {all} queries {grows} faster than the data; \"{}\" is the worst.",
                    first.name
                )
            }
        }];
        let slow = count(QueryComparison::is_slow);
        sentences.extend((slow > 0).then(|| format!("{slow} took over {SLOW_MS} ms.")));
        sentences.extend((compared < all).then(|| format!("{} could not be compared.", all - compared)));
        sentences.join(" ")
    }

    /// Fails if a mean error, or a table's size, is off by more than `most`.
    pub fn check(&self, most: f64) -> Result<()> {
        for copy in &self.copies {
            let sizes = copy.fidelity.sizes.iter().map(|(table, size)| {
                (
                    format!("the size of {table}"),
                    size.actual.abs_diff(size.expected).saturating_sub(1) as f64
                        / size.expected.max(1) as f64,
                )
            });
            if let Some((what, error)) =
                copy.fidelity.worst_mean().into_iter().chain(sizes).find(|(_, error)| *error > most)
            {
                bail!(
                    "in {}, the error of {what} is {error:.4}, which is over --max-error {most}",
                    copy.schema
                );
            }
        }
        Ok(())
    }
}

impl fmt::Display for Comparison {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        const COLUMNS: usize = 5;
        writeln!(f, "{}", text::printable(&self.verdict()))?;
        for note in &self.notes {
            writeln!(f, "{}", text::printable(note))?;
        }
        for query in &self.queries {
            let mark = match (query.gets_worse, query.is_slow()) {
                (true, _) => "WORSE ",
                (_, true) => "SLOW ",
                _ => "",
            };
            writeln!(f, "\n{mark}{}", text::printable(&format!("{}: {}", query.name, query.verdict)))?;
            if let Some(values) = query.values_text() {
                writeln!(f, "{}", text::printable(&values))?;
            }
            let (header, align, rows) = query.table();
            writeln!(f, "{}", text::table(header, align, rows))?;
            for estimate in query.estimate_texts() {
                writeln!(f, "{}", text::printable(&estimate))?;
            }
        }
        for copy in &self.copies {
            if !self.queries.is_empty() || self.copies.len() > 1 {
                writeln!(f, "\n{}", text::printable(&copy.trust()))?;
            }
            copy.differences
                .iter()
                .try_for_each(|difference| writeln!(f, "Difference: {}", text::printable(difference)))?;
            writeln!(f, "\n{}", copy.fidelity)?;
            let (header, align, rows) = copy.column_table();
            writeln!(
                f,
                "\nThe columns that differ most:\n{}",
                text::table(header, align, rows.into_iter().take(COLUMNS))
            )?;
            if let (header, align, rows) = copy.rule_table()
                && !rows.is_empty()
            {
                writeln!(f, "\n{}", text::table(header, align, rows))?;
            }
        }
        Ok(())
    }
}
