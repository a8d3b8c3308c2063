//! Draws proposals from the tools, on several threads, with a result that their number does not change.

use anyhow::{Result, ensure};
use itertools::Itertools;
use rayon::prelude::*;
use tokio_util::sync::CancellationToken;

use super::shield;
use super::state::{Policy, SearchState};
use crate::model::{Edits, Modification, Random};
use crate::tools::{MoveSampler, Turn};

/// A *wave* is judged side by side against one state of the dataset. What passes is then judged again
/// and applied, one after the other.
const SLICES: usize = 64;
const TRIES: usize = 32;

pub struct Search<'a> {
    arms: Vec<Arm>,
    policy: Policy<'a>,
    cancel: &'a CancellationToken,
}

/// An instance, with what its recent tries gained.
struct Arm {
    tool: usize,
    instance: usize,
    gain: f64,
    tries: f64,
}

impl<'a> Search<'a> {
    pub fn new(
        state: &SearchState,
        tools: &[usize],
        policy: Policy<'a>,
        cancel: &'a CancellationToken,
    ) -> Self {
        let instances =
            |&tool: &usize| (0..state.tools[tool].errors.len()).map(move |instance| (tool, instance));
        let arms = tools.iter().flat_map(instances).map(|(tool, instance)| Arm {
            tool,
            instance,
            gain: 0.0,
            tries: 1.0,
        });
        Search { arms: arms.collect(), policy, cancel }
    }

    /// Makes `effort` times the tries of a round, whose number follows the dataset's size.
    pub fn run(&mut self, state: &mut SearchState, effort: f64, random: &mut Random) -> Result<()> {
        let rows = state.data.total_rows() as f64;
        let tries = effort * (rows * 30.0).clamp(20_000.0, 600_000.0).max(rows / 2.0);
        for _ in 0..(tries as usize).div_ceil(SLICES * TRIES) {
            ensure!(!self.cancel.is_cancelled(), "cancelled");
            let slices = self.choose(state, random);
            if slices.is_empty() {
                break;
            }
            let (arms, policy, fixed) = (&self.arms, self.policy, &*state);
            let found = slices.into_par_iter().map(|(at, mut random)| {
                let Arm { tool, instance, .. } = arms[at];
                let passed =
                    shield(&fixed.tools[tool].name, || propose(fixed, tool, instance, policy, &mut random));
                Ok((at, passed??))
            });
            for (at, passed) in found.collect::<Vec<Result<_>>>().into_iter().collect::<Result<Vec<_>>>()? {
                let arm = &mut self.arms[at];
                (arm.gain, arm.tries) = (arm.gain * 0.99, arm.tries * 0.99 + TRIES as f64);
                for (edits, must_gain) in passed {
                    let is_current =
                        edits.iter().all(|edit| state.data.get(edit.field, edit.row) == edit.old);
                    if is_current && let Some(verdict) = state.judge(arm.tool, &edits, policy, must_gain) {
                        arm.gain += verdict.gain.max(0.0);
                        state.apply(arm.tool, &edits, &verdict)?;
                    }
                }
            }
        }
        Ok(())
    }

    /// Spends most tries where they have lately paid, and the rest where the error is.
    fn choose(&self, state: &SearchState, random: &mut Random) -> Vec<(usize, Random)> {
        let error = |arm: &Arm| {
            let errors = &state.tools[arm.tool].errors;
            errors[arm.instance] / errors.len() as f64
        };
        let rate = |arm: &Arm| if error(arm) > 0.0 { arm.gain / arm.tries } else { 0.0 };
        let errors: f64 = self.arms.iter().map(error).sum();
        let rates = self.arms.iter().map(rate).sum::<f64>().max(f64::MIN_POSITIVE);
        if errors <= 0.0 {
            return Vec::new();
        }
        let mut sum = 0.0;
        let ends = self.arms.iter().map(|arm| {
            sum += 3.0 * rate(arm) / rates + error(arm) / errors;
            sum
        });
        let ends = ends.collect_vec();
        let mut slice = |_| {
            let point = random.unit() * sum;
            (ends.partition_point(|&end| end <= point).min(ends.len() - 1), random.fork())
        };
        (0..SLICES).map(&mut slice).sorted_by_key(|slice| slice.0).collect()
    }
}

fn propose(
    state: &SearchState,
    tool: usize,
    instance: usize,
    policy: Policy,
    random: &mut Random,
) -> Result<Vec<(Edits, bool)>> {
    let mut passed = Vec::new();
    for _ in 0..TRIES {
        if let Some(modification) = state.tools[tool].feature.propose(instance, &mut state.scout(random)) {
            let edits = state.edits(tool, &modification, random)?;
            let must_gain = !modification.is_step;
            passed.extend(state.judge(tool, &edits, policy, must_gain).map(|_| (edits, must_gain)));
        }
    }
    Ok(passed)
}

pub struct ToolTurn<'a> {
    pub state: &'a mut SearchState,
    pub tool: usize,
    pub policy: Policy<'a>,
    pub random: &'a mut Random,
    pub cancel: &'a CancellationToken,
}

impl Turn for ToolTurn<'_> {
    fn scout(&mut self) -> MoveSampler<'_> {
        self.state.scout(self.random)
    }

    fn submit(&mut self, alternatives: &[Modification]) -> Result<Option<usize>> {
        ensure!(!self.cancel.is_cancelled(), "cancelled");
        let mut policy = self.policy;
        loop {
            for (at, modification) in alternatives.iter().enumerate() {
                let edits = self.state.edits(self.tool, modification, self.random)?;
                if let Some(verdict) = self.state.judge(self.tool, &edits, policy, false) {
                    self.state.apply(self.tool, &edits, &verdict)?;
                    return Ok(Some(at));
                }
            }
            match &mut policy {
                Policy::Threshold { validators, relaxed }
                    if *relaxed < validators.len() && self.state.is_over_threshold(self.tool) =>
                {
                    *relaxed += 1;
                }
                _ => return Ok(None),
            }
        }
    }
}
