//! Gives the parent of each rank the target's number of children at that rank.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::iter::repeat_n;

use anyhow::Result;
use itertools::Itertools;

use super::{Goal, levels};
use crate::model::{Dataset, LinkId, Modification, NULL, Row};
use crate::tools::{MoveSampler, Turn};

/// A link that is this near its target is left to single moves, which choose more carefully.
const NEAR: f64 = 0.01;
/// How many of a parent's children are considered each time that one has to leave.
const ATTEMPTS: usize = 4;

pub(super) fn match_ranks(goal: &Goal, turn: &mut dyn Turn) -> Result<()> {
    let link = goal.link;
    let mut sampler = turn.scout();
    let lacking = lacking(goal, &mut sampler);
    let misplaced: i64 = lacking.iter().map(|&lack| i64::from(lack.abs())).sum();
    if sampler.guards.is_frozen(link) || misplaced as f64 <= NEAR * goal.children {
        return Ok(());
    }
    // Above 0, rows without a parent have to get one; below 0, children have to lose theirs.
    let mut unfilled: i64 = lacking.iter().map(|&lack| i64::from(lack)).sum();
    let givers = givers(sampler.data, link, &lacking, unfilled);
    let mut takers = Takers::new(sampler.data, link, lacking);
    for (done, &giver) in givers.iter().enumerate() {
        let mut sampler = turn.scout();
        let to_null = sampler.random.chance(-unfilled as f64 / (givers.len() - done) as f64);
        let moves = takers.moves_from(giver, to_null, &mut sampler);
        let (destinations, alternatives): (Vec<_>, Vec<_>) =
            alternatives(link, &moves, &sampler).into_iter().unzip();
        match turn.submit(&alternatives)?.map(|chosen| destinations[chosen]) {
            None => {}
            Some(NULL) => unfilled += 1,
            Some(taker) => takers.fill(turn.scout().data, taker),
        }
    }
    Ok(())
}

/// A parent with when it was made, which sorts parents by age.
fn dated(data: &Dataset, link: LinkId, parent: Row) -> (i64, Row) {
    (data.age_order(data.schema().links[link].parent, parent), parent)
}

/// The parent of each child that has to leave; `NULL` for a row that has to get one. The oldest parents come first,
/// since their children have the fewest takers to choose from.
fn givers(data: &Dataset, link: LinkId, lacking: &[i32], unfilled: i64) -> Vec<u32> {
    let parents = (0..data.values(link)).filter(|&parent| lacking[parent as usize] < 0);
    let parents = parents.sorted_by_key(|&parent| dated(data, link, parent));
    let mut givers =
        parents.flat_map(|parent| repeat_n(parent, -lacking[parent as usize] as usize)).collect_vec();
    if data.schema().is_optional(link) {
        givers.extend(repeat_n(NULL, 2 * unfilled.max(0) as usize));
    }
    givers
}

/// Each move as a modification, with its destination. Those that keep self-responses come first.
fn alternatives(link: LinkId, moves: &[(Row, u32)], sampler: &MoveSampler) -> Vec<(u32, Modification)> {
    let mut keeping = Vec::new();
    let mut leaving = Vec::new();
    for &(row, taker) in moves {
        let mut modification = Modification::of(link, row, taker);
        let attached = sampler.self_responses(link, row, taker);
        if !attached.is_empty() {
            leaving.push((taker, modification.clone()));
        }
        for (link, row, user) in attached {
            modification.replace(link, row, user);
        }
        keeping.push((taker, modification));
    }
    keeping.append(&mut leaving);
    keeping
}

/// The parents that have too few children.
struct Takers {
    link: LinkId,
    lacking: Vec<i32>,
    by_age: BTreeSet<(i64, Row)>,
}

impl Takers {
    fn new(data: &Dataset, link: LinkId, lacking: Vec<i32>) -> Takers {
        let takers = (0..data.values(link)).filter(|&parent| lacking[parent as usize] > 0);
        let by_age = takers.map(|parent| dated(data, link, parent)).collect();
        Takers { link, lacking, by_age }
    }

    fn fill(&mut self, data: &Dataset, taker: Row) {
        self.lacking[taker as usize] -= 1;
        if self.lacking[taker as usize] == 0 {
            self.by_age.remove(&dated(data, self.link, taker));
        }
    }

