//! Foresees outages: what breaks, when, on what evidence, and what mends it.

pub mod fix;
pub mod keys;
mod kinds;
mod pace;
pub mod survey;

use anyhow::{Result, bail};
use futures_util::future::LocalBoxFuture;
use itertools::Itertools;
use serde::Serialize;

pub use self::fix::Fix;
pub use self::survey::Survey;
use crate::error::{code, explain};
use crate::text;
use crate::workload::moment::as_date;

/// What a check finds. It is boxed so that checks of all kinds fit in one list.
type Found<'a, T> = LocalBoxFuture<'a, Result<Vec<T>>>;

/// One kind of risk. A new kind is a file in `kinds`, a line in [`kinds::ALL`] and an entry in `docs/risks.md`.
///
/// A healthy database gives nothing: a check reports only what a DBA would act on.
trait Check {
    /// The `kind` of its risks.
    fn kind(&self) -> &'static str;

    /// Looks at the source, which it may only read, and only so much as does not grow with the tables.
    fn of_source<'a>(&self, survey: &'a Survey) -> Found<'a, Risk>;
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
}

/// Something that could not be checked.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Unknown {
    pub object: String,
    pub why: String,
    /// The SQL that lets the role see it.
    pub grant: Option<String>,
}

impl Due {
    pub fn exactly(time: i64) -> Due {
        Due { on: Some(time), earliest: Some(time), latest: Some(time) }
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
        match check.of_source(survey).await {
            Ok(found) => risks.extend(found),
            Err(error) if code(&error).is_some() => survey.cannot_see(check.kind(), &explain(&error), None),
            Err(error) => return Err(error),
        }
    }
    Ok(risks)
}

/// Those that strike by `until`, the soonest first, and then those without a date.
pub fn soonest_first(risks: Vec<Risk>, until: i64) -> Vec<Risk> {
    let within = risks.into_iter().filter(|risk| risk.due.is_by(until));
    within.sorted_by_key(|risk| risk.due.on.unwrap_or(i64::MAX)).collect()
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
