//! Pairwise: how many pairs of users answer each other so often, and how many answer themselves.

pub mod metric;
mod moves;
pub mod queries;
pub(crate) mod sql;

use anyhow::Result;
use rayon::prelude::*;

use super::marks::Readers;
use super::tactics::Tactic;
use super::tally::{SELF, Shift, Shifts, Step, Tally};
use super::{Feature, MoveSampler, TargetContext, Tool, cost};
use crate::model::{Change, Counts, Dataset, FieldId, Modification, NULL, Row, Target, Triple};

/// What the number of responses to oneself weighs beside a cell.
const SELF_RESPONSE_WEIGHT: f64 = 0.3;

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

/// A response's appearance: in member 0 where the lower user answers the higher, in 1 the other way round.
#[inline]
fn shift(view: &Change, triple: &Triple, response: Row, by: i8) -> Option<Shift<2>> {
    let parent = |link, row| Some(view.after(link, row)).filter(|&parent| parent != NULL);
    let responder = parent(triple.responder, response)?;
    let author = parent(triple.author, parent(triple.post, response)?)?;
    let member = if responder == author { SELF } else { u8::from(responder > author) };
    Some(Shift { tuple: [responder.min(author), responder.max(author)], member, by })
}

/// The appearances that a change takes away and adds.
#[inline]
fn shifts(change: &Change, triple: &Triple) -> Shifts<2> {
    let edited = change.rows(&[triple.post, triple.responder]);
    let to_moved_posts =
        change.on(triple.author).flat_map(|edit| change.data.children(triple.post, edit.row));
    let mut shifts = Shifts::new();
    for &response in edited.iter().chain(to_moved_posts.filter(|row| !edited.contains(row))) {
        shifts.extend(shift(&change.undone(), triple, response, -1));
        shifts.extend(shift(change, triple, response, 1));
    }
    shifts
}

/// How far the number of responses to oneself would be off with `more` of them, as a share of the wanted number.
/// The error counts users, so a few busy ones could lose many of these unnoticed.
fn self_response_error(tally: &Tally<2>, more: i64) -> f64 {
    let off = (tally.self_responses + more) as f64 - tally.wanted_self_responses;
    off.abs() / tally.wanted_self_responses.max(1.0)
}

/// What `shifts` add to the cost of that error.
fn self_response_cost(tally: &Tally<2>, shifts: &Shifts<2>) -> f64 {
    let more = shifts.iter().filter(|shift| shift.member == SELF).map(|shift| i64::from(shift.by)).sum();
    if more == 0 {
        return 0.0;
    }
    SELF_RESPONSE_WEIGHT * (cost(self_response_error(tally, more)) - cost(self_response_error(tally, 0)))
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

    fn costs(&self, change: &Change, aimed: Option<usize>, add: &mut dyn FnMut(f64) -> bool) {
        let cost = |instance: usize| {
            let (triple, tally) = &self.triples[instance];
            let mut shifts = shifts(change, triple);
            tally.cost(&mut shifts) + self_response_cost(tally, &shifts)
        };
        self.readers.costs(change, aimed, cost, add);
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
        let lacks_self_responses = (tally.self_responses as f64) < 0.99 * tally.wanted_self_responses - 1.0;
        let aims = [(Tactic::AimAtCell, 1.0), (Tactic::AimAtSelfResponses, 0.2)];
        if lacks_self_responses && sampler.choose(&aims) == Tactic::AimAtSelfResponses {
            return moves::make_self_response(triple, sampler);
        }
        let aim = tally.aim(sampler)?;
        let pair = moves::pair_of(&aim, triple, tally, sampler)?;
        let mut modification = Modification::step(aim.is_under_way);
        for Step { member, adds } in aim.steps {
            let (responder, author) = moves::roles(pair, member);
            let step = if adds { moves::bring } else { moves::take_away };
            step(triple, responder, author, sampler, &mut modification)?;
        }
        Some(modification)
    }
}
