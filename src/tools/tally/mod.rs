//! A histogram of tuples of parents by how often they appear, which coappear and pairwise both keep.

mod aim;
mod plan;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

pub use self::aim::Aim;
use super::marks::{Marks, Net, add};
use crate::model::{Cell, Counts, Row, Target, band, outside};

/// One appearance of a tuple in a member that comes (1) or goes (-1).
pub type Shift<const N: usize> = ([Row; N], u8, i8);
pub type Shifts<const N: usize> = SmallVec<[Shift<N>; 16]>;

type Vector = SmallVec<[u32; 4]>;

/// The member that counts a user's responses to themselves in a mirrored tally.
pub const OWN: u8 = 2;
const TIERS: usize = 8;

/// A cell is known by the *code* of its vector, which is linear in it, so that a tuple's next cell costs
/// one addition. The all-zero cell has code 0 and is not counted.
///
/// In a *mirrored* tally a pair is stored once, lower row first, and counts as (x, y) and as (y, x).
pub struct Tally<const N: usize> {
    mirrored: bool,
    members: usize,
    tuples: FxHashMap<[Row; N], u32>,
    bins: Vec<Bin<N>>,
    by_code: FxHashMap<u64, u32>,
    surplus: Marks,
    deficit: Marks,
    /// The cells that could take another tuple.
    room: Marks,
    /// The cells that are off by 1 to 3, by 4 to 15, and so on.
    off: [Marks; TIERS],
    missed: i64,
    divisor: f64,
    /// In a mirrored tally, the responses to oneself that there are, and that there should be.
    pub own: (i64, f64),
}

struct Bin<const N: usize> {
    code: u64,
    vector: Vector,
    got: i64,
    band: (i64, i64),
    /// Tuples that entered the cell. Some have left since, which a draw checks.
    entered: Vec<[Row; N]>,
}

#[inline]
fn unit(member: usize) -> u64 {
    match member {
        0 => 1,
        1 => 1 << 32,
        _ => xxhash_rust::xxh3::xxh3_64(&[member as u8]) | 1,
    }
}

fn code(vector: &[u32]) -> u64 {
    vector.iter().enumerate().fold(0, |code, (at, &n)| code.wrapping_add(unit(at).wrapping_mul(n.into())))
}

impl<const N: usize> Tally<N> {
    pub fn new(members: usize, mirrored: bool, target: &Target, mut appearances: Vec<Shift<N>>) -> Self {
        appearances.sort_unstable();
        let groups = || appearances.chunk_by(|a, b| a.0 == b.0);
        let mut tally = Tally {
            mirrored,
            members,
            tuples: FxHashMap::with_capacity_and_hasher(groups().count(), Default::default()),
            bins: Vec::new(),
            by_code: FxHashMap::default(),
            surplus: Marks::default(),
            deficit: Marks::default(),
            room: Marks::default(),
            off: Default::default(),
            missed: 0,
            own: (
                0,
                target
                    .cells
                    .iter()
                    .filter(|(cell, _)| cell.0.len() == 1)
                    .map(|(cell, n)| f64::from(cell.0[0]) * n)
                    .sum(),
            ),
            divisor: target.cells.values().sum::<f64>().max(1.0),
        };
        for (cell, &want) in &target.cells {
            let bin = match cell.0[..] {
                [own] if mirrored => tally.bin(&[0, 0, own]),
                [x, y] if mirrored => tally.bin(&[x, y, 0]),
                _ => tally.bin(&cell.0),
            };
            tally.bins[bin as usize].band = band(want);
            tally.missed += band(want).0;
            tally.count(bin, 0);
        }
        groups().for_each(|shifts| tally.shift(shifts));
        tally
    }

    pub fn error(&self) -> f64 {
        self.missed as f64 / self.divisor
    }

    pub fn counts(&self) -> Counts {
        let cell = |vector: &[u32]| match *vector {
            [x, y, 0] if self.mirrored => Cell(vec![x, y]),
            [_, _, own] if self.mirrored => Cell(vec![own]),
            _ => Cell(vector.to_vec()),
        };
        self.bins.iter().filter(|bin| bin.got > 0).map(|bin| (cell(&bin.vector), bin.got as u64)).collect()
    }

    /// The error after `shifts`.
    pub fn predict(&self, shifts: &mut Shifts<N>) -> f64 {
        let more: i64 = self.misses(shifts).map(|(old, new)| new - old).sum();
        (self.missed + more) as f64 / self.divisor
    }