    /// Some children of `giver`, each with a taker that it could move to. The most harmless move comes first.
    fn moves_from(&self, giver: u32, to_null: bool, sampler: &mut MoveSampler) -> Vec<(Row, u32)> {
        let (data, link) = (sampler.data, self.link);
        let mut moves = Vec::new();
        for attempt in 0..ATTEMPTS {
            let row = match giver {
                NULL => sampler.find(16, |sampler| sampler.any_row(link), |row| data.get(link, row) == NULL),
                _ => sampler.child(link, giver),
            };
            let Some(row) = row else { continue };
            let mut takers = Vec::from_iter(to_null.then_some(NULL));
            takers.extend(self.suggested(row, sampler));
            takers.extend(self.of_like_age(giver, row, attempt, sampler));
            moves.extend(
                takers.into_iter().filter(|&taker| sampler.fits(link, row, taker)).map(|taker| (row, taker)),
            );
        }
        moves.sort_by_cached_key(|&(row, taker)| {
            (sampler.is_tied_to_author(link, row), sampler.graph.distance(data, link, row, taker))
        });
        moves
    }

    /// A taker that a rule points to.
    fn suggested(&self, row: Row, sampler: &mut MoveSampler) -> Option<Row> {
        let mut parents =
            (0..4).filter_map(|_| sampler.guards.suggest(sampler.data, self.link, row, sampler.random));
        parents.find(|&parent| self.lacking[parent as usize] > 0)
    }

    /// Takers of about the giver's age, which keep the time between parent and child. Where a child must not be
    /// older than its parent, later attempts go by the child's age instead.
    fn of_like_age(
        &self,
        giver: u32,
        row: Row,
        attempt: usize,
        sampler: &mut MoveSampler,
    ) -> impl Iterator<Item = Row> + use<'_> {
        let (data, link) = (sampler.data, self.link);
        let by_child = sampler.guards.is_timed(data, link) && (attempt > 1 || giver == NULL);
        let age = match giver {
            _ if by_child => data.age_order(data.schema().links[link].child, row),
            NULL if self.by_age.is_empty() => 0,
            NULL => dated(data, link, sampler.random.below(data.values(link))).0,
            _ => dated(data, link, giver).0,
        };
        let older = self.by_age.range(..=(age, NULL)).rev().skip(attempt % 2 * 2).take(2);
        let newer = self.by_age.range((age, NULL)..).take(1);
        older.chain(newer).map(|&(_, taker)| taker)
    }
}

/// How many children each parent has too few.
fn lacking(goal: &Goal, sampler: &mut MoveSampler) -> Vec<i32> {
    let (data, link) = (sampler.data, goal.link);
    if let Some(bands) = &goal.by_parent {
        let degrees = (0..data.values(link)).map(|parent| i64::from(data.degree(link, parent)));
        return degrees.zip(bands).map(|(got, &(low, high))| (got.clamp(low, high) - got) as i32).collect();
    }
    let levels = wanted_levels(goal, data);
    let mut lacking = vec![0; data.values(link) as usize];
    let mut degree = levels.len() - 1;
    for (rank, parent) in (0..).zip(ranked_parents(link, sampler)) {
        while degree > 0 && levels[degree] <= rank {
            degree -= 1;
        }
        lacking[parent as usize] = degree as i32 - data.degree(link, parent) as i32;
    }
    lacking
}

/// How many parents should have at least n children, at position n: the nearest to the present that the bands allow.
fn wanted_levels(goal: &Goal, data: &Dataset) -> Vec<i64> {
    let mut levels = levels::of(data, goal.link);
    levels.resize(levels.len().max(goal.bands.len()) + 1, 0);
    let mut spare: i64 = levels[1..].iter().sum();
    for (level, parents) in (1..).zip(&mut levels[1..]) {
        let (fewest, most) = goal.band(level);
        *parents = (*parents).clamp(fewest, most);
        spare -= *parents;
    }
    // A fractional target leaves room on many levels, which takes up the children that are over or short.
    for level in 1..levels.len() {
        let most = goal.band(level as u32).1.min(levels[level - 1]);
        let added = spare.min(most - levels[level]).max(0);
        levels[level] += added;
        spare -= added;
    }
    for level in (1..levels.len() - 1).rev() {
        let fewest = goal.band(level as u32).0.max(levels[level + 1]);
        let removed = (-spare).min(levels[level] - fewest).max(0);
        levels[level] -= removed;
        spare += removed;
    }
    levels
}

/// The parents, busiest first. Among equals, one that is busier on other links tends to rank higher, which keeps the
/// links correlated.
fn ranked_parents(link: LinkId, sampler: &mut MoveSampler) -> Vec<Row> {
    let data = sampler.data;
    let links = data.schema().links_into(data.schema().links[link].parent).collect_vec();
    let mut parents = (0..data.values(link)).collect_vec();
    parents.sort_by_cached_key(|&parent| {
        let all_children: u32 = links.iter().map(|&other| data.degree(other, parent)).sum();
        let is_eligible = sampler.guards.may_be_parent(data, link, parent);
        // The bits of a positive number sort as the number does.
        let lot = (f64::from(all_children + 1) * sampler.random.unit()).to_bits();
        Reverse((data.degree(link, parent), is_eligible, lot))
    });
    parents
}
