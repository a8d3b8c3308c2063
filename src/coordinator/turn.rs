//! What a tool can do while it plans many modifications at once.

use anyhow::{Result, ensure};
use tokio_util::sync::CancellationToken;

use super::judge::{Policy, Purpose};
use super::state::SearchState;
use crate::model::{Modification, Random};
use crate::tools::{MoveSampler, Turn};

pub struct ToolTurn<'a> {
    pub state: &'a mut SearchState,
    pub tool: usize,
    pub policy: Policy<'a>,
    pub random: &'a mut Random,
    pub cancel: &'a CancellationToken,
}

impl ToolTurn<'_> {
    /// Applies the first of `alternatives` that `policy` accepts.
    fn apply_first(&mut self, alternatives: &[Modification], policy: Policy) -> Result<Option<usize>> {
        let purpose = Purpose { tool: self.tool, instance: None, must_gain: false };
        for (position, modification) in alternatives.iter().enumerate() {
            let mut edits = self.state.edits(self.tool, modification)?;
            self.state.guards.mend(&self.state.data, &mut edits, self.random);
            if let Some(verdict) = self.state.judge(&edits, purpose, policy) {
                self.state.apply(self.tool, &edits, &verdict)?;
                return Ok(Some(position));
            }
        }
        Ok(None)
    }
}

impl Turn for ToolTurn<'_> {
    fn scout(&mut self) -> MoveSampler<'_> {
        self.state.sampler(self.tool, self.random)
    }

    /// While the tool is above the threshold and no alternative passes, one validator after another gives way.
    fn submit(&mut self, alternatives: &[Modification]) -> Result<Option<usize>> {
        ensure!(!self.cancel.is_cancelled(), "cancelled");
        let mut policy = self.policy;
        loop {
            let applied = self.apply_first(alternatives, policy)?;
            let Policy::Threshold { validators, relaxed } = policy else { return Ok(applied) };
            if applied.is_some() || relaxed == validators.len() || !self.state.is_over_threshold(self.tool) {
                return Ok(applied);
            }
            policy = Policy::Threshold { validators, relaxed: relaxed + 1 };
        }
    }
}
