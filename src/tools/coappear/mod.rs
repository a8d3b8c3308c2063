//! Coappear: how many tuples of parents appear so often in each table that points at all of them.

pub mod generate;

use anyhow::Result;
use rayon::prelude::*;

use super::marks::Readers;
use super::tally::{Aim, Shift, Shifts, Tally};
use super::{Brief, Feature, Scout, Tool};
use crate::model::{Change, Counts, Dataset, FieldId, Group, Kind, LinkId, Modification, NULL, Row, Target};

/// A row's parents in one member; places that a group does not use hold 0.
type Tuple = [Row; 4];

/// How many of a parent's children are searched for one that belongs to a tuple.
const SEARCH: usize = 128;

#[derive(Default)]
pub struct Coappear {
    goals: Vec<(Group, Target)>,
}

impl Tool for Coappear {
    fn name(&self) -> &str {
        Kind::Coappear.name()
    }

    fn generate(&mut self, brief: &Brief) -> Result<()> {
        let goal = |group: &Group| Some((group.clone(), brief.target(Kind::Coappear, &group.name)?));
        self.goals = brief.shapes.groups.iter().filter_map(goal).collect();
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

pub fn count(data: &Dataset, group: &Group) -> Counts {
    tally(data, group, &Target::scaled(&Counts::new(), 1.0)).counts()
}

fn tally(data: &Dataset, group: &Group, target: &Target) -> Tally<4> {
    let view = Change { data, edits: &[] };
    let mut appearances: Vec<Shift<4>> = Vec::new();
    for (member, links) in (0..).zip(&group.members) {
        let rows = 0..data.column(links[0]).len() as Row;
        appearances.extend(rows.filter_map(|row| Some((tuple(&view, links, row)?, member, 1))));
    }
    Tally::new(group.members.len(), false, target, appearances)
}

#[inline]
fn tuple(view: &Change, links: &[LinkId], row: Row) -> Option<Tuple> {
    let mut tuple = [0; 4];
    for (parent, &link) in tuple.iter_mut().zip(links) {
        *parent = Some(view.after(link, row)).filter(|&parent| parent != NULL)?;
    }
    Some(tuple)
}

#[inline]
fn shifts(change: &Change, group: &Group) -> Shifts<4> {
    let mut shifts = Shifts::new();
    for (member, links) in (0..).zip(&group.members) {
        let edited = |at: usize| links.contains(&change.edits[at].field).then_some(change.edits[at].row);
        for (at, row) in (0..change.edits.len()).filter_map(|at| Some((at, edited(at)?))) {
            if (0..at).all(|earlier| edited(earlier) != Some(row)) {
                shifts.extend(tuple(&change.undone(), links, row).map(|tuple| (tuple, member, -1)));
                shifts.extend(tuple(change, links, row).map(|tuple| (tuple, member, 1)));
            }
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

    fn cost(&self, change: &Change) -> f64 {
        let groups = self.readers.touched(change).into_iter().map(|instance| &self.groups[instance]);
        groups.map(|(group, tally)| tally.cost(&mut shifts(change, group))).sum()
    }

    fn update(&mut self, change: &Change) {
        for instance in self.readers.touched(change) {
            let (group, tally) = &mut self.groups[instance];
            tally.update(&mut shifts(change, group));
        }
    }

    fn propose(&self, instance: usize, scout: &mut Scout) -> Option<Modification> {
        let (group, tally) = &self.groups[instance];
        let Aim { tuple, steps, is_step } = tally.aim(scout.random)?;
        let mut modification = Modification::step(is_step);
        let tuple = match tuple {
            Some(tuple) => tuple,
            None => (0..4).find_map(|_| {
                new_tuple(&group.members[steps[0].0], scout).filter(|new| !tally.contains(new))
            })?,
        };
        for (member, comes) in steps {
            let step = if comes { bring } else { take_away };
            step(&group.members[member], &tuple, scout, &mut modification)?;
        }
        Some(modification)
    }
}

/// The parents of some row, with one of them exchanged.
fn new_tuple(links: &[LinkId], scout: &mut Scout) -> Option<Tuple> {
    let row = scout.any_row(links[0])?;
    let (mut tuple, at) = ([0; 4], scout.random.below(links.len() as u32) as usize);
    for (place, &link) in links.iter().enumerate() {
        let own = scout.data.get(link, row);
        tuple[place] = if place == at || own == NULL { scout.other_parent(link, row)? } else { own };
    }
    Some(tuple)
}

/// Gives a row the parents of `tuple`; mostly a row that has one of them already.
fn bring(links: &[LinkId], tuple: &Tuple, scout: &mut Scout, modification: &mut Modification) -> Option<()> {
    let data = scout.data;
    let at = scout.random.below(links.len() as u32) as usize;
    let differing =
        |row| links.iter().zip(tuple).filter(move |&(&link, &parent)| data.get(link, row) != parent);
    let anywhere = scout.random.chance(0.1);
    let row = (0..8).find_map(|_| {
        let row = if anywhere { scout.any_row(links[0])? } else { scout.child(links[at], tuple[at])? };
        let can_move = differing(row).all(|(&link, &parent)| scout.fits(link, row, parent));
        (can_move && differing(row).next().is_some()).then_some(row)
    })?;
    differing(row).try_for_each(|(&link, &parent)| scout.send(modification, link, row, parent))
}

/// Gives a row of `tuple` another parent.
fn take_away(
    links: &[LinkId],
    tuple: &Tuple,
    scout: &mut Scout,
    modification: &mut Modification,
) -> Option<()> {
    let view = Change { data: scout.data, edits: &[] };
    let rows = links.iter().zip(tuple).map(|(&link, &parent)| view.data.children(link, parent));
    let rows = scout.random.around(rows.min_by_key(|rows| rows.len())?);
    let row = rows.take(SEARCH).find(|&row| self::tuple(&view, links, row) == Some(*tuple))?;
    let link = scout.random.pick(links)?;
    scout.send_away(modification, link, row)
}
