//! Reads, plans and scales in memory. Nothing is written yet, so a refusal leaves nothing behind.

use anyhow::Result;

use super::check::Checked;
use super::checkpoint::{Checkpoint, RunMemory};
use crate::analysis::Analysed;
use crate::model::FeatureInstances;
use crate::plan::Plan;
use crate::report::run::Errors;
use crate::rows::Strategies;
use crate::run::tweak::{self};
use crate::run::{Context, Estimate, Request};
use crate::source::preflight::Preflight;
use crate::target::publish::citus::Distribution;

pub fn plan(
    context: &Context,
    request: &Request,
    analysed: &mut Analysed,
) -> Result<(Plan, Strategies, Estimate)> {
    context.progress.begin("planning", 1);
    let chosen = tweak::choose(context, &request.tweaking, &request.config)?;
    let is_additive = context.tools.iter().all(|make| chosen.iter().all(|tool| tool.name() != make().name()));
    context.compute(|| {
        let instances = FeatureInstances::of(&analysed.analysis.source.schema);
        let (plan, strategies) = Plan::new(analysed, &instances, request, is_additive)?;
        let estimate = Estimate::new(analysed, &instances, &plan, Some(request.scaler));
        Ok((plan, strategies, estimate))
    })
}

/// Does all that can end in a refusal, in memory.
pub async fn prepare(
    context: &Context,
    request: &Request,
    checked: Checked<'_>,
) -> Result<(Checkpoint, RunMemory)> {
    let Checked { mut opening, ddl, naming, is_cluster, .. } = checked;
    opening.memory_limit = request.memory_limit;
    let (mut analysed, client) = opening.finish(context).await?;
    let (plan, mut strategies, estimate) = plan(context, request, &mut analysed)?;
    estimate.check(request.memory_limit, &plan)?;
    let Analysed { analysis, spool, scan } = analysed;
    let choose = || Distribution::choose(&analysis, &scan, &strategies, &request.config);
    let distribution = is_cluster.then(choose).transpose()?;
    drop(scan);

    context.progress.begin("scaling", 1);
    let data = context.compute(|| plan.scale(&analysis.source, request.scaler, request.tweaking.seed))?;
    let instances = FeatureInstances::of(&analysis.source.schema);
    let before = if request.report {
        context.compute(|| tweak::errors(&plan, &data, &instances))
    } else {
        Errors::new()
    };
    let preflight = Preflight {
        client: &client,
        analysis: &analysis,
        config: &request.config,
        spool: &spool,
        layout: &data.layout,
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
    let checkpoint = Checkpoint {
        catalog: analysis.catalog.clone(),
        ddl,
        naming,
        distribution,
        strategies,
        plan,
        before,
        lookups,
    };
    Ok((checkpoint, RunMemory { analysis, spool, data }))
}
