//! The tools alone, on a schema that something else scaled.

use anyhow::{Context as _, Result};
use itertools::Itertools;

use super::open::{Opened, Opening};
use super::plan::Plan;
use super::tweak::{self, Setup};
use super::{Context, Estimate, Report, Request};
use crate::model::{Dataset, Shapes};
use crate::postgres::in_place;
use crate::report::{Fidelity, measure};
use crate::targets::{self, Basis};
use crate::values::maker::Maker;
use crate::values::{Recipe, roles};

/// All changes are made in one transaction, so the constraints hold at its commit and a killed run changes nothing.
pub async fn tweak(context: &Context, request: &Request) -> Result<Report> {
    request.check()?;
    tweak::choose(context, &request.tweaking, &request.config)?;
    let mut config = request.config.clone();
    config
        .columns
        .values_mut()
        .for_each(|column| (column.mask, column.mask_sql, column.new_value) = (None, None, None));
    let mut opening =
        Opening::new(context.source.connect().await?, &request.schemas, &config, request.lookups(), &[])
            .await?;
    opening.memory_limit = request.memory_limit;
    opening.client.batch_execute("rollback").await?;
    in_place::lock(&opening.client, &opening.catalog).await?;
    let spool = opening.rows(context).await?;
    let (mut opened, client) = opening.analyse(spool, context)?;

    context.progress.begin("planning", 1);
    let (shapes, growth) = (Shapes::of(&opened.analysis.source.schema), vec![1.0; opened.scan.len()]);
    let mut recipes =
        context.compute(|| roles::decide(&mut opened.analysis, &opened.scan, &config, &growth, true))?;
    recipes
        .columns
        .iter_mut()
        .flatten()
        .filter(|recipe| matches!(recipe, Recipe::Vary(_)))
        .for_each(|recipe| *recipe = Recipe::Copy);
    opened.scan.clear();
    let source = opened.analysis.source.clone();
    let data = context.compute(|| Dataset::of_source(&source));
    let basis = match &request.targets {
        Some(profile) => targets::file::check(profile, &source.schema, &shapes)
            .context("--targets")
            .map(|()| Basis::from(profile))?,
        None => Basis::from(&context.compute(|| targets::profile(&data, &shapes))),
    };
    let rows = source.rows.iter().map(|&rows| f64::from(rows)).collect_vec();
    let (targets, repairs) = targets::generate(&basis, &source, &shapes, &rows, &config)?;
    let plan = Plan { part: targets.clone(), targets, repairs, share: 1.0, growth, ..Plan::default() };
    Estimate::new(&opened, &shapes, &plan, None).check(request.memory_limit, &plan)?;
    let before =
        if request.report { context.compute(|| plan.errors(&data, &shapes)) } else { Default::default() };

    context.progress.begin("tweaking", 1);
    let setup = Setup {
        context,
        tweaking: &request.tweaking,
        config: &config,
        source: &source,
        shapes: &shapes,
        plan: &plan,
        in_place: true,
    };
    let coordinator = context.compute(|| setup.coordinator(data, None)?.run_out())?;
    let report = Report::of(coordinator.schedule.clone());

    context.progress.begin("updating", 1);
    let Opened { analysis, spool, .. } = opened;
    let maker = Maker::new(analysis, recipes, coordinator.into_data().layout, spool)?;
    in_place::apply(&client, &maker).await?;
    drop(client);
    let (catalog, mut after) = (&maker.analysis.catalog, None);
    if request.report {
        let (names, pool) = (
            catalog.tables.iter().map(|table| table.qualified()).collect_vec(),
            context.source.pool(context.jobs, "").await?,
        );
        after = Some(Fidelity::of(
            &plan.targets,
            &measure(&pool, catalog, &source.schema, &shapes, &names, &context.progress).await?,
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
