//! The counts, targets and forecast of coappear.

use itertools::Itertools;

use super::{sql, tally};
use crate::model::counting::CountingPlan;
use crate::model::{
    Cell, Cells, Counts, Dataset, Group, LinkId, Metric, Past, Schema, Sizes, Target, spread,
};
use crate::tools::check_cell;
use rayon::prelude::*;

/// One instance for each of these groups.
pub struct CoappearMetric<'a>(pub &'a [Group]);

impl Metric for CoappearMetric<'_> {
    fn instances(&self, _: &Schema) -> Vec<String> {
        self.0.iter().map(|group| group.name.clone()).collect()
    }

    fn count(&self, data: &Dataset) -> Vec<Counts> {
        let no_target = Target::new(Cells::new());
        self.0.par_iter().map(|group| tally(data, group, &no_target).counts()).collect()
    }

    fn plan_counting(&self, _: &str, plan: &mut CountingPlan) {
        for (instance, group) in self.0.iter().enumerate() {
            sql::plan(plan, instance, group);
        }
    }

    fn check_cell(&self, instance: usize, cell: &Cell) -> Result<(), String> {
        let members = self.0[instance].members.len();
        check_cell(
            cell,
            cell.0.len() == members,
            &format!("{members} numbers, one for each member, not all 0"),
        )
    }

    fn target(&self, instance: usize, base: Option<&Cells>, sizes: &Sizes) -> Option<Target> {
        Some(resize(base?, &self.0[instance], sizes))
    }

    fn repair(&self, instance: usize, target: &mut Target, sizes: &Sizes) -> Vec<&'static str> {
        repair(target, &self.0[instance], sizes)
    }

    /// A cell grows with the members in which its tuples appear.
    fn forecast(&self, instance: usize, past: &Past) -> Cells {
        past.by_cell(|cell| {
            let members = self.0[instance].members.iter().zip(&cell.0);
            let used = members.filter(|&(_, &appearances)| appearances > 0);
            used.map(|(links, _)| past.schema().links[links[0]].child).collect()
        })
    }

    fn keeps_zeros(&self) -> bool {
        false
    }
}

/// The rows of a member that have all its parents grow as its slowest link.
fn member_growth(links: &[LinkId], sizes: &Sizes) -> f64 {
    links.iter().map(|&link| sizes.link_growth(link)).fold(f64::MAX, f64::min)
}

/// Tuples are repeated as the fastest parent grows, and what growth is left multiplies their appearances.
/// Where a unique key forbids that, the further rows make new tuples.
fn resize(cells: &Cells, group: &Group, sizes: &Sizes) -> Target {
    let growths = group.members.iter().map(|links| member_growth(links, sizes)).collect_vec();
    let parents = group.members[0].iter().map(|&link| sizes.parent_growth(link)).fold(0.0, f64::max);
    let repeats = parents.min(growths.iter().copied().fold(0.0, f64::max)).max(f64::MIN_POSITIVE);
    let limits =
        group.members.iter().map(|links| sizes.most_sharing(links).unwrap_or(f64::MAX)).collect_vec();
    let mut new = Cells::new();
    // The rows of each member that a unique key keeps from repeating a tuple.
    let mut cut = vec![0.0; growths.len()];
    for (cell, tuples) in cells {
        let mut vector = Vec::new();
        for (member, &appearances) in cell.0.iter().enumerate() {
            let wanted = f64::from(appearances) * growths[member] / repeats;
            cut[member] += (wanted - limits[member]).max(0.0) * tuples * repeats;
            vector.push(wanted.min(limits[member]));
        }
        spread(&mut new, &vector, tuples * repeats);
    }
    for (member, rows) in cut.into_iter().enumerate().filter(|&(_, rows)| rows > 1e-6) {
        *new.entry(unit(member, growths.len())).or_default() += rows;
    }
    Target { cells: new, multiplier: 1.0 }
}

/// The cell of a tuple that appears once, in one member.
fn unit(member: usize, members: usize) -> Cell {
    Cell((0..members).map(|at| u32::from(at == member)).collect())
}

/// Changes a target until the paper's conditions C1 and C2 hold, and says which did not.
fn repair(target: &mut Target, group: &Group, sizes: &Sizes) -> Vec<&'static str> {
    let mut faults = Vec::new();
    for (member, links) in group.members.iter().enumerate() {
        if let Some(most) = sizes.most_sharing(links)
            && target.cells.keys().any(|cell| f64::from(cell.0[member]) > most)
        {
            faults.push("a unique key");
            for (mut cell, tuples) in std::mem::take(&mut target.cells) {
                cell.0[member] = cell.0[member].min(most as u32);
                // A tuple that appears nowhere any more is in no cell.
                if cell.0.iter().any(|&appearances| appearances > 0) {
                    *target.cells.entry(cell).or_default() += tuples;
                }
            }
        }
    }
    let rows = |cells: &Cells, member: usize| {
        cells.iter().map(|(cell, n)| f64::from(cell.0[member]) * n).sum::<f64>()
    };
    let available =
        |links: &[LinkId]| links.iter().map(|&link| sizes.linked[1][link]).fold(f64::MAX, f64::min);
    for (member, links) in group.members.iter().enumerate() {
        let asked = rows(&target.cells, member);
        let there = available(links);
        if asked > there + 1.0 {
            faults.push("C1");
            let using = target.cells.iter_mut().filter(|(cell, _)| cell.0[member] > 0);
            for (_, tuples) in using {
                *tuples *= there / asked;
            }
        }
    }
    for (member, links) in group.members.iter().enumerate() {
        // With two links that may be NULL, the number of rows that have both is free.
        let is_fixed = links.iter().filter(|&&link| !sizes.is_total(link)).count() <= 1;
        let short = available(links) - rows(&target.cells, member);
        if is_fixed && short > 1.0 {
            faults.push("C1");
            *target.cells.entry(unit(member, group.members.len())).or_default() += short;
        }
    }
    let possible: f64 = group.members[0].iter().map(|&link| sizes.parents(link)).product();
    let tuples: f64 = target.cells.values().sum();
    if tuples > possible + 1.0 {
        faults.push("C2");
        for (cell, count) in std::mem::take(&mut target.cells) {
            let vector = cell.0.iter().map(|&n| f64::from(n) * tuples / possible).collect_vec();
            spread(&mut target.cells, &vector, count * possible / tuples);
        }
    }
    faults
}
