//! Takes a unique key or exclusion constraint apart into what its links decide and what its values do.

use itertools::Itertools;

use super::ConstraintPlanner;
use crate::analysis::scan::UniqueDigest;
use crate::catalog::{ColumnId, Item, Unique};
use crate::model::{LinkId, NO_VALUE, Path, RuleKind, UniqueRule};
use crate::spool::wire;

pub(super) struct Key<'a> {
    pub unique: &'a Unique,
    pub digest: &'a UniqueDigest,
    /// The rows that meet the predicate at some time of their lives; empty where there is none.
    pub covered: Vec<bool>,
    /// The columns that hold only part of a link. Rows keep their values there, so they count as plain ones.
    pub pinned: Vec<ColumnId>,
    /// The columns of the items that links alone decide.
    pub link_columns: Vec<ColumnId>,
    /// The paths that decide those columns; one list for each parent of a polymorphic link.
    pub variants: Vec<Vec<Path>>,
    /// The positions of the other items.
    pub value_items: Vec<usize>,
    /// The plain columns of the other items.
    pub values: Vec<ColumnId>,
    /// The columns of those of them that are compared with `=`, where a new value is enough to end a clash.
    pub equal_values: Vec<ColumnId>,
    /// The links' columns that those items mix with plain ones.
    pub mixed: Vec<ColumnId>,
    pub is_exclusion: bool,
    /// Whether two rows without a parent clash, as under `coalesce`.
    pub nulls_clash: bool,
    /// Whether an item may hide which link is which, as `least(a, b)` does.
    pub unordered: bool,
}

impl<'a> ConstraintPlanner<'a> {
    pub(super) fn key(&self, unique: &'a Unique, digest: &'a UniqueDigest) -> Key<'a> {
        let inputs = |item: &Item| self.table().inputs(&item.expression);
        let pinned = self.parts_of_links(unique);
        let is_link = |column: &ColumnId| !self.links_of(*column).is_empty() && !pinned.contains(column);
        let is_of_links = |item: &Item| {
            item.operator == "=" && !inputs(item).is_empty() && inputs(item).iter().all(is_link)
        };

        let link_items = unique.items.iter().filter(|item| is_of_links(item));
        let link_columns = link_items.clone().flat_map(inputs).unique().collect_vec();
        let computed = link_items.filter(|item| !item.plain).collect_vec();
        let other_items = unique.items.iter().filter(|item| !is_of_links(item));
        let (mixed, values) = other_items.clone().flat_map(inputs).partition(is_link);
        Key {
            unique,
            digest,
            covered: self.ever_covered(unique, &digest.covered),
            variants: self.paths(&link_columns),
            link_columns,
            value_items: unique.items.iter().positions(|item| !is_of_links(item)).collect(),
            values,
            equal_values: other_items.filter(|item| item.operator == "=").flat_map(inputs).collect(),
            mixed,
            is_exclusion: unique.items.iter().any(|item| item.operator != "="),
            nulls_clash: !computed.is_empty() || !unique.nulls_distinct,
            unordered: computed.iter().any(|item| inputs(item).len() > 1),
            pinned,
        }
    }

    fn parts_of_links(&self, unique: &Unique) -> Vec<ColumnId> {
        let columns = unique.columns();
        let is_part = |&column: &ColumnId| {
            self.can_pin(column)
                && !self.links_of(column).iter().any(|&link| self.lies_within(link, &columns))
        };
        columns.iter().copied().filter(is_part).collect()
    }

    fn lies_within(&self, link: LinkId, columns: &[ColumnId]) -> bool {
        self.analysis.catalog.links[link].columns.iter().all(|column| columns.contains(column))
    }

    fn paths(&self, columns: &[ColumnId]) -> Vec<Vec<Path>> {
        let is_polymorphic = |&link: &LinkId| self.analysis.catalog.links[link].when.is_some();
        let of_column = |&column: &ColumnId| {
            let (polymorphic, plain): (Vec<_>, Vec<_>) =
                self.links_of(column).into_iter().partition(is_polymorphic);
            match plain.into_iter().find(|&link| self.lies_within(link, columns)) {
                Some(link) => vec![vec![link]],
                None if polymorphic.is_empty() => vec![self.origin(column).0],
                None => polymorphic.into_iter().map(|link| vec![link]).collect(),
            }
        };
        let variants = columns.iter().map(of_column).multi_cartesian_product();
        variants.map(|paths| paths.into_iter().unique().collect()).collect()
    }

    /// Adds the rules under which no two rows with equal values get the same parents. With `per_copy`, the copies of
    /// one source row have different values.
    pub(super) fn guard_links(&mut self, key: &Key, per_copy: bool) {
        let has_classes = !key.value_items.is_empty() || key.unique.predicate.is_some();
        let rows = if has_classes { self.digest().rows as usize } else { 0 };
        let classes = (0..rows).map(|row| self.class(key, row)).collect_vec();
        for paths in &key.variants {
            if key.is_exclusion {
                for path in paths {
                    self.add_rule(&key.unique.name, RuleKind::Family { link: path[0] });
                }
            }
            let rule = UniqueRule {
                paths: paths.clone(),
                classes: classes.clone(),
                per_copy,
                unordered: key.unordered,
                nulls_clash: key.nulls_clash,
                times: None,
            };
            self.add_rule(&key.unique.name, RuleKind::Unique(rule));
        }
    }

    /// An infinite value or NaN has no new values, so the copies of its row need other parents, or there are none.
    pub(super) fn guard_endless(&mut self, key: &Key, column: ColumnId) {
        let endless = wire::endless_digests(&self.table().columns[column]);
        let values = &self.digest().columns[column];
        if !values.iter().any(|value| endless.contains(value)) {
            return;
        }
        let class = |row: usize| if endless.contains(&values[row]) { self.class(key, row) } else { NO_VALUE };
        let classes = (0..values.len()).map(class).collect_vec();
        for paths in &key.variants {
            let rule = UniqueRule {
                paths: paths.clone(),
                classes: classes.clone(),
                nulls_clash: key.nulls_clash,
                ..UniqueRule::default()
            };
            self.add_rule(&key.unique.name, RuleKind::Unique(rule));
        }
    }

    /// One number for a source row's values in the key. Only rows of one class can clash.
    fn class(&self, key: &Key, row: usize) -> i64 {
        let is_covered = key.covered.get(row) != Some(&false);
        if is_covered && (key.is_exclusion || !key.mixed.is_empty()) {
            return row as i64;
        }
        self.class_by(key, &key.value_items, row)
    }

    /// One number for a source row's values in some of the key's items.
    pub(super) fn class_by(&self, key: &Key, items: &[usize], row: usize) -> i64 {
        if key.covered.get(row) == Some(&false) {
            return NO_VALUE;
        }
        let value = |&at: &usize| {
            let item = &key.unique.items[at];
            let value = if item.plain || self.table().is_masked(&item.expression) {
                self.digest().of(&item.expression.columns, row)
            } else {
                key.digest.items[at][row]
            };
            if value == NO_VALUE && !key.unique.nulls_distinct { 0 } else { value }
        };
        items.iter().map(value).fold(0, wire::combine)
    }
}
