//! How far to trust a copy of the future: the source's own past is carried on to its present, and both are asked the
//! same questions.

mod questions;

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, Result};
use itertools::Itertools;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use self::questions::World;
use super::future::{self, TableHabits};
use super::request::Request;
use crate::analysis::Analysed;
use crate::history::replay::{Replay, ReplayPlan, Sizing, Timeline};
use crate::history::replicas;
use crate::history::snapshot::as_source;
use crate::model::{Row, Source};
use crate::text;

/// Smaller true counts are mostly chance.
const LEAST_ANSWER: f64 = 30.0;
/// What the past cannot show, such as a category that came later, must not decide a mean.
const WORST_MISS: f64 = 10.0;
/// The share of the rows that a backtest starts from where an earlier past is too short.
const LATEST_START: f64 = 0.6;
/// So many tables are named as the least trusted, if they miss by this much.
const LEAST_TRUSTED: usize = 3;
const NOTABLE_MISS: f64 = 1.25;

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
    /// For each table, the geometric mean of the copy's misses in the questions that count its rows.
    #[serde(default)]
    pub tables: BTreeMap<String, f64>,
}

impl Trust {
    pub fn sentence(&self) -> String {
        let ago = match self.days {
            ..90 => format!("{} days", self.days),
            90..1000 => format!("{:.0} months", self.days as f64 / 30.44),
            _ => format!("{:.0} years", self.days as f64 / 365.25),
        };
        let notable = self.tables.iter().filter(|table| *table.1 >= NOTABLE_MISS);
        let worst = notable.k_largest_by(LEAST_TRUSTED, |a, b| a.1.total_cmp(b.1));
        let worst = worst.map(|(table, miss)| format!("{table} ({miss:.2})")).join(", ");
        let worst = if worst.is_empty() { worst } else { format!(" Trust least: {worst}.") };
        format!(
            "Grown {:.1} times from your data of {ago} ago, such a copy missed typical counts by {:.2} times; plain \
             copies by {:.2}.{worst}",
            self.factor, self.miss, self.miss_of_replicas
        )
    }

    /// What belongs in a headline.
    pub fn caveat(&self) -> Option<&'static str> {
        (self.miss >= self.miss_of_replicas)
            .then_some("On your own history, such a copy did no better than plain replicas.")
    }
}

/// Looks about as far back as `replay` looks ahead, from a quarter to a half of the rows where it can.
pub fn of_replay(analysed: &Analysed, replay: &ReplayPlan, seed: u64) -> Result<Option<Trust>> {
    let source = &analysed.analysis.source;
    let timeline = Timeline::of(source)?;
    let factor = 1.0 + replay.new_rows.iter().sum::<u64>() as f64 / growing_rows(source);
    let habits = TableHabits { monthly: replay.periods.monthly.clone(), ticks: replay.ticks.clone() };
    let knows_size = !replay.sizing.contains(&Sizing::Trend);
    // The past may be refused where the present is not, as when a launch put its rows into less than two weeks.
    let from_share = |share: f64| {
        let times = [timeline.time_of_share(share), timeline.last];
        let tested = backtest(analysed, habits.clone(), times, knows_size, seed);
        tested.inspect_err(|error| tracing::debug!("no backtest: {error}")).ok()
    };
    Ok([1.0 / factor.round().clamp(2.0, 4.0), LATEST_START].into_iter().find_map(from_share).flatten())
}

/// Grows the source as it stood at `from` to the date `to`: to the size that it then had, or else as forecast. The
/// source has its constraints' rules. There is no result if it is too small to be asked anything.
pub fn backtest(
    analysed: &Analysed,
    habits: TableHabits,
    [from, to]: [i64; 2],
    knows_size: bool,
    seed: u64,
) -> Result<Option<Trust>> {
    let source = &analysed.analysis.source;
    let (past_rows, past) = future::rewound(source, from);
    let (truth_rows, truth) = future::rewound(source, to);
    let past = Arc::new(past);
    // No snapshot can show the rows that a purged table held then.
    let lasting_rows = |snapshot: &Source| -> f64 {
        let tables = source.schema.growing_tables().filter(|&table| !source.is_purged(table));
        tables.map(|table| f64::from(snapshot.rows[table])).sum()
    };
    let factor = lasting_rows(&truth) / lasting_rows(&past).max(1.0);
    let request = Request {
        factor: knows_size.then_some(factor),
        until: Some(super::until::Until::At(to)),
        ..Request::default()
    };
    let plan = future::plan(&past, Timeline::of(&past)?, habits, &request, None)?
        .context("the later snapshot is no larger")?;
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
    let copy = block.source(&grown);
    let of_copy = answers(&copy, real_rows(block.templates()));
    let reached = lasting_rows(&copy) / lasting_rows(&past).max(1.0);
    drop((grown, block, copy));
    let times = reached.round().max(1.0);
    let plain = replicas(&past, times as u32);
    let templates = real_rows(plain.templates.clone());
    let mut of_replicas = answers(&as_source(&past, plain), templates);
    for (answer, _) in of_replicas.iter_mut().zip(&questions).filter(|(_, question)| question.is_additive()) {
        *answer *= reached / times;
    }

    let families = misses(&true_answers, [&of_copy, &of_replicas], |at| questions[at].family());
    let table_name = |at: usize| source.schema.tables[questions[at].table(source)].name.as_str();
    let tables = misses(&true_answers, [&of_copy], table_name);
    let mean = |side: usize| geometric_mean(families.values().map(|misses| misses[side]));
    Ok((!families.is_empty()).then(|| Trust {
        from: text::time(from),
        days: (to - from) / crate::model::DAY,
        factor,
        miss: mean(0),
        miss_of_replicas: mean(1),
        families: families.clone(),
        tables: tables.into_iter().map(|(table, [miss])| (table, miss)).collect(),
    }))
}

fn growing_rows(source: &Source) -> f64 {
    let tables = source.rows.iter().zip(&source.schema.tables);
    tables.filter(|(_, table)| !table.lookup).map(|(&rows, _)| f64::from(rows)).sum()
}

/// The geometric mean of each copy's misses in each group of questions.
fn misses<'a, const N: usize>(
    truth: &[f64],
    copies: [&[f64]; N],
    group: impl Fn(usize) -> &'a str,
) -> BTreeMap<String, [f64; N]> {
    let asked = (0..truth.len()).filter(|&at| truth[at] >= LEAST_ANSWER);
    let miss = |got: f64, want: f64| (got / want).max(want / got.max(1.0)).min(WORST_MISS);
    let of_group = |(group, asked): (&str, Vec<usize>)| {
        let mean = |copy: &[f64]| geometric_mean(asked.iter().map(|&at| miss(copy[at], truth[at])));
        (group.to_owned(), copies.map(mean))
    };
    asked.into_group_map_by(|&at| group(at)).into_iter().map(of_group).collect()
}

fn geometric_mean(numbers: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = numbers.len() as f64;
    (numbers.map(f64::ln).sum::<f64>() / count).exp()
}
