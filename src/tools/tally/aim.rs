//! Chooses one tuple to move, and where to.

use smallvec::SmallVec;

use super::{Bin, TIERS, Tally, Vector, code};
use crate::model::{Random, Row};

/// The farthest that one modification moves a tuple.
const MAX_STEPS: u32 = 3;

pub struct Aim<const N: usize> {
    /// None stands for any tuple that does not appear yet.
    pub tuple: Option<[Row; N]>,
    /// Appearances to add (true) or take away, by member.
    pub steps: SmallVec<[(usize, bool); 4]>,
    pub is_step: bool,
}

/// The steps from one cell to another.
pub(super) fn steps(from: &[u32], to: &[u32]) -> SmallVec<[(usize, bool); 4]> {
    let members = from.iter().zip(to).enumerate();
    members
        .flat_map(|(member, (from, to))| {
            std::iter::repeat_n((member, to > from), to.abs_diff(*from) as usize)
        })
        .collect()
}

impl<const N: usize> Tally<N> {
    /// Takes a tuple out of a cell with too many, or into one with too few: between the nearest two such cells
    /// if they are near, else to a neighbour.
    pub fn aim(&self, random: &mut Random) -> Option<Aim<N>> {
        let chosen = self.missing_cell(random)?;
        let fills = chosen.got < chosen.band.0;
        let opposite = match fills {
            true => &self.surplus,
            false if self.deficit.items().is_empty() => &self.room,
            false => &self.deficit,
        };
        // In the tail, cells lie far apart. A tuple gets there one step at a time, which lowers no error until the last.
        let travels = !fills && random.chance(0.3);
        let others = random.around(opposite.items()).take(if travels { 400 } else { 24 });
        let others = others.filter_map(|bin| {
            Some((self.distance(chosen, &self.bins[bin as usize])?, &self.bins[bin as usize]))
        });
        let (other, is_step) = match others.min_by_key(|other| other.0) {
            Some((_, goal)) if travels => {
                let differing: Vector = (0..self.members as u32)
                    .filter(|&m| goal.vector[m as usize] != chosen.vector[m as usize])
                    .collect();
                let (member, mut next) = (random.pick(&differing)? as usize, chosen.vector.clone());
                next[member] =
                    if goal.vector[member] > next[member] { next[member] + 1 } else { next[member] - 1 };
                (next, true)
            }
            Some((..=MAX_STEPS, near)) if random.chance(0.6) => (near.vector.clone(), false),
            _ => (self.neighbour(&chosen.vector, random), false),
        };
        let (from, to) = if fills { (&other, &chosen.vector) } else { (&chosen.vector, &other) };
        let tuple = if code(from) == 0 { None } else { Some(self.draw(code(from), random)?) };
        Some(Aim { tuple, steps: steps(from, to), is_step })
    }

    /// The Manhattan distance of two cells, unless only one of them counts responses to oneself.
    pub(super) fn distance(&self, a: &Bin<N>, b: &Bin<N>) -> Option<u32> {
        let is_alike = !self.mirrored || (a.vector[2] == 0) == (b.vector[2] == 0);
        is_alike.then(|| a.vector.iter().zip(&b.vector).map(|(a, b)| a.abs_diff(*b)).sum())
    }

    /// A cell that is off, drawn about in proportion to how far.
    fn missing_cell(&self, random: &mut Random) -> Option<&Bin<N>> {
        let weight = |tier: usize| (self.off[tier].items().len() as u32) << (2 * tier);
        let mut point = random.below((0..TIERS).map(weight).sum());
        let tier =
            (0..TIERS).find(|&tier| point.checked_sub(weight(tier)).map(|rest| point = rest).is_none())?;
        Some(&self.bins[random.pick(self.off[tier].items())? as usize])
    }

    fn neighbour(&self, vector: &Vector, random: &mut Random) -> Vector {
        let member = match self.mirrored {
            true if vector[2] > 0 => 2,
            true => random.below(2) as usize,
            false => random.below(self.members as u32) as usize,
        };
        let mut next = vector.clone();
        next[member] =
            if next[member] > 0 && random.chance(0.7) { next[member] - 1 } else { next[member] + 1 };
        next
    }

    /// A tuple of a cell, turned so that the cell's vector describes it.
    pub(super) fn draw(&self, code: u64, random: &mut Random) -> Option<[Row; N]> {
        let bin = *self.by_code.get(&code)?;
        let is_pair = self.mirrored && self.bins[bin as usize].vector[2] == 0;
        let mirror = is_pair.then(|| self.by_code.get(&code.rotate_left(32))).flatten();
        let size = |bin: u32| self.bins[bin as usize].entered.len() as u32;
        let turned = mirror.filter(|&&mirror| random.below(size(bin) + size(mirror)) >= size(bin));
        let bin = turned.copied().unwrap_or(bin);
        let entered = random.around(&self.bins[bin as usize].entered);
        let mut tuple = entered.take(6).find(|tuple| self.tuples.get(tuple) == Some(&bin))?;
        if turned.is_some() {
            tuple.reverse();
        }
        Some(tuple)
    }
}
