//! What a run keeps between its steps, and how a later process gets it back.

use std::sync::Arc;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::analysis::scan::scan;
use crate::analysis::{Analysis, analyse};
use crate::catalog::Catalog;
use crate::model::Dataset;
use crate::plan::Plan;
use crate::plan::constraints;
use crate::report::run::Errors;
use crate::rows::Strategies;
use crate::run::{Context, Request};
use crate::source::ddl::{Naming, SchemaDdl};
use crate::spool::Spool;
use crate::target::publish::citus::Distribution;
use crate::target::state::{Run, Stage};

/// Everything that later steps need of the source, apart from its rows.
#[derive(Serialize, Deserialize)]
pub struct Checkpoint {
    pub catalog: Catalog,
    pub ddl: SchemaDdl,
    pub naming: Naming,
    pub distribution: Option<Distribution>,
    pub strategies: Strategies,
    pub plan: Plan,
    pub before: Errors,
    pub lookups: Vec<String>,
}

/// What a process holds of a run between its steps.
pub struct RunMemory {
    pub analysis: Analysis,
    pub spool: Arc<Spool>,
    pub data: Dataset,
}

/// Gets from the working tables what the first process had from the source.
pub async fn recover(
    context: &Context,
    request: &Request,
    checkpoint: &Checkpoint,
    run: &mut Run,
) -> Result<RunMemory> {
    context.progress.begin("recovering", 1);
    let spool = run.staged(checkpoint.catalog.tables.len()).await?;
    let analysis = context.compute(|| {
        let digests = scan(&checkpoint.catalog, &spool)?;
        let mut analysis = analyse(
            checkpoint.catalog.clone(),
            &digests,
            &spool,
            &request.config,
            Some(&checkpoint.lookups),
        )?;
        let growth = &checkpoint.plan.growth;
        constraints::decide(&analysis, &digests, &request.config, growth, constraints::Mode::Copy)?
            .adopt(&mut analysis);
        anyhow::Ok(analysis)
    })?;
    let data = if run.stage == Stage::Staged {
        context.compute(|| checkpoint.plan.scale(&analysis.source, request.scaler, request.tweaking.seed))?
    } else {
        let mut layout = checkpoint.plan.frame();
        run.read_layout(&analysis.source.schema, &mut layout).await?;
        context.compute(|| Dataset::new(analysis.source.clone(), layout))
    };
    Ok(RunMemory { analysis, spool: Arc::new(spool), data })
}
