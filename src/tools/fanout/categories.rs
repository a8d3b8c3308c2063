//! A link into a lookup, where each parent keeps the rank that it has in the source: the commonest country stays so.

use std::cmp::Reverse;
use std::sync::Arc;

use itertools::Itertools;

use super::{Counter, Goal};
use crate::model::{Cell, Change, Counts, Dataset, LinkId, Row, Target, band, outside};
use crate::tools::MoveSampler;
use crate::tools::marks::{Marks, degree_changes};

/// The fewest and the most children of each parent.
pub fn bands(source: &Dataset, link: LinkId, target: &Target) -> Vec<(i64, i64)> {
    let mut bands = vec![(0, 0); source.values(link) as usize];
    let ranked = (0..source.values(link)).sorted_by_key(|&parent| Reverse(source.degree(link, parent)));
    ranked.zip(target.by_rank()).for_each(|(parent, children)| bands[parent as usize] = band(children));
    bands
}

pub struct Categories {
    link: LinkId,
    /// The children of each parent, and its band.
    parents: Vec<(i64, (i64, i64))>,
    missed: i64,
    /// The parents that have too many children, could spare one, have too few, and could take one.
    marks: [Marks; 4],
}

impl Categories {
    pub fn new(data: &Dataset, goal: Arc<Goal>) -> Categories {
        let parents = goal.each.iter().flatten().map(|&band| (0, band)).collect_vec();
        let missed = parents.iter().map(|parent| parent.1.0).sum();
        let mut categories = Categories { link: goal.link, parents, missed, marks: Default::default() };
        (0..data.values(goal.link))
            .for_each(|parent| categories.count(parent, data.degree(goal.link, parent).into()));
        categories
    }

    fn more(&self, parent: Row, by: i64) -> i64 {
        let (got, band) = self.parents[parent as usize];
        outside(got + by, band) - outside(got, band)
    }

    fn count(&mut self, parent: Row, by: i64) {
        self.missed += self.more(parent, by);
        self.parents[parent as usize].0 += by;
        let (got, (low, high)) = self.parents[parent as usize];
        self.marks
            .iter_mut()
            .zip([got > high, got > low, got < low, got < high])
            .for_each(|(marks, is)| marks.set(parent, is));
    }
}

impl Counter for Categories {
    fn histogram(&self) -> Counts {
        let sizes = self.parents.iter().map(|parent| parent.0).filter(|&children| children > 0).counts();
        sizes.into_iter().map(|(children, parents)| (Cell(vec![children as u32]), parents as u64)).collect()
    }

    fn missed(&self) -> i64 {
        self.missed
    }

    fn more_missed(&self, change: &Change) -> i64 {
        degree_changes(change, self.link).into_iter().map(|(parent, by)| self.more(parent, by)).sum()
    }

    fn update(&mut self, change: &Change) {
        degree_changes(change, self.link).into_iter().for_each(|(parent, by)| self.count(parent, by));
    }

    fn parent(&self, gives: bool, sampler: &mut MoveSampler) -> Option<Row> {
        let (must, may) = if gives { (0, 1) } else { (2, 3) };
        sampler.random.pick(self.marks[must].items()).or_else(|| sampler.random.pick(self.marks[may].items()))
    }
}
