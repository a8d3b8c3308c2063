//! What each kind of rule says of a row. The replay asks this as it places a row, and the tools as they move one.

use smallvec::SmallVec;

use crate::model::{DAY, LinkId, NO_VALUE, Presence, Relation, Rule, RuleKind, Source, TableId, UniqueRule};

/// What a row holds in a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Parent<Row> {
    Unplaced,
    Null,
    Row(Row),
}

/// The rows of a copy, with the links that they have or would have.
pub trait Links {
    type Row: Copy + Eq;

    fn source(&self) -> &Source;

    fn parent(&self, link: LinkId, row: Self::Row) -> Parent<Self::Row>;

    fn template(&self, table: TableId, row: Self::Row) -> usize;

    /// What a row's time column holds, if it has one.
    fn birth(&self, table: TableId, row: Self::Row) -> Option<i64>;

    /// Whether the first row gets the lower key. The other arguments are those of [`RuleKind::Compare`].
    fn has_lower_key(
        &self,
        table: TableId,
        rows: [Self::Row; 2],
        keys: &[i64],
        new_keys_follow: bool,
    ) -> bool;

    /// Tells a row from the others of its table. It is never 0.
    fn number(&self, row: Self::Row) -> u64;

    /// The same for all rows of a table that have one copy index.
    fn copy_number(&self, table: TableId, row: Self::Row) -> u64;
}

impl<Row> Parent<Row> {
    #[inline]
    pub fn row(self) -> Option<Row> {
        if let Parent::Row(row) = self { Some(row) } else { None }
    }
}

#[inline]
pub fn follow<L: Links>(links: &L, path: &[LinkId], mut row: L::Row) -> Parent<L::Row> {
    for &link in path {
        match links.parent(link, row) {
            Parent::Row(parent) => row = parent,
            other => return other,
        }
    }
    Parent::Row(row)
}

/// Where a rule's path leads: to a row, or to NULL if a later link is. The rule says nothing of a row whose first
/// link is NULL, or while any link is unplaced.
#[inline]
pub fn end<L: Links>(links: &L, path: &[LinkId], row: L::Row) -> Option<Parent<L::Row>> {
    let Some((&first, rest)) = path.split_first() else { return Some(Parent::Row(row)) };
    Some(follow(links, rest, links.parent(first, row).row()?)).filter(|&end| end != Parent::Unplaced)
}

/// The entry of `values` for the row to which one of a rule's paths leads, unless either is NULL.
#[inline]
pub fn value<L: Links>(links: &L, rule: &Rule, path: &[LinkId], values: &[i64], row: L::Row) -> Option<i64> {
    let template = links.template(table_at_end(links, rule, path), follow(links, path, row).row()?);
    Some(values[template]).filter(|&value| value != NO_VALUE)
}

/// Whether a row breaks a rule, if the rule says anything of it. Those that look at a row's siblings or ancestors
/// say nothing here.
#[inline]
pub fn verdict<L: Links>(links: &L, rule: &Rule, row: L::Row) -> Option<bool> {
    match &rule.kind {
        RuleKind::NotOlder { link, .. } | RuleKind::MayBeParent { link, .. } => {
            let parent = links.parent(*link, row);
            (parent != Parent::Null).then(|| forbids(links, rule, row, parent))
        }
        RuleKind::MayHaveParent { link, .. } => Some(forbids(links, rule, row, links.parent(*link, row))),
        RuleKind::SameRow { left, right } => Some(end(links, left, row)? != end(links, right, row)?),
        RuleKind::SameValue { left, right, left_values, right_values } => {
            Some(value(links, rule, left, left_values, row)? != value(links, rule, right, right_values, row)?)
        }
        RuleKind::Compare { left, right, relation, keys, new_keys_follow } => {
            let (a, b) = (follow(links, left, row).row()?, follow(links, right, row).row()?);
            let is_lower =
                || links.has_lower_key(table_at_end(links, rule, left), [a, b], keys, *new_keys_follow);
            Some(match relation {
                Relation::Different => a == b,
                Relation::Less => !is_lower(),
                Relation::LessOrEqual => a != b && !is_lower(),
            })
        }
        _ => None,
    }
}

/// Whether a rule about one link forbids a row this parent.
#[inline]
pub fn forbids<L: Links>(links: &L, rule: &Rule, row: L::Row, parent: Parent<L::Row>) -> bool {
    let parents = |link: LinkId| table_at_end(links, rule, &[link]);
    match (&rule.kind, parent) {
        (RuleKind::MayHaveParent { presence, .. }, _) => matches!(
            (presence[links.template(rule.table, row)], parent),
            (Presence::Never, Parent::Row(_)) | (Presence::Always, Parent::Null)
        ),
        (RuleKind::MayBeParent { link, allowed }, Parent::Row(parent)) => {
            !allowed[links.template(parents(*link), parent)]
        }
        (RuleKind::NotOlder { link, by_day }, Parent::Row(parent)) => {
            let born = |table, row| {
                links.birth(table, row).map(|time| if *by_day { time.div_euclid(DAY) } else { time })
            };
            born(rule.table, row)
                .zip(born(parents(*link), parent))
                .is_some_and(|(child, parent)| child < parent)
        }
        _ => false,
    }
}

/// The hash of a row's unique key without its times, unless the row is exempt or not yet placed.
#[inline]
pub fn key<L: Links>(links: &L, table: TableId, rule: &UniqueRule, row: L::Row) -> Option<u64> {
    let class = rule.classes.get(links.template(table, row)).copied().unwrap_or(0);
    if class == NO_VALUE {
        return None;
    }
    let mut parts = SmallVec::<[u64; 6]>::new();
    for path in &rule.paths {
        parts.push(match follow(links, path, row) {
            Parent::Row(end) => links.number(end),
            Parent::Null if rule.nulls_clash => 0,
            Parent::Null | Parent::Unplaced => return None,
        });
    }
    if rule.unordered {
        parts.sort_unstable();
    }
    if rule.per_copy {
        parts.push(links.copy_number(table, row));
    }
    let mix = |hash, part: u64| xxhash_rust::xxh3::xxh3_64_with_seed(&part.to_le_bytes(), hash);
    Some(parts.into_iter().fold(mix(0, class as u64), mix))
}

#[inline]
fn table_at_end(links: &impl Links, rule: &Rule, path: &[LinkId]) -> TableId {
    path.last().map_or(rule.table, |&link| links.source().schema.links[link].parent)
}
