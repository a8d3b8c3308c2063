//! The dataset with everything that judges a change to it.

use anyhow::Result;
use rayon::prelude::*;
use smallvec::SmallVec;

use super::{Settings, broken, shield};
use crate::guards::Guards;
use crate::model::{Change, Dataset, Edit, Edits, Modification, Random};
use crate::tools::{Feature, LinkGraph, MoveSampler, Tool};

/// Differences between errors below this are rounding.
const EPSILON: f64 = 1e-13;

/// What it costs to move all of a table's rows to parents at distance 1. It grows with the distance's square.
const PRICE: f64 = 0.024;
/// The distance between two parents up to which a step that lowers no error may move a row.
const NEAR: u32 = 10;

/// When a modification that helps its own tool is accepted.
#[derive(Clone, Copy)]
pub enum Policy<'a> {
    /// Each instance of each validator stays under the threshold or gets no worse. The first `relaxed`
    /// validators give way.
    Threshold { validators: &'a [usize], relaxed: usize },
    /// The sum of the tools' mean costs falls.
    Total,
}

pub struct Verdict {
    /// How far the errors that the policy counts fall.
    pub gain: f64,
    /// The validators that object and give way.
    pub yielding: SmallVec<[usize; 2]>,
}

pub struct Entry {
    pub name: String,
    pub feature: Box<dyn Feature>,
    pub errors: Vec<f64>,
    pub reads: Vec<bool>,
    /// The fields that it changed in this batch, and how often it gave way.
    pub wrote: Vec<bool>,
    pub gave_way: u64,
}

pub struct SearchState {
    pub data: Dataset,
    pub tools: Vec<Entry>,
    /// For each field, one bit for each row that changed in this batch.
    pub changed: Vec<Vec<u64>>,
    guards: Guards,
    graph: LinkGraph,
    threshold: f64,
    share: f64,
}

impl SearchState {
    pub fn new(data: Dataset, settings: &Settings) -> SearchState {
        let mut guards = Guards::new(&data);
        if settings.in_place {
            guards.reserve_keys(&data);
        }
        settings.always_set.iter().for_each(|&link| guards.keep_set(link));
        SearchState {
            tools: Vec::new(),
            changed: data.layout.fields.iter().map(|values| vec![0; values.len().div_ceil(64)]).collect(),
            guards,
            graph: LinkGraph::of(&data),
            threshold: settings.threshold,
            share: settings.share,
            data,
        }
    }

    pub fn calculate(&mut self, tools: &[Box<dyn Tool>]) -> Result<()> {
        if !self.tools.is_empty() {
            self.tools.clear();
            self.data.reindex();
        }
        let fields = self.data.schema().field_count();
        let entry = |tool: &dyn Tool| {
            let feature = tool.calculate(&self.data);
            let errors = (0..feature.statistics().len()).map(|instance| feature.error(instance)).collect();
            let mut reads = vec![false; fields];
            feature.fields().into_iter().for_each(|field| reads[field] = true);
            Entry {
                name: tool.name().into(),
                feature,
                errors,
                reads,
                wrote: vec![false; fields],
                gave_way: 0,
            }
        };
        self.tools =
            tools.par_iter().map(|tool| shield(tool.name(), || entry(&**tool))).collect::<Result<_>>()?;
        Ok(())
    }

    pub fn scout<'a>(&'a self, random: &'a mut Random) -> MoveSampler<'a> {
        MoveSampler { data: &self.data, guards: &self.guards, graph: &self.graph, random }
    }

    /// A tool's mean error in the whole copy.
    pub fn mean(&self, tool: usize) -> f64 {
        let errors = &self.tools[tool].errors;
        self.share * errors.iter().sum::<f64>() / errors.len() as f64
    }

    pub fn total(&self) -> f64 {
        (0..self.tools.len()).map(|tool| self.mean(tool)).sum()
    }

    pub fn is_over_threshold(&self, tool: usize) -> bool {
        self.mean(tool) > self.threshold
    }

    /// What a modification changes, with what rules need changed along with it.
    pub fn edits(&self, tool: usize, modification: &Modification, random: &mut Random) -> Result<Edits> {
        let mut edits =
            modification.edits(&self.data).map_err(|fault| broken(&self.tools[tool].name, &fault))?;
        self.guards.mend(&self.data, &mut edits, random);
        Ok(edits)
    }

