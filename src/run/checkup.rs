//! A checkup: what breaks and when, from the source alone.

use anyhow::{Result, ensure};

use super::{Context, Until};
use crate::error::Usage;
use crate::model::DAY;
use crate::report::checkup::Checkup;
use crate::risks::{self, Survey};
use crate::text;

/// A database whose newest row is older may be a restored dump.
const STALE: i64 = 30 * DAY;

/// It looks ahead to the latest of `horizons`.
pub async fn checkup(context: &Context, schemas: &[String], horizons: &[Until]) -> Result<Checkup> {
    ensure!(!schemas.is_empty(), Usage("--schema names no schema".into()));
    let survey = Survey::take(&context.source, schemas, None, &context.progress).await?;
    let today = survey.today;
    let until = horizons.iter().map(|horizon| horizon.time(today)).max().unwrap_or(today);
    ensure!(
        until >= today,
        Usage("--until lies in the past; give a later date, or a length such as +2y".into())
    );

    let risks = risks::soonest_first(risks::of_source(&survey).await?, until);
    let mut notes = survey.notes.take();
    if today - survey.last_birth() > STALE {
        notes.push(format!(
            "The newest row is from {}. Dates suppose that the rates of that time go on from today.",
            text::date(survey.last_birth())
        ));
    }
    Ok(Checkup {
        version: 1,
        source: schemas.to_vec(),
        today,
        until,
        tables: survey.own_tables().count(),
        risks,
        unknowns: survey.unknowns.take(),
        notes,
    })
}
