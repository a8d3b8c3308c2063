//! A scaling from its start, or from its last commit, to its report.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context as _, Result, bail, ensure};
use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::open::{Opened, Opening};
use super::plan::Plan;
use super::report::Errors;
use super::tweak::{self, Setup};
use super::{Context, Estimate, Report, Request};
use crate::analysis::catalog::Catalog;
use crate::analysis::scan::scan;
use crate::analysis::{self, Analysis, analyse, configure};
use crate::coordinator::Schedule;
use crate::error::Usage;
use crate::model::{Dataset, Layout, Shapes};
use crate::postgres::catalog::is_cluster;
use crate::postgres::connect::identity;
use crate::postgres::ddl::{Blueprint, Naming, copy_names};
use crate::postgres::preflight::Preflight;
use crate::postgres::publish::citus::Distribution;
use crate::postgres::publish::{Build, swap};
use crate::postgres::state::{self, Run, Stage};
use crate::report::{Fidelity, measure};
use crate::sql::qualified;
use crate::values::maker::Maker;
use crate::values::spool::Spool;
use crate::values::{Recipes, roles};

/// How long a killed process's connection may take to let go of its locks.
pub const PATIENCE: Duration = Duration::from_secs(5);

/// Everything that later steps need of the source, apart from its rows.
#[derive(Serialize, Deserialize)]
struct Stored {
    catalog: Catalog,
    blueprint: Blueprint,
    naming: Naming,
    distribution: Option<Distribution>,
    recipes: Recipes,
    plan: Plan,
    before: Errors,
    lookups: Vec<String>,
}

/// What a process holds of a run between its steps.
struct Held {
    analysis: Analysis,
    spool: Arc<Spool>,
    data: Dataset,
}

/// A source whose catalog fits the request, and a target that can take the copy.
struct Checked<'a> {
    opening: Opening<'a>,
    blueprint: Blueprint,
    naming: Naming,
    source_database: String,
    is_cluster: bool,
}

async fn check<'a>(context: &Context, request: &'a Request) -> Result<Checked<'a>> {
    request.check()?;
    tweak::choose(context, &request.tweaking, &request.config)?;
    let copy = copy_names(&request.schemas, &request.into)?;
    let target = context.target.connect().await?;
    let (target_database, is_cluster) = (identity(&target).await?, is_cluster(&target).await?);
    drop(target);
    let client = context.source.connect().await?;
    let source_database = identity(&client).await?;
    let elsewhere = source_database != target_database;
    if let Some(name) = copy.iter().find(|&name| !elsewhere && request.schemas.contains(name)) {
        bail!(Usage(format!(
            "the copy would be `{name}`, which is the source and is never written to; choose another name with --into"
        )));
    }
    let opening =
        Opening::new(client, &request.schemas, &request.config, request.lookups(), &request.empty).await?;
    configure::listed(&opening.catalog, "--rows", request.rows.keys())?;
    let blueprint = Blueprint::read(&opening.client, &opening.catalog, elsewhere).await?;
    let naming = Naming::new(&request.schemas, &request.into, &blueprint)?;
    if let Some(name) = naming.targets().iter().find(|&name| !elsewhere && naming.0.contains_key(name)) {
        bail!(Usage(format!("the source depends on the schema `{name}`; choose another name with --into")));
    }
    Ok(Checked { opening, blueprint, naming, source_database, is_cluster })
}

/// Reads the source and plans, but writes nothing.
pub async fn dry_run(context: &Context, request: &Request) -> Result<Estimate> {
    let checked = check(context, request).await?;
    swap::check(&mut context.target.sqlx().await?, &checked.naming.targets(), request.replace).await?;
    let (mut opened, _) = checked.opening.finish(context).await?;
    let (plan, _, estimate) = plan(context, request, &mut opened)?;
    if let Err(error) = estimate.check(request.memory_limit, &plan) {
        tracing::warn!("{error}");
    }
    Ok(estimate)
}

fn plan(context: &Context, request: &Request, opened: &mut Opened) -> Result<(Plan, Recipes, Estimate)> {
    context.progress.begin("planning", 1);
    let chosen = tweak::choose(context, &request.tweaking, &request.config)?;
    let is_additive = context.tools.iter().all(|make| chosen.iter().all(|tool| tool.name() != make().name()));
    context.compute(|| {
        let shapes = Shapes::of(&opened.analysis.source.schema);
        let (plan, recipes) = Plan::new(opened, &shapes, request, is_additive)?;
        let estimate = Estimate::new(opened, &shapes, &plan, Some(request.scaler));
        Ok((plan, recipes, estimate))
    })
}

