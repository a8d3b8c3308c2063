//! Chooses a small set of indexes.
//!
//! All candidates of a statement are built at once, since some help only together, and the planner picks among them.
//! Then each index has to prove itself: the workload is measured without it, and it goes unless it is missed.

use anyhow::Result;
use itertools::Itertools;

use super::candidates::{self, Round};
use super::trials::{Setup, Trials, create_extension};
use super::{Advice, Effect, Verdict, is_worthwhile};
use crate::progress::Progress;
use crate::risks::Survey;
use crate::risks::fix::create_index;
use crate::risks::stage::patience;
use crate::sql::ident;

/// The most indexes that are built for one statement in one round, and in all.
const MOST_AT_ONCE: usize = 16;
const MOST_BUILDS: usize = 120;

pub(super) async fn choose<'a>(
    survey: &'a Survey,
    trials: &mut Trials<'a>,
    progress: &Progress,
) -> Result<Vec<Advice>> {
    let mut builds = 0;
    for (round, step) in [(Round::Plain, "trying indexes"), (Round::Covering, "trying covering indexes")] {
        let units = trials.heavy_units();
        progress.begin(step, units.len() as u64);
        for cases in units {
            if builds < MOST_BUILDS {
                builds += try_candidates(survey, trials, &cases, round).await?;
            }
            progress.advance(1);
        }
    }
    prove(survey, trials, progress).await
}

/// Keeps those that one unit's cases use, if they help it. Returns how many it built.
async fn try_candidates<'a>(
    survey: &'a Survey,
    trials: &mut Trials<'a>,
    cases: &[usize],
    round: Round,
) -> Result<usize> {
    let stage = trials.stage;
    let candidates = cases
        .iter()
        .flat_map(|&at| candidates::indexes(survey, &stage.cases[at], &trials.current[at], round));
    let candidates = candidates.sorted_by_key(|index| !index.is_for_checks);
    let candidates = candidates.unique_by(|index| (index.table.oid, index.definition.clone()));
    let candidates = candidates.filter(|index| trials.built.iter().all(|built| !built.index.is(index)));
    let candidates = candidates.take(MOST_AT_ONCE).collect_vec();
    let (first_new, count) = (trials.built.len(), candidates.len());
    for index in candidates {
        trials.build(index).await?;
    }
    if trials.built.len() == first_new {
        return Ok(count);
    }

    let mut with = Vec::new();
    for &at in cases {
        with.push(trials.measure(at, &Setup::default()).await?);
    }
    let effects =
        cases.iter().zip(&with).map(|(&at, with)| Effect::new(&stage.cases[at], &trials.current[at], with));
    let helps = is_worthwhile(stage, &effects.collect_vec());
    for at in (first_new..trials.built.len()).rev() {
        let built = &trials.built[at];
        let is_used = built.index.is_for_checks || with.iter().any(|measured| built.is_in_plan(measured));
        if !helps || !is_used {
            trials.drop_index(at).await?;
        }
    }
    if helps {
        cases.iter().zip(with).for_each(|(&at, measured)| trials.current[at] = measured);
    }
    Ok(count)
}

/// Drops each index that the others make needless, the largest first, and tells what those that stay do.
async fn prove<'a>(survey: &'a Survey, trials: &mut Trials<'a>, progress: &Progress) -> Result<Vec<Advice>> {
    trials.built.sort_by_key(|built| std::cmp::Reverse(built.bytes));
    loop {
        progress.begin("proving each index", trials.built.len() as u64);
        for at in 0..trials.current.len() {
            if (0..trials.built.len()).any(|index| meets(survey, trials, at, index)) {
                trials.current[at] = trials.measure(at, &Setup::default()).await?;
            }
        }
        let (count, mut advice) = (trials.built.len(), Vec::new());
        while advice.len() < trials.built.len() {
            advice.extend(keep_or_drop(survey, trials, advice.len()).await?);
            progress.advance(1);
        }
        // What was said of one index may have rested on another that went later.
        if advice.len() == count {
            return Ok(advice);
        }
    }
}

/// Whether a case reads or writes the table of an index.
fn meets(survey: &Survey, trials: &Trials, case: usize, index: usize) -> bool {
    let (case, index) = (&trials.stage.cases[case], &trials.built[index].index);
    let checks = || candidates::of_foreign_keys(survey, case).iter().any(|own| own.is(index));
    case.locked.iter().any(|locked| locked.table == index.table.printed) || checks()
}

async fn keep_or_drop(survey: &Survey, trials: &mut Trials<'_>, index: usize) -> Result<Option<Advice>> {
    let built = &trials.built[index];
    let (mut without, mut effects) = (Vec::new(), Vec::<Effect>::new());
    for at in (0..trials.current.len()).filter(|&at| meets(survey, trials, at, index)) {
        let (case, with) = (&trials.stage.cases[at], &trials.current[at]);
        // A large write without its indexes takes long, and would only say again what its typical values have.
        let is_told =
            |effect: &Effect| effect.statement == case.unit.name && effect.verdict == Verdict::Helps;
        let is_telling = if case.writes() { !effects.iter().any(is_told) } else { built.is_in_plan(with) };
        if !is_telling {
            continue;
        }
        let setup =
            Setup { commands: vec![built.drop_sql()], timeout: with.ms.map(patience), ..Setup::default() };
        let measured = trials.measure(at, &setup).await?;
        let effect = Effect::new(case, &measured, with);
        if effect.verdict != Verdict::Neither || case.writes() && !case.is_busiest {
            effects.push(effect);
        }
        without.push((at, measured));
    }
    if !is_worthwhile(trials.stage, &effects) {
        trials.drop_index(index).await?;
        without.into_iter().for_each(|(at, measured)| trials.current[at] = measured);
        return Ok(None);
    }

    let (table, definition) = (built.index.table, &built.index.definition);
    let mut commands = Vec::from_iter(built.index.extension.map(create_extension));
    commands.extend(create_index(Some(&ident(&built.name)), &table.printed, &table.partitions, definition));
    let text = format!("an index on {} {definition}", table.label);
    // An index serves a foreign key whichever statement it was first thought of for.
    let keys = survey.unindexed.iter().filter(|key| key.child == table.oid);
    let served = keys.filter(|key| built.index.leads_with(&key.columns));
    Ok(Some(Advice {
        bytes: built.bytes,
        build_ms: built.ms,
        mends: served.map(|key| key.object(table)).collect(),
        ..Advice::of_migration(trials.stage, commands, text, effects)
    }))
}
