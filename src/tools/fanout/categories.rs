//! A link into a lookup, where each parent keeps the rank that it has in the source: the commonest country stays so.

use std::cmp::Reverse;

use itertools::Itertools;

use super::Counter;
use crate::model::{Cell, Change, Counts, Dataset, LinkId, Row, Target, band, outside};
use crate::tools::MoveSampler;
use crate::tools::marks::{Marks, degree_changes};

/// The fewest and the most children of each parent.
pub fn bands(source: &Dataset, link: LinkId, target: &Target) -> Vec<(i64, i64)> {
    let mut bands = vec![(0, 0); source.values(link) as usize];
    let ranked = (0..source.values(link)).sorted_by_key(|&parent| Reverse(source.degree(link, parent)));
    for (parent, children) in ranked.zip(target.by_rank()) {
        bands[parent as usize] = band(children);
    }
    bands
}

#[derive(Default)]
pub struct Categories {
    link: LinkId,
    /// The children of each parent, and its band.
    parents: Vec<(i64, (i64, i64))>,
    missed: i64,
    /// The parents that have too many children, and those that could spare one.
    must_give: Marks,
    may_give: Marks,
    /// The parents that have too few children, and those that could take one.
    must_take: Marks,
    may_take: Marks,
}

impl Categories {
    pub fn new(data: &Dataset, link: LinkId, bands: &[(i64, i64)]) -> Categories {
        let mut categories = Categories {
            link,
            parents: bands.iter().map(|&band| (0, band)).collect(),
            missed: bands.iter().map(|&(fewest, _)| fewest).sum(),
            ..Categories::default()
        };
        for parent in 0..data.values(link) {
            categories.count(parent, data.degree(link, parent).into());
        }
        categories
    }

    /// How many more children would be misplaced if a parent's changed `by` so many.
    fn more(&self, parent: Row, by: i64) -> i64 {
        let (got, band) = self.parents[parent as usize];
        outside(got + by, band) - outside(got, band)
    }

    fn count(&mut self, parent: Row, by: i64) {
        self.missed += self.more(parent, by);
        self.parents[parent as usize].0 += by;
        let (got, (low, high)) = self.parents[parent as usize];
        self.must_give.set(parent, got > high);
        self.may_give.set(parent, got > low);
        self.must_take.set(parent, got < low);
        self.may_take.set(parent, got < high);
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
        for (parent, by) in degree_changes(change, self.link) {
            self.count(parent, by);
        }
    }

    fn parent(&self, gives: bool, sampler: &mut MoveSampler) -> Option<Row> {
        let (must, may) =
            if gives { (&self.must_give, &self.may_give) } else { (&self.must_take, &self.may_take) };
        sampler.random.pick(must.items()).or_else(|| sampler.random.pick(may.items()))
    }
}
