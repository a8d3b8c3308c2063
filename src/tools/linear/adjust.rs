//! The paper's three adjustments. Each makes one row at the top of a stretch live, or no longer live.

use smallvec::SmallVec;

use super::stretches::Stretches;
use crate::model::{Modification, NULL, Row};
use crate::tools::MoveSampler;

/// The most children that one adjustment moves.
const MAX_MOVED: u32 = 6;
const DRAWS: usize = 24;

/// Raises or lowers the number of live rows at the top of the stretch `node` by one.
pub fn adjust(
    stretches: &Stretches,
    node: usize,
    raise: bool,
    sampler: &mut MoveSampler,
) -> Option<Modification> {
    let (data, (link, below)) = (sampler.data, stretches.parts(node));
    let live = |parent: Row| stretches.live_children(data, node, parent);
    let is_live_child = |row: Row| stretches.is_live(data, below, row);
    // A non-leading element takes a parent with children, so that the shorter stretches stay as they are.
    let must_have_children = below.is_some() && sampler.random.chance(0.8);
    let any_parent = |sampler: &mut MoveSampler| match must_have_children {
        true => sampler.any_row(link).map(|row| data.get(link, row)).filter(|&parent| parent != NULL),
        false => (data.values(link) > 0).then(|| sampler.random.below(data.values(link))),
    };

    let mut moves = SmallVec::<[(Row, Row); 4]>::new();
    if raise {
        let guards = sampler.guards;
        let taker =
            sampler.find(DRAWS, any_parent, |p| live(p) == 0 && guards.may_be_parent(data, link, p))?;
        let spare =
            |row| is_live_child(row) && (data.get(link, row) == NULL || live(data.get(link, row)) > 1);
        moves.push((sampler.find(DRAWS, |sampler| sampler.any_row(link), spare)?, taker));
    } else {
        let most = 1 + sampler.random.below(2) * sampler.random.below(MAX_MOVED);
        let giver = sampler.find(DRAWS, any_parent, |parent| (1..=most).contains(&live(parent)))?;
        for &row in data.children(link, giver).iter().filter(|&&row| is_live_child(row)) {
            let taker = |sampler: &mut MoveSampler| sampler.other_parent(link, row);
            moves.push((row, sampler.find(4, taker, |parent| live(parent) > 0)?));
        }
    }

    let mut modification = Modification::default();
    for (row, taker) in moves {
        let dead = sampler
            .random
            .around(data.children(link, taker))
            .take(DRAWS)
            .find(|&other| !is_live_child(other));
        let giver = data.get(link, row);
        match (below, dead) {
            (Some(below), Some(dead)) if sampler.random.chance(0.4) => {
                isomorphic(stretches, below, row, dead, sampler, &mut modification)?;
            }
            // Non-leading: a live child and a dead one trade parents.
            (_, Some(dead)) if sampler.fits(link, row, taker) && sampler.fits(link, dead, giver) => {
                modification.replace(link, row, taker).replace(link, dead, giver);
            }
            // Leading: the child just moves.
            _ if sampler.fits(link, row, taker) => _ = modification.replace(link, row, taker),
            _ => return None,
        }
    }
    Some(modification)
}

/// Two rows trade their subtrees. The stretches that end at their table keep their counts, but what is
/// above the one is now above the other.
fn isomorphic(
    stretches: &Stretches,
    node: usize,
    live: Row,
    dead: Row,
    sampler: &mut MoveSampler,
    modification: &mut Modification,
) -> Option<()> {
    let (data, link) = (sampler.data, stretches.parts(node).0);
    if data.degree(link, live) + data.degree(link, dead) > MAX_MOVED {
        return None;
    }
    for (from, to) in [(live, dead), (dead, live)] {
        for &row in data.children(link, from) {
            sampler.fits(link, row, to).then(|| modification.replace(link, row, to))?;
        }
    }
    Some(())
}
