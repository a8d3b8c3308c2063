//! The paper's experiment: grow an early snapshot to later ones, and measure it against what really came.
//! It works in memory and writes nothing.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Result, ensure};
use itertools::Itertools;
use serde::Serialize;

use super::plan::Plan;
use super::tweak::{self, Setup};
use super::{Context, Request, Tweaking, open};
use crate::coordinator::TurnRecord;
use crate::error::Usage;
use crate::model::{Counts, Dataset, Kind, Profile, Shapes, Source, Target, Targets};
use crate::report::{Fidelity, text};
use crate::scalers::{Scaler, snapshot};
use crate::targets::history::{History, check_times, times_of};
use crate::targets::{self, Basis};
use crate::values::roles;

/// Mean errors by kind, with `query` for Q1 to Q4.
type Means = BTreeMap<String, f64>;

pub struct Options {
    /// The share of the rows in the early snapshot, and in each later one.
    pub from: f64,
    pub to: Vec<f64>,
    pub sweep: bool,
}

#[derive(Debug, Serialize)]
pub struct Backtest {
    pub version: u32,
    pub source: Vec<String>,
    pub from: f64,
    pub from_time: String,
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

struct Bench<'a> {
    context: &'a Context,
    request: &'a Request,
    past: Arc<Source>,
    shapes: Shapes,
}

pub async fn backtest(context: &Context, request: &Request, options: &Options) -> Result<Backtest> {
    request.check()?;
    tweak::choose(context, &request.tweaking, &request.config)?;
    let is_valid = options.from > 0.0 && options.to.iter().all(|&to| to > options.from && to <= 1.0);
    ensure!(is_valid, Usage("--share must be above 0, and each of --to above it and at most 1".into()));
    let mut opened = open::open(context, &request.schemas, &request.config, request.lookups()).await?;
    context.compute(|| {
        check_times(&opened.analysis.source)?;
        let growth = vec![1.0 / options.from; opened.scan.len()];
        roles::decide(&mut opened.analysis, &opened.scan, &request.config, &growth, false)?;
        let source = &opened.analysis.source;
        let cuts = times_of(source, &[&[options.from], &options.to[..]].concat())?;
        let past = Arc::new(snapshot::as_source(source, snapshot::at(source, cuts[0])));
        let bench = Bench { context, request, past, shapes: Shapes::of(&source.schema) };
        let (history, own) = (
            History::of(&bench.past, &bench.shapes)?,
            targets::profile(&Dataset::of_source(&bench.past), &bench.shapes),
        );

        let mut trials = Vec::new();
        for (&to, &cut) in options.to.iter().zip(&cuts[1..]) {
            let truth =
                targets::profile(&Dataset::new(source.clone(), snapshot::at(source, cut)), &bench.shapes);
            let rows = bench.rows(&truth, request.scaler);
            let bases = [
                ("true", Basis::from(&truth)),
                ("forecast", history.forecast(&rows)),
                ("proportional", Basis::from(&own)),
            ];
            for (name, basis) in &bases {
                trials.extend(bench.trial((to, name), &truth, basis, request.scaler, None)?);
            }
            if options.sweep && Some(&to) == options.to.last() {
                let orders = Kind::ALL[1..].iter().permutations(3).map(|rest| {
                    [&Kind::Fanout].into_iter().chain(rest).map(|kind| kind.name().into()).collect()
                });
                let orders = [None].into_iter().chain(orders.map(Some)).collect_vec();
                for (scaler, order) in [Scaler::Auto, Scaler::Dscaler, Scaler::Rex, Scaler::Rand]
                    .into_iter()
                    .cartesian_product(orders)
                {
                    if scaler != request.scaler || order.is_some() {
                        trials.extend(bench.trial((to, "true"), &truth, &bases[0].1, scaler, order)?);
                    }
                }
            }
        }
        Ok(Backtest {
            version: 1,
            source: request.schemas.clone(),
            from: options.from,
            from_time: text::time(cuts[0]),
            trials,
        })
    })
}

