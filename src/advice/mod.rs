//! Proposes indexes, statistics and memory for a workload, and proves each on the last step's copy.

mod candidates;
mod conditions;
mod indexes;
mod trials;
mod tuning;

use anyhow::Result;
use itertools::Itertools;
use serde::Serialize;

use self::trials::Trials;
use crate::progress::Progress;
use crate::risks::Survey;
use crate::risks::fix::{LOCK_TIMEOUT, script};
use crate::risks::stage::{Case, Stage};
use crate::workload::growth::work;
use crate::workload::kind::Kind;
use crate::workload::measurement::{Measurement, Status};
use crate::workload::moment::as_date;

/// Less work takes under a millisecond, and neither helps nor hurts.
const NOTICEABLE: u64 = 3000;
/// A change must save so much in all the calls that are known: some milliseconds.
const LEAST_SAVING: f64 = 10_000.0;
/// A change helps a statement whose work it divides by this, and hurts one whose work it multiplies by that.
const HELPS: f64 = 1.5;
const HURTS: f64 = 1.25;

#[derive(Clone, Debug, Default, Serialize)]
pub struct Advice {
    /// Commands for psql, each of which must run outside a transaction.
    pub sql: String,
    /// What it is, in a few words.
    pub text: String,
    pub helps: Vec<String>,
    pub hurts: Vec<String>,
    /// When the first of those that it helps passes its budget, or a risk that it mends strikes. None if neither
    /// happens within the steps.
    #[serde(serialize_with = "as_date")]
    pub needed_by: Option<i64>,
    /// At the last step.
    pub bytes: u64,
    pub build_ms: f64,
    /// On each statement that it helps or hurts, and on each that writes its table.
    pub effects: Vec<Effect>,
    /// The objects of the risks that it ends.
    pub mends: Vec<String>,
    /// What `sql` consists of.
    #[serde(skip)]
    commands: Vec<String>,
    /// Whether it is a setting for the application's sessions, and so no part of the migration.
    #[serde(skip)]
    pub is_setting: bool,
}

/// A statement without one piece of advice and with it, while the other indexes are in place.
#[derive(Clone, Debug, Serialize)]
pub struct Effect {
    pub statement: String,
    pub has_busiest_values: bool,
    pub verdict: Verdict,
    pub without: Cost,
    pub with: Cost,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Helps,
    Hurts,
    Neither,
}

#[derive(Clone, Debug, Serialize)]
pub struct Cost {
    /// The timeout, if it was stopped.
    pub ms: f64,
    pub was_stopped: bool,
    pub buffers: Option<u64>,
    pub wal_bytes: u64,
    #[serde(skip)]
    work: u64,
}

impl Cost {
    fn of(measured: &Measurement) -> Cost {
        let has_run = measured.status == Status::Ran;
        Cost {
            ms: measured.ms.or(measured.stopped_at_ms).unwrap_or(0.0),
            was_stopped: !has_run,
            buffers: measured.buffers,
            wal_bytes: measured.wal_bytes,
            work: work(measured).filter(|_| has_run).unwrap_or(u64::MAX),
        }
    }
}

impl Effect {
    /// Work decides, since it repeats. Time can only veto.
    fn new(case: &Case, without: &Measurement, with: &Measurement) -> Effect {
        let (without, with) = (Cost::of(without), Cost::of(with));
        let exceeds = |more: &Cost, less: &Cost, factor: f64| {
            more.work as f64 > factor * less.work as f64 && more.work - less.work > NOTICEABLE
        };
        let is_slower = with.ms > 2.0 * without.ms + 5.0 && !without.was_stopped;
        let verdict = if exceeds(&with, &without, HURTS) {
            Verdict::Hurts
        } else if exceeds(&without, &with, HELPS) && !is_slower {
            Verdict::Helps
        } else {
            Verdict::Neither
        };
        Effect {
            statement: case.unit.name.clone(),
            has_busiest_values: case.is_busiest,
            verdict,
            without,
            with,
        }
    }
}

/// Whether a change helps some statement, and saves far more than it costs those that it hurts.
fn is_worthwhile(stage: &Stage, effects: &[Effect]) -> bool {
    let calls = |effect: &Effect| {
        let case = stage.cases.iter().find(|case| case.unit.name == effect.statement);
        case.and_then(|case| case.unit.calls).unwrap_or(1) as f64
    };
    let change = |verdict: Verdict| -> f64 {
        let own = effects.iter().filter(|effect| effect.verdict == verdict);
        own.map(|effect| calls(effect) * effect.with.work.abs_diff(effect.without.work) as f64).sum()
    };
    change(Verdict::Helps) > LEAST_SAVING.max(10.0 * change(Verdict::Hurts))
}

impl Advice {
    fn of_migration(stage: &Stage, commands: Vec<String>, text: String, effects: Vec<Effect>) -> Advice {
        // A plan names types and functions as its search path lets it.
        let settings = [LOCK_TIMEOUT.into(), format!("SET search_path = {}", stage.site.search_path)];
        Advice {
            is_setting: false,
            ..Advice::new(settings.into_iter().chain(commands).collect(), text, effects)
        }
    }

    fn new(commands: Vec<String>, text: String, effects: Vec<Effect>) -> Advice {
        let names = |verdict: Verdict| {
            let own = effects.iter().filter(|effect| effect.verdict == verdict);
            own.map(|effect| effect.statement.clone()).unique().collect()
        };
        let (helps, hurts) = (names(Verdict::Helps), names(Verdict::Hurts));
        let sql = script(commands.iter().cloned());
        Advice { sql, text, helps, hurts, effects, commands, is_setting: true, ..Advice::default() }
    }
}

/// All advice that changes the schema, as one script for psql.
pub fn migration<'a>(advice: impl IntoIterator<Item = &'a Advice>) -> String {
    let changes = advice.into_iter().filter(|own| !own.is_setting);
    let (settings, commands): (Vec<_>, Vec<_>) =
        changes.flat_map(|own| &own.commands).partition(|command| Kind::of(command) == Kind::Setting);
    script(settings.into_iter().unique().chain(commands).cloned())
}

/// The copy is left without what was tried on it.
pub async fn advise(survey: &Survey, stage: &Stage<'_>, progress: &Progress) -> Result<Vec<Advice>> {
    let mut trials = Trials::open(stage).await?;
    let indexes = indexes::choose(survey, &mut trials, progress).await?;
    let tuning = tuning::choose(survey, &trials, progress).await?;
    trials.close().await?;
    Ok(indexes.into_iter().chain(tuning).collect())
}
