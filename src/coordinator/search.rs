//! Draws proposals from the tools, on several threads, with a result that their number does not change.
//!
//! Proposals come in *waves*. A wave is judged side by side against one state of the dataset. What passes is then
//! judged again and applied, one after the other.

use anyhow::{Result, ensure};
use itertools::Itertools;
use rayon::prelude::*;
use tokio_util::sync::CancellationToken;

use super::judge::{Policy, Purpose};
use super::shield;
use super::state::SearchState;
use crate::model::{Edits, Random};
use crate::tools::tactics::{Ledger, TacticSet};

/// A wave has this many slices. Each is a number of tries for one instance, with random numbers of its own.
const SLICES: usize = 64;
const TRIES: usize = 32;
/// What a round tries for each row of a dataset that is neither tiny nor large.
const TRIES_FOR_A_ROW: f64 = 4.0;
/// The share of an instance's record that is left after each of its slices.
const MEMORY: f64 = 0.99;
/// A proposal that makes more rows than this be judged again is mostly dropped unseen.
const MAX_FOLLOWERS: f64 = 100.0;

pub struct Search<'a> {
    records: Vec<Record>,
    policy: Policy<'a>,
    cancel: &'a CancellationToken,
}

/// An instance, with what its recent tries gained.
struct Record {
    tool: usize,
    instance: usize,
    gain: f64,
    tries: f64,
}

/// What the tries of one slice gave.
#[derive(Default)]
struct Slice {
    passed: Vec<Proposal>,
    /// About the time that each tactic took, in rows looked at.
    work: Ledger,
}

struct Proposal {
    edits: Edits,
    purpose: Purpose,
    tactics: TacticSet,
}

impl<'a> Search<'a> {
    pub fn new(
        state: &SearchState,
        tools: &[usize],
        policy: Policy<'a>,
        cancel: &'a CancellationToken,
    ) -> Self {
        let mut records = Vec::new();
        for &tool in tools {
            let instances = 0..state.tools[tool].errors.len();
            records.extend(instances.map(|instance| Record { tool, instance, gain: 0.0, tries: 1.0 }));
        }
        Search { records, policy, cancel }
    }

    /// Makes `effort` times the tries of a round, whose number follows the dataset's size.
    pub fn run(&mut self, state: &mut SearchState, effort: f64, random: &mut Random) -> Result<()> {
        let rows = state.data.total_rows() as f64;
        let tries = effort * (rows * TRIES_FOR_A_ROW).clamp(20_000.0, 600_000.0).max(rows / 2.0);
        for _ in 0..(tries as usize).div_ceil(SLICES * TRIES) {
            ensure!(!self.cancel.is_cancelled(), "cancelled");
            let chosen = self.choose(state, random);
            if chosen.is_empty() {
                break;
            }
            self.wave(state, chosen)?;
        }
        Ok(())
    }

    /// The record of each slice of a wave. Most go where tries have lately paid, and the rest where the error is.
    fn choose(&self, state: &SearchState, random: &mut Random) -> Vec<(usize, Random)> {
        let error = |record: &Record| {
            let tool = &state.tools[record.tool];
            tool.feature.stress() * tool.errors[record.instance] / tool.errors.len() as f64
        };
        let rate = |record: &Record| if error(record) > 0.0 { record.gain / record.tries } else { 0.0 };
        let all_errors: f64 = self.records.iter().map(error).sum();
        let all_rates = self.records.iter().map(rate).sum::<f64>().max(f64::MIN_POSITIVE);
        if all_errors <= 0.0 {
            return Vec::new();
        }
        let mut total = 0.0;
        let mut running_totals = Vec::new();
        for record in &self.records {
            total += 3.0 * rate(record) / all_rates + error(record) / all_errors;
            running_totals.push(total);
        }
        let slices = (0..SLICES).map(|_| {
            let point = random.unit() * total;
            let record = running_totals.partition_point(|&end| end <= point).min(self.records.len() - 1);
            (record, random.fork())
        });
        slices.sorted_by_key(|&(record, _)| record).collect()
    }

    fn wave(&mut self, state: &mut SearchState, chosen: Vec<(usize, Random)>) -> Result<()> {
        let slices = chosen.into_par_iter().map(|(position, mut random)| {
            let record = &self.records[position];
            let slice =
                shield(&state.tools[record.tool].name, || propose(state, record, self.policy, &mut random));
            (position, slice)
        });
        for (position, slice) in slices.collect::<Vec<_>>() {
            let slice = slice??;
            let record = &mut self.records[position];
            record.gain *= MEMORY;
            record.tries = record.tries * MEMORY + TRIES as f64;
            state.tools[record.tool].experience.note_work(&slice.work);
            for proposal in slice.passed {
                let gain = apply_if_still_good(state, &proposal, self.policy)?;
                record.gain += gain;
                state.tools[record.tool].experience.note_gain(proposal.tactics, gain);
            }
        }
        for tool in &mut state.tools {
            tool.experience.learn();
        }
        Ok(())
    }
}

/// Makes the tries of one slice.
fn propose(state: &SearchState, record: &Record, policy: Policy, random: &mut Random) -> Result<Slice> {
    let &Record { tool, instance, .. } = record;
    let mut slice = Slice::default();
    for _ in 0..TRIES {
        let mut sampler = state.sampler(tool, random);
        let modification = state.tools[tool].feature.propose(instance, &mut sampler);
        let tactics = sampler.used;
        let Some(modification) = modification else {
            slice.work.add(tactics, 2.0);
            continue;
        };
        let mut edits = state.edits(tool, &modification)?;
        let followers = f64::from(state.graph.followers(&state.data, &edits));
        if !is_affordable(followers, random) {
            slice.work.add(tactics, 2.0);
            continue;
        }
        state.guards.mend(&state.data, &mut edits, random);
        slice.work.add(tactics, 2.0 + edits.len() as f64 + followers / 2.0);
        let purpose = Purpose { tool, instance: Some(instance), must_gain: !modification.is_step };
        if state.judge(&edits, purpose, policy).is_some() {
            slice.passed.push(Proposal { edits, purpose, tactics });
        }
    }
    Ok(slice)
}

/// Whether to judge a proposal with so many followers. The chance falls faster than the work rises, so the mean
/// cost of a try does not grow with the busiest parent's children, and yet every move stays possible.
fn is_affordable(followers: f64, random: &mut Random) -> bool {
    followers <= MAX_FOLLOWERS || random.chance((MAX_FOLLOWERS / followers).powi(2))
}

/// Applies a proposal unless others have spoilt it since it was judged, and returns its gain.
fn apply_if_still_good(state: &mut SearchState, proposal: &Proposal, policy: Policy) -> Result<f64> {
    if !state.is_current(&proposal.edits) {
        return Ok(0.0);
    }
    let Some(verdict) = state.judge(&proposal.edits, proposal.purpose, policy) else { return Ok(0.0) };
    state.apply(proposal.purpose.tool, &proposal.edits, &verdict)?;
    Ok(verdict.gain.max(0.0))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_mean_work_of_a_try_does_not_grow_with_its_followers() {
        let random = &mut Random::new(1, "test");
        for followers in [100.0, 300.0, 2_000.0] {
            let judged = (0..20_000).filter(|_| is_affordable(followers, random)).count();
            assert!(judged > 0);
            assert!(judged as f64 / 20_000.0 * followers <= MAX_FOLLOWERS);
        }
    }
}
