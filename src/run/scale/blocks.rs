//! Tweaks the new rows of a copy that carries its source on, one block at a time.

use std::sync::Arc;

use anyhow::Result;
use itertools::Itertools;

use super::batches;
use crate::history::replay::Replay;
use crate::model::{Dataset, FeatureInstances, Layout, Source};
use crate::plan::{Plan, continued, targets};
use crate::publish::state::{Run, Stage};
use crate::run::tweak::Setup;
use crate::run::{Context, Request};

/// The last block is committed batch by batch. A resumed run tweaks any earlier ones again, to the same result.
pub async fn tweak(
    context: &Context,
    request: &Request,
    plan: &Plan,
    data: &mut Replay,
    run: &mut Run,
) -> Result<()> {
    if !plan.is_tweaked(request) {
        return Ok(());
    }
    let runs = data.runs(plan.block_rows);
    for (number, slots) in (1..).zip(&runs) {
        let block = context.compute(|| data.block(slots));
        let source = context.compute(|| block.source(data));
        let instances = crate::tools::instances(&source.schema, &request.config, &context.tools)?;
        let mut block_plan =
            context.compute(|| for_block(request, plan, &data.source, &source, &instances, runs.len()))?;
        if !plan.queries.is_empty() {
            let (templates, share) = (block.templates(), 1.0 / runs.len() as f64);
            block_plan.queries =
                plan.queries.iter().map(|query| query.for_block(&templates, share)).collect();
        }
        let mut layout = Layout::identity(&source);
        if number < runs.len() {
            context.progress.begin(&format!("tweaking block {number} of {}", runs.len()), 1);
            let setup = Setup {
                context,
                tweaking: &request.tweaking,
                config: &request.config,
                source: &source,
                instances: &instances,
                plan: &block_plan,
                in_place: false,
            };
            let dataset = Dataset::new(source.clone(), layout);
            layout = context.compute(|| setup.coordinator(dataset, None)?.run_out())?.into_data().layout;
        } else {
            if run.stage > Stage::Staged {
                run.read_layout(&source.schema, &mut layout).await?;
            }
            let dataset = Dataset::new(source.clone(), layout);
            layout = batches::tweak(context, request, &block_plan, dataset, run).await?.layout;
        }
        data.absorb(&block, &layout.fields);
    }
    Ok(())
}

/// The whole copy's targets, resized where the block is only a part of it.
fn for_block(
    request: &Request,
    plan: &Plan,
    whole: &Arc<Source>,
    source: &Source,
    instances: &FeatureInstances,
    blocks: usize,
) -> Result<Plan> {
    let mut block_plan = plan.clone();
    if blocks > 1 {
        let rows = source.rows.iter().map(|&rows| f64::from(rows)).collect_vec();
        let counts = continued::base_counts(whole, instances, request, &rows)?;
        block_plan.block_targets = targets::generate(&counts, source, instances, &rows, &request.config)?.0;
    }
    Ok(block_plan)
}