/// `tag` lets the caller find the run again.
pub async fn scale(context: &Context, request: &Request, tag: Option<&str>) -> Result<Report> {
    let checked = check(context, request).await?;
    let (mut connection, targets) = (context.target.sqlx().await?, checked.naming.targets());
    state::lock(&mut connection, &targets, Duration::from_millis(700)).await?;
    swap::check(&mut connection, &targets, request.replace).await?;
    let run =
        Run::start(connection, (&request.schemas, &checked.source_database), &targets, request, tag).await?;
    from_start(context, request, checked, run).await
}

pub async fn resume(context: &Context, mut run: Run) -> Result<Report> {
    if run.stage == Stage::Finished {
        return run.get::<Option<Report>>("report").await?.context("the run was dropped; start another");
    }
    let request: Request = run.get("request").await?;
    if run.stage == Stage::Started {
        let source = identity(&context.source.connect().await?).await?;
        ensure!(
            source == run.get::<String>("source_database").await?,
            "run {} had not staged its rows, and this is not its source; give the source with --db and the target with --to-db",
            run.id
        );
        return from_start(context, &request, check(context, &request).await?, run).await;
    }
    context.set_run(run.id);
    let stored: Stored = run.get("plan").await?;
    let held = if run.stage < Stage::Published {
        Some(recover(context, &request, &stored, &mut run).await?)
    } else {
        None
    };
    finish(context, &request, stored, held, run).await
}

async fn from_start(
    context: &Context,
    request: &Request,
    checked: Checked<'_>,
    mut run: Run,
) -> Result<Report> {
    context.set_run(run.id);
    let (stored, held) = match prepare(context, request, checked).await {
        Ok(prepared) => prepared,
        Err(error) => {
            // A refusal leaves nothing behind. Where the connection was lost, the run stays and can be resumed.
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
            return Err(error);
        }
    };
    context.progress.begin("staging", held.spool.bytes());
    run.begin().await?;
    run.stage(&held.spool, |bytes| context.progress.advance(bytes)).await?;
    run.set("plan", &stored).await?;
    run.set("targets", &stored.plan.cut.is_none().then_some(&stored.plan.targets)).await?;
    run.commit(Stage::Staged).await?;
    finish(context, request, stored, Some(held), run).await
}

/// Does all that can end in a refusal, in memory.
async fn prepare(context: &Context, request: &Request, checked: Checked<'_>) -> Result<(Stored, Held)> {
    let Checked { mut opening, blueprint, naming, is_cluster, .. } = checked;
    opening.memory_limit = request.memory_limit;
    let (mut opened, client) = opening.finish(context).await?;
    let (plan, mut recipes, estimate) = plan(context, request, &mut opened)?;
    estimate.check(request.memory_limit, &plan)?;
    let Opened { analysis, spool, scan } = opened;
    let choose = || Distribution::choose(&analysis, &scan, &recipes, &request.config);
    let distribution = is_cluster.then(choose).transpose()?;
    drop(scan);

    context.progress.begin("scaling", 1);
    let data = context.compute(|| plan.scale(&analysis.source, request.scaler, request.tweaking.seed))?;
    let shapes = Shapes::of(&analysis.source.schema);
    let before = if request.report { context.compute(|| plan.errors(&data, &shapes)) } else { Errors::new() };
    let preflight = Preflight {
        client: &client,
        analysis: &analysis,
        config: &request.config,
        spool: &spool,
        layout: &data.layout,
    };
    preflight.settle(&mut recipes).await?;
    let lookups = analysis
        .source
        .schema
        .tables
        .iter()
        .filter(|table| table.lookup)
        .map(|table| table.name.clone())
        .collect();
    let stored = Stored {
        catalog: analysis.catalog.clone(),
        blueprint,
        naming,
        distribution,
        recipes,
        plan,
        before,
        lookups,
    };
    Ok((stored, Held { analysis, spool, data }))
}

/// Gets from the working tables what the first process had from the source.
async fn recover(context: &Context, request: &Request, stored: &Stored, run: &mut Run) -> Result<Held> {
    context.progress.begin("recovering", 1);
    let spool = run.staged(stored.catalog.tables.len()).await?;
    let analysis = context.compute(|| {
        let digests = scan(&stored.catalog, &spool)?;
        let mut analysis =
            analyse(stored.catalog.clone(), &digests, &spool, &request.config, Some(&stored.lookups))?;
        roles::decide(&mut analysis, &digests, &request.config, &stored.plan.growth, false)?;
        anyhow::Ok(analysis)
    })?;
    let data = if run.stage == Stage::Staged {
        context.compute(|| stored.plan.scale(&analysis.source, request.scaler, request.tweaking.seed))?
    } else {
        let mut layout = stored.plan.frame();
        run.read_layout(&analysis.source.schema, &mut layout).await?;
        context.compute(|| Dataset::new(analysis.source.clone(), layout))
    };
    Ok(Held { analysis, spool: Arc::new(spool), data })
}

