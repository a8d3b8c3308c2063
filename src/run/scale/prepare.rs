//! Reads, plans and scales in memory. Nothing is written yet, so a refusal leaves nothing behind.

use anyhow::{Result, ensure};

use super::check::Checked;
use super::checkpoint::{Checkpoint, FORMAT, RunMemory, Scaled};
use super::matching::Matching;
use super::staging;
use crate::analysis::Analysed;
use crate::error::Usage;
use crate::history::History;
use crate::model::Dataset;
use crate::model::FeatureInstances;
use crate::plan::Plan;
use crate::plan::future::partitions;
use crate::plan::sequences;
use crate::plan::trust::{self, Trust};
use crate::publish::schemas::citus::Distribution;
use crate::report::run::Errors;
use crate::rows::Strategies;
use crate::run::estimate::{Allowance, has_room_for_backtest};
use crate::run::tweak::{self};
use crate::run::{Context, Estimate, Request};
use crate::source::preflight::{KeyNumbers, Preflight};
use crate::tools;

pub struct Prepared {
    pub checkpoint: Checkpoint,
    pub memory: RunMemory,
    pub estimate: Estimate,
}

fn plan(
    context: &Context,
    request: &Request,
    analysed: &mut Analysed,
) -> Result<(Plan, Strategies, Estimate)> {
    context.progress.begin("planning", 1);
    let chosen = tweak::choose(context, &request.tweaking, &request.config)?;
    let is_additive = context.tools.iter().all(|make| chosen.iter().all(|tool| tool.name() != make().name()));
    context.compute(|| {
        let instances = tools::instances(&analysed.analysis.source.schema, &request.config, &context.tools)?;
        let (plan, strategies) = Plan::new(analysed, &instances, request, is_additive)?;
        ensure!(
            !request.in_place || plan.until().is_some(),
            Usage("growing keeps every row; ask for at least today's size, or make a smaller copy with `aspect scale`".into())
        );
        let mut estimate = Estimate::new(analysed, &instances, &plan, Some(plan.scaler));
        if request.in_place {
            estimate.count_only_new_rows(analysed);
        }
        let estimate = estimate.with_long_values(analysed, &strategies, context.jobs)?;
        Ok((plan, strategies, estimate))
    })
}

/// Does all that can end in a refusal, in memory.
pub async fn prepare(context: &Context, request: &Request, checked: Checked<'_>) -> Result<Prepared> {
    let Checked { mut opening, mut ddl, naming, is_cluster, .. } = checked;
    opening.memory = Allowance { limit: request.memory_limit, may_page: request.continues() };
    opening.include_definitions(&mut ddl).await?;
    let mut matching = Matching::default();
    let judged = matching.judge(context, request, &opening).await?;
    let (mut analysed, selected) = opening.finish_selection(context, request).await?;
    let queries = context.compute(|| matching.bind(request, &analysed, judged))?;
    let (mut plan, mut strategies, mut estimate) = plan(context, request, &mut analysed)?;
    estimate.check(request.memory_limit, &plan)?;
    let trust = trust(context, request, &analysed, &estimate, &mut plan)?;
    estimate.confine_new_rows(request.memory_limit);
    context.compute(|| matching.aim(queries, &mut plan, &analysed.analysis.source));
    ddl.allow_orphans(&context.source, &analysed).await?;
    sequences::advance(&analysed, &mut ddl)?;
    let with_new_partitions = match plan.until() {
        Some(until) => partitions::add(&mut ddl, &analysed, &strategies, until)?,
        None => Vec::new(),
    };
    let Analysed { analysis, spool, scan, .. } = analysed;
    let choose = || Distribution::choose(&analysis, &scan, &strategies, &request.config);
    let distribution = is_cluster.then(choose).transpose()?;
    let numbers = KeyNumbers::of(scan, &analysis, &strategies);

    let data = Scaled::new(context, request, &plan, &analysis.source)?;
    let instances = tools::instances(&analysis.source.schema, &request.config, &context.tools)?;
    let history: &dyn History = match &data {
        Scaled::Block(data) => data,
        Scaled::Continued(data) => {
            context.compute(|| plan.reached(data, &instances, request))?;
            &**data
        }
    };
    let before = context.compute(|| errors_before(request, &plan, &data, &instances));
    if let Scaled::Block(data) = &data {
        context.compute(|| matching.note_errors_before(&plan.queries, data, plan.share));
    }
    let preflight = Preflight {
        client: &context.source.read().await?,
        analysis: &analysis,
        config: &request.config,
        spool: &spool,
        numbers,
        history,
        renumber: request.renumber,
        with_new_partitions: &with_new_partitions,
    };
    preflight.settle(&mut strategies).await?;
    let lookups = analysis
        .source
        .schema
        .tables
        .iter()
        .filter(|table| table.lookup)
        .map(|table| table.name.clone())
        .collect();
    let estimate = estimate.with_selection(selected.clone());
    let checkpoint = Checkpoint {
        format: FORMAT,
        trust,
        catalog: analysis.catalog.clone(),
        ddl,
        naming,
        distribution,
        strategies,
        plan,
        before,
        matching,
        lookups,
        selected,
        has_staged_rows: request.queries.is_empty() && staging::is_worthwhile(&spool, &data),
        warnings: Vec::new(),
        pinned: analysis.source.pinned.iter().copied().collect(),
    };
    Ok(Prepared { checkpoint, memory: RunMemory { analysis, spool, data }, estimate })
}

/// Backtests a copy of the future for its report. A source with too little past for that gets a note.
fn trust(
    context: &Context,
    request: &Request,
    analysed: &Analysed,
    estimate: &Estimate,
    plan: &mut Plan,
) -> Result<Option<Trust>> {
    let Some(replay) = plan.replay.as_ref().filter(|_| request.report) else { return Ok(None) };
    if !has_room_for_backtest(&analysed.analysis.source, estimate, request.memory_limit) {
        plan.notes.push("there was too little memory to test how far such a copy can be trusted".into());
        return Ok(None);
    }
    context.progress.begin("backtesting", 1);
    let trust = context.compute(|| trust::of_replay(analysed, replay, request.tweaking.seed))?;
    if trust.is_none() {
        plan.notes
            .push("the source has too little history to test how far such a copy can be trusted".into());
    }
    Ok(trust)
}

/// The errors before tweaking, where the report shows them and the whole copy is tweaked at once.
fn errors_before(request: &Request, plan: &Plan, data: &Scaled, instances: &FeatureInstances) -> Errors {
    match data {
        _ if !request.report => Errors::new(),
        Scaled::Block(data) => tweak::errors(plan, data, instances),
        Scaled::Continued(data) if plan.is_tweaked(request) && data.runs(plan.block_rows).len() == 1 => {
            tweak::errors(plan, &Dataset::of_source(&data.whole().source(data)), instances)
        }
        Scaled::Continued(_) => Errors::new(),
    }
}
