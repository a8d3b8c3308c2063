//! Coappear: how many tuples of parents appear so often in each table that points at all of them.

pub mod metric;
mod moves;
mod sql;

use anyhow::Result;
use rayon::prelude::*;

use super::marks::Readers;
use super::tally::{Shift, Shifts, Step, Tally};
use super::{Feature, MoveSampler, TargetContext, Tool};
use crate::model::{Change, Counts, Dataset, FieldId, Group, LinkId, Modification, NULL, Row, Target};

/// A row's parents in one member; places that a group does not use hold 0.
type Tuple = [Row; 4];

pub const NAME: &str = "coappear";

#[derive(Default)]
pub struct Coappear {
    goals: Vec<(Group, Target)>,
}

impl Tool for Coappear {
    fn name(&self) -> &str {
        NAME
    }

    fn generate(&mut self, context: &TargetContext) -> Result<()> {
        let goal = |group: &Group| Some((group.clone(), context.target(NAME, &group.name)?.clone()));
        self.goals = context.instances.groups.iter().filter_map(goal).collect();
        Ok(())
    }

    fn calculate(&self, data: &Dataset) -> Box<dyn Feature> {
        Box::new(Distributions {
            readers: Readers::of(self.goals.iter().map(|(group, _)| group.members.concat())),
            groups: self
                .goals
                .par_iter()
                .map(|(group, want)| (group.clone(), tally(data, group, want)))
                .collect(),
        })
    }
}

fn tally(data: &Dataset, group: &Group, target: &Target) -> Tally<4> {
    let view = Change { data, edits: &[] };
    let mut appearances: Vec<Shift<4>> = Vec::new();
    for (member, links) in (0..).zip(&group.members) {
        let rows = 0..data.column(links[0]).len() as Row;
        appearances
            .extend(rows.filter_map(|row| Some(Shift { tuple: tuple(&view, links, row)?, member, by: 1 })));
    }
    Tally::new(group.members.len(), false, target, appearances)
}

/// A row's parents on a member's links, if it has all of them.
#[inline]
fn tuple(view: &Change, links: &[LinkId], row: Row) -> Option<Tuple> {
    let mut tuple = [0; 4];
    for (parent, &link) in tuple.iter_mut().zip(links) {
        *parent = Some(view.after(link, row)).filter(|&parent| parent != NULL)?;
    }
    Some(tuple)
}

/// The appearances that a change takes away and adds.
#[inline]
fn shifts(change: &Change, group: &Group) -> Shifts<4> {
    let mut shifts = Shifts::new();
    for (member, links) in (0..).zip(&group.members) {
        for row in change.rows(links) {
            shifts.extend(tuple(&change.undone(), links, row).map(|tuple| Shift { tuple, member, by: -1 }));
            shifts.extend(tuple(change, links, row).map(|tuple| Shift { tuple, member, by: 1 }));
        }
    }
    shifts
}

struct Distributions {
    groups: Vec<(Group, Tally<4>)>,
    readers: Readers,
}

impl Feature for Distributions {
    fn fields(&self) -> Vec<FieldId> {
        self.readers.fields()
    }

    fn statistics(&self) -> Vec<(String, Counts)> {
        self.groups.iter().map(|(group, tally)| (group.name.clone(), tally.counts())).collect()
    }

    fn error(&self, instance: usize) -> f64 {
        self.groups[instance].1.error()
    }

    fn validate(&self, change: &Change, predict: &mut dyn FnMut(usize, f64)) {
        for instance in self.readers.touched(change) {
            let (group, tally) = &self.groups[instance];
            predict(instance, tally.predict(&mut shifts(change, group)));
        }
    }

    fn costs(&self, change: &Change, aimed: Option<usize>, add: &mut dyn FnMut(f64) -> bool) {
        let cost = |instance: usize| {
            let (group, tally) = &self.groups[instance];
            tally.cost(&mut shifts(change, group))
        };
        self.readers.costs(change, aimed, cost, add);
    }

    fn update(&mut self, change: &Change) {
        for instance in self.readers.touched(change) {
            let (group, tally) = &mut self.groups[instance];
            tally.update(&mut shifts(change, group));
        }
    }

    fn propose(&self, instance: usize, sampler: &mut MoveSampler) -> Option<Modification> {
        let (group, tally) = &self.groups[instance];
        if let Some(aims) = tally.plan(sampler.random) {
            return moves::carry_out(group, tally, aims, sampler);
        }
        let aim = tally.aim(sampler)?;
        let tuple = moves::tuple_of(&aim, group, tally, sampler)?;
        let mut modification = Modification::step(aim.is_under_way);
        for Step { member, adds } in aim.steps {
            let step = if adds { moves::bring } else { moves::take_away };
            step(group, member, &tuple, sampler, &mut modification)?;
        }
        Some(modification)
    }
}
