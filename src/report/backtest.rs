//! What a backtest tells.

use std::collections::BTreeMap;
use std::fmt;

use itertools::Itertools;
use serde::Serialize;

use crate::coordinator::TurnRecord;
use crate::history::Scaler;
use crate::plan::trust::Trust;
use crate::text;
use crate::tools::MEASURED;

/// Mean errors by kind, with `query` for Q1 to Q4.
pub type Means = BTreeMap<String, f64>;

#[derive(Debug, Serialize)]
pub struct Backtest {
    pub version: u32,
    pub source: Vec<String>,
    pub from: f64,
    pub from_time: String,
    /// The scaler `continue` against each later snapshot, by the answers to questions.
    pub future: Vec<Trust>,
    /// The paper's experiment, by the errors of features.
    pub trials: Vec<Trial>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Trial {
    pub to: f64,
    /// `true`, `forecast` or `proportional`.
    pub targets: &'static str,
    pub scaler: Scaler,
    /// The order of the paper's turns without the finish; none for the options as they were given.
    pub order: Option<Vec<String>>,
    pub iterations: u32,
    /// Against the truth: the targets themselves, the scaler's result, and the tweaked one.
    pub target_errors: Means,
    pub before: Means,
    pub after: Means,
    pub seconds: f64,
    pub turns: Vec<TurnRecord>,
}

/// The mean of the four kinds.
fn mean(means: &Means) -> f64 {
    let kinds = MEASURED.iter().filter_map(|&tool| means.get(tool)).collect_vec();
    kinds.iter().copied().sum::<f64>() / kinds.len().max(1) as f64
}

impl Backtest {
    pub const HEADER: [&str; 9] =
        ["scaler", "", "fanout", "linear", "coappear", "pairwise", "mean", "Q1-Q4", "seconds"];

    /// The result as tables with a title each, under [`Backtest::HEADER`].
    pub fn tables(&self) -> Vec<(String, Vec<Vec<String>>)> {
        let row = |trial: &Trial, label: String, means: &Means, timed: bool| {
            let error = |name: &str| means.get(name).map_or("-".into(), |error| format!("{error:.4}"));
            let seconds = if timed { format!("{:.1}", trial.seconds) } else { String::new() };
            let rest = [format!("{:.4}", mean(means)), error("query"), seconds];
            itertools::chain!([trial.scaler.name().into(), label], MEASURED.map(error), rest).collect_vec()
        };
        let own = self.trials.first().map(|trial| trial.scaler).unwrap_or_default();
        let mut tables = Vec::new();
        let plain = self.trials.iter().filter(|trial| trial.order.is_none() && trial.scaler == own);
        for (to, trials) in &plain.chunk_by(|trial| trial.to) {
            let rows = trials.flat_map(|trial| {
                let first = match trial.targets {
                    "true" => row(trial, "before tweaking".into(), &trial.before, false),
                    name => row(trial, format!("{name} targets themselves"), &trial.target_errors, false),
                };
                [first, row(trial, format!("tweaked to {} targets", trial.targets), &trial.after, true)]
            });
            tables.push((format!("From {} of the rows to {to}", self.from), rows.collect()));
        }
        let swept = self.trials.iter().filter(|trial| trial.order.is_some()).collect_vec();
        let sweep = swept.iter().map(|trial| trial.scaler).dedup().flat_map(|scaler| {
            let whole =
                self.trials.iter().rfind(|t| t.scaler == scaler && t.order.is_none() && t.targets == "true");
            let mut rows = whole
                .into_iter()
                .map(|trial| row(trial, "before tweaking".into(), &trial.before, false))
                .collect_vec();
            for iterations in 1..=4 {
                let rivals =
                    swept.iter().filter(|trial| trial.scaler == scaler && trial.iterations == iterations);
                let ends = rivals.minmax_by(|a, b| mean(&a.after).total_cmp(&mean(&b.after))).into_option();
                for (rank, trial) in
                    ends.into_iter().flat_map(|(best, worst)| [("best", best), ("worst", worst)])
                {
                    let order = trial.order.iter().flatten().filter_map(|tool| tool.chars().next()).join("");
                    rows.push(row(
                        trial,
                        format!("iteration {iterations}, {rank} order ({order})"),
                        &trial.after,
                        true,
                    ));
                }
            }
            rows.into_iter()
                .chain(whole.map(|trial| row(trial, "with the finish".into(), &trial.after, true)))
        });
        tables.extend(
            (!swept.is_empty())
                .then(|| ("Scalers, orders and iterations, with true targets".into(), sweep.collect())),
        );
        tables
    }

    pub const FUTURE_HEADER: [&str; 3] = ["questions", "grown in time", "plain replicas"];

    /// How far the answers missed, as tables with a sentence each, under [`Backtest::FUTURE_HEADER`].
    pub fn future_tables(&self) -> Vec<(String, Vec<Vec<String>>)> {
        let table = |trust: &Trust| {
            let families = trust.families.iter().map(|(family, &misses)| (family.as_str(), misses));
            let rows = families.chain([("overall", [trust.miss, trust.miss_of_replicas])]);
            let row = |(name, [grown, plain]): (&str, [f64; 2])| {
                vec![name.into(), format!("{grown:.2}"), format!("{plain:.2}")]
            };
            (trust.sentence(), rows.map(row).collect())
        };
        self.future.iter().map(table).collect()
    }

    pub fn headline(&self) -> String {
        format!(
            "{} as it stood at {}, grown and measured against what came later.",
            self.source.join(", "),
            self.from_time
        )
    }
}

impl fmt::Display for Backtest {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        writeln!(f, "{}", text::printable(&self.headline()))?;
        for (sentence, rows) in self.future_tables() {
            writeln!(f, "\n{sentence}\n{}", text::table(&Backtest::FUTURE_HEADER, "lrr", rows))?;
        }
        self.tables().into_iter().try_for_each(|(title, rows)| {
            writeln!(f, "\n{title}:\n{}", text::table(&Backtest::HEADER, "llrrrrrrr", rows))
        })
    }
}
