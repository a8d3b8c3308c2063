//! The paper's three adjustments. Each makes one row at the top of a stretch live, or no longer live.

use smallvec::{SmallVec, smallvec};

use super::stretches::Stretches;
use crate::model::{Dataset, LinkId, Modification, NULL, Row};
use crate::tools::MoveSampler;

/// The most children that one adjustment moves.
const MAX_MOVED: u32 = 6;
/// The most children that are searched for a parent's live ones.
const MAX_SEARCHED: usize = 1024;
const DRAWS: usize = 24;

/// Children, each with the parent that it should move to.
type Moves = SmallVec<[(Row, Row); 4]>;

/// One stretch, seen from its top link. A row is *live* if it has a descendant at the stretch's bottom, else *dead*.
pub struct Adjuster<'a> {
    stretches: &'a Stretches,
    data: &'a Dataset,
    node: usize,
    link: LinkId,
    below: Option<usize>,
}

impl<'a> Adjuster<'a> {
    pub fn new(stretches: &'a Stretches, data: &'a Dataset, node: usize) -> Adjuster<'a> {
        let (link, below) = stretches.parts(node);
        Adjuster { stretches, data, node, link, below }
    }

    /// Raises or lowers the number of live rows at the top by one.
    pub fn adjust(&self, raise: bool, sampler: &mut MoveSampler) -> Option<Modification> {
        // A non-leading element takes a parent with children, so that the shorter stretches stay as they are.
        let with_children = self.below.is_some() && sampler.random.chance(0.8);
        let moves =
            if raise { self.enliven(with_children, sampler)? } else { self.drain(with_children, sampler)? };
        let mut modification = Modification::default();
        for (row, taker) in moves {
            self.add_move(row, taker, sampler, &mut modification)?;
        }
        Some(modification)
    }

    fn live_children(&self, parent: Row) -> u32 {
        self.stretches.live_children(self.data, self.node, parent)
    }

    fn is_live_child(&self, row: Row) -> bool {
        self.stretches.is_live(self.data, self.below, row)
    }

    fn any_parent(&self, with_children: bool, sampler: &mut MoveSampler) -> Option<Row> {
        if with_children {
            let parent = self.data.get(self.link, sampler.any_row(self.link)?);
            return (parent != NULL).then_some(parent);
        }
        let parents = self.data.values(self.link);
        (parents > 0).then(|| sampler.random.below(parents))
    }

    /// A dead parent gets a live child that its own parent can spare.
    fn enliven(&self, with_children: bool, sampler: &mut MoveSampler) -> Option<Moves> {
        let guards = sampler.guards;
        let can_take =
            |parent| self.live_children(parent) == 0 && guards.may_be_parent(self.data, self.link, parent);
        let taker = sampler.find(DRAWS, |sampler| self.any_parent(with_children, sampler), can_take)?;
        let is_spare = |row| {
            let parent = self.data.get(self.link, row);
            self.is_live_child(row) && (parent == NULL || self.live_children(parent) > 1)
        };
        let row = sampler.find(DRAWS, |sampler| sampler.any_row(self.link), is_spare)?;
        Some(smallvec![(row, taker)])
    }

    /// A parent gives its few live children to others that are live already.
    fn drain(&self, with_children: bool, sampler: &mut MoveSampler) -> Option<Moves> {
        let most = if sampler.random.chance(0.5) { 1 } else { 1 + sampler.random.below(MAX_MOVED) };
        let can_give = |parent| (1..=most).contains(&self.live_children(parent));
        let giver = sampler.find(DRAWS, |sampler| self.any_parent(with_children, sampler), can_give)?;
        let children = sampler.random.around(self.data.children(self.link, giver)).take(MAX_SEARCHED);
        let mut moves = Moves::new();
        for row in children.filter(|&row| self.is_live_child(row)) {
            let other_parent = |sampler: &mut MoveSampler| sampler.other_parent(self.link, row);
            moves.push((row, sampler.find(4, other_parent, |parent| self.live_children(parent) > 0)?));
        }
        Some(moves)
    }

    /// Adds one of the three adjustments that put the live `row`, or its descendants, under `taker`.
    fn add_move(
        &self,
        row: Row,
        taker: Row,
        sampler: &mut MoveSampler,
        modification: &mut Modification,
    ) -> Option<()> {
        let link = self.link;
        let mut children = sampler.random.around(self.data.children(link, taker)).take(DRAWS);
        let dead = children.find(|&child| !self.is_live_child(child));
        if let (Some(below), Some(dead)) = (self.below, dead)
            && sampler.random.chance(0.4)
        {
            return self.trade_subtrees(below, row, dead, sampler, modification);
        }
        if !sampler.fits(link, row, taker) {
            return None;
        }
        // The leading adjustment only moves the child. In the non-leading one, a dead child goes the other way.
        modification.replace(link, row, taker);
        let giver = self.data.get(link, row);
        if let Some(dead) = dead.filter(|&dead| sampler.fits(link, dead, giver)) {
            modification.replace(link, dead, giver);
        }
        Some(())
    }

    /// The isomorphic adjustment: two rows trade their children. The stretches that end at their table keep their
    /// counts, but what is above the one is now above the other.
    fn trade_subtrees(
        &self,
        below: usize,
        live: Row,
        dead: Row,
        sampler: &MoveSampler,
        modification: &mut Modification,
    ) -> Option<()> {
        let (link, _) = self.stretches.parts(below);
        if self.data.degree(link, live) + self.data.degree(link, dead) > MAX_MOVED {
            return None;
        }
        for (from, to) in [(live, dead), (dead, live)] {
            for &row in self.data.children(link, from) {
                if !sampler.fits(link, row, to) {
                    return None;
                }
                modification.replace(link, row, to);
            }
        }
        Some(())
    }
}
