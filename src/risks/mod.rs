//! Foresees outages: what breaks, when, on what evidence, and what mends it.

pub mod detours;
pub mod fix;
pub mod keys;
mod kinds;
mod pace;
pub mod stage;
pub mod survey;
mod watch;

use anyhow::{Result, bail};
use futures_util::future::LocalBoxFuture;
use itertools::Itertools;
use serde::Serialize;

pub use self::fix::Fix;
use self::stage::Stage;
pub use self::survey::Survey;
use self::watch::Sighting;
pub use self::watch::Watch;
use crate::text;
use crate::workload::migration::Change;
use crate::workload::moment::{Moment, as_date};

/// What a check finds. It is boxed so that checks of all kinds fit in one list.
type Found<'a, T> = LocalBoxFuture<'a, Result<Vec<T>>>;

/// One kind of risk. A new kind is a file in `kinds`, a line in [`kinds::ALL`] and an entry in `docs/risks.md`.
///
/// A healthy database gives nothing: a check reports only what a DBA would act on.
trait Check {
    /// The `kind` of its risks.
    fn kind(&self) -> &'static str;

    /// What goes wrong, in a few words that follow the object's name.
    fn gist(&self) -> &'static str;

    /// Looks at the source, which it may only read, and only so much as does not grow with the tables.
    fn of_source<'a>(&self, _survey: &'a Survey) -> Found<'a, Risk> {
        Box::pin(async { Ok(Vec::new()) })
    }

    /// Looks at one step of a rehearsal, and commits nothing there. It also tells of what is still under its limit,
    /// since that dates the risk when a later step is over it.
    fn of_copy<'a>(&self, _survey: &'a Survey, _stage: &'a Stage<'a>) -> Found<'a, Sighting> {
        Box::pin(async { Ok(Vec::new()) })
    }

    /// The same for the commands of a migration, with what each did at that step.
    fn of_migration(&self, _survey: &Survey, _stage: &Stage, _changes: &[(&str, &Change)]) -> Vec<Sighting> {
        Vec::new()
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct Risk {
    pub kind: &'static str,
    /// `table`, `table.column` or a statement's name.
    pub object: String,
    #[serde(flatten)]
    pub due: Due,
    /// The numbers that it rests on, in sentences.
    pub evidence: String,
    pub fix: Fix,
}

/// When a risk strikes, in microseconds since 2000. The default cannot be dated.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Due {
    #[serde(serialize_with = "as_date")]
    pub on: Option<i64>,
    #[serde(serialize_with = "as_date")]
    pub earliest: Option<i64>,
    /// None also where it may never come.
    #[serde(serialize_with = "as_date")]
    pub latest: Option<i64>,
    /// How many times today's rows there are by then, if the steps of a rehearsal tell.
    #[serde(skip)]
    pub size: Option<f64>,
}

/// Something that could not be checked.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Unknown {
    pub object: String,
    pub why: String,
    /// The SQL that lets the role see it.
    pub grant: Option<String>,
}

impl Risk {
    /// What goes wrong, in a few words that follow the object's name.
    pub fn gist(&self) -> &'static str {
        kinds::ALL.iter().find(|check| check.kind() == self.kind).map_or(self.kind, |check| check.gist())
    }
}

impl Due {
    pub fn exactly(time: i64) -> Due {
        Due { on: Some(time), earliest: Some(time), latest: Some(time), size: None }
    }

    /// At `share` of the way between two steps.
    fn between(before: Moment, after: Moment, share: f64) -> Due {
        let at = before.towards(after, share);
        Due { on: at.until, earliest: before.until, latest: after.until, size: Some(at.size) }
    }

    /// Whether it may strike by then. What cannot be dated may.
    pub fn is_by(&self, time: i64) -> bool {
        self.on.is_none_or(|on| on <= time)
    }
}

/// The risks that the source alone shows, however far off. A check that the server refuses becomes an unknown.
pub async fn of_source(survey: &Survey) -> Result<Vec<Risk>> {
    let mut risks = Vec::new();
    for check in kinds::ALL {
        let answer = check.of_source(survey).await;
        risks.extend(survey.unless_refused(check.kind(), answer)?.unwrap_or_default());
    }
    Ok(risks)
}

/// Those that strike by `until`, the soonest first, and then those without a date.
pub fn soonest_first(risks: Vec<Risk>, until: i64) -> Vec<Risk> {
    let within = risks.into_iter().filter(|risk| risk.due.is_by(until));
    let date = |risk: &Risk| risk.due.on.unwrap_or(i64::MAX);
    let size = |risk: &Risk| risk.due.size.unwrap_or(f64::MAX);
    within.sorted_by(|a, b| date(a).cmp(&date(b)).then(size(a).total_cmp(&size(b)))).collect()
}

/// Fails if a risk may strike by `deadline`.
pub fn gate(risks: &[Risk], deadline: i64) -> Result<()> {
    let near = risks.iter().filter(|risk| risk.due.is_by(deadline));
    let names = near.map(|risk| format!("{} ({})", risk.object, risk.kind)).join(", ");
    if !names.is_empty() {
        bail!("at risk by {}: {}", text::date(deadline), text::printable(&names));
    }
    Ok(())
}
