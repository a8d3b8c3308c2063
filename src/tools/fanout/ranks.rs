//! Gives the parent of each rank the target's number of children at that rank.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use anyhow::Result;
use itertools::Itertools;

use super::{Goal, levels};
use crate::model::{Modification, NULL, Row};
use crate::tools::{MoveSampler, Turn};

/// A link that is this near its target is left to single moves, which choose more carefully.
const NEAR: f64 = 0.01;

pub(super) fn match_ranks(goal: &Goal, turn: &mut dyn Turn) -> Result<()> {
    let link = goal.link;
    let mut sampler = turn.scout();
    let mut lacking = lacking(goal, &mut sampler);
    let data = sampler.data;
    let (child, parent) = (data.schema().links[link].child, data.schema().links[link].parent);
    let misplaced: i64 = lacking.iter().map(|&lack| i64::from(lack.abs())).sum();
    if sampler.guards.is_frozen(link) || misplaced as f64 <= NEAR * goal.children {
        return Ok(());
    }
    let by_age = |row: Row| (data.age_order(parent, row), row);
    let mut takers: BTreeSet<_> =
        (0..data.values(link)).filter(|&p| lacking[p as usize] > 0).map(by_age).collect();
    let is_timed = sampler.guards.is_timed(data, link);

    // Each child that has to leave, oldest parents first: theirs have the fewest takers to choose from.
    let givers = (0..data.values(link)).filter(|&p| lacking[p as usize] < 0).sorted_by_key(|&p| by_age(p));
    let mut givers = givers.flat_map(|p| std::iter::repeat_n(p, -lacking[p as usize] as usize)).collect_vec();
    let mut unfilled: i64 = lacking.iter().map(|&lack| i64::from(lack)).sum();
    if data.schema().is_optional(link) {
        givers.extend(std::iter::repeat_n(NULL, 2 * unfilled.max(0) as usize));
    }

    let mut moves = Vec::new();
    let mut left = givers.len() as f64;
    for giver in givers {
        let mut sampler = turn.scout();
        let data = sampler.data;
        let to_null = sampler.random.chance(-unfilled as f64 / left);
        left -= 1.0;
        moves.clear();
        for attempt in 0..4 {
            let row = match giver {
                NULL => sampler.find(16, |sampler| sampler.any_row(link), |row| data.get(link, row) == NULL),
                _ => sampler.child(link, giver),
            };
            let Some(row) = row else { continue };
            // A taker of about the giver's age keeps the time between parent and child.
            let age = match giver {
                _ if is_timed && (attempt > 1 || giver == NULL) => data.age_order(child, row),
                NULL => data.age_order(parent, sampler.random.below(data.values(link))),
                _ => data.age_order(parent, giver),
            };
            let (older, newer) = (takers.range(..=(age, NULL)).rev(), takers.range((age, NULL)..));
            let near = older.skip(attempt % 2 * 2).take(2).chain(newer.take(1)).map(|&(_, taker)| taker);
            let suggested = (0..4).filter_map(|_| sampler.guards.suggest(data, link, row, sampler.random));
            let suggested = suggested.filter(|&taker| lacking[taker as usize] > 0).take(1).collect_vec();
            for taker in to_null.then_some(NULL).into_iter().chain(suggested).chain(near) {
                if sampler.fits(link, row, taker) {
                    moves.push((row, taker));
                }
            }
        }
        // The most alike taker comes first.
        let (destinations, alternatives): (Vec<_>, Vec<_>) = moves
            .iter()
            .sorted_by_cached_key(|&&(row, taker)| sampler.graph.distance(data, link, row, taker))
            .map(|&(row, taker)| (taker, Modification::of(link, row, taker)))
            .unzip();
        match turn.submit(&alternatives)?.map(|chosen| destinations[chosen]) {
            None => {}
            Some(NULL) => unfilled += 1,
            Some(taker) => {
                lacking[taker as usize] -= 1;
                if lacking[taker as usize] == 0 {
                    takers.remove(&(turn.scout().data.age_order(parent, taker), taker));
                }
            }
        }
    }
    Ok(())
}

/// How many children each parent has too few.
fn lacking(goal: &Goal, sampler: &mut MoveSampler) -> Vec<i32> {
    let (data, link) = (sampler.data, goal.link);
    if let Some(each) = &goal.each {
        let degrees = (0..data.values(link)).map(|parent| i64::from(data.degree(link, parent)));
        return degrees.zip(each).map(|(got, &(low, high))| (got.clamp(low, high) - got) as i32).collect();
    }
    let mut above = levels::of(data, link);
    above.resize(above.len().max(goal.bands.len()) + 1, 0);
    let mut spare: i64 = above[1..].iter().sum();
    for (level, parents) in (1..).zip(&mut above[1..]) {
        *parents = (*parents).clamp(goal.band(level).0, goal.band(level).1);
        spare -= *parents;
    }
    // A fractional target leaves room on many levels, which takes up the children that are over or short.
    for level in 1..above.len() {
        let by = spare.min(goal.band(level as u32).1.min(above[level - 1]) - above[level]).max(0);
        (above[level], spare) = (above[level] + by, spare - by);
    }
    for level in (1..above.len() - 1).rev() {
        let by = spare.max(goal.band(level as u32).0.max(above[level + 1]) - above[level]).min(0);
        (above[level], spare) = (above[level] + by, spare - by);
    }

    // Among equals, the parent that is busier on other links ranks higher, which keeps them correlated.
    let others = data.schema().links_into(data.schema().links[link].parent).collect_vec();
    let mut rank = |parent: Row| {
        let busy: u32 = others.iter().map(|&other| data.degree(other, parent)).sum();
        let eligible = sampler.guards.may_be_parent(data, link, parent);
        Reverse((
            data.degree(link, parent),
            eligible,
            (f64::from(busy + 1) * sampler.random.unit()).to_bits(),
        ))
    };
    let mut ranked = (0..data.values(link)).collect_vec();
    ranked.sort_by_cached_key(|&parent| rank(parent));
    let mut lacking = vec![0; ranked.len()];
    let mut degree = above.len() - 1;
    for (rank, parent) in (0..).zip(ranked) {
        while degree > 0 && above[degree] <= rank {
            degree -= 1;
        }
        lacking[parent as usize] = degree as i32 - data.degree(link, parent) as i32;
    }
    lacking
}