    /// The rise of a tool's mean error, and whether an instance gets worse above the threshold.
    #[inline]
    fn ask(&self, tool: usize, change: &Change) -> (f64, bool) {
        let entry = &self.tools[tool];
        let (mut rise, mut objects) = (0.0, false);
        if change.edits.iter().any(|edit| entry.reads[edit.field]) {
            entry.feature.validate(change, &mut |instance, error| {
                let more = error - entry.errors[instance];
                rise += more;
                objects |= more > EPSILON && error * self.share > self.threshold;
            });
        }
        (rise / entry.errors.len() as f64, objects)
    }

    /// What a change adds to a tool's mean error, as the finish weighs it.
    #[inline]
    fn cost(&self, tool: usize, change: &Change) -> f64 {
        let entry = &self.tools[tool];
        match change.edits.iter().any(|edit| entry.reads[edit.field]) {
            true => entry.feature.cost(change) / entry.errors.len() as f64,
            false => 0.0,
        }
    }

    /// Whether `tool` may make `edits`. The cheapest and likeliest refusals come first.
    pub fn judge(&self, tool: usize, edits: &[Edit], policy: Policy, must_gain: bool) -> Option<Verdict> {
        let change = Change { data: &self.data, edits };
        let gain = match policy {
            Policy::Threshold { .. } => -self.ask(tool, &change).0,
            Policy::Total => -self.cost(tool, &change),
        };
        let mut verdict = Verdict { gain, yielding: SmallVec::new() };
        let least = if must_gain { EPSILON } else { -EPSILON };
        if edits.is_empty() || gain.is_nan() || gain < least || !self.guards.allow(&change) {
            return None;
        }
        match policy {
            Policy::Threshold { validators, relaxed } => {
                for (place, &validator) in validators.iter().enumerate().rev() {
                    if self.ask(validator, &change).1 {
                        (place < relaxed).then(|| verdict.yielding.push(validator))?;
                    }
                }
            }
            Policy::Total => {
                // The tool's own gain counts twice: the others' new errors are often cheaper to mend.
                verdict.gain += gain - self.price(edits, if must_gain { 0 } else { NEAR });
                for other in (0..self.tools.len()).filter(|&other| other != tool) {
                    // The remaining tools hardly ever make up for such a loss.
                    (verdict.gain >= -gain).then(|| verdict.gain -= self.cost(other, &change))?;
                }
            }
        }
        (verdict.gain >= least).then_some(verdict)
    }

    /// What moving rows to unlike parents costs, in the unit of errors. It keeps attributes correlated across links.
    fn price(&self, edits: &[Edit], free: u32) -> f64 {
        let price = |edit: &Edit| {
            let distance = self.graph.distance(&self.data, edit.field, edit.row, edit.new);
            f64::from(distance.saturating_sub(free).pow(2)) / self.data.column(edit.field).len() as f64
        };
        PRICE * edits.iter().map(price).sum::<f64>()
    }

    /// Tells every updater, checks that each validator predicted it, and changes the dataset.
    pub fn apply(&mut self, tool: usize, edits: &[Edit], verdict: &Verdict) -> Result<()> {
        let change = Change { data: &self.data, edits };
        for entry in self.tools.iter_mut().filter(|entry| edits.iter().any(|edit| entry.reads[edit.field])) {
            let held = shield(&entry.name, || {
                let mut predicted = SmallVec::<[(usize, f64); 16]>::new();
                entry.feature.validate(&change, &mut |instance, error| predicted.push((instance, error)));
                entry.feature.update(&change);
                predicted.into_iter().all(|(instance, error)| {
                    entry.errors[instance] = entry.feature.error(instance);
                    (entry.errors[instance] - error).abs() <= 1e-9
                })
            });
            if !held? {
                return Err(broken(
                    &entry.name,
                    "its validator predicted an error that its updater did not reach",
                ));
            }
        }
        self.guards.update(&change);
        for edit in edits {
            self.data.set(edit.field, edit.row, edit.new);
            self.changed[edit.field][edit.row as usize / 64] |= 1 << (edit.row % 64);
            self.tools[tool].wrote[edit.field] = true;
        }
        verdict.yielding.iter().for_each(|&validator| self.tools[validator].gave_way += 1);
        Ok(())
    }
}
