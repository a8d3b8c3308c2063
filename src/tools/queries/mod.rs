//! The tool that keeps the answers to the user's own queries. Each query is an instance.

mod guide;
mod shift;

use std::sync::Arc;

use anyhow::Result;
use itertools::Itertools;
use rayon::prelude::*;

use self::guide::Guide;
use self::shift::{Differences, Shift, at, merged};
use super::marks::Readers;
use super::{Feature, MoveSampler, TargetContext, Tool, cost};
use crate::model::joins::Subtotals;
use crate::model::query::{Answer, Query};
use crate::model::{Cell, Cells, Change, Counts, Dataset, FieldId, Modification};

pub const NAME: &str = "queries";

/// How much more an error costs than one of another tool. The user asked for these answers.
const STRESS: f64 = 5.0;
/// The same for a query with a target. That is meant to differ from the source, whose features the other tools keep.
const TARGET_STRESS: f64 = 30.0;

#[derive(Default)]
pub struct Queries(Arc<[Query]>);

impl Tool for Queries {
    fn name(&self) -> &str {
        NAME
    }

    fn generate(&mut self, context: &TargetContext) -> Result<()> {
        self.0 = context.queries.clone();
        Ok(())
    }

    fn targets(&self) -> Vec<(String, Cells)> {
        let targets = |query: &Query| cells(query, |answer, group| answer.goal.wanted[group]).collect();
        self.0.iter().map(|query| (query.name.clone(), targets(query))).collect()
    }

    fn calculate(&self, data: &Dataset) -> Box<dyn Feature> {
        let links = |query: &Query| {
            query.sums.iter().flat_map(|sum| sum.rooted.edges()).map(|edge| edge.link).collect_vec()
        };
        Box::new(Answers {
            states: self.0.par_iter().map(|query| QueryState::new(query, data)).collect(),
            readers: Readers::of(self.0.iter().map(links)),
            queries: self.0.clone(),
        })
    }
}

/// The side table's cells: an aggregate's position, its group, and 1 if the value is below zero.
fn cells(query: &Query, value: impl Fn(&Answer, usize) -> f64) -> impl Iterator<Item = (Cell, f64)> {
    let all = (0..).zip(&query.answers).cartesian_product(0..query.groups);
    all.filter_map(move |((position, answer), group)| {
        let value = value(answer, group);
        let cell = Cell(vec![position, group as u32, (value < 0.0).into()]);
        (value.abs() >= 0.5).then_some((cell, value.abs()))
    })
}

struct Answers {
    queries: Arc<[Query]>,
    states: Vec<QueryState>,
    readers: Readers,
}

struct QueryState {
    /// By cell.
    totals: Vec<i128>,
    /// By sum.
    subtotals: Vec<Subtotals>,
    /// What the misses of each aggregate are multiplied by in the error.
    shares: Vec<f64>,
    error: f64,
    guides: Vec<Guide>,
}

impl QueryState {
    fn new(query: &Query, data: &Dataset) -> QueryState {
        let (totals, subtotals) = query.count(data);
        let share = |answer: &Answer| 1.0 / answer.goal.scale() / query.answers.len() as f64;
        let guides = query.sums.iter().flat_map(|sum| Guide::of_edges(&sum.tree, data)).collect();
        QueryState {
            guides,
            error: query.error(&totals),
            shares: query.answers.iter().map(share).collect(),
            totals,
            subtotals,
        }
    }

    /// How the totals of the cells would change.
    fn differences(&self, query: &Query, change: &Change) -> Differences {
        let mut cells = Differences::new();
        for (sum, subtotals) in query.sums.iter().zip(&self.subtotals) {
            Shift::new(sum, subtotals, change).add_cells(&mut cells);
        }
        merged(cells)
    }

    fn error_with(&self, query: &Query, differences: &Differences) -> f64 {
        let mut error = self.error;
        let groups = differences.iter().map(|&(cell, _)| (cell % query.groups as u32, 1)).collect();
        for (group, _) in merged(groups) {
            let group = group as usize;
            for (answer, share) in query.answers.iter().zip(&self.shares) {
                let before = query.value(answer, group, |cell| self.totals[cell]);
                let after = query.value(answer, group, |cell| {
                    self.totals[cell].wrapping_add(at(differences, cell as u32))
                });
                error += share * (answer.goal.miss(group, after) - answer.goal.miss(group, before));
            }
        }
        // What is left of many additions must not pass for an error.
        if error < 1e-12 { 0.0 } else { error }
    }

    fn update(&mut self, query: &Query, change: &Change) {
        let differences = self.differences(query, change);
        self.error = self.error_with(query, &differences);
        for (cell, by) in differences {
            self.totals[cell as usize] = self.totals[cell as usize].wrapping_add(by);
        }
        for (sum, subtotals) in query.sums.iter().zip(&mut self.subtotals) {
            let by_node = Shift::new(sum, subtotals, change).by_node;
            for edge in sum.rooted.edges().filter(|edge| edge.to_children) {
                for &(parent, by) in &by_node[edge.far] {
                    let subtotal = &mut subtotals[edge.far][parent as usize];
                    *subtotal = subtotal.wrapping_add(by);
                }
            }
        }
    }
}

impl Answers {
    fn error_after(&self, instance: usize, change: &Change) -> f64 {
        let (query, state) = (&self.queries[instance], &self.states[instance]);
        state.error_with(query, &state.differences(query, change))
    }
}

impl Feature for Answers {
    fn fields(&self) -> Vec<FieldId> {
        self.readers.fields()
    }

    fn statistics(&self) -> Vec<(String, Counts)> {
        let counts = |(query, state): (&Query, &QueryState)| {
            let values = cells(query, |answer, group| query.value(answer, group, |cell| state.totals[cell]));
            (query.name.clone(), values.map(|(cell, value)| (cell, value.round() as i64 as u64)).collect())
        };
        self.queries.iter().zip(&self.states).map(counts).collect()
    }

    fn error(&self, instance: usize) -> f64 {
        self.states[instance].error
    }

    fn validate(&self, change: &Change, predict: &mut dyn FnMut(usize, f64)) {
        for instance in self.readers.touched(change) {
            predict(instance, self.error_after(instance, change));
        }
    }

    fn update(&mut self, change: &Change) {
        for instance in self.readers.touched(change) {
            self.states[instance].update(&self.queries[instance], change);
        }
    }

    fn costs(&self, change: &Change, aimed: Option<usize>, add: &mut dyn FnMut(f64) -> bool) {
        let rise = |instance: usize| {
            let stress = if self.queries[instance].has_target { TARGET_STRESS } else { STRESS };
            stress * (cost(self.error_after(instance, change)) - cost(self.error(instance)))
        };
        self.readers.costs(change, aimed, rise, add);
    }

    fn stress(&self) -> f64 {
        STRESS
    }

    fn propose(&self, instance: usize, sampler: &mut MoveSampler) -> Option<Modification> {
        let guides = &self.states[instance].guides;
        guides.get(sampler.random.below(guides.len().max(1) as u32) as usize)?.propose(sampler)
    }
}
