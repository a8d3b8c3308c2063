//! Helps a tool find modifications that constraints, rules and the other tools are likely to accept.

use super::graph::{Exit, LinkGraph};
use super::tactics::{Experience, Tactic, TacticSet};
use crate::model::{Dataset, FieldId, LinkId, Modification, NULL, Random, Row, TableId};
use crate::rules::Guards;

/// A dataset to look at and random numbers to choose with.
pub struct MoveSampler<'a> {
    pub(crate) data: &'a Dataset,
    pub(crate) guards: &'a Guards,
    pub(crate) graph: &'a LinkGraph,
    pub(crate) experience: &'a Experience,
    pub(crate) random: &'a mut Random,
    /// The tactics that were chosen so far.
    pub(crate) used: TacticSet,
}

/// How often a draw is repeated before it is given up.
const DRAWS: usize = 8;

impl<'a> MoveSampler<'a> {
    /// The dataset as it is now.
    pub fn data(&self) -> &'a Dataset {
        self.data
    }

    /// The only random numbers that a tool may use.
    pub fn random(&mut self) -> &mut Random {
        self.random
    }

    /// One of several weighted tactics. Those that have paid off are preferred.
    #[inline]
    pub(crate) fn choose(&mut self, options: &[(Tactic, f64)]) -> Tactic {
        let tactic = self.experience.choose(options, self.random);
        self.used.insert(tactic);
        tactic
    }

    /// Any row of the table that holds `field`.
    pub(crate) fn any_row(&mut self, field: FieldId) -> Option<Row> {
        let rows = self.data.column(field).len() as u32;
        (rows > 0).then(|| self.random.below(rows))
    }

    /// The first of a few draws that is `wanted`.
    pub(crate) fn find(
        &mut self,
        draws: usize,
        mut draw: impl FnMut(&mut Self) -> Option<Row>,
        wanted: impl Fn(Row) -> bool,
    ) -> Option<Row> {
        (0..draws).find_map(|_| draw(self).filter(|&row| wanted(row)))
    }

    pub(crate) fn child(&mut self, link: LinkId, parent: Row) -> Option<Row> {
        self.random.pick(self.data.children(link, parent))
    }

    /// Whether `row` could take `value` in place of what it holds, as far as that entry alone tells.
    #[inline]
    pub(crate) fn fits(&self, field: FieldId, row: Row, value: u32) -> bool {
        let old = self.data.get(field, row);
        old != value
            && (old != NULL || self.data.schema().is_optional(field))
            && (value != NULL || self.guards.may_clear(field))
            && !self.guards.is_frozen(field)
            && self.guards.fits(self.data, field, row, value)
    }

    /// A child of `parent` that could move to `destination`.
    pub(crate) fn movable_child(&mut self, link: LinkId, parent: Row, destination: u32) -> Option<Row> {
        let children = self.data.children(link, parent);
        self.random.around(children).take(DRAWS).find(|&row| self.fits(link, row, destination))
    }

    /// A row that could move to `destination` from a parent with one child more than `parent`. If `parent` gains a
    /// child meanwhile, the two trade ranks.
    fn spare_child(&mut self, link: LinkId, parent: Row, destination: u32) -> Option<Row> {
        let data = self.data;
        let degree = data.degree(link, parent) + 1;
        (0..DRAWS).find_map(|_| {
            let giver = self.random.below(data.values(link));
            if data.degree(link, giver) == degree {
                self.movable_child(link, giver, destination)
            } else {
                None
            }
        })
    }

    /// Another parent that `row` could have.
    pub(crate) fn other_parent(&mut self, link: LinkId, row: Row) -> Option<Row> {
        (0..3).find_map(|_| {
            let parent = self.candidate_parent(link, row)?;
            (parent != NULL && self.fits(link, row, parent)).then_some(parent)
        })
    }

    /// A parent that a rule points to; or else one a short walk away, one of about the same age, or any.
    fn candidate_parent(&mut self, link: LinkId, row: Row) -> Option<u32> {
        let suggested = self.guards.suggest(self.data, link, row, self.random);
        if suggested.is_some_and(|parent| parent != self.data.get(link, row)) {
            return suggested;
        }
        let places =
            [(Tactic::ParentByWalk, 1.0), (Tactic::ParentNearby, 1.0), (Tactic::ParentAnywhere, 1.0)];
        match self.choose(&places) {
            Tactic::ParentByWalk => self.walk(link, row),
            Tactic::ParentNearby => self.nearby(link, row),
            _ => self.any_row(link).map(|other| self.data.get(link, other)),
        }
    }

    /// The parent of a row that is stored near `row`, or a row stored near its parent.
    fn nearby(&mut self, link: LinkId, row: Row) -> Option<u32> {
        let data = self.data;
        let parent = data.get(link, row);
        if parent != NULL && row.is_multiple_of(2) {
            self.beside(parent, data.values(link))
        } else {
            self.beside(row, data.column(link).len() as u32).map(|other| data.get(link, other))
        }
    }

    /// One of a table's `rows` that is at most 512 places from `row`, and mostly nearer.
    fn beside(&mut self, row: Row, rows: u32) -> Option<Row> {
        let reach = 4 << self.random.below(8);
        (row + self.random.below(2 * reach + 1)).checked_sub(reach).filter(|&other| other < rows)
    }

    /// Walks up to five links. A parent found so closes a cycle, which is what pairs are made of.
    fn walk(&mut self, link: LinkId, start: Row) -> Option<Row> {
        let ends = &self.data.schema().links[link];
        let present_parent = self.data.get(link, start);
        let mut place = self.step(ends.child, start)?;
        for _ in 0..4 {
            place = self.step(place.0, place.1)?;
            let (table, row) = place;
            if table == ends.parent && row != present_parent {
                return Some(row);
            }
        }
        None
    }

    /// A parent or child of a row, with its table.
    fn step(&mut self, table: TableId, row: Row) -> Option<(TableId, Row)> {
        let data = self.data;
        let links = &data.schema().links;
        self.random.around(self.graph.exits(table)).find_map(|exit| match exit {
            Exit::ToParent(link) => {
                let parent = data.get(link, row);
                (parent != NULL).then_some((links[link].parent, parent))
            }
            Exit::ToChild(link) => Some((links[link].child, self.child(link, row)?)),
        })
    }

    /// Adds to `modification` that `row` moves to `parent`. Mostly a child of that parent goes the other
    /// way, so that no parent's number of children changes.
    pub(crate) fn send(
        &mut self,
        modification: &mut Modification,
        link: LinkId,
        row: Row,
        parent: u32,
    ) -> Option<()> {
        if !self.fits(link, row, parent) {
            return None;
        }
        let old = self.data.get(link, row);
        let partner = self.swap_partner(link, row, parent);
        modification.replace(link, row, parent);
        if let Some(partner) = partner {
            modification.replace(link, partner, old);
        }
        let mut attached = self.self_responses(link, row, parent);
        attached.extend(partner.into_iter().flat_map(|partner| self.self_responses(link, partner, old)));
        let options = [(Tactic::KeepSelfResponses, 1.0), (Tactic::LeaveSelfResponses, 1.0)];
        if !attached.is_empty() && self.choose(&options) == Tactic::KeepSelfResponses {
            for (link, row, user) in attached {
                modification.replace(link, row, user);
            }
        }
        Some(())
    }

    /// The row, if any, that takes the place of `row` when that moves to `parent`.
    fn swap_partner(&mut self, link: LinkId, row: Row, parent: u32) -> Option<Row> {
        let old = self.data.get(link, row);
        // Two parents whose numbers of children are one apart only trade ranks, which leaves the fan-out as it is.
        let trades_ranks = old != NULL && self.data.degree(link, old) == self.data.degree(link, parent) + 1;
        let moves_alone = if trades_ranks {
            self.random.chance(0.6)
        } else {
            self.choose(&[(Tactic::Swap, 0.85), (Tactic::MoveAlone, 0.15)]) == Tactic::MoveAlone
        };
        if moves_alone {
            return None;
        }
        let child = self.movable_child(link, parent, old);
        child.or_else(|| self.spare_child(link, parent, old).filter(|&other| other != row))
    }

    /// Adds to `modification` that `row` leaves its parent, for another one or for none.
    pub(crate) fn send_away(
        &mut self,
        modification: &mut Modification,
        link: LinkId,
        row: Row,
    ) -> Option<()> {
        let data = self.data;
        let to_null = self.fits(link, row, NULL) && self.random.chance(0.2);
        if !to_null {
            let parent = self.other_parent(link, row)?;
            return self.send(modification, link, row, parent);
        }
        let old = data.get(link, row);
        modification.replace(link, row, NULL);
        let orphan = self.find(DRAWS, |sampler| sampler.any_row(link), |other| data.get(link, other) == NULL);
        if let Some(orphan) = orphan.filter(|&orphan| self.fits(link, orphan, old)) {
            modification.replace(link, orphan, old);
        }
        Some(())
    }
}
