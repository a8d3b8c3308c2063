//! The counts, targets and forecast of pairwise.

use itertools::Itertools;

use super::{sql, tally};
use crate::model::counting::{Counted, CountingPlan};
use crate::model::{Cell, Cells, Counts, Dataset, Metric, Past, Schema, Sizes, Target, Triple, spread};
use crate::tools::check_cell;
use rayon::prelude::*;

/// One instance for each of these triples.
pub struct PairwiseMetric<'a>(pub &'a [Triple]);

impl Metric for PairwiseMetric<'_> {
    fn instances(&self, _: &Schema) -> Vec<String> {
        self.0.iter().map(|triple| triple.name.clone()).collect()
    }

    fn count(&self, data: &Dataset) -> Vec<Counts> {
        let no_target = Target::new(Cells::new());
        self.0.par_iter().map(|triple| tally(data, triple, &no_target).counts()).collect()
    }

    fn plan_counting(&self, _: &str, plan: &mut CountingPlan) {
        sql::plan(plan, self.0);
    }

    fn counted(&self, _: &str, instance: usize, counted: &Counted) -> Option<Counts> {
        Some(sql::ordered_pairs(counted, instance))
    }

    fn check_cell(&self, _: usize, cell: &Cell) -> Result<(), String> {
        check_cell(cell, cell.0.len() <= 2, "\"x,y\" for pairs or \"x\" for oneself, not all 0")
    }

    fn target(&self, instance: usize, base: Option<&Cells>, sizes: &Sizes) -> Option<Target> {
        Some(resize(base?, &self.0[instance], sizes))
    }

    fn repair(&self, instance: usize, target: &mut Target, sizes: &Sizes) -> Vec<&'static str> {
        repair(target, &self.0[instance], sizes)
    }

    fn forecast(&self, instance: usize, past: &Past) -> Cells {
        let responses = past.schema().links[self.0[instance].post].child;
        past.by_cell(|_| vec![responses])
    }

    fn keeps_zeros(&self) -> bool {
        false
    }
}

pub(super) fn response_growth(triple: &Triple, sizes: &Sizes) -> f64 {
    sizes.link_growth(triple.post).min(sizes.link_growth(triple.responder))
}

/// Pairs are repeated as the users grow, and what growth is left multiplies their responses. Where a user
/// may answer a post only once, further responses need further posts, or else make new pairs.
fn resize(cells: &Cells, triple: &Triple, sizes: &Sizes) -> Target {
    let responses = response_growth(triple, sizes);
    let mut repeats = sizes.parent_growth(triple.author).min(responses).max(f64::MIN_POSITIVE);
    if sizes.most_sharing(&[triple.post, triple.responder]).is_some() {
        repeats = repeats.max(responses * repeats / sizes.parent_growth(triple.post).max(repeats));
    }
    let mut new = Cells::new();
    for (cell, pairs) in cells {
        let vector = cell.0.iter().map(|&n| f64::from(n) * responses / repeats).collect_vec();
        spread(&mut new, &vector, pairs * repeats);
    }
    Target { cells: new, multiplier: 1.0 }
}

/// Changes a target until the paper's conditions P1 to P3, SP1 and SP2 hold, and says which did not.
fn repair(target: &mut Target, triple: &Triple, sizes: &Sizes) -> Vec<&'static str> {
    let mut faults = Vec::new();
    let mirror = |cell: &Cell| Cell(cell.0.iter().rev().copied().collect());
    if target.cells.iter().any(|(cell, n)| (target.get(&mirror(cell)) - n).abs() > 1e-6) {
        faults.push("P1");
        for (cell, pairs) in std::mem::take(&mut target.cells) {
            *target.cells.entry(mirror(&cell)).or_default() += pairs / 2.0;
            *target.cells.entry(cell).or_default() += pairs / 2.0;
        }
    }
    let users = sizes.parents(triple.author);
    for (width, most, condition) in [(1, users, "SP1"), (2, users * (users - 1.0), "P3")] {
        let count: f64 = target.cells.iter().filter(|(cell, _)| cell.0.len() == width).map(|(_, n)| n).sum();
        if count > most + 1.0 {
            faults.push(condition);
            thin_out(target, width, count, most);
        }
    }
    // Each ordered pair counts the responses in one direction.
    let asked: f64 = target.cells.iter().map(|(cell, n)| f64::from(cell.0[0]) * n).sum();
    let there = sizes.linked[1][triple.post].min(sizes.linked[1][triple.responder]);
    let is_fixed =
        sizes.is_total(triple.author) && (sizes.is_total(triple.post) || sizes.is_total(triple.responder));
    if asked > there + 1.0 {
        faults.push("P2 and SP2");
        for pairs in target.cells.values_mut() {
            *pairs *= there / asked;
        }
    } else if is_fixed && asked < there - 1.0 {
        faults.push("P2 and SP2");
        for cell in [[1, 0], [0, 1]] {
            *target.cells.entry(Cell(cell.into())).or_default() += there - asked;
        }
    }
    faults
}

/// Gives the responses of `count` pairs (`width` 2) or single users (`width` 1) to only `most` of them.
fn thin_out(target: &mut Target, width: usize, count: f64, most: f64) {
    let crowded = target.cells.extract_if(.., |cell, _| cell.0.len() == width).collect_vec();
    if most <= 0.0 {
        return;
    }
    for (cell, tuples) in crowded {
        let vector = cell.0.iter().map(|&responses| f64::from(responses) * count / most).collect_vec();
        spread(&mut target.cells, &vector, tuples * most / count);
    }
}
