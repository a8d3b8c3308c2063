//! Learns from the source's own past who gets the children that an older parent would have got.
//!
//! On some links the old parents go on getting most children, as a shop's best products do. On others they fade, as
//! players do. So the past is carried on to today in each way, and each link takes the way that came closest.

use std::sync::Arc;

use anyhow::Result;
use itertools::Itertools;
use rayon::prelude::*;

use super::Forecast;
use crate::history::fitted::{LEAD_OVER_USUAL, STAYING};
use crate::history::replay::{Handover, MAX_PERIODS, Periods, Replay, ReplayPlan, Shape, Sizing, Timeline};
use crate::history::snapshot;
use crate::model::{LinkId, Row, Source};

/// Links with fewer children or parents than this show too little.
const LEAST_CHILDREN: usize = 200;
const LEAST_PARENTS: u32 = 20;
/// Each way takes a replay, so a larger source is judged as it stood with so many rows. If that is less than this share
/// of it, it is too long ago.
const MOST_ROWS: f64 = 1e6;
const LEAST_SHARE: f64 = 0.2;
/// The past has this share of those rows.
const PAST_SHARE: f64 = 0.4;
/// Added to each count, since small ones are mostly chance.
const NOISE: f64 = 20.0;

/// The handover of each link. It depends on the source alone, and not on the seed, date or size that is asked for.
/// `today` has no new rows yet.
pub fn handovers(today: &Replay, plan: &ReplayPlan) -> Vec<Handover> {
    let source = &today.source;
    let links = &source.schema.links;
    let mut ways = [STAYING, 0.0, 1.0].map(|staying| Handover::ByActivity { staying }).to_vec();
    let usual = ways[0];
    if links.iter().any(|link| source.life(link.parent).ownership.is_some()) {
        ways.push(Handover::ByAge);
    }
    let asked = (0..links.len()).filter(|&link| is_telling(source, &today.timeline, link)).collect_vec();
    // The past may be refused where the present is not, as when it is shorter than two weeks.
    let misses = misses(today, plan, &asked, &ways).inspect_err(|error| tracing::debug!("no fit: {error}"));
    let Ok(misses) = misses else { return vec![usual; links.len()] };

    let best = |link: LinkId| {
        // A user who goes on posting also goes on voting, so the other links to the same table count too.
        let related =
            asked.iter().positions(|&other| links[other].parent == links[link].parent).collect_vec();
        let weight = |at: usize| if asked[at] == link { 1.0 + 0.5 * related.len() as f64 } else { 1.0 };
        let total: f64 = related.iter().map(|&at| weight(at)).sum();
        let miss = |way: usize| {
            let sum: f64 = related.iter().map(|&at| weight(at) * misses[way][at]).sum();
            sum / total.max(1.0) + if way == 0 { 0.0 } else { LEAD_OVER_USUAL }
        };
        let way = (0..ways.len()).min_by(|&a, &b| miss(a).total_cmp(&miss(b))).unwrap_or(0);
        tracing::debug!(
            "{}: {:?}, by the misses {:.2?}",
            links[link].name,
            ways[way],
            (0..ways.len()).map(miss).collect_vec()
        );
        ways[way]
    };
    (0..links.len()).map(best).collect()
}

/// The source at some time, with the ends that its rows had had by then. For each table, it also says which rows those are.
pub fn rewound(source: &Source, time: i64) -> (Vec<Vec<Row>>, Source) {
    let layout = snapshot::at(source, time);
    let rows = layout.templates.clone();
    let lives = source.lives.iter().zip(&rows).map(|(life, rows)| life.rewound(rows, time)).collect();
    (rows, Source { lives, ..snapshot::as_source(source, layout) })
}

fn is_telling(source: &Source, timeline: &Timeline, link: LinkId) -> bool {
    let described = &source.schema.links[link];
    source.schema.grows(link)
        && !source.is_purged(described.child)
        && !source.is_purged(described.parent)
        && source.linked(link) >= LEAST_CHILDREN
        && source.rows[described.parent] >= LEAST_PARENTS
        && timeline.leaders[described.child] != [link]
}

/// For each way and asked link, the logarithm of how far the past misses the later shape when it gets the later sizes.
fn misses(today: &Replay, plan: &ReplayPlan, asked: &[LinkId], ways: &[Handover]) -> Result<Vec<Vec<f64>>> {
    anyhow::ensure!(!asked.is_empty(), "no link has enough rows");
    let share = (MOST_ROWS / today.source.rows.iter().copied().map(f64::from).sum::<f64>()).min(1.0);
    anyhow::ensure!(share >= LEAST_SHARE, "the source is too large");
    let later = Arc::new(rewound(&today.source, today.timeline.time_of_share(share)).1);
    let later_timeline = Timeline::of(&later)?;
    let past = Arc::new(rewound(&later, today.timeline.time_of_share(PAST_SHARE * share)).1);
    let timeline = Timeline::of(&past)?;
    let periods =
        Periods { until: later_timeline.last, ..Periods::new(&timeline, plan.periods.monthly.clone()) };
    anyhow::ensure!(periods.count() < MAX_PERIODS, "the past is too short");
    let trial = ReplayPlan {
        new_rows: later.rows.iter().zip(&past.rows).map(|(&now, &then)| u64::from(now - then)).collect(),
        sizing: vec![Sizing::Shared; past.rows.len()],
        powers: Forecast::new(&timeline, periods.length).trends(),
        ticks: plan.ticks.clone(),
        periods,
        ..ReplayPlan::default()
    };
    let later = Replay::new(later, later_timeline, &trial, 0);
    let truth = asked.par_iter().map(|&link| later.shape(link)).collect::<Vec<_>>();
    drop(later);
    let of_way = |&way: &Handover| {
        let trial = ReplayPlan { handovers: vec![way; past.schema.links.len()], ..trial.clone() };
        let grown = Replay::grow(&past, &trial, 0, &|_| {})?;
        Ok(asked.par_iter().zip(&truth).map(|(&link, truth)| miss(&grown.shape(link), truth)).collect())
    };
    ways.par_iter().map(of_way).collect()
}

fn miss(copy: &Shape, truth: &Shape) -> f64 {
    let pairs = copy.by_age.iter().chain(&copy.skew).zip(truth.by_age.iter().chain(&truth.skew));
    pairs.map(|(got, want)| ((got + NOISE) / (want + NOISE)).ln().abs()).sum::<f64>() / 4.0
}
