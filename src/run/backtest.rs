//! The paper's experiment: grow an early snapshot to later ones, and measure it against what really came.
//! It works in memory and writes nothing.

use std::sync::Arc;
use std::time::Instant;

use anyhow::{Result, ensure};
use itertools::Itertools;

use super::tweak::{self, Setup};
use super::{Context, Request, Tweaking, open};
use crate::analysis::Analysed;
use crate::error::Usage;
use crate::history::replay::{Periods, Timeline};
use crate::history::{Scaler, snapshot};
use crate::model::{Counts, Dataset, FeatureInstances, Profile, Source, Target, Targets};
use crate::plan::Plan;
use crate::plan::constraints;
use crate::plan::continued;
use crate::plan::targets::history::{History, check_times, times_of};
use crate::plan::targets::{self, BaseCounts};
use crate::plan::trust::{self, Trust};
use crate::report::Fidelity;
use crate::report::backtest::{Backtest, Trial};
use crate::text;
use crate::tools::{self, MEASURED, fanout, linear};

pub struct Options {
    /// The share of the rows in the early snapshot, and in each later one.
    pub from: f64,
    pub to: Vec<f64>,
    pub sweep: bool,
}

struct Bench<'a> {
    context: &'a Context,
    request: &'a Request,
    past: Arc<Source>,
    instances: FeatureInstances,
}

pub async fn backtest(context: &Context, request: &Request, options: &Options) -> Result<Backtest> {
    let request = &open::spelled(context, request).await?;
    tweak::choose(context, &request.tweaking, &request.config)?;
    let is_valid = options.from > 0.0 && options.to.iter().all(|&to| to > options.from && to <= 1.0);
    ensure!(is_valid, Usage("--share must be above 0, and each of --to above it and at most 1".into()));
    let mut analysed = open::open(context, request).await?;
    let own_scaler = request.scaler.unwrap_or_default();
    context.compute(|| {
        let future = foresight(context, request, &mut analysed, options)?;
        check_times(&analysed.analysis.source)?;
        let growth = vec![1.0 / options.from; analysed.scan.len()];
        constraints::decide(
            &analysed.analysis,
            &analysed.scan,
            &request.config,
            &growth,
            constraints::Mode::Copy,
        )?
        .adopt(&mut analysed.analysis);
        let source = &analysed.analysis.source;
        let cuts = times_of(source, &[&[options.from], &options.to[..]].concat())?;
        let past = Arc::new(snapshot::as_source(source, snapshot::at(source, cuts[0])));
        let bench = Bench {
            context,
            request,
            past,
            instances: tools::instances(&source.schema, &request.config, &context.tools)?,
        };
        let (history, own) = (
            History::of(&bench.past, &bench.instances)?,
            targets::profile(&Dataset::of_source(&bench.past), &bench.instances),
        );

        let mut trials = Vec::new();
        for (&to, &cut) in
            options.to.iter().zip(&cuts[1..]).filter(|_| request.scaler != Some(Scaler::Continue))
        {
            let truth =
                targets::profile(&Dataset::new(source.clone(), snapshot::at(source, cut)), &bench.instances);
            let rows = bench.rows(&truth, own_scaler);
            let bases = [
                ("true", BaseCounts::from(&truth)),
                ("forecast", history.forecast(&rows)),
                ("proportional", BaseCounts::from(&own)),
            ];
            for (name, base_counts) in &bases {
                trials.extend(bench.trial((to, name), &truth, base_counts, own_scaler, None)?);
            }
            if options.sweep && Some(&to) == options.to.last() {
                let orders = MEASURED[1..]
                    .iter()
                    .permutations(3)
                    .map(|rest| [&fanout::NAME].into_iter().chain(rest).map(|&tool| tool.into()).collect());
                let orders = [None].into_iter().chain(orders.map(Some)).collect_vec();
                for (scaler, order) in [Scaler::Auto, Scaler::Dscaler, Scaler::Rex, Scaler::Rand]
                    .into_iter()
                    .cartesian_product(orders)
                {
                    if scaler != own_scaler || order.is_some() {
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
            future,
        })
    })
}

/// Carries the early snapshot on to each later one. The source's rules are afterwards as they were.
fn foresight(
    context: &Context,
    request: &Request,
    analysed: &mut Analysed,
    options: &Options,
) -> Result<Vec<Trust>> {
    context.progress.begin("carrying the past on in time", 1);
    let source = analysed.analysis.source.clone();
    continued::find_lives(analysed, &request.config)?;
    let timeline = Timeline::of(&analysed.analysis.source)?;
    let habits = continued::table_habits(analysed, &timeline)?;
    let growth = vec![1.0 / options.from; source.rows.len()];
    continued::decide_later(
        analysed,
        &request.config,
        &growth,
        &Periods::new(&timeline, habits.monthly.clone()),
    )?;
    let mut results = Vec::new();
    for &to in &options.to {
        let times = [options.from, to].map(|share| timeline.time_of_share(share));
        match trust::backtest(analysed, habits.clone(), times, true, request.tweaking.seed) {
            Ok(result) => results.extend(result),
            Err(error) => tracing::warn!("the snapshot cannot be carried on in time: {error}"),
        }
    }
    analysed.analysis.source = source;
    Ok(results)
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
        base_counts: &BaseCounts,
        scaler: Scaler,
        order: Option<Vec<String>>,
    ) -> Result<Vec<Trial>> {
        let Bench { context, request, past, instances } = self;
        context.progress.begin(&format!("{} to {to} with {name} targets", scaler.name()), 1);
        let rows = self.rows(truth, scaler);
        let truth = match scaler {
            Scaler::Rex => {
                targets::generate(&BaseCounts::from(truth), past, instances, &rows, &Default::default())?.0
            }
            _ => Targets::proportional(truth, &past.schema, instances, 1.0),
        };
        let (targets, _) = targets::generate(base_counts, past, instances, &rows, &request.config)?;
        let target_errors = Fidelity::by_metrics(&truth, &as_profile(&targets), instances).means();
        let plan = Plan { block_targets: targets, share: 1.0, scaler, ..Plan::default() };
        let data = plan.scale(past, request.tweaking.seed)?;
        let means = |data: &Dataset| {
            Fidelity::by_metrics(&truth, &targets::profile(data, instances), instances).means()
        };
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
            instances,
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
    let counts = |tool: &str, target: &Target| {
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
            carried = if tool == linear::NAME { 0.0 } else { carried + count - whole };
            counts.extend((whole > 0.0).then_some((cell, whole as u64)));
        }
        counts
    };
    let features = targets.features.iter().map(|(tool, all)| {
        (tool.clone(), all.iter().map(|(name, t)| (name.clone(), counts(tool, t))).collect())
    });
    Profile {
        rows: targets.rows.clone(),
        lookups: Vec::new(),
        features: features.collect(),
        queries: targets.queries.clone(),
    }
}