    /// What `shifts` add to the cost, with each cell weighed on its own.
    pub fn cost(&self, shifts: &mut Shifts<N>) -> f64 {
        let cost = |missed: i64| super::cost(missed as f64 / self.divisor);
        self.misses(shifts).map(|(old, new)| cost(new) - cost(old)).sum()
    }

    pub fn contains(&self, tuple: &[Row; N]) -> bool {
        self.tuples.contains_key(tuple)
    }

    /// How far each cell that `shifts` change is off, before and after.
    #[inline]
    fn misses(&self, shifts: &mut Shifts<N>) -> impl Iterator<Item = (i64, i64)> {
        shifts.sort_unstable();
        let mut net = Net::new();
        for group in shifts.chunk_by(|a, b| a.0 == b.0) {
            let step = |sum: u64, s: &Shift<N>| sum.wrapping_add(unit(s.1.into()).wrapping_mul(s.2 as u64));
            let (tuple, difference) = (group[0].0, group.iter().fold(0, step));
            if difference == 0 {
                continue;
            }
            let old = self.tuples.get(&tuple).map_or(0, |&bin| self.bins[bin as usize].code);
            for (code, sign) in [(old, -1), (old.wrapping_add(difference), 1)] {
                add(&mut net, code, sign);
                if self.has_mirror(&tuple) {
                    add(&mut net, code.rotate_left(32), sign);
                }
            }
        }
        net.into_iter().filter(|&(code, by)| code != 0 && by != 0).map(|(code, by)| {
            let bin = self.by_code.get(&code).map(|&bin| &self.bins[bin as usize]);
            let (got, band) = bin.map_or((0, (0, 0)), |bin| (bin.got, bin.band));
            (outside(got, band), outside(got + by, band))
        })
    }

    pub fn update(&mut self, shifts: &mut Shifts<N>) {
        shifts.sort_unstable();
        shifts.chunk_by(|a, b| a.0 == b.0).for_each(|group| self.shift(group));
    }

    #[inline]
    fn has_mirror(&self, tuple: &[Row; N]) -> bool {
        self.mirrored && tuple[0] != tuple[1]
    }

    /// Applies shifts that are all about one tuple.
    fn shift(&mut self, shifts: &[Shift<N>]) {
        let tuple = shifts[0].0;
        let old = self.tuples.get(&tuple).copied();
        let mut vector = match old {
            Some(bin) => self.bins[bin as usize].vector.clone(),
            None => Vector::from_elem(0, self.members),
        };
        for &(_, member, by) in shifts {
            self.own.0 += i64::from(by) * i64::from(member == OWN);
            vector[member as usize] = vector[member as usize].wrapping_add_signed(by.into());
        }
        let new = vector.iter().any(|&n| n > 0).then(|| self.bin(&vector));
        if old == new {
            return;
        }
        for (bin, by) in [(old, -1), (new, 1)] {
            let Some(bin) = bin else { continue };
            self.count(bin, by);
            if self.has_mirror(&tuple) {
                let vector = &self.bins[bin as usize].vector;
                let mirror = self.bin(&[vector[1], vector[0], 0]);
                self.count(mirror, by);
            }
        }
        match new {
            Some(bin) => {
                self.tuples.insert(tuple, bin);
                self.bins[bin as usize].entered.push(tuple);
            }
            None => _ = self.tuples.remove(&tuple),
        }
    }

    fn bin(&mut self, vector: &[u32]) -> u32 {
        let code = code(vector);
        *self.by_code.entry(code).or_insert_with(|| {
            self.bins.push(Bin { code, vector: vector.into(), got: 0, band: (0, 0), entered: Vec::new() });
            self.bins.len() as u32 - 1
        })
    }

    fn count(&mut self, at: u32, by: i64) {
        let bin = &mut self.bins[at as usize];
        let (old, new) = (outside(bin.got, bin.band), outside(bin.got + by, bin.band));
        self.missed += new - old;
        for (missed, is_so) in [(old, false), (new, true)].into_iter().filter(|&(missed, _)| missed > 0) {
            self.off[(missed.ilog2() as usize / 2).min(TIERS - 1)].set(at, is_so);
        }
        bin.got += by;
        self.surplus.set(at, bin.got > bin.band.1);
        self.deficit.set(at, bin.got < bin.band.0);
        self.room.set(at, bin.got < bin.band.1);
    }
}
