//! The fan-out generator.

use crate::model::{Cells, LinkId, Sizes, Target, spread};

/// Parents are repeated as their table grows, and what growth is left multiplies their children.
pub fn resize(cells: &Cells, link: LinkId, sizes: &Sizes) -> Target {
    let growth = sizes.parent_growth(link);
    let cells = cells.iter().map(|(cell, parents)| (cell.clone(), parents * growth));
    Target { cells: cells.collect(), multiplier: sizes.link_growth(link) / growth.max(f64::MIN_POSITIVE) }
}

/// Makes a target fit its tables and unique keys, and says what did not fit.
pub fn repair(target: &mut Target, link: LinkId, sizes: &Sizes) -> Vec<&'static str> {
    let mut faults = Vec::new();
    let (parents, children) = (sizes.parents(link), sizes.linked[1][link]);
    let with_children: f64 = target.cells.values().sum();
    if with_children > parents + 1.0 {
        faults.push("more parents than the table has rows");
        target.cells.values_mut().for_each(|count| *count *= parents / with_children);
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
        let (filled, mut cells) = ((cut / room).min(1.0), Cells::new());
        for (degree, n) in all() {
            spread(&mut cells, &[degree.min(most) + (most - degree).max(0.0) * filled], n);
        }
        *target = Target { cells, multiplier: 1.0 };
    }
    faults
}
