//! Puts into the target what a resumed run needs.

use anyhow::Result;

use super::checkpoint::{Checkpoint, RunMemory, Scaled};
use crate::publish::state::{Run, Stage};
use crate::run::{Context, Request};
use crate::spool::Spool;

/// Staging so many bytes in vain costs less than a second.
const HARMLESS_BYTES: f64 = 8e6;

/// Whether to stage the source's rows. A copy that uses few of them is quicker to start again than they are to
/// stage, and the rows that it leaves out should not reach the target.
pub fn is_worthwhile(spool: &Spool, data: &Scaled) -> bool {
    let Scaled::Block(data) = data else { return true };
    let unused_bytes = |table: usize| {
        let used = data.layout.templates[table].chunk_by(|a, b| a == b).count();
        spool.bytes_of(table) as f64 * (1.0 - used as f64 / spool.rows(table).max(1) as f64)
    };
    let unused: f64 = (0..spool.tables()).map(unused_bytes).sum();
    data.layout.replicas > 0 || unused < HARMLESS_BYTES.max(spool.bytes() as f64 / 2.0)
}

pub async fn stage(
    context: &Context,
    request: &Request,
    checkpoint: &Checkpoint,
    memory: &RunMemory,
    run: &mut Run,
) -> Result<()> {
    let nothing = Spool::new(0)?;
    let spool = if checkpoint.has_staged_rows { &memory.spool } else { &nothing };
    context.progress.begin("staging", spool.bytes());
    run.begin().await?;
    run.stage(spool, |bytes| context.progress.advance(bytes)).await?;
    run.set("plan", checkpoint).await?;
    run.set("targets", &checkpoint.plan.cut.is_none().then_some(&checkpoint.plan.targets)).await?;
    if checkpoint.has_staged_rows {
        forget_expressions(request, run).await?;
    }
    run.commit(Stage::Staged).await
}

/// For a run that will not read its source again. A `mask_sql` may hold a salt, and a query a real value.
async fn forget_expressions(request: &Request, run: &mut Run) -> Result<()> {
    run.set("request", &Request { config: request.config.redacted(), queries: Vec::new(), ..request.clone() })
        .await
}

/// For a run that has published. Beside a masked copy, a condition such as `email = '…'` would be a real value.
pub async fn forget_secrets(request: &Request, run: &mut Run) -> Result<()> {
    let mut request = request.clone();
    if request.config.has_masks() {
        request.selection.conditions.iter_mut().chain(&mut request.selection.pins).for_each(String::clear);
    }
    forget_expressions(&request, run).await
}
