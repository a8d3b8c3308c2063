//! The tools alone, on a schema that something else scaled.

use std::sync::Arc;

use anyhow::{Context as _, Result};
use itertools::Itertools;

use super::open::{Opening, spelled};
use super::tweak::{self, Setup};
use super::{Context, Estimate, Request};
use crate::analysis::Analysed;
use crate::measure;
use crate::model::Dataset;
use crate::plan::Plan;
use crate::plan::constraints;
use crate::plan::targets::{self, BaseCounts};
use crate::publish::in_place;
use crate::report::Fidelity;
use crate::report::Report;
use crate::rows::ColumnStrategy;
use crate::rows::difference::States;
use crate::rows::generator::RowGenerator;
use crate::source::snapshot::{Purpose, Snapshot};
use crate::tools;

/// All changes are made in one transaction, so the constraints hold at its commit and a killed run changes nothing.
pub async fn tweak(context: &Context, request: &Request) -> Result<Report> {
    let request = &spelled(context, request).await?;
    tweak::choose(context, &request.tweaking, &request.config)?;
    let mut config = request.config.without_masks();
    for column in config.columns.values_mut() {
        column.new_value = None;
    }
    let snapshot = Snapshot::take(&context.source, &request.schemas, Purpose::Update).await?;
    let mut opening = Opening::under(snapshot, &request.schemas, &config, request.lookups(), &[]).await?;
    opening.memory.limit = request.memory_limit;
    in_place::check(&opening.catalog)?;
    let spool = opening.rows(context).await?;
    let (mut analysed, client) = opening.analyse(spool, context)?;

    context.progress.begin("planning", 1);
    let (instances, growth) = (
        tools::instances(&analysed.analysis.source.schema, &config, &context.tools)?,
        vec![1.0; analysed.scan.len()],
    );
    let mut strategies = context
        .compute(|| {
            constraints::decide(
                &analysed.analysis,
                &analysed.scan,
                &config,
                &growth,
                constraints::Mode::InPlace,
            )
        })?
        .adopt(&mut analysed.analysis);
    strategies
        .columns
        .iter_mut()
        .flatten()
        .filter(|strategy| matches!(strategy, ColumnStrategy::Vary(_)))
        .for_each(|strategy| *strategy = ColumnStrategy::Copy);
    analysed.scan.clear();
    let source = analysed.analysis.source.clone();
    let data = context.compute(|| Dataset::of_source(&source));
    let base_counts = match &request.targets {
        Some(profile) => targets::file::check(profile, &source.schema, &instances)
            .context("--targets")
            .map(|()| BaseCounts::from(profile))?,
        None => BaseCounts::from(&context.compute(|| targets::profile(&data, &instances))),
    };
    let rows = source.rows.iter().map(|&rows| f64::from(rows)).collect_vec();
    let (targets, repairs) = targets::generate(&base_counts, &source, &instances, &rows, &config)?;
    let plan =
        Plan { block_targets: targets.clone(), targets, repairs, share: 1.0, growth, ..Plan::default() };
    Estimate::new(&analysed, &instances, &plan, None).check(request.memory_limit, &plan)?;
    let before = if request.report {
        context.compute(|| tweak::errors(&plan, &data, &instances))
    } else {
        Default::default()
    };

    context.progress.begin("tweaking", 1);
    let setup = Setup {
        context,
        tweaking: &request.tweaking,
        config: &config,
        source: &source,
        instances: &instances,
        plan: &plan,
        in_place: true,
    };
    let coordinator = context.compute(|| setup.coordinator(data, None)?.run_out())?;
    let report = Report::of(coordinator.schedule.clone());

    context.progress.begin("updating", 1);
    let Analysed { analysis, spool, .. } = analysed;
    let generator =
        RowGenerator::new(analysis, strategies, Arc::new(coordinator.into_data().without_children()), spool)?;
    let differences = context.compute(|| generator.differences(&States::default()))?;
    in_place::apply(&client, &generator.analysis.catalog, &differences).await?;
    drop(client);
    let (catalog, mut after) = (&generator.analysis.catalog, None);
    if request.report {
        let (names, pool) = (
            catalog.tables.iter().map(|table| table.qualified()).collect_vec(),
            context.source.readers(context.jobs, &catalog.search_path(&catalog.schemas)).await?,
        );
        after = Some(Fidelity::by_metrics(
            &plan.targets,
            &measure::measure(&pool, catalog, &source.schema, &instances, &names, &context.progress).await?,
            &instances,
        ));
    }
    let Plan { targets, repairs, .. } = plan;
    let links = source.schema.ends();
    let (source, copy) = (request.schemas.clone(), request.schemas.clone());
    Ok(Report {
        source,
        copy,
        rows: targets.rows,
        lookups: targets.lookups,
        links,
        before,
        after,
        repairs,
        steps: context.steps(),
        ..report
    })
}
