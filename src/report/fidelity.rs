//! How close a measured schema is to its targets.

use std::collections::BTreeMap;
use std::fmt;

use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::comparison::Table;
use crate::model::{Counts, FeatureInstances, Profile, Target, Targets};
use crate::text;
use crate::tools::{self, fanout, pairwise};

/// Expected and actual values, with the errors that docs/features.md defines.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Fidelity {
    /// Rows by table.
    pub sizes: BTreeMap<String, Size>,
    /// The errors of each feature that has instances, by tool.
    pub features: BTreeMap<String, Errors>,
    /// Q1 to Q4 of each triple, where anything is expected.
    pub queries: Vec<Answer>,
    /// For each link and some n: n, and the expected and actual numbers of parents with at least n children.
    #[serde(default)]
    pub fanouts: BTreeMap<String, Vec<[f64; 3]>>,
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
    /// The errors of the built-in features, and of those that tools added to `instances`.
    pub fn by_metrics(targets: &Targets, profile: &Profile, instances: &FeatureInstances) -> Fidelity {
        let mut fidelity = Fidelity::default();
        for (table, &expected) in &targets.rows {
            let actual = profile.rows.get(table).copied().unwrap_or(0);
            fidelity.sizes.insert(table.clone(), Size { expected, actual });
        }
        let nothing = Counts::new();
        for (tool, metric) in tools::metrics(instances) {
            let mut errors = BTreeMap::new();
            for (name, target) in targets.features.get(tool).into_iter().flatten() {
                let counts = match profile.get(tool, name) {
                    Some(counts) => counts,
                    // Such a metric has an entry even for no counts, so the instance was not measured.
                    None if metric.keeps_zeros() => continue,
                    None => &nothing,
                };
                errors.insert(name.clone(), metric.error(target, counts));
            }
            if let Some(errors) = Errors::of(errors) {
                fidelity.features.insert(tool.into(), errors);
            }
        }
        for (link, target) in targets.features.get(fanout::NAME).into_iter().flatten() {
            let counts = profile.get(fanout::NAME, link).unwrap_or(&nothing);
            fidelity.fanouts.insert(link.clone(), curve(target, counts));
        }
        for (triple, expected) in &targets.queries {
            if targets.get(pairwise::NAME, triple).is_none() {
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

    /// The kind with the largest mean error.
    pub fn worst_mean(&self) -> Option<(String, f64)> {
        self.means().into_iter().max_by(|a, b| a.1.total_cmp(&b.1))
    }

    /// The errors of Q1 to Q4 together.
    pub fn query_errors(&self) -> Option<Errors> {
        Errors::of(self.queries.iter().map(|a| (format!("{} {}", a.query, a.triple), a.error)).collect())
    }

    /// The built-in features, those of added tools, and then Q1 to Q4 as `query`.
    pub fn kinds(&self) -> Vec<(&str, Errors)> {
        let place = |tool: &str| tools::MEASURED.iter().position(|&name| name == tool).unwrap_or(usize::MAX);
        let features = self.features.iter().map(|(tool, errors)| (tool.as_str(), errors.clone()));
        let features = features.sorted_by_key(|(tool, _)| place(tool));
        features.chain(self.query_errors().map(|errors| ("query", errors))).collect()
    }

    /// The mean error of each of [`Fidelity::kinds`].
    pub fn means(&self) -> BTreeMap<String, f64> {
        self.kinds().into_iter().map(|(kind, errors)| (kind.to_owned(), errors.mean)).collect()
    }

    /// Sizes, features and queries for a terminal. `before` has mean errors before tweaking, by kind's name.
    pub fn summary(&self, before: &BTreeMap<String, f64>) -> String {
        let plain =
            |(header, align, rows): Table| (!rows.is_empty()).then(|| text::table(header, align, rows));
        let queries = self
            .query_table()
            .and_then(|(title, rows)| Some(format!("{}:\n{}", text::printable(&title), plain(rows)?)));
        [plain(self.size_table()), plain(self.feature_table(before)), queries]
            .into_iter()
            .flatten()
            .join("\n\n")
    }

    pub(super) fn size_table(&self) -> Table {
        let rows = self
            .sizes
            .iter()
            .map(|(table, size)| vec![table.clone(), text::count(size.expected), text::count(size.actual)]);
        (&["table", "expected rows", "actual"], "lrr", rows.collect())
    }

    pub(super) fn feature_table(&self, before: &BTreeMap<String, f64>) -> Table {
        let rows = self.kinds().into_iter().map(|(kind, errors)| {
            let before = (!before.is_empty()).then(|| before.get(kind).copied().unwrap_or(0.0));
            let figures =
                before.into_iter().chain([errors.mean, errors.worst]).map(|error| format!("{error:.4}"));
            itertools::chain!(
                [kind.into(), errors.instances.len().to_string()],
                figures,
                [errors.worst_instance().into()]
            )
            .collect()
        });
        match before.is_empty() {
            true => {
                (&["feature", "instances", "mean error", "worst", "worst instance"], "lrrrl", rows.collect())
            }
            false => (
                &["feature", "instances", "mean error before", "after", "worst", "worst instance"],
                "lrrrrl",
                rows.collect(),
            ),
        }
    }

    /// A title and the answers of the triple with the most pairs; the others are in the JSON.
    pub(super) fn query_table(&self) -> Option<(String, Table)> {
        let size = |answer: &&Answer| (answer.query == "Q4", answer.expected as u64);
        let triple = &self.queries.iter().max_by_key(size)?.triple;
        let rows = self.queries.iter().filter(|answer| &answer.triple == triple).map(|answer| {
            let (name, error) =
                (format!("{} {}", answer.query, answer.meaning()), format!("{:.4}", answer.error));
            vec![name, text::number(answer.expected), text::number(answer.actual), error]
        });
        Some((
            format!("On the largest triple ({triple})"),
            (&["query", "expected", "actual", "error"], "lrrr", rows.collect()),
        ))
    }
}

fn curve(target: &Target, got: &Counts) -> Vec<[f64; 3]> {
    let expected = target
        .cells
        .iter()
        .map(|(cell, &n)| ((f64::from(cell.0[0]) * target.multiplier).round(), n))
        .collect_vec();
    let actual = got.iter().map(|(cell, &n)| (f64::from(cell.0[0]), n as f64)).collect_vec();
    let most = expected.iter().chain(&actual).map(|cell| cell.0).fold(1.0, f64::max);
    let above =
        |cells: &[(f64, f64)], n: f64| cells.iter().filter(|cell| cell.0 >= n).map(|cell| cell.1).sum();
    (0..=20)
        .map(|step| most.powf(f64::from(step) / 20.0).round())
        .dedup()
        .map(|n| [n, above(&expected, n), above(&actual, n)])
        .collect()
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
