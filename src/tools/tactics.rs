//! Learns which ways of building a proposal pay off.
//!
//! Tools can mostly reach an aim in several ways, and which of them works depends on the data. Giving a post another
//! author is cheap where posts have one response, and hopeless where they have ten. So each choice starts from a
//! tool's own weights, which are then multiplied by what each tactic has lately gained for its work.

use crate::model::Random;

/// One option in one of the choices that make up a proposal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tactic {
    // Where a tuple of a tally moves.
    ToNearCell,
    ToNeighbourCell,
    TowardsFarCell,
    // Which link of a triple changes to give a pair of users a response, or to take one from them.
    BringByResponder,
    BringByAuthor,
    BringByPost,
    BringByAnyPost,
    TakeByResponder,
    TakeByAuthor,
    TakeByPost,
    // Whether pairwise aims at a cell, or at the number of responses to oneself.
    AimAtCell,
    AimAtSelfResponses,
    // Whether another row moves the other way.
    Swap,
    MoveAlone,
    // Where a new parent is looked for.
    ParentByWalk,
    ParentNearby,
    ParentAnywhere,
    // Whether a post's author stays the author of their own responses to it.
    KeepSelfResponses,
    LeaveSelfResponses,
}

const TACTICS: usize = Tactic::LeaveSelfResponses as usize + 1;

/// A tactic counts as average until it has had the work in which this many successes are expected.
const EVIDENCE: f64 = 4.0;
/// The share of the record that is left after each wave.
const MEMORY: f64 = 0.99;

/// The tactics that one proposal used.
#[derive(Clone, Copy, Default)]
pub struct TacticSet(u32);

impl TacticSet {
    pub fn insert(&mut self, tactic: Tactic) {
        self.0 |= 1 << tactic as u32;
    }

    fn positions(self) -> impl Iterator<Item = usize> {
        (0..TACTICS).filter(move |position| self.0 & (1 << position) != 0)
    }
}

/// An amount for each tactic, and for all proposals together.
#[derive(Clone, Default)]
pub struct Ledger {
    by_tactic: [f64; TACTICS],
    total: f64,
}

impl Ledger {
    pub fn add(&mut self, used: TacticSet, amount: f64) {
        self.total += amount;
        for position in used.positions() {
            self.by_tactic[position] += amount;
        }
    }

    fn merge(&mut self, other: &Ledger) {
        self.total += other.total;
        for (amount, more) in self.by_tactic.iter_mut().zip(other.by_tactic) {
            *amount += more;
        }
    }

    fn fade(&mut self) {
        self.total *= MEMORY;
        self.by_tactic = self.by_tactic.map(|amount| amount * MEMORY);
    }
}

/// What one tool's tactics have cost and gained.
#[derive(Clone)]
pub struct Experience {
    work: Ledger,
    gain: Ledger,
    successes: f64,
    factors: [f64; TACTICS],
}

impl Default for Experience {
    fn default() -> Self {
        Experience {
            work: Ledger::default(),
            gain: Ledger::default(),
            successes: 0.0,
            factors: [1.0; TACTICS],
        }
    }
}

impl Experience {
    /// One of `options`, by its weight and its record.
    #[inline]
    pub fn choose(&self, options: &[(Tactic, f64)], random: &mut Random) -> Tactic {
        let weight = |&(tactic, weight): &(Tactic, f64)| weight * self.factors[tactic as usize];
        let mut point = random.unit() * options.iter().map(weight).sum::<f64>();
        for option in options {
            point -= weight(option);
            if point < 0.0 {
                return option.0;
            }
        }
        options[0].0
    }

    pub fn note_work(&mut self, work: &Ledger) {
        self.work.merge(work);
    }

    pub fn note_gain(&mut self, used: TacticSet, gain: f64) {
        if gain > 0.0 {
            self.gain.add(used, gain);
            self.successes += 1.0;
        }
    }

    /// Lets what was noted since the last call bear on the choices.
    pub fn learn(&mut self) {
        if self.gain.total <= 0.0 || self.work.total <= 0.0 {
            return;
        }
        let mean_rate = self.gain.total / self.work.total;
        let assumed_work = EVIDENCE * self.work.total / self.successes;
        for (position, factor) in self.factors.iter_mut().enumerate() {
            let gain = self.gain.by_tactic[position] + mean_rate * assumed_work;
            let rate = gain / (self.work.by_tactic[position] + assumed_work);
            // No tactic is given up, since it may be the only one left that works later.
            *factor = (rate / mean_rate).powi(2).clamp(0.1, 10.0);
        }
        self.work.fade();
        self.gain.fade();
        self.successes *= MEMORY;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tactic_that_never_gains_becomes_rare_but_stays_in_use() {
        let mut experience = Experience::default();
        let random = &mut Random::new(1, "test");
        let mut failures_by_wave = Vec::new();
        for _ in 0..20 {
            let mut work = Ledger::default();
            let mut failures = 0;
            for _ in 0..500 {
                let tactic = experience.choose(&[(Tactic::Swap, 1.0), (Tactic::MoveAlone, 1.0)], random);
                let mut used = TacticSet::default();
                used.insert(tactic);
                work.add(used, 1.0);
                match tactic {
                    Tactic::Swap => experience.note_gain(used, 1.0),
                    _ => failures += 1,
                }
            }
            experience.note_work(&work);
            experience.learn();
            failures_by_wave.push(failures);
        }
        assert!(failures_by_wave[0] > 200);
        assert!((1..70).contains(&failures_by_wave[19]), "{failures_by_wave:?}");
    }
}
