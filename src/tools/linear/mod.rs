//! Linear: for each stretch of a chain, how many rows at its top have a descendant at its bottom.

mod adjust;
pub mod metric;
pub(crate) mod sql;
mod stretches;

use std::sync::Arc;

use anyhow::Result;
use itertools::Itertools;
use smallvec::SmallVec;

use self::adjust::Adjuster;
use self::stretches::Stretches;
use super::{Feature, MoveSampler, TargetContext, Tool};
use crate::model::{Cell, Change, Counts, Dataset, FieldId, LinkId, Modification, band, outside};

pub const NAME: &str = "linear";

#[derive(Default)]
pub struct Linear {
    goals: Arc<Vec<Goal>>,
}

struct Goal {
    name: String,
    links: Vec<LinkId>,
    /// Row by row of the paper's matrix, each row from its leading element on.
    wants: Vec<(Cell, f64)>,
}

fn stretch<'a>(links: &'a [LinkId], cell: &Cell) -> &'a [LinkId] {
    &links[cell.0[0] as usize..cell.0[1] as usize]
}

impl Tool for Linear {
    fn name(&self) -> &str {
        NAME
    }

    fn generate(&mut self, context: &TargetContext) -> Result<()> {
        let goals = context.instances.chains.iter().filter_map(|chain| {
            let target = context.target(NAME, &chain.name)?;
            let cells = chain.stretches().sorted_by_key(|cell| (cell.0[1], std::cmp::Reverse(cell.0[0])));
            let wants = cells.map(|cell| (cell.clone(), target.get(&cell))).collect();
            Some(Goal { name: chain.name.clone(), links: chain.links.clone(), wants })
        });
        self.goals = Arc::new(goals.collect());
        Ok(())
    }

    fn calculate(&self, data: &Dataset) -> Box<dyn Feature> {
        let stretches = Stretches::new(data, self.goals.iter().map(|goal| &goal.links[..]));
        let mut chains_of = vec![Vec::new(); stretches.len()];
        let mut entries = Vec::new();
        for (chain, goal) in self.goals.iter().enumerate() {
            let mut of_chain = Vec::new();
            for (cell, want) in &goal.wants {
                let node = stretches.find(stretch(&goal.links, cell));
                chains_of[node].push(chain);
                let weight = 1.0 / want.max(1.0) / goal.wants.len() as f64;
                of_chain.push(Entry { node, band: band(*want), weight });
            }
            entries.push(of_chain);
        }
        Box::new(Matrices { goals: self.goals.clone(), stretches, entries, chains_of })
    }
}

struct Matrices {
    goals: Arc<Vec<Goal>>,
    stretches: Stretches,
    /// For each chain, in the order of its goal's wants.
    entries: Vec<Vec<Entry>>,
    /// For each stretch, the chains that it is part of.
    chains_of: Vec<Vec<usize>>,
}

/// One element of a chain's matrix.
struct Entry {
    /// Its stretch.
    node: usize,
    band: (i64, i64),
    weight: f64,
}

impl Matrices {
    /// A chain's error if each stretch had `more` live rows.
    fn error_with(&self, chain: usize, more: impl Fn(usize) -> i64) -> f64 {
        let error = |entry: &Entry| {
            outside(self.stretches.total(entry.node) + more(entry.node), entry.band) as f64 * entry.weight
        };
        self.entries[chain].iter().map(error).sum()
    }
}

impl Feature for Matrices {
    fn fields(&self) -> Vec<FieldId> {
        self.goals.iter().flat_map(|goal| goal.links.iter().copied()).sorted().dedup().collect()
    }

    fn statistics(&self) -> Vec<(String, Counts)> {
        let chains = self.goals.iter().zip(&self.entries).map(|(goal, entries)| {
            let totals = entries.iter().map(|entry| self.stretches.total(entry.node) as u64);
            let cells = goal.wants.iter().map(|(cell, _)| cell.clone()).zip(totals);
            (goal.name.clone(), cells.filter(|&(_, rows)| rows > 0).collect())
        });
        chains.collect()
    }

    fn error(&self, instance: usize) -> f64 {
        self.error_with(instance, |_| 0)
    }

    fn validate(&self, change: &Change, predict: &mut dyn FnMut(usize, f64)) {
        let totals = self.stretches.effect(change).totals;
        let more = |node| totals.iter().find(|total| total.0 == node).map_or(0, |total| total.1);
        let mut chains: SmallVec<[usize; 24]> =
            totals.iter().flat_map(|&(node, _)| self.chains_of[node].iter().copied()).collect();
        chains.sort_unstable();
        chains.dedup();
        for chain in chains {
            predict(chain, self.error_with(chain, more));
        }
    }

    fn update(&mut self, change: &Change) {
        self.stretches.update(change);
    }

    /// Takes the matrix row by row, as the paper does, but now and then skips an element that may be stuck.
    fn propose(&self, instance: usize, sampler: &mut MoveSampler) -> Option<Modification> {
        let off = self.entries[instance].iter().filter(|e| outside(self.stretches.total(e.node), e.band) > 0);
        let entry = off.find_or_last(|_| sampler.random.chance(0.5))?;
        let raise = self.stretches.total(entry.node) < entry.band.0;
        Adjuster::new(&self.stretches, sampler.data, entry.node).adjust(raise, sampler)
    }
}
