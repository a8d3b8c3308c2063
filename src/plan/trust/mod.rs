//! How far to trust a copy of the future: the source's own past is carried on to its present, and both are asked the
//! same questions.

mod questions;

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, Result};
use itertools::Itertools;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use self::questions::{Question, World};
use super::future::{self, TableHabits};
use super::request::Request;
use crate::analysis::Analysed;
use crate::history::replay::{Replay, ReplayPlan, Timeline};
use crate::history::replicas;
use crate::history::snapshot::{self, as_source};
use crate::model::{Row, Source};
use crate::text;

/// Smaller true counts are mostly chance.
const LEAST_ANSWER: f64 = 30.0;
/// What the past cannot show, such as a category that came later, must not decide a mean.
const WORST_MISS: f64 = 10.0;

/// The result of one backtest. A *miss* is the larger of copy over truth and truth over copy, so 1 is exact.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Trust {
    /// The time of the snapshot, and how many days before the truth that is.
    pub from: String,
    pub days: i64,
    /// The truth's rows over the snapshot's.
    pub factor: f64,
    /// The geometric mean over the families of questions.
    pub miss: f64,
    pub miss_of_replicas: f64,
    /// For each family, the geometric mean of its misses: the copy's, and that of plain replicas.
    pub families: BTreeMap<String, [f64; 2]>,
}

impl Trust {
    pub fn sentence(&self) -> String {
        let ago = match self.days {
            ..90 => format!("{} days", self.days),
            90..1000 => format!("{:.0} months", self.days as f64 / 30.44),
            _ => format!("{:.0} years", self.days as f64 / 365.25),
        };
        format!(
            "Grown {:.1} times from your data of {ago} ago, such a copy missed typical counts by {:.2} times; plain \
             copies by {:.2}.",
            self.factor, self.miss, self.miss_of_replicas
        )
    }
}

/// The time by which the source had this share of its growing tables' rows.
pub fn time_of_share(timeline: &Timeline, share: f64) -> i64 {
    let lasting = timeline.times.iter().zip(&timeline.kept).filter(|(_, kept)| kept.is_none());
    let mut times = lasting.flat_map(|(times, _)| times).copied().chain([timeline.last]).collect_vec();
    let at = ((times.len() as f64 * share) as usize).min(times.len() - 1);
    (*times.select_nth_unstable(at).1).min(timeline.last)
}

/// Looks about as far back as `replay` looks ahead, but starts from at least a quarter of the rows and at most half.
pub fn of_replay(analysed: &Analysed, replay: &ReplayPlan, seed: u64) -> Result<Option<Trust>> {
    let source = &analysed.analysis.source;
    let timeline = Timeline::of(source)?;
    let factor = 1.0 + replay.new_rows.iter().sum::<u64>() as f64 / growing_rows(source);
    let from = time_of_share(&timeline, 1.0 / factor.round().clamp(2.0, 4.0));
    let habits = TableHabits { monthly: replay.periods.monthly.clone(), ticks: replay.ticks.clone() };
    // The past may be refused where the present is not, as when it is shorter than two weeks.
    let tested = backtest(analysed, habits, [from, timeline.last], seed);
    Ok(tested.inspect_err(|error| tracing::debug!("no backtest: {error}")).unwrap_or_default())
}

/// Grows the source as it stood at `from` to the size and date that it had at `to`. The source has its constraints'
/// rules. There is no result if it is too small to be asked anything.
pub fn backtest(
    analysed: &Analysed,
    habits: TableHabits,
    [from, to]: [i64; 2],
    seed: u64,
) -> Result<Option<Trust>> {
    let source = &analysed.analysis.source;
    let at = |time: i64| {
        let layout = snapshot::at(source, time);
        let rows = layout.templates.clone();
        let lives = source.lives.iter().zip(&rows).map(|(life, rows)| life.rewound(rows, time)).collect();
        (rows, Arc::new(Source { lives, ..as_source(source, layout) }))
    };
    let (past_rows, past) = at(from);
    let (truth_rows, truth) = at(to);
    // No snapshot can show the rows that a purged table held then.
    let lasting_rows = |snapshot: &Source| -> f64 {
        let tables = source.schema.growing_tables().filter(|&table| !source.is_purged(table));
        tables.map(|table| f64::from(snapshot.rows[table])).sum()
    };
    let factor = lasting_rows(&truth) / lasting_rows(&past).max(1.0);
    let request =
        Request { factor: Some(factor), until: Some(super::until::Until::At(to)), ..Request::default() };
    let plan = future::plan(&past, habits, &request, None)?.context("the later snapshot is no larger")?;
    let real_rows = |templates: Vec<Vec<Row>>| {
        let of_table = |(templates, rows): (Vec<Row>, &Vec<Row>)| {
            templates.iter().map(|&row| rows[row as usize]).collect()
        };
        templates.into_iter().zip(&past_rows).map(of_table).collect()
    };

    let questions = questions::draw(analysed);
    let answers = |rows: &Source, templates| -> Vec<f64> {
        let world = World { rows, templates };
        questions.par_iter().map(|question| question.answer(&world, analysed)).collect()
    };
    let true_answers = answers(&truth, truth_rows);
    drop(truth);
    let grown = Replay::grow(&past, &plan.replay, seed, &|_| {})?;
    let block = grown.whole();
    let of_copy = answers(&block.source(&grown), real_rows(block.templates()));
    drop((grown, block));
    let times = factor.round().max(1.0);
    let plain = replicas(&past, times as u32);
    let templates = real_rows(plain.templates.clone());
    let mut of_replicas = answers(&as_source(&past, plain), templates);
    for (answer, _) in of_replicas.iter_mut().zip(&questions).filter(|(_, question)| question.is_additive()) {
        *answer *= factor / times;
    }

    let families = misses(&questions, &true_answers, [&of_copy, &of_replicas]);
    let mean = |side: usize| geometric_mean(families.values().map(|misses| misses[side]));
    Ok((!families.is_empty()).then(|| Trust {
        from: text::time(from),
        days: (to - from) / crate::model::DAY,
        factor,
        miss: mean(0),
        miss_of_replicas: mean(1),
        families: families.clone(),
    }))
}

fn growing_rows(source: &Source) -> f64 {
    let tables = source.rows.iter().zip(&source.schema.tables);
    tables.filter(|(_, table)| !table.lookup).map(|(&rows, _)| f64::from(rows)).sum()
}

fn misses(questions: &[Question], truth: &[f64], copies: [&[f64]; 2]) -> BTreeMap<String, [f64; 2]> {
    let asked = (0..questions.len()).filter(|&at| truth[at] >= LEAST_ANSWER);
    let miss = |got: f64, want: f64| (got / want).max(want / got.max(1.0)).min(WORST_MISS);
    let of_family = |(family, asked): (&str, Vec<usize>)| {
        (
            family.to_owned(),
            copies.map(|copy| geometric_mean(asked.iter().map(|&at| miss(copy[at], truth[at])))),
        )
    };
    asked.into_group_map_by(|&at| questions[at].family()).into_iter().map(of_family).collect()
}

fn geometric_mean(numbers: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = numbers.len() as f64;
    (numbers.map(f64::ln).sum::<f64>() / count).exp()
}
