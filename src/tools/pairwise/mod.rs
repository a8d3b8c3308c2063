//! Pairwise: how many pairs of users answer each other so often, and how many answer themselves.

pub mod metric;
mod moves;
pub mod queries;

use anyhow::Result;
use rayon::prelude::*;
use smallvec::SmallVec;

use super::marks::Readers;
use super::tally::{Aim, OWN, Shift, Shifts, Tally};
use super::{Feature, MoveSampler, TargetContext, Tool};
use crate::model::{Change, Counts, Dataset, FieldId, Modification, NULL, Row, Target, Triple};

/// What the number of responses to oneself weighs beside a cell.
const OWN_WEIGHT: f64 = 0.05;

pub const NAME: &str = "pairwise";

#[derive(Default)]
pub struct Pairwise {
    goals: Vec<(Triple, Target)>,
}

impl Tool for Pairwise {
    fn name(&self) -> &str {
        NAME
    }

    fn generate(&mut self, context: &TargetContext) -> Result<()> {
        let goal = |triple: &Triple| Some((triple.clone(), context.target(NAME, &triple.name)?.clone()));
        self.goals = context.instances.triples.iter().filter_map(goal).collect();
        Ok(())
    }

    fn calculate(&self, data: &Dataset) -> Box<dyn Feature> {
        Box::new(Distributions {
            readers: Readers::of(self.goals.iter().map(|(t, _)| [t.post, t.responder, t.author])),
            triples: self.goals.par_iter().map(|(t, want)| (t.clone(), tally(data, t, want))).collect(),
        })
    }
}

fn tally(data: &Dataset, triple: &Triple, target: &Target) -> Tally<2> {
    let view = Change { data, edits: &[] };
    let rows = 0..data.column(triple.post).len() as Row;
    Tally::new(3, true, target, rows.filter_map(|row| shift(&view, triple, row, 1)).collect())
}

/// A response's appearance: member 0 where the lower user answers the higher, 1 the other way round.
#[inline]
fn shift(view: &Change, triple: &Triple, response: Row, by: i8) -> Option<Shift<2>> {
    let set = |value: u32| (value != NULL).then_some(value);
    let responder = set(view.after(triple.responder, response))?;
    let author = set(view.after(triple.author, set(view.after(triple.post, response))?))?;
    let member = if responder == author { OWN } else { u8::from(responder > author) };
    Some(([responder.min(author), responder.max(author)], member, by))
}

#[inline]
fn shifts(change: &Change, triple: &Triple) -> Shifts<2> {
    let mut edited = SmallVec::<[Row; 8]>::new();
    for edit in change.edits.iter().filter(|edit| [triple.post, triple.responder].contains(&edit.field)) {
        if !edited.contains(&edit.row) {
            edited.push(edit.row);
        }
    }
    let to_moved_posts =
        change.on(triple.author).flat_map(|edit| change.data.children(triple.post, edit.row));
    let mut shifts = Shifts::new();
    for &response in edited.iter().chain(to_moved_posts.filter(|row| !edited.contains(row))) {
        shifts.extend(shift(&change.undone(), triple, response, -1));
        shifts.extend(shift(change, triple, response, 1));
    }
    shifts
}

struct Distributions {
    triples: Vec<(Triple, Tally<2>)>,
    readers: Readers,
}

impl Feature for Distributions {
    fn fields(&self) -> Vec<FieldId> {
        self.readers.fields()
    }

    fn statistics(&self) -> Vec<(String, Counts)> {
        self.triples.iter().map(|(triple, tally)| (triple.name.clone(), tally.counts())).collect()
    }

    fn error(&self, instance: usize) -> f64 {
        self.triples[instance].1.error()
    }

    fn validate(&self, change: &Change, predict: &mut dyn FnMut(usize, f64)) {
        for instance in self.readers.touched(change) {
            let (triple, tally) = &self.triples[instance];
            let mut shifts = shifts(change, triple);
            if !shifts.is_empty() {
                predict(instance, tally.predict(&mut shifts));
            }
        }
    }

    fn cost(&self, change: &Change) -> f64 {
        let cost = |instance: usize| {
            let (triple, tally) = &self.triples[instance];
            let mut shifts = shifts(change, triple);
            // The error counts users, so a few busy ones could lose many of their responses to themselves unnoticed.
            let more: i64 =
                shifts.iter().filter(|shift| shift.1 == OWN).map(|shift| i64::from(shift.2)).sum();
            let (over, wanted) = (tally.own.0 as f64 - tally.own.1, tally.own.1);
            let strain = |over: f64| super::cost(over.abs() / wanted.max(1.0));
            tally.cost(&mut shifts) + OWN_WEIGHT * (strain(over + more as f64) - strain(over))
        };
        self.readers.touched(change).into_iter().map(cost).sum()
    }

    fn update(&mut self, change: &Change) {
        for instance in self.readers.touched(change) {
            let (triple, tally) = &mut self.triples[instance];
            tally.update(&mut shifts(change, triple));
        }
    }

    fn propose(&self, instance: usize, sampler: &mut MoveSampler) -> Option<Modification> {
        let (triple, tally) = &self.triples[instance];
        if let Some(aims) = tally.plan(sampler.random) {
            return moves::carry_out(triple, tally, aims, sampler);
        }
        let Aim { tuple, steps, is_step } = tally.aim(sampler.random)?;
        let pair = tuple.or_else(|| moves::new_pair(triple, tally, steps[0].0, sampler))?;
        let mut modification = Modification::step(is_step);
        for (member, comes) in steps {
            let (responder, author) = moves::roles(pair, member);
            let step = if comes { moves::bring } else { moves::take_away };
            step(triple, responder, author, sampler, &mut modification)?;
        }
        Some(modification)
    }
}
