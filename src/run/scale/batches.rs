//! Tweaks a run's rows, and commits each batch.

use anyhow::Result;

use crate::coordinator::{Schedule, Statistics};
use crate::model::{Dataset, FeatureInstances};
use crate::plan::Plan;
use crate::publish::state::{Run, Stage};
use crate::run::tweak::Setup;
use crate::run::{Context, Request};

/// Commits the scaler's result, and then each batch together with the side table.
pub async fn tweak(
    context: &Context,
    request: &Request,
    plan: &Plan,
    data: Dataset,
    run: &mut Run,
) -> Result<Dataset> {
    context.progress.begin("tweaking", 100);
    let (source, schedule) = (data.source.clone(), run.get::<Option<Schedule>>("schedule").await?);
    let instances = FeatureInstances::of(&source.schema);
    let setup = Setup {
        context,
        tweaking: &request.tweaking,
        config: &request.config,
        source: &source,
        instances: &instances,
        plan,
        in_place: false,
    };
    let mut coordinator = context.compute(|| setup.coordinator(data, schedule))?;
    let mut saved = coordinator.statistics();
    run.begin().await?;
    if run.stage == Stage::Staged {
        run.write_layout(&source.schema, &coordinator.data().layout).await?;
        run.write_statistics(None, &saved).await?;
    } else {
        mend(run, &saved).await?;
    }
    run.write_targets(&coordinator.targets(&plan.block_targets)).await?;
    commit(run, &coordinator.schedule).await?;

    let mut left = 100;
    while !coordinator.schedule.done {
        // Nobody knows how many batches are left, so each fills a part of the rest of the bar.
        context.progress.advance(left / 5);
        left -= left / 5;
        let pages = context.compute(|| coordinator.batch())?;
        let statistics = coordinator.statistics();
        run.begin().await?;
        run.write_pages(&coordinator.data().layout, &pages).await?;
        run.write_statistics(Some(&saved), &statistics).await?;
        commit(run, &coordinator.schedule).await?;
        saved = statistics;
    }
    Ok(coordinator.into_data())
}

async fn commit(run: &mut Run, schedule: &Schedule) -> Result<()> {
    run.set("schedule", schedule).await?;
    run.commit(if schedule.done { Stage::Tweaked } else { Stage::Scaled }).await?;
    tracing::debug!("committed batch {}", schedule.batches);
    Ok(())
}

/// Holds the side table of a resumed run against a recount of its working tables, and says so if they differ.
async fn mend(run: &mut Run, recount: &Statistics) -> Result<()> {
    let wrong = run.mend_statistics(recount).await?;
    if wrong > 0 {
        let note = format!(
            "{wrong} cells of aspect.statistic differed from a recount of the working tables, and were mended"
        );
        tracing::warn!("{note}");
        run.note(&[note]).await?;
    }
    Ok(())
}
