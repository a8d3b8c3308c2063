//! The linear generator.

use crate::model::{Cell, Cells, Chain, Sizes, Target};

/// A stretch grows with the table at its top, but loses rows where a link below it thins out.
///
/// `with_children` gives, for each of the chain's links, the parents that will have a child.
pub fn resize(cells: &Cells, chain: &Chain, sizes: &Sizes, with_children: &[f64]) -> Target {
    let old = |i: u32, j: u32| cells.get(&Cell(vec![i, j])).copied().unwrap_or(0.0);
    let mut new = Cells::new();
    for j in 1..=chain.links.len() as u32 {
        let (link, top) = (chain.links[j as usize - 1], with_children[j as usize - 1]);
        new.insert(Cell(vec![j - 1, j]), top);
        for i in 0..j - 1 {
            // If the share of live children goes from p to q, a parent stays dead as if it had
            // ln(1 - q) / ln(1 - p) times as many of them.
            let child = sizes.source.schema.links[link].child;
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
pub fn repair(target: &mut Target, chain: &Chain, sizes: &Sizes) -> Vec<&'static str> {
    let mut faults = Vec::new();
    for j in 1..=chain.links.len() as u32 {
        let link = chain.links[j as usize - 1];
        for i in (0..j).rev() {
            let h = |i, j| target.get(&Cell(vec![i, j]));
            let mut value = h(i, j);
            let mut most = vec![(sizes.parents(link).min(sizes.linked[1][link]), "L1")];
            if i + 1 < j {
                // Each row that drops out at the top has a child that dropped out below it.
                let child = sizes.source.schema.links[link].child;
                let shorter_below = if i + 2 < j { h(i + 1, j - 1) } else { sizes.rows[1][child] };
                let least = h(i + 1, j) - (shorter_below - h(i, j - 1));
                if value < least - 1e-6 {
                    faults.extend((value < least - 1.0).then_some("L4"));
                    value = least;
                }
                most.extend([(h(i, j - 1), "L2"), (h(i + 1, j), "L3")]);
            }
            for (most, condition) in most {
                faults.extend((value > most + 1.0).then_some(condition));
                value = value.min(most);
            }
            target.cells.insert(Cell(vec![i, j]), value);
        }
    }
    faults
}
