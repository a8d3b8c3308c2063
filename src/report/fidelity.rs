//! How close a measured schema is to its targets.

use std::collections::BTreeMap;
use std::fmt;

use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::text;
use crate::model::{Counts, Kind, Profile, Target, Targets};

/// Expected and actual values, with the errors that docs/features.md defines.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Fidelity {
    /// Rows by table.
    pub sizes: BTreeMap<String, Size>,
    /// The errors of each kind of feature that has instances.
    pub features: BTreeMap<Kind, Errors>,
    /// Q1 to Q4 of each triple, where anything is expected.
    pub queries: Vec<Answer>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Size {
    pub expected: u64,
    pub actual: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Errors {
    pub mean: f64,
    pub worst: f64,
    pub instances: BTreeMap<String, f64>,
}

/// One of Q1 to Q4 on one triple.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Answer {
    /// `Q1` to `Q4`.
    pub query: String,
    pub triple: String,
    pub expected: f64,
    pub actual: f64,
    pub error: f64,
}

impl Errors {
    fn of(instances: BTreeMap<String, f64>) -> Option<Errors> {
        let worst = instances.values().copied().reduce(f64::max)?;
        Some(Errors { mean: instances.values().sum::<f64>() / instances.len() as f64, worst, instances })
    }

    /// The name of the instance with the largest error.
    pub fn worst_instance(&self) -> &str {
        let worst = self.instances.iter().find(|&(_, &error)| error == self.worst && error > 0.0);
        worst.map_or("", |(name, _)| name)
    }
}

impl Fidelity {
    pub fn of(targets: &Targets, profile: &Profile) -> Fidelity {
        let mut fidelity = Fidelity::default();
        for (table, &expected) in &targets.rows {
            let actual = profile.rows.get(table).copied().unwrap_or(0);
            fidelity.sizes.insert(table.clone(), Size { expected, actual });
        }
        let nothing = Counts::new();
        for (&kind, instances) in &targets.features {
            let got = |name| profile.features.get(&kind).and_then(|got| got.get(name)).unwrap_or(&nothing);
            let errors = instances.iter().map(|(name, target)| (name.clone(), target.error(kind, got(name))));
            fidelity.features.extend(Errors::of(errors.collect()).map(|errors| (kind, errors)));
        }
        let with_pairs = targets.features.get(&Kind::Pairwise);
        for (triple, expected) in &targets.queries {
            if !with_pairs.is_some_and(|triples| triples.contains_key(triple)) {
                continue;
            }
            let actual = profile.queries.get(triple).copied().unwrap_or_default();
            for (index, (&expected, actual)) in expected.iter().zip(actual).enumerate() {
                if let Some(error) = Target::query_error(index, actual, expected) {
                    let (query, triple) = (format!("Q{}", index + 1), triple.clone());
                    fidelity.queries.push(Answer { query, triple, expected, actual, error });
                }
            }
        }
        fidelity
    }

    /// The errors of Q1 to Q4 together.
    pub fn query_errors(&self) -> Option<Errors> {
        Errors::of(self.queries.iter().map(|a| (format!("{} {}", a.query, a.triple), a.error)).collect())
    }

    /// Each kind of feature by name, then Q1 to Q4 as `query`.
    pub fn kinds(&self) -> Vec<(&'static str, Errors)> {
        let features = self.features.iter().map(|(kind, errors)| (kind.name(), errors.clone()));
        features.chain(self.query_errors().map(|errors| ("query", errors))).collect()
    }

    /// The mean error of each of [`Fidelity::kinds`].
    pub fn means(&self) -> BTreeMap<String, f64> {
        self.kinds().into_iter().map(|(kind, errors)| (kind.to_owned(), errors.mean)).collect()
    }

    /// Sizes, features and queries for a terminal. `before` has mean errors before tweaking, by kind's name.
    pub fn summary(&self, before: &BTreeMap<String, f64>) -> String {
        [self.size_table(), self.feature_table(before), self.query_table()].into_iter().flatten().join("\n\n")
    }

    fn size_table(&self) -> Option<String> {
        let rows = self
            .sizes
            .iter()
            .map(|(table, size)| vec![table.clone(), text::count(size.expected), text::count(size.actual)]);
        (!self.sizes.is_empty()).then(|| text::table(&["table", "expected rows", "actual"], "lrr", rows))
    }

    pub(super) fn feature_table(&self, before: &BTreeMap<String, f64>) -> Option<String> {
        let mut header = vec!["feature", "instances", "before", "mean error", "worst", "worst instance"];
        let mut rows = Vec::new();
        for (kind, errors) in self.kinds() {
            rows.push(vec![
                kind.to_owned(),
                errors.instances.len().to_string(),
                before.get(kind).map_or_else(String::new, |error| format!("{error:.4}")),
                format!("{:.4}", errors.mean),
                format!("{:.4}", errors.worst),
                errors.worst_instance().to_owned(),
            ]);
        }
        if before.is_empty() {
            header.remove(2);
            rows.iter_mut().for_each(|row| _ = row.remove(2));
        }
        let align = if before.is_empty() { "lrrrl" } else { "lrrrrl" };
        (!rows.is_empty()).then(|| text::table(&header, align, rows))
    }

    /// The answers of the triple with the most pairs; the others are in the JSON.
    fn query_table(&self) -> Option<String> {
        let size = |answer: &&Answer| (answer.query == "Q4", answer.expected as u64);
        let triple = &self.queries.iter().max_by_key(size)?.triple;
        let rows = self.queries.iter().filter(|answer| &answer.triple == triple).map(|answer| {
            vec![
                format!("{} {}", answer.query, answer.meaning()),
                text::number(answer.expected),
                text::number(answer.actual),
                format!("{:.4}", answer.error),
            ]
        });
        let table = text::table(&["query", "expected", "actual", "error"], "lrrr", rows);
        Some(format!("On the largest triple ({}):\n{table}", text::printable(triple)))
    }
}

impl Answer {
    /// What the query counts.
    pub fn meaning(&self) -> &'static str {
        match self.query.as_str() {
            "Q1" => "authors with a response",
            "Q2" => "posts with 1 to 10 responders",
            "Q3" => "mean responders to a post",
            _ => "pairs of users who interact",
        }
    }
}

impl fmt::Display for Fidelity {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.summary(&BTreeMap::new()))
    }
}
