//! A scaling from its start, or from its last commit, to its report.

mod audit;
mod batches;
mod blocks;
mod check;
mod checkpoint;
mod finish;
mod grow;
pub mod matching;
mod prepare;
mod restart;
mod staging;
mod stepwise;

use self::check::{Checked, check};
use self::checkpoint::{Checkpoint, recover};
use self::finish::{close, finish};
pub use self::grow::grow_copy;
use self::prepare::{Prepared, prepare};
pub use self::stepwise::Stepwise;

use std::time::Duration;

use anyhow::{Context as _, Result, ensure};

use super::open::spelled;
use super::{Context, Estimate, Request, masks};
use crate::connect::Identity;
use crate::publish::file::DumpFile;
use crate::publish::schemas::swap;
use crate::publish::state::{self, Run, Stage};
use crate::report::Report;

/// How long a killed process's connection may take to let go of its locks.
pub const PATIENCE: Duration = Duration::from_secs(5);

/// Does all that can end in a refusal, and writes nothing.
pub async fn dry_run(context: &Context, request: &Request) -> Result<Estimate> {
    // A backtest may be the peak of a future's memory.
    let request =
        &Request { report: request.report && request.continues(), ..spelled(context, request).await? };
    if request.in_place {
        grow::check_clone(context, request).await?;
    }
    let mut checked = check(context, request).await?;
    checked.opening.abridges = true;
    if !request.in_place {
        swap::check(&mut context.target.sqlx().await?, &checked.naming.targets(), request.replace).await?;
    }
    let Prepared { estimate, memory: _held, .. } = prepare(context, request, checked).await?;
    Ok(estimate.with_own_peak())
}

/// `tag` lets the caller find the run again.
pub async fn scale(context: &Context, request: &Request, tag: Option<&str>) -> Result<Report> {
    if request.in_place {
        return grow::grow(context, request, tag).await;
    }
    let has_secret = request.config.has_masks() && masks::secret()?.is_some();
    let request = &Request { has_secret, ..spelled(context, request).await? };
    let checked = check(context, request).await?;
    let (mut connection, targets) = (context.target.sqlx().await?, checked.naming.targets());
    state::lock(&mut connection, &targets, Duration::from_millis(700)).await?;
    swap::check(&mut connection, &targets, request.replace).await?;
    let run =
        Run::start(connection, (&request.schemas, &checked.source_database), &targets, request, tag).await?;
    from_start(context, request, checked, run).await
}

/// Makes a copy on the file's private server, which is the context's target, and then writes it.
pub async fn to_file(context: &Context, request: &Request, file: &DumpFile) -> Result<Report> {
    file.prepare(&context.source).await?;
    let outcome = scale(context, request, None).await;
    // The server ends with this process, so a run that failed cannot be resumed.
    context.set_run(0);
    let report = outcome?;
    context.progress.begin("writing", 1);
    file.write(&report.copy).await?;
    Ok(Report { run: None, steps: context.steps(), ..report })
}

pub async fn resume(context: &Context, mut run: Run) -> Result<Report> {
    if run.stage == Stage::Finished {
        return run.get::<Option<Report>>("report").await?.context("the run was dropped; start another");
    }
    let request: Request = run.get("request").await?;
    if request.in_place {
        return grow::resume(context, &request, run).await;
    }
    let is_outdated = restart::is_outdated(&mut run).await?;
    if is_outdated && run.stage == Stage::Published {
        return close(context, restart::report_of_published(&request, &mut run).await?, run).await;
    }
    let must_rewind = is_outdated || restart::lacks_rows(&mut run).await?;
    if run.stage == Stage::Started || must_rewind {
        ensure!(
            !request.config.is_redacted(),
            "run {} has to read its source again, and no longer has its `mask_sql`; drop it and start another",
            run.id
        );
        ensure!(
            !request.has_secret || masks::secret()?.is_some(),
            "run {} has to mask its source again, and began with {}; set that as it was",
            run.id,
            masks::SECRET
        );
        let source = Identity::of(&context.source.read().await?).await?.stored();
        ensure!(
            source == run.get::<String>("source_database").await?,
            "run {} has to read its source again, and this is not its source; give the source with --db and the target with --to-db",
            run.id
        );
        if must_rewind {
            restart::rewind(&mut run).await?;
        }
        return from_start(context, &request, check(context, &request).await?, run).await;
    }
    context.set_run(run.id);
    let checkpoint: Checkpoint = run.get("plan").await?;
    let memory = if run.stage < Stage::Published {
        Some(recover(context, &request, &checkpoint, &mut run).await?)
    } else {
        None
    };
    finish(context, &request, checkpoint, memory, run).await
}

async fn from_start(
    context: &Context,
    request: &Request,
    checked: Checked<'_>,
    mut run: Run,
) -> Result<Report> {
    context.set_run(run.id);
    let Prepared { checkpoint, memory, .. } = match prepare(context, request, checked).await {
        Ok(prepared) => prepared,
        Err(error) => return Err(abandon(context, run, error).await),
    };
    staging::stage(context, request, &checkpoint, &memory, &mut run).await?;
    finish(context, request, checkpoint, Some(memory), run).await
}

/// A refusal leaves nothing behind. Where the connection was lost, the run stays and can be resumed.
async fn abandon(context: &Context, run: Run, error: anyhow::Error) -> anyhow::Error {
    let is_lost = error
        .chain()
        .filter_map(|cause| cause.downcast_ref::<tokio_postgres::Error>())
        .any(|error| error.code().is_none_or(|code| ["08", "53", "57"].contains(&&code.code()[..2])));
    if !is_lost
        && !context.cancel.is_cancelled()
        && !error.is::<std::io::Error>()
        && run.discard().await.is_ok()
    {
        context.set_run(0);
    }
    error
}
