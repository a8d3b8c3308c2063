//! What the schema's links mean for moving a row: where walks lead, and what else a move touches.

use crate::model::{Dataset, Edit, FeatureInstances, FieldId, LinkId, NULL, Row, Triple};

/// The distance to a parent that has children, but none of a row's kind.
const STRANGER: u32 = 8;
/// How many of a parent's children are looked at for one of a row's kind.
const SIBLINGS: usize = 16;

/// A link by which a walk can leave a table.
#[derive(Clone, Copy)]
pub enum Exit {
    ToParent(LinkId),
    ToChild(LinkId),
}

pub(crate) struct LinkGraph {
    /// For each table, the links to and from other growing tables.
    exits: Vec<Vec<Exit>>,
    /// For each table, its link into the smallest lookup, which tells its kinds of row apart.
    kinds: Vec<Option<LinkId>>,
    /// For each field, the triples that it is a link of.
    triples: Vec<Vec<Triple>>,
    /// For each field, the links whose children are judged again when their parent's field changes.
    followers: Vec<Vec<LinkId>>,
}

impl LinkGraph {
    pub fn of(data: &Dataset) -> LinkGraph {
        let schema = data.schema();
        let mut exits = vec![Vec::new(); schema.tables.len()];
        for (id, link) in schema.links.iter().enumerate().filter(|&(id, _)| schema.grows(id)) {
            exits[link.child].push(Exit::ToParent(id));
            exits[link.parent].push(Exit::ToChild(id));
        }
        let kind = |table| {
            let into_lookups = schema.links_from(table).filter(|&link| !schema.grows(link));
            into_lookups.min_by_key(|&link| data.values(link))
        };
        let mut triples = vec![Vec::new(); schema.field_count()];
        let mut followers = vec![Vec::new(); schema.field_count()];
        for triple in FeatureInstances::of(schema).triples {
            followers[triple.author].push(triple.post);
            triples[triple.post].push(triple.clone());
            triples[triple.author].push(triple.clone());
            if triple.responder != triple.author {
                triples[triple.responder].push(triple);
            }
        }
        let rule_paths = data.source.rules.iter().flat_map(|rule| rule.kind.paths());
        for step in rule_paths.flat_map(|path| path.windows(2)) {
            followers[step[1]].push(step[0]);
        }
        for links in &mut followers {
            links.sort_unstable();
            links.dedup();
        }
        LinkGraph { exits, kinds: (0..schema.tables.len()).map(kind).collect(), triples, followers }
    }

    pub fn exits(&self, table: usize) -> &[Exit] {
        &self.exits[table]
    }

    pub fn triples(&self, field: FieldId) -> &[Triple] {
        &self.triples[field]
    }

    /// How many further rows have to be looked at to judge `edits`, such as the responses to a post that moves.
    #[inline]
    pub fn followers(&self, data: &Dataset, edits: &[Edit]) -> u32 {
        let of_edit = |edit: &Edit| -> u32 {
            self.followers[edit.field].iter().map(|&link| data.degree(link, edit.row)).sum()
        };
        edits.iter().map(of_edit).fold(0, u32::saturating_add)
    }

    /// How much a row's move to another parent harms the correlation of their attributes: by the parents' numbers,
    /// and by whether the new one has children of the row's kind.
    pub fn distance(&self, data: &Dataset, link: LinkId, row: Row, new: u32) -> u32 {
        let old = data.get(link, row);
        let Some(ends) = data.schema().links.get(link) else { return 0 };
        if old == NULL || new == NULL {
            return 0;
        }
        let siblings = data.children(link, new);
        let lacks_kind = |kind: LinkId| {
            siblings.iter().take(SIBLINGS).all(|&other| data.get(kind, other) != data.get(kind, row))
        };
        let kind = self.kinds[ends.child].filter(|&kind| kind != link);
        let is_stranger = !siblings.is_empty() && kind.is_some_and(lacks_kind);
        let [old, new] = [old, new].map(|parent| data.template(ends.parent, parent));
        data.source.distance(ends.parent, old, new) + STRANGER * u32::from(is_stranger)
    }
}