async fn finish(
    context: &Context,
    request: &Request,
    stored: Stored,
    held: Option<Held>,
    mut run: Run,
) -> Result<Report> {
    if let Some(Held { analysis, spool, data }) = held {
        let layout = if run.stage < Stage::Tweaked {
            tweak(context, request, &stored.plan, data, &mut run).await?
        } else {
            data.layout
        };
        let maker = context.compute(|| Maker::new(analysis, stored.recipes.clone(), layout, spool))?;
        publish(context, request, &stored, maker, &mut run).await?;
    }
    let Stored { catalog, naming, plan, before, lookups, .. } = stored;
    let schema = analysis::schema(&catalog, &analysis::listed(&catalog, &lookups));
    let (shapes, mut after) = (Shapes::of(&schema), None);
    if request.report {
        let names =
            catalog.tables.iter().map(|table| qualified(&naming.0[&table.schema], &table.name)).collect_vec();
        let pool = context.target.pool(context.jobs, "").await?;
        after = Some(Fidelity::of(
            &plan.targets,
            &measure(&pool, &catalog, &schema, &shapes, &names, &context.progress).await?,
        ));
    }
    let mut notes: Vec<String> = run.get("notes").await?;
    notes
        .extend(shapes.left_out.iter().map(|what| format!("left out of tweaking and of the report: {what}")));
    notes.extend(
        plan.cut.map(|cut| format!("the snapshot holds the rows made by {}", crate::report::text::time(cut))),
    );
    notes.extend(
        plan.future
            .map(|future| format!("new rows have times up to {}", crate::report::text::time(future.until))),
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

/// Commits the scaler's result, and then each batch together with the side table.
async fn tweak(
    context: &Context,
    request: &Request,
    plan: &Plan,
    data: Dataset,
    run: &mut Run,
) -> Result<Layout> {
    context.progress.begin("tweaking", 100);
    let (source, schedule) = (data.source.clone(), run.get::<Option<Schedule>>("schedule").await?);
    let shapes = Shapes::of(&source.schema);
    let setup = Setup {
        context,
        tweaking: &request.tweaking,
        config: &request.config,
        source: &source,
        shapes: &shapes,
        plan,
        in_place: false,
    };
    let mut coordinator = context.compute(|| setup.coordinator(data, schedule))?;
    let (mut saved, mut left) = ((run.stage == Stage::Scaled).then(|| coordinator.statistics()), 100);
    loop {
        let pages = saved.as_ref().map(|_| context.compute(|| coordinator.batch())).transpose()?;
        let (layout, statistics) = (&coordinator.data().layout, coordinator.statistics());
        run.begin().await?;
        match pages {
            Some(pages) => run.write_pages(layout, &pages).await?,
            None => run.write_layout(&source.schema, layout).await?,
        }
        run.write_statistics(saved.as_ref(), &statistics).await?;
        run.set("schedule", &coordinator.schedule).await?;
        run.commit(if coordinator.schedule.done { Stage::Tweaked } else { Stage::Scaled }).await?;
        tracing::debug!("committed batch {}", coordinator.schedule.batches);
        if coordinator.schedule.done {
            return Ok(coordinator.into_data().layout);
        }
        // Nobody knows how many batches are left, so each fills a part of the rest of the bar.
        context.progress.advance(left / 5);
        (saved, left) = (Some(statistics), left - left / 5);
    }
}

async fn publish(
    context: &Context,
    request: &Request,
    stored: &Stored,
    maker: Maker,
    run: &mut Run,
) -> Result<()> {
    let Stored { blueprint, naming, distribution, .. } = stored;
    run.clear("build").await?;
    let (work_schema, progress) = (&run.work_schema(), &context.progress);
    let build = Build {
        run: run.id,
        work_schema,
        blueprint,
        naming,
        distribution: distribution.as_ref(),
        maker: Arc::new(maker),
        progress,
    };
    let notes = build.build(&context.target, context.jobs).await?;
    run.begin().await?;
    swap::swap(&mut run.connection, run.id, &request.schemas, naming, blueprint, request.replace).await?;
    run.note(&[&blueprint.notes[..], &notes].concat()).await?;
    run.commit(Stage::Published).await
}
