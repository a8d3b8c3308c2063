//! The counts, targets, forecast and error of fan-out.

use itertools::Itertools;

use super::levels;
use crate::model::counting::{CountingPlan, Part};
use crate::model::{
    Cell, Cells, Counts, Dataset, LinkId, Metric, Past, Schema, Sizes, Target, Trend, at_least, outside,
    spread,
};
use crate::tools::check_cell;

/// One instance for each of these links.
pub struct FanoutMetric<'a>(pub &'a [LinkId]);

impl Metric for FanoutMetric<'_> {
    fn instances(&self, schema: &Schema) -> Vec<String> {
        self.0.iter().map(|&link| schema.links[link].name.clone()).collect()
    }

    fn count(&self, data: &Dataset) -> Vec<Counts> {
        self.0.iter().map(|&link| levels::histogram(&levels::of(data, link))).collect()
    }

    fn plan_counting(&self, tool: &str, plan: &mut CountingPlan) {
        for (instance, &link) in self.0.iter().enumerate() {
            let (statement, parents) = plan.parents(link);
            statement.count(Part::new(tool, &[instance]), &["n".into()], &parents);
        }
    }

    fn check_cell(&self, _: usize, cell: &Cell) -> Result<(), String> {
        check_cell(cell, cell.0.len() == 1, "one number of children, from 1")
    }

    fn target(&self, instance: usize, base: Option<&Cells>, sizes: &Sizes) -> Option<Target> {
        Some(resize(base?, self.0[instance], sizes))
    }

    fn repair(&self, instance: usize, target: &mut Target, sizes: &Sizes) -> Vec<&'static str> {
        repair(target, self.0[instance], sizes)
    }

    fn forecast(&self, instance: usize, past: &Past) -> Cells {
        let link = &past.schema().links[self.0[instance]];
        forecast(past.counts(), &past.trend(&[link.child]), &past.trend(&[link.parent]))
    }

    /// The children that must leave or arrive, over all children.
    fn error(&self, target: &Target, counts: &Counts) -> f64 {
        let bands = target.fanout_bands();
        let above = at_least(counts.iter().map(|(cell, &n)| (cell.0[0] as usize, n as f64)));
        let missed_at = |level: usize| {
            let parents = above.get(level).map_or(0, |&parents| parents as i64);
            outside(parents, bands.get(level).copied().unwrap_or_default())
        };
        let missed: i64 = (1..bands.len().max(above.len())).map(missed_at).sum();
        missed as f64 / target.children().max(1.0)
    }

    fn keeps_zeros(&self) -> bool {
        false
    }

    /// A lookup keeps its rows, so each of them gets more children.
    fn replicated(&self, instance: usize, counts: &Counts, factor: f64, schema: &Schema) -> Target {
        if schema.grows(self.0[instance]) {
            Target::scaled(counts, factor)
        } else {
            Target { multiplier: factor, ..Target::scaled(counts, 1.0) }
        }
    }
}

/// Parents are repeated as their table grows, and what growth is left multiplies their children.
fn resize(cells: &Cells, link: LinkId, sizes: &Sizes) -> Target {
    let growth = sizes.parent_growth(link);
    let cells = cells.iter().map(|(cell, parents)| (cell.clone(), parents * growth));
    Target { cells: cells.collect(), multiplier: sizes.link_growth(link) / growth.max(f64::MIN_POSITIVE) }
}

/// Makes a target fit its tables and unique keys, and says what did not fit.
fn repair(target: &mut Target, link: LinkId, sizes: &Sizes) -> Vec<&'static str> {
    let mut faults = Vec::new();
    let parents = sizes.parents(link);
    let children = sizes.linked[1][link];
    let with_children: f64 = target.cells.values().sum();
    if with_children > parents + 1.0 {
        faults.push("more parents than the table has rows");
        for count in target.cells.values_mut() {
            *count *= parents / with_children;
        }
    }
    if (target.children() - children).abs() > 1.0 && target.children() > 0.0 {
        faults.push("another number of children than there are");
        target.multiplier *= children / target.children();
    }
    let Some(most) = sizes.most_sharing(&[link]) else { return faults };
    let degrees = || target.cells.iter().map(|(cell, &n)| (f64::from(cell.0[0]) * target.multiplier, n));
    if degrees().any(|(degree, _)| degree > most + 1e-6) {
        faults.push("more children for one parent than a unique key allows");
        // What is cut off goes to all parents, by their room.
        let childless = (parents - degrees().map(|(_, n)| n).sum::<f64>()).max(0.0);
        let all = || degrees().chain([(0.0, childless)]);
        let cut: f64 = all().map(|(degree, n)| (degree - most).max(0.0) * n).sum();
        let room: f64 = all().map(|(degree, n)| (most - degree).max(0.0) * n).sum();
        let filled = (cut / room).min(1.0);
        let mut cells = Cells::new();
        for (degree, n) in all() {
            spread(&mut cells, &[degree.min(most) + (most - degree).max(0.0) * filled], n);
        }
        *target = Target { cells, multiplier: 1.0 };
    }
    faults
}

/// Fan-out is fitted on how many parents have at least n children. That cannot reach past the busiest parent,
/// so where few parents are left, each rank's number of children is fitted instead.
fn forecast(past: &[&Cells], children: &Trend, parents: &Trend) -> Cells {
    const FEW_PARENTS: f64 = 30.0;
    let levels_of = |cells: &&Cells| at_least(cells.iter().map(|(cell, &n)| (cell.0[0] as usize, n)));
    let snapshots = past.iter().map(levels_of).collect_vec();
    let now = &snapshots[snapshots.len() - 1];
    let has_new_parents = parents.growth() > 1.0;

    let mut next = vec![0.0; now.len()];
    if has_new_parents {
        for level in (1..now.len()).take_while(|&level| now[level] >= FEW_PARENTS) {
            let at_level = snapshots.iter().map(|levels| levels.get(level).copied().unwrap_or(0.0));
            next[level] = children.extend(&at_level.collect_vec());
        }
    }
    let last_fitted = next.iter().rposition(|&parents| parents > 0.0).unwrap_or(0);

    let ranks = if has_new_parents { (4.0 * FEW_PARENTS).min(now[0]) } else { now[0] };
    let children_at = |rank: usize| {
        let degrees = snapshots.iter().map(|levels| levels[1..].partition_point(|&n| n > rank as f64) as f64);
        children.extend(&degrees.collect_vec()).round() as usize
    };
    let by_ranks = at_least((0..ranks as usize).map(|rank| (children_at(rank), 1.0)));
    next.resize(next.len().max(by_ranks.len()) + 1, 0.0);
    for (level, &parents) in by_ranks.iter().enumerate().skip(last_fitted + 1) {
        next[level] = parents;
    }
    for level in 2..next.len() {
        next[level] = next[level].min(next[level - 1]);
    }
    let exactly = (1..next.len() - 1).map(|n| (Cell(vec![n as u32]), next[n] - next[n + 1]));
    exactly.filter(|&(_, parents)| parents > 0.0).collect()
}
