//! Helps a tool find modifications that constraints, rules and the other tools are likely to accept.

use crate::guards::Guards;
use crate::model::{Dataset, FieldId, LinkId, Modification, NULL, Random, Row};

/// The distance to a parent that has children, but none of a row's kind.
const STRANGER: u32 = 8;

/// The links between growing tables, as a walk sees them.
pub(crate) struct LinkGraph {
    /// For each table, the links that it can be left by, and whether upwards.
    exits: Vec<Vec<(LinkId, bool)>>,
    /// For each table, its link into the smallest lookup, which tells its kinds of row apart.
    kinds: Vec<Option<LinkId>>,
}

impl LinkGraph {
    pub fn of(data: &Dataset) -> LinkGraph {
        let schema = data.schema();
        let mut exits = vec![Vec::new(); schema.tables.len()];
        for (id, link) in schema.links.iter().enumerate().filter(|&(id, _)| schema.grows(id)) {
            exits[link.child].push((id, true));
            exits[link.parent].push((id, false));
        }
        let kind = |table| {
            schema.links_from(table).filter(|&link| !schema.grows(link)).min_by_key(|&link| data.values(link))
        };
        LinkGraph { exits, kinds: (0..schema.tables.len()).map(kind).collect() }
    }

    /// How much a row's move to another parent harms the correlation of their attributes: by the parents' numbers,
    /// and by whether the new one has children of the row's kind.
    pub fn distance(&self, data: &Dataset, link: LinkId, row: Row, new: u32) -> u32 {
        let old = data.get(link, row);
        let Some(ends) = data.schema().links.get(link).filter(|_| old != NULL && new != NULL) else {
            return 0;
        };
        let siblings = data.children(link, new);
        let is_stranger = self.kinds[ends.child].is_some_and(|kind| {
            kind != link
                && !siblings.is_empty()
                && siblings.iter().take(2 * DRAWS).all(|&other| data.get(kind, other) != data.get(kind, row))
        });
        let [old, new] = [old, new].map(|parent| data.template(ends.parent, parent));
        data.source.distance(ends.parent, old, new) + STRANGER * u32::from(is_stranger)
    }
}

/// A dataset to look at and random numbers to choose with.
pub struct MoveSampler<'a> {
    pub(crate) data: &'a Dataset,
    pub(crate) guards: &'a Guards,
    pub(crate) graph: &'a LinkGraph,
    pub(crate) random: &'a mut Random,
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
        let (data, degree) = (self.data, self.data.degree(link, parent) + 1);
        (0..DRAWS).find_map(|_| {
            let giver = self.random.below(data.values(link));
            (data.degree(link, giver) == degree).then(|| self.movable_child(link, giver, destination))?
        })
    }

    /// Another parent for `row`: one that a rule points to, one a short walk away, or one of about the
    /// age of its own.
    pub(crate) fn other_parent(&mut self, link: LinkId, row: Row) -> Option<Row> {
        for _ in 0..3 {
            let found = self
                .guards
                .suggest(self.data, link, row, self.random)
                .filter(|&parent| parent != self.data.get(link, row))
                .or_else(|| match self.random.below(3) {
                    0 => self.walk(link, row),
                    1 => self.near(link, row),
                    _ => self.any_row(link).map(|other| self.data.get(link, other)),
                });
            if found.is_some_and(|parent| parent != NULL && self.fits(link, row, parent)) {
                return found;
            }
        }
        None
    }

    /// The parent of a row that is stored near `row`, or a row stored near its own parent.
    fn near(&mut self, link: LinkId, row: Row) -> Option<Row> {
        let mut beside = |at: Row, rows: u32| {
            let reach = 4 << self.random.below(8);
            (at + self.random.below(2 * reach + 1)).checked_sub(reach).filter(|&other| other < rows)
        };
        match self.data.get(link, row) {
            parent if parent != NULL && row.is_multiple_of(2) => beside(parent, self.data.values(link)),
            _ => beside(row, self.data.column(link).len() as u32).map(|other| self.data.get(link, other)),
        }
    }

    /// Walks up to five links. A parent found so closes a cycle, which is what pairs are made of.
    fn walk(&mut self, link: LinkId, mut row: Row) -> Option<Row> {
        let (data, links) = (self.data, &self.data.schema().links);
        let (mut table, own) = (links[link].child, data.get(link, row));
        for step in 0..5 {
            (table, row) = self.random.around(&self.graph.exits[table]).find_map(|(next, up)| match up {
                true => Some((links[next].parent, data.get(next, row))).filter(|to| to.1 != NULL),
                false => Some((links[next].child, self.child(next, row)?)),
            })?;
            if step > 0 && table == links[link].parent && row != own {
                return Some(row);
            }
        }
        None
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
        let trade_ranks = old != NULL && self.data.degree(link, old) == self.data.degree(link, parent) + 1;
        let alone = self.random.chance(if trade_ranks { 0.6 } else { 0.15 });
        modification.delete(link, row);
        if let Some(other) = (!alone)
            .then(|| {
                self.movable_child(link, parent, old)
                    .or_else(|| self.spare_child(link, parent, old).filter(|&other| other != row))
            })
            .flatten()
        {
            modification.delete(link, other).insert(link, other, old);
        }
        modification.insert(link, row, parent);
        Some(())
    }

    /// Adds to `modification` that `row` leaves its parent.
    pub(crate) fn send_away(
        &mut self,
        modification: &mut Modification,
        link: LinkId,
        row: Row,
    ) -> Option<()> {
        if self.fits(link, row, NULL) && self.random.chance(0.2) {
            let (data, old) = (self.data, self.data.get(link, row));
            let orphan =
                self.find(DRAWS, |sampler| sampler.any_row(link), |other| data.get(link, other) == NULL);
            modification.replace(link, row, NULL);
            if let Some(orphan) = orphan.filter(|&orphan| self.fits(link, orphan, old)) {
                modification.replace(link, orphan, old);
            }
            return Some(());
        }
        let parent = self.other_parent(link, row)?;
        self.send(modification, link, row, parent)
    }
}
