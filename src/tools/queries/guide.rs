//! Finds the rows at both ends of a join that weigh most in its total, so that proposals go where they count.

use itertools::Itertools;

use crate::model::joins::{Edge, JoinTree};
use crate::model::{Dataset, LinkId, Modification, NULL, Row, TableId};
use crate::tools::MoveSampler;

/// How many rows stand for each end.
const SAMPLE: usize = 256;
/// How many rows are drawn to find one that passes a node's filters.
const DRAWS: usize = 32;

/// One edge of a join tree, as the dataset stood at the start of a batch.
pub struct Guide {
    link: LinkId,
    children: End,
    parents: End,
}

struct End {
    table: TableId,
    /// One bit for each row: whether it brings anything to the join from its side.
    passes: Vec<u64>,
    /// Rows, each about as often as it brings much.
    heavy: Vec<Row>,
}

impl Guide {
    pub fn of_edges(tree: &JoinTree, data: &Dataset) -> Vec<Guide> {
        let guide = |(position, edge): (usize, &Edge)| {
            let mut cut = tree.clone();
            cut.edges.remove(position);
            let [children, parents] =
                if edge.to_children { [edge.far, edge.near] } else { [edge.near, edge.far] };
            Guide {
                link: edge.link,
                children: End::new(&cut, children, data),
                parents: End::new(&cut, parents, data),
            }
        };
        tree.edges.iter().enumerate().map(guide).collect()
    }

    /// Brings together two rows that add to the join, or parts two that are together.
    pub fn propose(&self, sampler: &mut MoveSampler) -> Option<Modification> {
        let Guide { link, children, parents } = self;
        let (data, mut modification) = (sampler.data, Modification::default());
        let parent = parents.draw(sampler)?;
        if sampler.random.chance(0.5) {
            let row = children.draw(sampler)?;
            sampler.send(&mut modification, *link, row, parent)?;
            return Some(modification);
        }
        let row = sampler.find(DRAWS / 4, |sampler| sampler.child(*link, parent), |row| children.has(row))?;
        let is_apart = |other: Row| other != NULL && !parents.has(other);
        let of_any_row =
            |sampler: &mut MoveSampler| sampler.any_row(*link).map(|other| data.get(*link, other));
        match sampler.find(DRAWS / 8, of_any_row, is_apart) {
            Some(other) => sampler.send(&mut modification, *link, row, other)?,
            None => sampler.send_away(&mut modification, *link, row)?,
        }
        Some(modification)
    }
}

impl End {
    fn new(cut: &JoinTree, node: usize, data: &Dataset) -> End {
        let side = cut.rooted(node);
        let values =
            side.values(data, &side.subtotals(data), node).map(|value| (value as f64).abs()).collect_vec();
        let step = values.iter().sum::<f64>() / SAMPLE as f64;
        let mut end = End {
            table: cut.nodes[node].table,
            passes: vec![0; values.len().div_ceil(64)],
            heavy: Vec::new(),
        };
        let mut ahead = step / 2.0;
        for (row, value) in values.into_iter().enumerate().filter(|&(_, value)| value > 0.0) {
            end.passes[row / 64] |= 1 << (row % 64);
            ahead -= value;
            while ahead < 0.0 {
                end.heavy.push(row as Row);
                ahead += step;
            }
        }
        end
    }

    fn has(&self, row: Row) -> bool {
        self.passes[row as usize / 64] >> (row % 64) & 1 == 1
    }

    /// Heavy rows close a wide gap, and the others a narrow one.
    fn draw(&self, sampler: &mut MoveSampler) -> Option<Row> {
        if self.heavy.is_empty() {
            return None;
        }
        let rows = sampler.data.rows(self.table);
        let draws = if sampler.random.chance(0.5) { DRAWS } else { 0 };
        let any = sampler.find(draws, |sampler| Some(sampler.random.below(rows)), |row| self.has(row));
        any.or_else(|| Some(self.heavy[sampler.random.below(self.heavy.len() as u32) as usize]))
    }
}
