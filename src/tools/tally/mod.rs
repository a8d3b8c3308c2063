//! A histogram of tuples of parents by how often they appear, which coappear and pairwise both keep.

mod aim;
mod plan;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

pub use self::aim::{Aim, Step};
use super::marks::{Marks, Net, add};
use crate::model::{Cell, Counts, Row, Target, band, outside};

/// One appearance of a tuple in a member, which comes or goes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Shift<const N: usize> {
    pub tuple: [Row; N],
    pub member: u8,
    /// 1 or -1.
    pub by: i8,
}

pub type Shifts<const N: usize> = SmallVec<[Shift<N>; 32]>;

/// How often a tuple appears in each member.
type Vector = SmallVec<[u32; 4]>;

/// The member that counts a user's responses to themselves in a mirrored tally.
pub const SELF: u8 = 2;
/// A cell of n tuples weighs n to the minus this. A full cell has many tuples to mend it with, so a move that mends a
/// rare one may disturb it.
const EASE: f64 = 0.25;
/// Cells that are off are sorted into tiers: by 1 to 3, by 4 to 15, and so on.
const TIERS: usize = 8;

/// A cell is known by the *code* of its vector, which is linear in it, so that a tuple's next cell costs
/// one addition. The all-zero cell has code 0 and is not counted.
///
/// In a *mirrored* tally a pair is stored once, lower row first, and counts as (x, y) and as (y, x).
pub struct Tally<const N: usize> {
    mirrored: bool,
    members: usize,
    /// The bin that each tuple is in.
    tuples: FxHashMap<[Row; N], u32>,
    bins: Vec<Bin<N>>,
    by_code: FxHashMap<u64, u32>,
    /// The bins with too many tuples, with too few, and with room for another.
    surplus: Marks,
    deficit: Marks,
    room: Marks,
    /// The bins that are off, by tier.
    off: [Marks; TIERS],
    missed: i64,
    divisor: f64,
    /// In a mirrored tally, the responses to oneself that there are, and that there should be.
    pub self_responses: i64,
    pub wanted_self_responses: f64,
}

/// One cell.
struct Bin<const N: usize> {
    code: u64,
    vector: Vector,
    count: i64,
    /// The fewest and the most tuples that it should have.
    band: (i64, i64),
    /// What being off counts for in the joint optimisation.
    weight: f64,
    /// Tuples that entered the cell. Some have left since, which a draw checks.
    entered: Vec<[Row; N]>,
}

/// How far a cell is off before and after a change.
struct Miss {
    before: i64,
    after: i64,
    weight: f64,
}

/// What one appearance in a member adds to a code. The first two members have a half of the word each, so
/// that exchanging the halves gives the mirror cell's code.
#[inline]
fn unit(member: usize) -> u64 {
    match member {
        0 => 1,
        1 => 1 << 32,
        _ => xxhash_rust::xxh3::xxh3_64(&[member as u8]) | 1,
    }
}

fn code(vector: &[u32]) -> u64 {
    let terms = vector.iter().enumerate().map(|(member, &n)| unit(member).wrapping_mul(n.into()));
    terms.fold(0, u64::wrapping_add)
}

#[inline]
fn mirror(code: u64) -> u64 {
    code.rotate_left(32)
}

/// Sorts shifts, and groups them by tuple.
#[inline]
fn by_tuple<const N: usize>(shifts: &mut [Shift<N>]) -> impl Iterator<Item = &[Shift<N>]> + Clone {
    shifts.sort_unstable();
    shifts.chunk_by(|a, b| a.tuple == b.tuple)
}

impl<const N: usize> Tally<N> {
    pub fn new(members: usize, mirrored: bool, target: &Target, mut appearances: Vec<Shift<N>>) -> Self {
        let groups = by_tuple(&mut appearances);
        let mut tally = Tally {
            mirrored,
            members,
            tuples: FxHashMap::with_capacity_and_hasher(groups.clone().count(), Default::default()),
            bins: Vec::new(),
            by_code: FxHashMap::default(),
            surplus: Marks::default(),
            deficit: Marks::default(),
            room: Marks::default(),
            off: Default::default(),
            missed: 0,
            divisor: target.cells.values().sum::<f64>().max(1.0),
            self_responses: 0,
            wanted_self_responses: 0.0,
        };
        for (cell, &wanted) in &target.cells {
            tally.want(cell, wanted);
        }
        for shifts in groups {
            tally.shift(shifts);
        }
        tally
    }

    /// Sets the target of a cell that is still empty.
    fn want(&mut self, cell: &Cell, tuples: f64) {
        let bin = match cell.0[..] {
            [responses] if self.mirrored => {
                self.wanted_self_responses += f64::from(responses) * tuples;
                self.bin(&[0, 0, responses])
            }
            [x, y] if self.mirrored => self.bin(&[x, y, 0]),
            _ => self.bin(&cell.0),
        };
        self.bins[bin as usize].band = band(tuples);
        self.bins[bin as usize].weight = (1.0 + tuples).powf(-EASE);
        self.missed += band(tuples).0;
        self.count(bin, 0);
    }

    pub fn error(&self) -> f64 {
        self.missed as f64 / self.divisor
    }

    pub fn counts(&self) -> Counts {
        let cell = |vector: &[u32]| match *vector {
            [x, y, 0] if self.mirrored => Cell(vec![x, y]),
            [_, _, responses] if self.mirrored => Cell(vec![responses]),
            _ => Cell(vector.to_vec()),
        };
        let filled = self.bins.iter().filter(|bin| bin.count > 0);
        filled.map(|bin| (cell(&bin.vector), bin.count as u64)).collect()
    }

