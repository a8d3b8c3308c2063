//! Chooses one tuple to move, and where to.

use smallvec::SmallVec;

use super::{Bin, SELF, TIERS, Tally, Vector, code, mirror};
use crate::model::{Random, Row};
use crate::tools::MoveSampler;
use crate::tools::tactics::Tactic;

/// The farthest that one modification moves a tuple.
const MAX_STEPS: u32 = 3;
/// How many cells are looked at for a near one, and for the end of a longer way. The latter are fewer
/// where cells have more than three members, and so take longer to compare.
const NEAR_CANDIDATES: usize = 24;
const FAR_CANDIDATES: usize = 400;

/// A tuple, and what should happen to it.
pub struct Aim<const N: usize> {
    /// None stands for any tuple that does not appear yet.
    pub tuple: Option<[Row; N]>,
    pub steps: Steps,
    /// Whether the tuple is on a longer way, on which the error falls only at the end.
    pub is_under_way: bool,
}

/// One appearance to add or to take away.
#[derive(Clone, Copy)]
pub struct Step {
    pub member: usize,
    pub adds: bool,
}

type Steps = SmallVec<[Step; 4]>;

/// The steps from one cell to another.
pub(super) fn steps(from: &[u32], to: &[u32]) -> Steps {
    let mut steps = Steps::new();
    for (member, (&from, &to)) in from.iter().zip(to).enumerate() {
        steps.extend(std::iter::repeat_n(Step { member, adds: to > from }, to.abs_diff(from) as usize));
    }
    steps
}

impl<const N: usize> Tally<N> {
    /// Takes a tuple out of a cell with too many, or into one with too few.
    pub fn aim(&self, sampler: &mut MoveSampler) -> Option<Aim<N>> {
        let chosen = self.cell_that_is_off(sampler.random)?;
        let needs_tuples = chosen.count < chosen.band.0;
        let tactic = sampler.choose(&[
            (Tactic::ToNearCell, 0.42),
            (Tactic::ToNeighbourCell, 0.28),
            (Tactic::TowardsFarCell, if needs_tuples { 0.0 } else { 0.3 }),
        ]);
        let random = &mut *sampler.random;
        let counterpart = match tactic {
            Tactic::ToNearCell => {
                let nearest = self.nearest_counterpart(chosen, NEAR_CANDIDATES, random);
                nearest.filter(|&(distance, _)| distance <= MAX_STEPS).map(|(_, bin)| bin.vector.clone())
            }
            // In the tail, cells lie far apart. A tuple gets there one step at a time.
            Tactic::TowardsFarCell => {
                let candidates = FAR_CANDIDATES * 3 / self.members.max(3);
                let nearest = self.nearest_counterpart(chosen, candidates, random);
                nearest.and_then(|(_, goal)| step_towards(&chosen.vector, &goal.vector, random))
            }
            _ => None,
        };
        let is_under_way = tactic == Tactic::TowardsFarCell && counterpart.is_some();
        let other = counterpart.unwrap_or_else(|| self.neighbour(&chosen.vector, random));
        let (from, to) = if needs_tuples { (&other, &chosen.vector) } else { (&chosen.vector, &other) };
        let tuple = if code(from) == 0 { None } else { Some(self.draw(code(from), random)?) };
        Some(Aim { tuple, steps: steps(from, to), is_under_way })
    }

    /// The nearest of some cells that could give `chosen` a tuple that it lacks, or take one that it has too many.
    fn nearest_counterpart(
        &self,
        chosen: &Bin<N>,
        candidates: usize,
        random: &mut Random,
    ) -> Option<(u32, &Bin<N>)> {
        let counterparts = if chosen.count < chosen.band.0 {
            &self.surplus
        } else if self.deficit.items().is_empty() {
            &self.room
        } else {
            &self.deficit
        };
        let bins = random.around(counterparts.items()).take(candidates).map(|bin| &self.bins[bin as usize]);
        let with_distance = bins.filter_map(|bin| Some((self.distance(chosen, bin)?, bin)));
        with_distance.min_by_key(|&(distance, _)| distance)
    }

    /// The Manhattan distance of two cells, unless only one of them counts responses to oneself.
    #[inline]
    pub(super) fn distance(&self, a: &Bin<N>, b: &Bin<N>) -> Option<u32> {
        if self.counts_self_responses(&a.vector) != self.counts_self_responses(&b.vector) {
            return None;
        }
        Some(a.vector.iter().zip(&b.vector).map(|(a, b)| a.abs_diff(*b)).sum())
    }

    #[inline]
    fn counts_self_responses(&self, vector: &[u32]) -> bool {
        self.mirrored && vector[usize::from(SELF)] > 0
    }

    /// A cell that is off, drawn about in proportion to how far.
    fn cell_that_is_off(&self, random: &mut Random) -> Option<&Bin<N>> {
        let weight = |tier: usize| (self.off[tier].items().len() as u32) << (2 * tier);
        let mut point = random.below((0..TIERS).map(weight).sum());
        for tier in 0..TIERS {
            if point < weight(tier) {
                let bin = random.pick(self.off[tier].items())?;
                return Some(&self.bins[bin as usize]);
            }
            point -= weight(tier);
        }
        None
    }

    /// A cell that is one step away; mostly a lower one.
    fn neighbour(&self, vector: &Vector, random: &mut Random) -> Vector {
        let member = if self.counts_self_responses(vector) {
            usize::from(SELF)
        } else {
            random.below(if self.mirrored { 2 } else { self.members as u32 }) as usize
        };
        let mut next = vector.clone();
        let goes_down = next[member] > 0 && random.chance(0.7);
        next[member] = if goes_down { next[member] - 1 } else { next[member] + 1 };
        next
    }

    /// A tuple of the cell with this code, turned so that the cell's vector describes it.
    pub(super) fn draw(&self, code: u64, random: &mut Random) -> Option<[Row; N]> {
        let mut bin = *self.by_code.get(&code)?;
        let mut is_turned = false;
        // A pair is stored in only one of the two cells that count it.
        let is_pair = self.mirrored && !self.counts_self_responses(&self.bins[bin as usize].vector);
        if is_pair && let Some(&mirror) = self.by_code.get(&mirror(code)) {
            let size = |bin: u32| self.bins[bin as usize].entered.len() as u32;
            is_turned = random.below(size(bin) + size(mirror)) >= size(bin);
            if is_turned {
                bin = mirror;
            }
        }
        let entered = random.around(&self.bins[bin as usize].entered);
        let mut tuple = entered.take(6).find(|tuple| self.tuples.get(tuple) == Some(&bin))?;
        if is_turned {
            tuple.reverse();
        }
        Some(tuple)
    }
}

/// The cell that is one step from `from`, in the direction of `goal`.
fn step_towards(from: &Vector, goal: &Vector, random: &mut Random) -> Option<Vector> {
    let step = random.pick(&steps_by_member(from, goal))?;
    let mut next = from.clone();
    next[step.member] = if step.adds { next[step.member] + 1 } else { next[step.member] - 1 };
    Some(next)
}

/// One step for each member in which two cells differ.
fn steps_by_member(from: &Vector, to: &Vector) -> Steps {
    let differing = (0..from.len()).filter(|&member| from[member] != to[member]);
    differing.map(|member| Step { member, adds: to[member] > from[member] }).collect()
}
