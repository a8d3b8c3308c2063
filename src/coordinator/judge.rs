//! Decides whether a tool may make a change.

use smallvec::SmallVec;

use super::state::SearchState;
use crate::model::{Change, Edit};

/// Differences between errors below this are rounding.
const EPSILON: f64 = 1e-13;
/// What it costs to move all of a table's rows to parents at distance 1. It grows with the distance's square.
const PRICE: f64 = 0.024;
/// The distance between two parents up to which a step that lowers no error may move a row.
const NEAR: u32 = 10;

/// When a modification that helps its tool is accepted.
#[derive(Clone, Copy)]
pub enum Policy<'a> {
    /// Each instance of each validator stays under the threshold or gets no worse. The first `relaxed`
    /// validators give way.
    Threshold { validators: &'a [usize], relaxed: usize },
    /// The sum of the tools' mean costs falls.
    Joint,
}

/// Who wants a change, and what for.
#[derive(Clone, Copy)]
pub struct Purpose {
    pub tool: usize,
    /// The instance that it is meant to help, if it is for one.
    pub instance: Option<usize>,
    /// Whether it has to lower an error. If not, it is enough that it does no harm.
    pub must_gain: bool,
}

impl Purpose {
    fn is_served_by(self, gain: f64) -> bool {
        gain >= if self.must_gain { EPSILON } else { -EPSILON }
    }
}

/// Why a change is accepted.
pub struct Verdict {
    /// How far the errors that the policy counts fall.
    pub gain: f64,
    /// The validators that object and give way.
    pub overruled: SmallVec<[usize; 2]>,
}

/// What a validator says of a change.
struct Opinion {
    /// How far its mean error rises.
    rise: f64,
    /// Whether an instance gets worse above the threshold.
    objects: bool,
}

impl SearchState {
    /// A verdict, if `edits` are accepted. The cheapest and likeliest refusals come first.
    pub fn judge(&self, edits: &[Edit], purpose: Purpose, policy: Policy) -> Option<Verdict> {
        if edits.is_empty() {
            return None;
        }
        let change = Change { data: &self.data, edits };
        match policy {
            Policy::Threshold { validators, relaxed } => {
                self.judge_by_threshold(&change, purpose, validators, relaxed)
            }
            Policy::Joint => self.judge_jointly(&change, purpose),
        }
    }

    fn judge_by_threshold(
        &self,
        change: &Change,
        purpose: Purpose,
        validators: &[usize],
        relaxed: usize,
    ) -> Option<Verdict> {
        let gain = -self.opinion(purpose.tool, change).rise;
        if !purpose.is_served_by(gain) || !self.guards.allow(change) {
            return None;
        }
        let objects = |&validator: &usize| self.opinion(validator, change).objects;
        let (yielding, firm) = validators.split_at(relaxed);
        if firm.iter().rev().any(objects) {
            return None;
        }
        Some(Verdict { gain, overruled: yielding.iter().copied().filter(objects).collect() })
    }

    #[inline]
    fn opinion(&self, tool: usize, change: &Change) -> Opinion {
        let tool = &self.tools[tool];
        let mut opinion = Opinion { rise: 0.0, objects: false };
        if tool.is_affected_by(change) {
            tool.feature.validate(change, &mut |instance, error| {
                let rise = error - tool.errors[instance];
                opinion.rise += rise / tool.errors.len() as f64;
                opinion.objects |= rise > EPSILON && error * self.share > self.threshold;
            });
        }
        opinion
    }

    fn judge_jointly(&self, change: &Change, purpose: Purpose) -> Option<Verdict> {
        let tool_gain = self.gain_of_proposer(change, purpose)?;
        if !self.guards.allow(change) {
            return None;
        }
        // The proposer's gain counts twice: the others' new errors are often cheaper to mend.
        let mut gain = 2.0 * tool_gain - self.price(change.edits, purpose);
        // The remaining tools hardly ever make up for such a loss.
        let hopeless = -tool_gain.max(EPSILON);
        for (position, other) in self.tools.iter().enumerate() {
            if gain < hopeless {
                return None;
            }
            if position != purpose.tool && other.is_affected_by(change) {
                other.feature.costs(change, None, &mut |cost| {
                    gain -= cost / other.errors.len() as f64;
                    gain >= hopeless
                });
            }
        }
        purpose.is_served_by(gain).then(|| Verdict { gain, overruled: SmallVec::new() })
    }

    /// How far the mean cost of the proposing tool falls, if that serves the purpose. The instance that the change
    /// is for is asked first, and the others only while they have not used up what it gains.
    fn gain_of_proposer(&self, change: &Change, purpose: Purpose) -> Option<f64> {
        let tool = &self.tools[purpose.tool];
        let mut gain = 0.0;
        if tool.is_affected_by(change) {
            tool.feature.costs(change, purpose.instance, &mut |cost| {
                gain -= cost / tool.errors.len() as f64;
                purpose.instance.is_none() || purpose.is_served_by(gain)
            });
        }
        purpose.is_served_by(gain).then_some(gain)
    }

    /// What moving rows to unlike parents costs, in the unit of errors. It keeps attributes correlated across links.
    fn price(&self, edits: &[Edit], purpose: Purpose) -> f64 {
        let free = if purpose.must_gain { 0 } else { NEAR };
        let price = |edit: &Edit| {
            let distance = self.graph.distance(&self.data, edit.field, edit.row, edit.new);
            f64::from(distance.saturating_sub(free).pow(2)) / self.data.column(edit.field).len() as f64
        };
        PRICE * edits.iter().map(price).sum::<f64>()
    }
}
