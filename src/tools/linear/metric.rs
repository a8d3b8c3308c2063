//! The counts, targets, forecast and error of the linear feature.

use itertools::Itertools;

use super::stretches::Stretches;
use super::{sql, stretch};
use crate::model::counting::{Counted, CountingPlan};
use crate::model::{Cell, Cells, Chain, Counts, Dataset, LinkId, Metric, Past, Schema, Sizes, Target};
use crate::tools::{check_cell, fanout};

/// One instance for each of these chains.
pub struct LinearMetric<'a>(pub &'a [Chain]);

impl Metric for LinearMetric<'_> {
    fn instances(&self, _: &Schema) -> Vec<String> {
        self.0.iter().map(|chain| chain.name.clone()).collect()
    }

    fn count(&self, data: &Dataset) -> Vec<Counts> {
        let stretches = Stretches::new(data, self.0.iter().map(|chain| &chain.links[..]));
        let count = |chain: &Chain| {
            let cells = chain.stretches().map(|cell| {
                let rows = stretches.total(stretches.find(stretch(&chain.links, &cell)));
                (cell, rows as u64)
            });
            cells.filter(|&(_, rows)| rows > 0).collect()
        };
        self.0.iter().map(count).collect()
    }

    fn plan_counting(&self, _: &str, plan: &mut CountingPlan) {
        let ends =
            |chain: &Chain| (0..chain.links.len()).map(|start| chain.links[start..].to_vec()).collect_vec();
        sql::plan(plan, &self.0.iter().flat_map(ends).collect());
    }

    fn counted(&self, _: &str, instance: usize, counted: &Counted) -> Option<Counts> {
        let chain = &self.0[instance];
        let cells = chain.stretches().map(|cell| {
            let rows = counted.total(&sql::part(stretch(&chain.links, &cell)));
            (cell, rows)
        });
        Some(cells.filter(|&(_, rows)| rows > 0).collect())
    }

    fn check_cell(&self, instance: usize, cell: &Cell) -> Result<(), String> {
        let links = self.0[instance].links.len();
        let fits = matches!(cell.0[..], [i, j] if i < j && j as usize <= links);
        check_cell(cell, fits, &format!("\"i,j\" with i < j <= {links}"))
    }

    fn target(&self, instance: usize, base: Option<&Cells>, sizes: &Sizes) -> Option<Target> {
        let chain = &self.0[instance];
        let with_children = chain.links.iter().map(|&link| parents_with_children(link, sizes));
        Some(resize(base?, chain, sizes, &with_children.collect_vec()))
    }

    fn repair(&self, instance: usize, target: &mut Target, sizes: &Sizes) -> Vec<&'static str> {
        repair(target, &self.0[instance], sizes)
    }

    /// A stretch grows with the table that holds its top link.
    fn forecast(&self, instance: usize, past: &Past) -> Cells {
        past.by_cell(|cell| {
            let top_link = self.0[instance].links[cell.0[1] as usize - 1];
            vec![past.schema().links[top_link].child]
        })
    }

    /// The mean relative error of the cells.
    fn error(&self, target: &Target, counts: &Counts) -> f64 {
        let relative =
            target.cells.iter().map(|(cell, want)| target.missed(cell, counts) as f64 / want.max(1.0));
        relative.sum::<f64>() / target.cells.len().max(1) as f64
    }

    fn replicated(&self, instance: usize, counts: &Counts, factor: f64, _: &Schema) -> Target {
        let mut target = Target::scaled(counts, factor);
        for cell in self.0[instance].stretches() {
            target.cells.entry(cell).or_default();
        }
        target
    }
}

/// How many parents the fan-out target gives a child.
fn parents_with_children(link: LinkId, sizes: &Sizes) -> f64 {
    let Some(target) = sizes.targets.get(fanout::NAME, &sizes.schema().links[link].name) else {
        return 0.0;
    };
    let share_with_child = |cell: &Cell| (f64::from(cell.0[0]) * target.multiplier).min(1.0);
    target.cells.iter().map(|(cell, parents)| share_with_child(cell) * parents).sum()
}

/// A stretch grows with the table at its top, but loses rows where a link below it thins out.
///
/// `with_children` gives, for each of the chain's links, the parents that will have a child.
fn resize(cells: &Cells, chain: &Chain, sizes: &Sizes, with_children: &[f64]) -> Target {
    let old = |i: u32, j: u32| cells.get(&Cell(vec![i, j])).copied().unwrap_or(0.0);
    let mut new = Cells::new();
    for j in 1..=chain.links.len() as u32 {
        let link = chain.links[j as usize - 1];
        let top = with_children[j as usize - 1];
        new.insert(Cell(vec![j - 1, j]), top);
        for i in 0..j - 1 {
            // If the share of live children goes from p to q, a parent stays dead as if it had
            // ln(1 - q) / ln(1 - p) times as many of them.
            let child = sizes.schema().links[link].child;
            let dead = |live: f64, rows: f64| (1.0 - live / rows.max(1e-9)).clamp(1e-9, 1.0).ln();
            let before = dead(old(i, j - 1), sizes.rows[0][child]);
            let after = dead(new[&Cell(vec![i, j - 1])], sizes.rows[1][child]);
            let power = if before < 0.0 { after / before } else { 1.0 };
            let share = (old(i, j) / old(j - 1, j).max(1e-9)).min(1.0);
            new.insert(Cell(vec![i, j]), top * (1.0 - (1.0 - share).powf(power)));
        }
    }
    Target { cells: new, multiplier: 1.0 }
}

/// Lowers or raises elements until the paper's conditions L1 to L4 hold, and says which did not.
fn repair(target: &mut Target, chain: &Chain, sizes: &Sizes) -> Vec<&'static str> {
    let mut faults = Vec::new();
    for j in 1..=chain.links.len() as u32 {
        let link = chain.links[j as usize - 1];
        for i in (0..j).rev() {
            let count = |i, j| target.get(&Cell(vec![i, j]));
            let mut value = count(i, j);
            let mut most = vec![(sizes.parents(link).min(sizes.linked[1][link]), "L1")];
            if i + 1 < j {
                // Each row that drops out at the top has a child that dropped out below it.
                let child = sizes.schema().links[link].child;
                let shorter_below = if i + 2 < j { count(i + 1, j - 1) } else { sizes.rows[1][child] };
                let least = count(i + 1, j) - (shorter_below - count(i, j - 1));
                if value < least - 1e-6 {
                    if value < least - 1.0 {
                        faults.push("L4");
                    }
                    value = least;
                }
                most.extend([(count(i, j - 1), "L2"), (count(i + 1, j), "L3")]);
            }
            for (most, condition) in most {
                if value > most + 1.0 {
                    faults.push(condition);
                }
                value = value.min(most);
            }
            target.cells.insert(Cell(vec![i, j]), value);
        }
    }
    faults
}
