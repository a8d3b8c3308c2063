//! Tweaks a run's rows, and commits each batch.

use anyhow::Result;

use crate::coordinator::Schedule;
use crate::model::{Dataset, FeatureInstances, Layout};
use crate::plan::Plan;
use crate::run::tweak::Setup;
use crate::run::{Context, Request};
use crate::target::state::{Run, Stage};

/// Commits the scaler's result, and then each batch together with the side table.
pub async fn tweak(
    context: &Context,
    request: &Request,
    plan: &Plan,
    data: Dataset,
    run: &mut Run,
) -> Result<Layout> {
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
