//! The steps that follow staging: tweaking, publishing and the report.

use std::sync::Arc;

use anyhow::Result;
use itertools::Itertools;

use super::audit::{self, Unsound};
use super::checkpoint::{Checkpoint, RunMemory, Scaled};
use super::staging;
use super::{batches, blocks};
use crate::analysis;
use crate::history::History;
use crate::measure;
use crate::model::FeatureInstances;
use crate::publish::schemas::{Build, swap};
use crate::publish::state::{Run, Stage};
use crate::report::Fidelity;
use crate::report::Report;
use crate::rows::generator::RowGenerator;
use crate::run::{Context, Request};
use crate::source::ddl::copy_names;
use crate::sql::qualified;
use crate::tools;

pub async fn finish(
    context: &Context,
    request: &Request,
    mut checkpoint: Checkpoint,
    memory: Option<RunMemory>,
    mut run: Run,
) -> Result<Report> {
    if let Some(RunMemory { analysis, spool, data }) = memory {
        let rows: Box<dyn History> = match data {
            Scaled::Block(data) => {
                let data = batches::tweak(context, request, &checkpoint.plan, data, &mut run).await?;
                Box::new(data.without_children())
            }
            Scaled::Continued(mut data) => {
                blocks::tweak(context, request, &checkpoint.plan, &mut data, &mut run).await?;
                data
            }
        };
        let generator = context
            .compute(|| RowGenerator::new(analysis, checkpoint.strategies.clone(), rows.into(), spool))?;
        checkpoint.plan.adopt_sizes(generator.sizes());
        if let Err(error) = publish(context, request, &mut checkpoint, generator, &mut run).await {
            return Err(if error.is::<Unsound>() {
                super::abandon(context, run, error).await
            } else {
                error
            });
        }
    }
    let report = report(context, request, checkpoint, &mut run).await?;
    close(context, report, run).await
}

/// Measures the copy's features too, if it is published and the request asks for that.
pub async fn report(
    context: &Context,
    request: &Request,
    checkpoint: Checkpoint,
    run: &mut Run,
) -> Result<Report> {
    let Checkpoint { catalog, naming, plan, before, matching, lookups, trust, selected, warnings, .. } =
        checkpoint;
    let schema = analysis::schema(&catalog, &analysis::listed(&catalog, &lookups));
    // A copy that no tool aimed at any feature has only its sizes to be measured against.
    let has_features = plan.replay.is_none() || !plan.targets.features.is_empty();
    let instances = if has_features {
        tools::instances(&schema, &request.config, &context.tools)?
    } else {
        FeatureInstances::default()
    };
    let (mut after, mut matched) = (None, Vec::new());
    if request.report && run.stage == Stage::Published {
        let names =
            catalog.tables.iter().map(|table| qualified(&naming.0[&table.schema], &table.name)).collect_vec();
        let pool = context.target.readers(context.jobs, &catalog.search_path(&naming.targets())).await?;
        after = Some(Fidelity::by_metrics(
            &plan.targets,
            &measure::measure(&pool, &catalog, &schema, &instances, &names, &context.progress).await?,
            &instances,
        ));
        let schemas = catalog.tables.iter().map(|table| naming.0[&table.schema].as_str()).collect_vec();
        matched = measure::queries::measure(&pool, &catalog, &schemas, &matching.expected).await?;
    }
    let mut notes: Vec<String> = run.get("notes").await?;
    notes.extend(
        instances.left_out.iter().map(|what| format!("left out of tweaking and of the report: {what}")),
    );
    notes.extend(
        plan.cut.map(|cut| format!("the snapshot holds the rows made by {}", crate::text::time(cut))),
    );
    notes.extend(plan.notes.iter().cloned());
    Ok(Report {
        until: plan.until().map(crate::text::time),
        forecast: plan.range,
        sites: request.factor.filter(|&factor| factor > 1.0 && request.is_by_factor_alone()),
        trust,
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
        matched,
        unmatched: matching.unmatched,
        notes,
        selection: selected,
        leaks: Vec::new(),
        warnings,
        unfollowed: catalog.unfollowed,
        ..Report::of(run.get::<Option<_>>("schedule").await?.unwrap_or_default())
    })
}

/// Drops the working tables, and stores the report.
pub async fn close(context: &Context, report: Report, mut run: Run) -> Result<Report> {
    // The copy that this one replaced goes first, and then the large objects that only it used.
    run.clear("build").await?;
    run.remove_orphans().await?;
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
    checkpoint: &mut Checkpoint,
    generator: RowGenerator,
    run: &mut Run,
) -> Result<()> {
    let Checkpoint { ddl, naming, distribution, .. } = &*checkpoint;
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
    let built = build.build(&context.target, context.jobs).await?;
    let mut warnings = Vec::new();
    if request.report {
        warnings =
            audit::check(context, request, &build.generator.analysis, &naming.building(run.id)).await?;
    }
    run.begin().await?;
    swap::swap(&mut run.connection, run.id, &request.schemas, naming, ddl, request.replace).await?;
    swap::execute(&mut run.connection, built.last_steps.join(";\n")).await?;
    run.note(&[&ddl.notes[..], &built.notes].concat()).await?;
    staging::forget_secrets(request, run).await?;
    // A later process that only writes the report no longer has the analysis.
    checkpoint.warnings = warnings;
    run.set("plan", &*checkpoint).await?;
    run.commit(Stage::Published).await
}