    /// The error after `shifts`.
    pub fn predict(&self, shifts: &mut Shifts<N>) -> f64 {
        let more: i64 = self.misses(shifts).map(|miss| miss.after - miss.before).sum();
        (self.missed + more) as f64 / self.divisor
    }

    /// What `shifts` add to the cost, with each cell weighed on its own.
    pub fn cost(&self, shifts: &mut Shifts<N>) -> f64 {
        let cost = |missed: i64| super::cost(missed as f64 / self.divisor);
        self.misses(shifts).map(|miss| miss.weight * (cost(miss.after) - cost(miss.before))).sum()
    }

    pub fn contains(&self, tuple: &[Row; N]) -> bool {
        self.tuples.contains_key(tuple)
    }

    /// How far each cell that `shifts` change is off, before and after.
    #[inline]
    fn misses(&self, shifts: &mut Shifts<N>) -> impl Iterator<Item = Miss> {
        let mut moves = SmallVec::<[([Row; N], u64); 32]>::new();
        for shifts in by_tuple(shifts) {
            let terms = shifts.iter().map(|shift| unit(shift.member.into()).wrapping_mul(shift.by as u64));
            let difference = terms.fold(0, u64::wrapping_add);
            if difference != 0 {
                moves.push((shifts[0].tuple, difference));
            }
        }
        // In a loop of their own, the lookups wait for memory side by side.
        let bins: SmallVec<[Option<u32>; 32]> =
            moves.iter().map(|(tuple, _)| self.tuples.get(tuple).copied()).collect();
        let mut more_by_code = Net::new();
        for ((tuple, difference), bin) in moves.into_iter().zip(bins) {
            let old = bin.map_or(0, |bin| self.bins[bin as usize].code);
            let new = old.wrapping_add(difference);
            for (code, more) in [(old, -1), (new, 1)].into_iter().filter(|&(code, _)| code != 0) {
                add(&mut more_by_code, code, more);
                if self.has_mirror(&tuple) {
                    add(&mut more_by_code, mirror(code), more);
                }
            }
        }
        more_by_code.into_iter().filter(|&(_, more)| more != 0).map(|(code, more)| {
            let bin = self.by_code.get(&code).map(|&bin| &self.bins[bin as usize]);
            let (count, band, weight) = bin.map_or((0, (0, 0), 1.0), |bin| (bin.count, bin.band, bin.weight));
            Miss { before: outside(count, band), after: outside(count + more, band), weight }
        })
    }

    pub fn update(&mut self, shifts: &mut Shifts<N>) {
        for shifts in by_tuple(shifts) {
            self.shift(shifts);
        }
    }

    #[inline]
    fn has_mirror(&self, tuple: &[Row; N]) -> bool {
        self.mirrored && tuple[0] != tuple[1]
    }

    /// Applies shifts that are all about one tuple.
    fn shift(&mut self, shifts: &[Shift<N>]) {
        let tuple = shifts[0].tuple;
        let old = self.tuples.get(&tuple).copied();
        let mut vector = match old {
            Some(bin) => self.bins[bin as usize].vector.clone(),
            None => Vector::from_elem(0, self.members),
        };
        for &Shift { member, by, .. } in shifts {
            vector[member as usize] = vector[member as usize].wrapping_add_signed(by.into());
            if self.mirrored && member == SELF {
                self.self_responses += i64::from(by);
            }
        }
        if let Some(old) = old {
            if self.bins[old as usize].vector == vector {
                return;
            }
            self.count_tuple(&tuple, old, -1);
        }
        if vector.iter().all(|&appearances| appearances == 0) {
            self.tuples.remove(&tuple);
            return;
        }
        let new = self.bin(&vector);
        self.count_tuple(&tuple, new, 1);
        self.tuples.insert(tuple, new);
        self.bins[new as usize].entered.push(tuple);
    }

    /// Counts a tuple in its bin, and in that bin's mirror if it has one.
    fn count_tuple(&mut self, tuple: &[Row; N], bin: u32, by: i64) {
        self.count(bin, by);
        if self.has_mirror(tuple) {
            let vector = &self.bins[bin as usize].vector;
            let mirror = self.bin(&[vector[1], vector[0], 0]);
            self.count(mirror, by);
        }
    }

    /// The bin of a vector, which is made if there is none yet.
    fn bin(&mut self, vector: &[u32]) -> u32 {
        let code = code(vector);
        if let Some(&bin) = self.by_code.get(&code) {
            return bin;
        }
        let bin = self.bins.len() as u32;
        self.bins.push(Bin {
            code,
            vector: vector.into(),
            count: 0,
            band: (0, 0),
            weight: 1.0,
            entered: Vec::new(),
        });
        self.by_code.insert(code, bin);
        bin
    }

    fn count(&mut self, position: u32, by: i64) {
        let bin = &mut self.bins[position as usize];
        let before = outside(bin.count, bin.band);
        bin.count += by;
        let after = outside(bin.count, bin.band);
        self.missed += after - before;
        let tier = |missed: i64| (missed.ilog2() as usize / 2).min(TIERS - 1);
        if before > 0 {
            self.off[tier(before)].set(position, false);
        }
        if after > 0 {
            self.off[tier(after)].set(position, true);
        }
        let (fewest, most) = bin.band;
        self.surplus.set(position, bin.count > most);
        self.deficit.set(position, bin.count < fewest);
        self.room.set(position, bin.count < most);
    }
}