impl Bench<'_> {
    /// The true sizes; for `rex`, the nearest whole multiple of the snapshot's.
    fn rows(&self, truth: &Profile, scaler: Scaler) -> Vec<f64> {
        let tables = self.past.schema.tables.iter().zip(&self.past.rows);
        let times = (truth.rows.values().sum::<u64>() as f64
            / self.past.rows.iter().map(|&n| f64::from(n)).sum::<f64>())
        .round()
        .max(1.0);
        let size = |(table, &rows): (&crate::model::Table, &u32)| match scaler {
            _ if table.lookup || rows == 0 => f64::from(rows),
            Scaler::Rex => f64::from(rows) * times,
            _ => truth.rows[&table.name] as f64,
        };
        tables.map(size).collect()
    }

    /// One trial; or with an `order`, one after each of four iterations.
    fn trial(
        &self,
        (to, name): (f64, &'static str),
        truth: &Profile,
        basis: &Basis,
        scaler: Scaler,
        order: Option<Vec<String>>,
    ) -> Result<Vec<Trial>> {
        let Bench { context, request, past, shapes } = self;
        context.progress.begin(&format!("{} to {to} with {name} targets", scaler.name()), 1);
        let rows = self.rows(truth, scaler);
        let truth = match scaler {
            Scaler::Rex => {
                targets::generate(&Basis::from(truth), past, shapes, &rows, &Default::default())?.0
            }
            _ => Targets::proportional(truth, &past.schema, shapes, 1.0),
        };
        let (targets, _) = targets::generate(basis, past, shapes, &rows, &request.config)?;
        let target_errors = Fidelity::of(&truth, &as_profile(&targets)).means();
        let plan = Plan { part: targets, share: 1.0, ..Plan::default() };
        let data = plan.scale(past, scaler, request.tweaking.seed)?;
        let means = |data: &Dataset| Fidelity::of(&truth, &targets::profile(data, shapes)).means();
        let before = means(&data);

        let tweaking = match &order {
            Some(_) => Tweaking {
                tools: order.clone(),
                iterations: Some(4),
                finish: false,
                ..request.tweaking.clone()
            },
            None => request.tweaking.clone(),
        };
        let (start, mut trials) = (Instant::now(), Vec::new());
        let setup = Setup {
            context,
            tweaking: &tweaking,
            config: &request.config,
            source: past,
            shapes,
            plan: &plan,
            in_place: false,
        };
        let mut coordinator = setup.coordinator(data, None)?;
        while trials.is_empty() || !coordinator.schedule.done {
            if !coordinator.schedule.done {
                coordinator.batch()?;
            }
            if order.is_some() || coordinator.schedule.done {
                let (iterations, seconds) = (coordinator.schedule.batches, start.elapsed().as_secs_f64());
                let (order, target_errors, before) = (order.clone(), target_errors.clone(), before.clone());
                trials.push(Trial {
                    to,
                    targets: name,
                    scaler,
                    order,
                    iterations,
                    target_errors,
                    before,
                    after: means(coordinator.data()),
                    seconds,
                    turns: coordinator.schedule.turns.clone(),
                });
            }
        }
        Ok(trials)
    }
}

/// What a copy would measure that met its targets. Fractions are carried from cell to cell.
fn as_profile(targets: &Targets) -> Profile {
    let counts = |kind: Kind, target: &Target| {
        let (mut cells, mut counts, mut carried) = (crate::model::Cells::new(), Counts::new(), 0.0);
        for (cell, &count) in &target.cells {
            crate::model::spread(
                &mut cells,
                &cell.0.iter().map(|&n| f64::from(n) * target.multiplier).collect_vec(),
                count,
            );
        }
        for (cell, count) in cells.into_iter().rev() {
            let whole = (count + carried).round().max(0.0);
            carried = if kind == Kind::Linear { 0.0 } else { carried + count - whole };
            counts.extend((whole > 0.0).then_some((cell, whole as u64)));
        }
        counts
    };
    let features = targets
        .features
        .iter()
        .map(|(&kind, all)| (kind, all.iter().map(|(name, t)| (name.clone(), counts(kind, t))).collect()));
    Profile {
        rows: targets.rows.clone(),
        lookups: Vec::new(),
        features: features.collect(),
        queries: targets.queries.clone(),
    }
}

/// The mean of the four kinds.
fn mean(means: &Means) -> f64 {
    let kinds = Kind::ALL.iter().filter_map(|kind| means.get(kind.name())).collect_vec();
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
            itertools::chain!(
                [trial.scaler.name().into(), label],
                Kind::ALL.map(|kind| error(kind.name())),
                rest
            )
            .collect_vec()
        };
        let (own, mut tables) = (self.trials[0].scaler, Vec::new());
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
        self.tables().into_iter().try_for_each(|(title, rows)| {
            writeln!(f, "\n{title}:\n{}", text::table(&Backtest::HEADER, "llrrrrrrr", rows))
        })
    }
}
