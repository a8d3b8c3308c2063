//! A few counts that tell how a link's children are spread over their parents.

use itertools::Itertools;

use super::{Replay, ReplayRow};
use crate::model::{LinkId, TableId};

/// How many parents count as the busiest.
const BUSIEST: usize = 10;
/// Quartiles are taken from about so many rows.
const SAMPLE: usize = 4000;

pub struct Shape {
    /// The newest quarter of the children: those of the oldest quarter of the parents, and those of the newest.
    pub by_age: [f64; 2],
    /// The children of the busiest parents, and the sum of each parent's squared.
    pub skew: [f64; 2],
}

impl Replay {
    /// Rows that are gone count too.
    pub fn shape(&self, link: LinkId) -> Shape {
        let described = &self.source.schema.links[link];
        let (children, parents) = (described.child, described.parent);
        let rows = |table: TableId| self.source.rows[table] as usize + self.made[table].count() as usize;
        let time = |table: TableId, row: ReplayRow| self.time(table, row.template, row.period);
        let quartiles = |table: TableId| {
            let sample =
                (0..rows(table)).step_by(rows(table) / SAMPLE + 1).map(|index| self.row_at(table, index));
            let times = sample.map(|row| time(table, row)).sorted_unstable().collect_vec();
            [1, 3].map(|quarters| times.get(times.len() * quarters / 4).copied().unwrap_or(0))
        };
        let ([old, young], [_, recent]) = (quartiles(parents), quartiles(children));

        let mut degrees = vec![0u32; rows(parents)];
        let mut by_age = [0.0; 2];
        for child in self.all_rows(children) {
            let Some(parent) = self.held(link, children, child).row() else { continue };
            degrees[self.index(parents, parent) as usize] += 1;
            if time(children, child) > recent {
                by_age[0] += f64::from(time(parents, parent) <= old);
                by_age[1] += f64::from(time(parents, parent) > young);
            }
        }
        let busiest = degrees.iter().copied().k_largest(BUSIEST).map(f64::from).sum();
        Shape { by_age, skew: [busiest, degrees.iter().map(|&degree| f64::from(degree).powi(2)).sum()] }
    }
}
