//! The dataset, with each tool's counts of it.

use std::panic::{AssertUnwindSafe, catch_unwind};

use anyhow::Result;
use rayon::prelude::*;
use smallvec::SmallVec;

use super::judge::Verdict;
use super::{Settings, broken, shield};
use crate::model::{Change, Dataset, Edit, Edits, Modification, Random};
use crate::rules::Guards;
use crate::tools::tactics::Experience;
use crate::tools::{Feature, LinkGraph, MoveSampler, Tool};

/// One tool, as it stands in the present batch.
pub struct ToolState {
    pub name: String,
    pub feature: Box<dyn Feature>,
    /// By instance.
    pub errors: Vec<f64>,
    /// By field: whether the tool reads it, and whether it has changed it.
    pub reads: Vec<bool>,
    pub wrote: Vec<bool>,
    /// How many modifications were accepted over its objection.
    pub gave_way: u64,
    pub experience: Experience,
}

impl ToolState {
    fn new(tool: &dyn Tool, data: &Dataset) -> ToolState {
        let feature = tool.calculate(data);
        let errors = (0..feature.statistics().len()).map(|instance| feature.error(instance)).collect();
        let fields = data.schema().field_count();
        let mut reads = vec![false; fields];
        for field in feature.fields() {
            reads[field] = true;
        }
        ToolState {
            name: tool.name().into(),
            feature,
            errors,
            reads,
            wrote: vec![false; fields],
            gave_way: 0,
            experience: Experience::default(),
        }
    }

    #[inline]
    pub fn is_affected_by(&self, change: &Change) -> bool {
        change.edits.iter().any(|edit| self.reads[edit.field])
    }

    /// Runs the updater, and says whether it reached the errors that the validator predicted.
    fn update(&mut self, change: &Change) -> bool {
        let mut predicted = SmallVec::<[(usize, f64); 16]>::new();
        self.feature.validate(change, &mut |instance, error| predicted.push((instance, error)));
        self.feature.update(change);
        for &(instance, _) in &predicted {
            self.errors[instance] = self.feature.error(instance);
        }
        predicted.iter().all(|&(instance, error)| (self.errors[instance] - error).abs() <= 1e-9)
    }
}

pub struct SearchState {
    pub data: Dataset,
    pub tools: Vec<ToolState>,
    /// For each field, one bit for each row that changed in this batch.
    pub changed: Vec<Vec<u64>>,
    pub guards: Guards,
    pub graph: LinkGraph,
    pub threshold: f64,
    /// The share of the copy that the dataset is.
    pub share: f64,
}

impl SearchState {
    pub fn new(data: Dataset, settings: &Settings) -> SearchState {
        let mut guards = Guards::new(&data);
        if settings.in_place {
            guards.reserve_keys(&data);
        }
        for &link in &settings.always_set {
            guards.keep_set(link);
        }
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

    /// Has each tool count its feature from nothing.
    pub fn calculate(&mut self, tools: &[Box<dyn Tool>]) -> Result<()> {
        if !self.tools.is_empty() {
            self.tools.clear();
            self.data.reindex();
        }
        let states = tools.par_iter().map(|tool| shield(tool.name(), || ToolState::new(&**tool, &self.data)));
        self.tools = states.collect::<Result<_>>()?;
        Ok(())
    }

    pub fn sampler<'a>(&'a self, tool: usize, random: &'a mut Random) -> MoveSampler<'a> {
        MoveSampler {
            data: &self.data,
            guards: &self.guards,
            graph: &self.graph,
            experience: &self.tools[tool].experience,
            random,
            used: Default::default(),
        }
    }

    /// A tool's mean error in the whole copy.
    pub fn mean(&self, tool: usize) -> f64 {
        let errors = &self.tools[tool].errors;
        self.share * errors.iter().sum::<f64>() / errors.len() as f64
    }

    pub fn total(&self) -> f64 {
        (0..self.tools.len()).map(|tool| self.tools[tool].feature.stress() * self.mean(tool)).sum()
    }

    pub fn is_over_threshold(&self, tool: usize) -> bool {
        self.mean(tool) > self.threshold
    }

    /// What a tool's modification changes. A malformed one stops the run.
    pub fn edits(&self, tool: usize, modification: &Modification) -> Result<Edits> {
        modification.edits(&self.data).map_err(|fault| broken(&self.tools[tool].name, &fault))
    }

    /// Whether the entries that `edits` change still hold what they held when the edits were made.
    pub fn is_current(&self, edits: &[Edit]) -> bool {
        edits.iter().all(|edit| self.data.get(edit.field, edit.row) == edit.old)
    }

    /// Tells every updater, checks that each validator predicted it, and changes the dataset.
    pub fn apply(&mut self, tool: usize, edits: &[Edit], verdict: &Verdict) -> Result<()> {
        let change = Change { data: &self.data, edits };
        for reader in self.tools.iter_mut().filter(|reader| reader.is_affected_by(&change)) {
            let fault = match catch_unwind(AssertUnwindSafe(|| reader.update(&change))) {
                Ok(true) => continue,
                Ok(false) => "its validator predicted an error that its updater did not reach",
                Err(_) => "it panicked",
            };
            return Err(broken(&reader.name, fault));
        }
        self.guards.update(&change);
        for edit in edits {
            self.data.set(edit.field, edit.row, edit.new);
            self.changed[edit.field][edit.row as usize / 64] |= 1 << (edit.row % 64);
            self.tools[tool].wrote[edit.field] = true;
        }
        for &validator in &verdict.overruled {
            self.tools[validator].gave_way += 1;
        }
        Ok(())
    }
}
