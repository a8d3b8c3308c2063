//! Unfinished runs that have to start again: those that staged no rows, and those of another release, whose
//! checkpoints this one does not read.

use anyhow::Result;
use serde::Deserialize;

use super::checkpoint::{Checkpoint, FORMAT};
use crate::model::Targets;
use crate::publish::state::{Run, Stage};
use crate::report::Report;
use crate::run::Request;
use crate::source::ddl::copy_names;

/// The part of a checkpoint that every release reads.
#[derive(Deserialize)]
struct Outline {
    #[serde(default)]
    format: u32,
    lookups: Vec<String>,
    plan: OutlineOfPlan,
}

#[derive(Deserialize)]
struct OutlineOfPlan {
    targets: Targets,
}

/// Whether a run has a checkpoint of another format.
pub async fn is_outdated(run: &mut Run) -> Result<bool> {
    Ok(run.get::<Option<Outline>>("plan").await?.is_some_and(|outline| outline.format != FORMAT))
}

/// Whether a run still needs the source's rows, and did not stage them.
pub async fn lacks_rows(run: &mut Run) -> Result<bool> {
    let checkpoint: Option<Checkpoint> = run.get("plan").await?;
    Ok(run.stage < Stage::Published && checkpoint.is_some_and(|checkpoint| !checkpoint.has_staged_rows))
}

/// Says that a run starts again, and clears it.
pub async fn rewind(run: &mut Run) -> Result<()> {
    tracing::warn!(
        "run {} staged no rows that this release of Aspect can use, and starts again from its request",
        run.id
    );
    clear(run).await
}

/// Clears all but the run's request.
pub async fn clear(run: &mut Run) -> Result<()> {
    run.clear("build").await?;
    run.begin().await?;
    run.clear("work").await?;
    run.forget_progress().await?;
    run.commit(Stage::Started).await
}

/// A copy that is published may be in use, so it stays. Only its measuring is left out.
pub async fn report_of_published(request: &Request, run: &mut Run) -> Result<Report> {
    let outline: Outline = run.get("plan").await?;
    let mut notes: Vec<String> = run.get("notes").await?;
    notes.push("another release of Aspect made this copy; `aspect compare` measures it".into());
    Ok(Report {
        run: Some(run.id),
        source: request.schemas.clone(),
        copy: copy_names(&request.schemas, &request.into)?,
        rows: outline.plan.targets.rows,
        lookups: outline.lookups,
        notes,
        ..Report::of(run.get("schedule").await?)
    })
}
