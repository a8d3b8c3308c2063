//! The paper's algorithm as a whole: every cell with too few tuples gets them from the nearest cell with too many. The
//! appearances that are taken away are then just those that are added, so no other tuple is disturbed. Single moves
//! have no such balance, and can be stuck short of the target.

use super::aim::steps;
use super::{Aim, Bin, Tally, Vector};
use crate::model::{Random, Row, outside};

/// A plan is one modification, which is validated as a whole. So it is for when at most so many tuples are left.
const MAX_MISSED: i64 = 48;
const MAX_STEPS: usize = 128;

/// The cells that a tuple leaves and enters. None is the all-zero cell.
type Transfer<'a, const N: usize> = [Option<&'a Bin<N>>; 2];

impl<const N: usize> Tally<N> {
    /// Now and then, all moves that are left. Long plans are slow to judge and rarely pass, so they are made rarely.
    pub fn plan(&self, random: &mut Random) -> Option<Vec<Aim<N>>> {
        if self.missed > MAX_MISSED {
            return None;
        }
        let missed = self.missed as u32;
        let is_due = random.below(2 * missed * missed.max(4)) == 0;
        if !is_due {
            return None;
        }
        let nowhere = Vector::from_elem(0, self.members);
        let mut aims = Vec::new();
        let mut steps_left = MAX_STEPS;
        for [from, to] in self.transfers(random) {
            let tuple = match from {
                Some(from) => Some(self.draw_unused(from, &aims, random)?),
                None => None,
            };
            let [from, to] = [from, to].map(|bin| bin.map_or(&nowhere, |bin| &bin.vector));
            let distance: usize = from.iter().zip(to).map(|(a, b)| a.abs_diff(*b) as usize).sum();
            steps_left = steps_left.checked_sub(distance)?;
            aims.push(Aim { tuple, steps: steps(from, to), is_under_way: false });
        }
        Some(aims)
    }

    /// Pairs each tuple that a cell lacks with the nearest one that another has too many.
    fn transfers(&self, random: &mut Random) -> Vec<Transfer<'_, N>> {
        let mut surplus = self.tuples_off(self.surplus.items());
        let mut deficit = self.tuples_off(self.deficit.items());
        random.shuffle(&mut deficit);
        let mut transfers = Vec::new();
        for to in deficit {
            let distances =
                surplus.iter().enumerate().filter_map(|(at, from)| Some((self.distance(from, to)?, at)));
            match distances.min() {
                Some((_, nearest)) => transfers.push([Some(surplus.swap_remove(nearest)), Some(to)]),
                None => transfers.push([None, Some(to)]),
            }
        }
        transfers.extend(surplus.into_iter().map(|from| [Some(from), None]));
        transfers
    }

    /// A tuple of `bin` that none of `aims` is about.
    fn draw_unused(&self, bin: &Bin<N>, aims: &[Aim<N>], random: &mut Random) -> Option<[Row; N]> {
        let is_unused = |tuple: &[Row; N]| {
            let is_same = |other: [Row; N]| other == *tuple || self.mirrored && other.iter().rev().eq(tuple);
            !aims.iter().filter_map(|aim| aim.tuple).any(is_same)
        };
        (0..16).find_map(|_| self.draw(bin.code, random).filter(is_unused))
    }

    /// Each of these cells once for each tuple that it is off by. A pair counts once, not again in its mirror.
    fn tuples_off(&self, bins: &[u32]) -> Vec<&Bin<N>> {
        let repeated = bins.iter().map(|&bin| &self.bins[bin as usize]).flat_map(|bin| {
            let off = outside(bin.count, bin.band) as usize;
            let tuples = match bin.vector[..] {
                [x, y, 0] if self.mirrored && x < y => 0,
                [x, y, 0] if self.mirrored && x == y => off / 2,
                _ => off,
            };
            std::iter::repeat_n(bin, tuples)
        });
        repeated.collect()
    }
}
