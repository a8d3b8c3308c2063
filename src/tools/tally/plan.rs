//! The paper's algorithm as a whole: every cell with too few tuples gets them from the nearest cell with too many. The
//! appearances that are taken away are then just those that are added, so no other tuple is disturbed. Single moves
//! have no such balance, and can be stuck short of the target.

use itertools::Itertools;

use super::aim::steps;
use super::{Aim, Bin, Tally, Vector};
use crate::model::{Random, outside};

/// A plan is one modification, which is validated as a whole. So it is for when at most so many tuples are left.
const MAX_MISSED: i64 = 48;
const MAX_STEPS: usize = 128;

impl<const N: usize> Tally<N> {
    /// Now and then, all moves that are left.
    pub fn plan(&self, random: &mut Random) -> Option<Vec<Aim<N>>> {
        if self.missed > MAX_MISSED || random.below(8 * self.missed as u32) > 0 {
            return None;
        }
        let (mut surplus, mut deficit) =
            (self.tuples_off(self.surplus.items()), self.tuples_off(self.deficit.items()));
        random.shuffle(&mut deficit);
        let mut moves = Vec::new();
        for to in deficit {
            let distances =
                surplus.iter().enumerate().filter_map(|(at, from)| Some((self.distance(from, to)?, at)));
            moves.push((distances.min().map(|(_, nearest)| surplus.swap_remove(nearest)), Some(to)));
        }
        moves.extend(surplus.into_iter().map(|from| (Some(from), None)));

        let (nowhere, mut aims, mut left) =
            (Vector::from_elem(0, self.members), Vec::<Aim<N>>::new(), MAX_STEPS);
        for (from, to) in moves {
            let is_free = |tuple: &[u32; N]| {
                let is_same =
                    |other: [u32; N]| other == *tuple || self.mirrored && other.iter().rev().eq(tuple);
                !aims.iter().filter_map(|aim| aim.tuple).any(is_same)
            };
            let tuple = match from {
                Some(from) => Some((0..16).find_map(|_| self.draw(from.code, random).filter(is_free))?),
                None => None,
            };
            let [from, to] = [from, to].map(|bin| bin.map_or(&nowhere, |bin| &bin.vector));
            left = left.checked_sub(from.iter().zip(to).map(|(a, b)| a.abs_diff(*b) as usize).sum())?;
            aims.push(Aim { tuple, steps: steps(from, to), is_step: false });
        }
        Some(aims)
    }

    /// Each of these cells once for each tuple that it is off by. A pair counts once, not again in its mirror.
    fn tuples_off(&self, bins: &[u32]) -> Vec<&Bin<N>> {
        let repeated = bins.iter().map(|&bin| &self.bins[bin as usize]).flat_map(|bin| {
            let off = outside(bin.got, bin.band) as usize;
            let tuples = match bin.vector[..] {
                [x, y, 0] if self.mirrored && x < y => 0,
                [x, y, 0] if self.mirrored && x == y => off / 2,
                _ => off,
            };
            std::iter::repeat_n(bin, tuples)
        });
        repeated.collect_vec()
    }
}
