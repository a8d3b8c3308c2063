//! Carries a schema on in time in its own tables.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use tokio_postgres::Client;

use super::check::check;
use super::checkpoint::{RunMemory, Scaled};
use super::finish::{close, report};
use super::prepare::{Prepared, prepare};
use super::{abandon, audit, blocks, restart};
use crate::connect::Identity;
use crate::error::Usage;
use crate::publish::grow::{Autovacuum, KeyCheck, Stager, guard};
use crate::publish::state::{self, Run, Stage};
use crate::report::Report;
use crate::rows::difference::States;
use crate::rows::generator::RowGenerator;
use crate::run::open::spelled;
use crate::run::{Context, Request};
use crate::source::ddl::Naming;
use crate::source::snapshot::{Purpose, Snapshot};
use crate::spool::Spool;

/// Grows the request's schemas in the context's source, if that is marked as a clone.
pub async fn grow(context: &Context, request: &Request, tag: Option<&str>) -> Result<Report> {
    check_clone(context, request).await?;
    let request = &spelled(context, request).await?;
    from_start(context, request, start_run(context, request, tag).await?).await
}

/// The same without asking for the mark, for a copy that the caller has just made.
pub async fn grow_copy(context: &Context, request: &Request) -> Result<Report> {
    from_start(context, request, start_run(context, request, None).await?).await
}

pub async fn start_run(context: &Context, request: &Request, tag: Option<&str>) -> Result<Run> {
    let schemas = &request.schemas;
    let mut connection = context.target.sqlx().await?;
    state::lock(&mut connection, schemas, Duration::from_millis(700)).await?;
    if let Some(id) = Run::unfinished_growth(&mut connection, schemas).await? {
        bail!(
            "run {id} has not finished growing this schema; `aspect resume {id}` continues it, and `aspect drop {id}` clears it"
        );
    }
    let database = Identity::of(&context.source.read().await?).await?.stored();
    Run::start(connection, (schemas, &database), schemas, request, tag).await
}

/// Once its steps are stored, a run needs nothing else. Until then it starts again.
pub async fn resume(context: &Context, request: &Request, mut run: Run) -> Result<Report> {
    check_clone(context, request).await?;
    if !run.has_steps().await? {
        restart::clear(&mut run).await?;
        return from_start(context, request, run).await;
    }
    context.set_run(run.id);
    run.advance(&context.target, context.jobs, &context.progress).await?;
    let report = run.get("plan").await?;
    end(context, request, report, run).await
}

pub async fn check_clone(context: &Context, request: &Request) -> Result<()> {
    request.check()?;
    let source = context.source.read().await?;
    let target = Identity::of(&context.target.connect().await?).await?;
    ensure!(
        Identity::of(&source).await?.is_same_database(&target),
        Usage("a schema grows in the database that it is in; give that with --db alone".into())
    );
    guard::check(&source, &request.schemas).await
}

async fn from_start(context: &Context, request: &Request, mut run: Run) -> Result<Report> {
    context.set_run(run.id);
    let (generator, mut report) = match stage(context, request, &mut run).await {
        Ok(staged) => staged,
        Err(error) => return Err(abandon(context, run, error).await),
    };
    run.advance(&context.target, context.jobs, &context.progress).await?;
    if request.report {
        let schemas = generator
            .analysis
            .catalog
            .tables
            .iter()
            .map(|table| (table.schema.clone(), table.schema.clone()));
        let breaches = audit::breaches(context, &generator.analysis, &Naming(schemas.collect())).await?;
        report.warnings = breaches.into_iter().map(|breach| breach.words).collect();
    }
    end(context, request, report, run).await
}

async fn end(context: &Context, request: &Request, report: Report, mut run: Run) -> Result<Report> {
    run.adopt_copies(&request.schemas).await?;
    close(context, Report { steps: context.steps(), ..report }, run).await
}

/// Makes the future as a copy would have it, and stores how that differs from the schema.
async fn stage(context: &Context, request: &Request, run: &mut Run) -> Result<(Arc<RowGenerator>, Report)> {
    let (locked, Prepared { checkpoint, memory, .. }) = lock_and_prepare(context, request, run).await?;
    let RunMemory { analysis, spool, data: Scaled::Continued(mut data) } = memory else {
        bail!("only the scaler `continue` leaves the source's rows where they are");
    };
    blocks::tweak(context, request, &checkpoint.plan, &mut data, run).await?;

    let dates = i64::MIN..data.periods.until;
    let mut autovacuum = Autovacuum::read(&locked, &analysis.catalog).await?;
    let (strategies, data) = (checkpoint.strategies.clone(), Arc::new(*data));
    context.progress.begin("comparing", 1);
    let generator = Arc::new(context.compute(|| RowGenerator::new(analysis, strategies, data, spool))?);
    let differences = context.compute(|| generator.differences(&States::default()))?;
    let stager = Stager {
        client: &locked,
        database: &context.target,
        generator: &generator,
        ddl: &checkpoint.ddl,
        dates,
        differences: &differences,
        key_check: KeyCheck::Written,
        work_schema: &run.work_schema(),
        progress: &context.progress,
    };
    let changes = Some(stager.stage(&mut autovacuum).await?);
    let report =
        Report { changes, rows: generator.sizes(), ..report(context, request, checkpoint, run).await? };
    run.set("plan", &report).await?;
    locked.batch_execute("commit").await?;
    Ok((generator, report))
}

/// Plans the future, and makes the working schema. Rows are known by their addresses, so nobody may write until
/// those are noted: the connection that is returned holds the locks.
pub async fn lock_and_prepare(
    context: &Context,
    request: &Request,
    run: &mut Run,
) -> Result<(Client, Prepared)> {
    let locked = Snapshot::take(&context.source, &request.schemas, Purpose::Update).await?;
    let prepared = prepare(context, request, check(context, request).await?).await?;
    let broken = prepared.checkpoint.ddl.broken_keys.iter();
    let notes = broken
        .map(|key| format!("rows of {} had no parent, so the key {} is NOT VALID", key.table, key.name));
    let notes: Vec<String> = notes.collect();
    run.begin().await?;
    run.stage(&Spool::new(0)?, |_| ()).await?;
    run.stage_large_objects(&prepared.memory.spool, |_| ()).await?;
    run.set("targets", &prepared.checkpoint.plan.targets).await?;
    run.note(&notes).await?;
    run.commit(Stage::Staged).await?;
    Ok((locked.client, prepared))
}
