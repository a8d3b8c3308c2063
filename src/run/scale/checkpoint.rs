//! What a run keeps between its steps, and how a later process gets it back.

use std::sync::Arc;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::matching::Matching;
use crate::analysis::scan::scan;
use crate::analysis::{Analysed, Analysis};
use crate::catalog::Catalog;
use crate::conventions::analyse;
use crate::history::replay::Replay;
use crate::memory;
use crate::model::{Dataset, Row, Source, TableId};
use crate::plan::Plan;
use crate::plan::selection::Selected;
use crate::plan::trust::Trust;
use crate::publish::schemas::citus::Distribution;
use crate::publish::state::{Run, Stage};
use crate::report::run::Errors;
use crate::rows::Strategies;
use crate::run::{Context, Estimate, Request};
use crate::source::ddl::{Naming, SchemaDdl};
use crate::spool::Spool;
use crate::tools;

/// Changes whenever a release stores something else, or makes other rows from the same checkpoint.
pub const FORMAT: u32 = 5;

/// Everything that later steps need of the source, apart from its rows.
#[derive(Serialize, Deserialize)]
pub struct Checkpoint {
    pub format: u32,
    pub catalog: Catalog,
    pub ddl: SchemaDdl,
    pub naming: Naming,
    pub distribution: Option<Distribution>,
    pub strategies: Strategies,
    pub plan: Plan,
    pub before: Errors,
    pub matching: Matching,
    pub lookups: Vec<String>,
    /// What the check of the built copy found.
    pub warnings: Vec<String>,
    pub selected: Option<Selected>,
    pub has_staged_rows: bool,
    pub pinned: Vec<(TableId, Row)>,
    pub trust: Option<Trust>,
}

/// What a process holds of a run between its steps.
pub struct RunMemory {
    pub analysis: Analysis,
    pub spool: Arc<Spool>,
    pub data: Scaled,
}

/// What the scaler made.
pub enum Scaled {
    Block(Dataset),
    Continued(Box<Replay>),
}

/// Gets from the working tables what the first process had from the source.
pub async fn recover(
    context: &Context,
    request: &Request,
    checkpoint: &Checkpoint,
    run: &mut Run,
) -> Result<RunMemory> {
    context.progress.begin("recovering", 1);
    // The run was admitted, so it either fits or pages.
    _ = memory::work_within(request.memory_limit);
    let spool = Arc::new(run.staged(checkpoint.catalog.tables.len()).await?);
    let plan = &checkpoint.plan;
    let analysis = context.compute(|| {
        let scan = scan(&checkpoint.catalog, &spool)?;
        let lookups = Some(&checkpoint.lookups[..]);
        let mut analysis = analyse(checkpoint.catalog.clone(), &scan, &spool, &request.config, lookups)?;
        Arc::make_mut(&mut analysis.source).pin(&checkpoint.pinned);
        let mut analysed = Analysed { analysis, scan, spool: spool.clone(), whole: None };
        if !plan.is_subset {
            plan.restore_rules(&mut analysed, request)?;
        }
        let instances = tools::instances(&analysed.analysis.source.schema, &request.config, &context.tools)?;
        Estimate::new(&analysed, &instances, plan, Some(plan.scaler)).confine_new_rows(request.memory_limit);
        anyhow::Ok(analysed.analysis)
    })?;
    let data = if run.stage == Stage::Staged || plan.replay.is_some() {
        Scaled::new(context, request, plan, &analysis.source)?
    } else {
        let mut layout = plan.frame();
        run.read_layout(&analysis.source.schema, &mut layout).await?;
        Scaled::Block(context.compute(|| Dataset::new(analysis.source.clone(), layout)))
    };
    Ok(RunMemory { analysis, spool, data })
}

impl Scaled {
    /// Runs the plan's scaler. It makes the same rows each time.
    pub fn new(context: &Context, request: &Request, plan: &Plan, source: &Arc<Source>) -> Result<Scaled> {
        let seed = request.tweaking.seed;
        let Some(replay) = &plan.replay else {
            context.progress.begin("scaling", 1);
            return context.compute(|| plan.scale(source, seed)).map(Scaled::Block);
        };
        context.progress.begin("scaling", replay.new_rows.iter().sum());
        let advance = |rows| context.progress.advance(rows);
        let grown = context.compute(|| Replay::grow(source, replay, seed, &advance))?;
        Ok(Scaled::Continued(Box::new(grown)))
    }
}
