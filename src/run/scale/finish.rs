//! The steps that follow staging: tweaking, publishing and the report.

use std::sync::Arc;

use anyhow::Result;
use itertools::Itertools;

use super::batches;
use super::checkpoint::{Checkpoint, RunMemory};
use crate::analysis;
use crate::measure;
use crate::model::FeatureInstances;
use crate::report::Fidelity;
use crate::report::Report;
use crate::rows::generator::RowGenerator;
use crate::run::{Context, Request};
use crate::source::ddl::copy_names;
use crate::sql::qualified;
use crate::target::publish::{Build, swap};
use crate::target::state::{Run, Stage};

pub async fn finish(
    context: &Context,
    request: &Request,
    checkpoint: Checkpoint,
    memory: Option<RunMemory>,
    mut run: Run,
) -> Result<Report> {
    if let Some(RunMemory { analysis, spool, data }) = memory {
        let layout = if run.stage < Stage::Tweaked {
            batches::tweak(context, request, &checkpoint.plan, data, &mut run).await?
        } else {
            data.layout
        };
        let generator =
            context.compute(|| RowGenerator::new(analysis, checkpoint.strategies.clone(), layout, spool))?;
        publish(context, request, &checkpoint, generator, &mut run).await?;
    }
    let Checkpoint { catalog, naming, plan, before, lookups, .. } = checkpoint;
    let schema = analysis::schema(&catalog, &analysis::listed(&catalog, &lookups));
    let (instances, mut after) = (FeatureInstances::of(&schema), None);
    if request.report {
        let names =
            catalog.tables.iter().map(|table| qualified(&naming.0[&table.schema], &table.name)).collect_vec();
        let pool = context.target.pool(context.jobs, "").await?;
        after = Some(Fidelity::of(
            &plan.targets,
            &measure::measure(&pool, &catalog, &schema, &instances, &names, &context.progress).await?,
        ));
    }
    let mut notes: Vec<String> = run.get("notes").await?;
    notes.extend(
        instances.left_out.iter().map(|what| format!("left out of tweaking and of the report: {what}")),
    );
    notes.extend(
        plan.cut.map(|cut| format!("the snapshot holds the rows made by {}", crate::text::time(cut))),
    );
    notes.extend(
        plan.future.map(|future| format!("new rows have times up to {}", crate::text::time(future.until))),
    );
    let report = Report {
        run: Some(run.id),
        source: request.schemas.clone(),
        copy: copy_names(&request.schemas, &request.into)?,
        rows: plan.targets.rows,
        links: schema.ends(),
        replicas: plan.replicas,
        repairs: plan.repairs,
        steps: context.steps(),
        lookups,
        before,
        after,
        notes,
        ..Report::of(run.get("schedule").await?)
    };
    run.begin().await?;
    run.clear("work").await?;
    run.set("plan", &()).await?;
    run.set("report", &report).await?;
    run.commit(Stage::Finished).await?;
    context.set_run(0);
    Ok(report)
}

async fn publish(
    context: &Context,
    request: &Request,
    checkpoint: &Checkpoint,
    generator: RowGenerator,
    run: &mut Run,
) -> Result<()> {
    let Checkpoint { ddl, naming, distribution, .. } = checkpoint;
    run.clear("build").await?;
    let (work_schema, progress) = (&run.work_schema(), &context.progress);
    let build = Build {
        run: run.id,
        work_schema,
        ddl,
        naming,
        distribution: distribution.as_ref(),
        generator: Arc::new(generator),
        progress,
    };
    let notes = build.build(&context.target, context.jobs).await?;
    run.begin().await?;
    swap::swap(&mut run.connection, run.id, &request.schemas, naming, ddl, request.replace).await?;
    run.note(&[&ddl.notes[..], &notes].concat()).await?;
    run.commit(Stage::Published).await
}
