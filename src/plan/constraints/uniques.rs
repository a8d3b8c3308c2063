//! How each unique key and exclusion constraint is kept: by new values in one column, by a rule on the links, or both.

use itertools::Itertools;
use rustc_hash::FxHashMap;

use super::ConstraintPlanner;
use super::origins::{origin, providers};
use crate::analysis::scan::UniqueDigest;
use crate::catalog::{ColumnId, Item, Unique, WireType};
use crate::model::{LinkId, NO_VALUE, NULL, Path, Rule, RuleKind, UniqueRule};
use crate::rows::ColumnStrategy;
use crate::spool::wire;

impl ConstraintPlanner<'_> {
    pub(super) fn keep_uniques(&mut self) {
        let uniques = self.table().uniques.iter().zip(&self.scan[self.id].uniques);
        for (unique, digest) in
            uniques.sorted_by_key(|(unique, _)| (unique.items.len(), unique.predicate.is_some()))
        {
            self.keep(unique, digest);
        }
    }

    fn keep(&mut self, unique: &Unique, digest: &UniqueDigest) {
        let (table, schema) = (self.table(), &self.analysis.source.schema);
        let inputs = |item: &Item| table.inputs(&item.expression);
        let pinned = self.pin_parts_of_links(unique);
        let is_link = |column: &ColumnId| self.is_link(*column) && !pinned.contains(column);
        let is_of_links = |item: &Item| {
            item.operator == "=" && !inputs(item).is_empty() && inputs(item).iter().all(is_link)
        };
        let (link_items, value_items): (Vec<_>, Vec<_>) =
            unique.items.iter().enumerate().partition(|(_, item)| is_of_links(item));
        let link_columns = link_items.iter().flat_map(|(_, item)| inputs(item)).unique().collect_vec();
        let computed =
            link_items.iter().filter(|(_, item)| !item.plain).map(|(_, item)| inputs(item).len()).max();
        let (mixed, values): (Vec<_>, Vec<_>) =
            value_items.iter().flat_map(|(_, item)| inputs(item)).partition(is_link);
        let is_mixed = !mixed.is_empty();
        let is_exclusion = unique.items.iter().any(|item| item.operator != "=");
        let nulls_clash = computed.is_some() || !unique.nulls_distinct;
        let variants = self.paths(&link_columns);
        let growing = variants
            .iter()
            .flatten()
            .filter(|path| path.iter().all(|&link| schema.grows(link)))
            .collect_vec();
        mixed.into_iter().for_each(|column| self.freeze(&unique.name, column));

        let separates = |&column: &ColumnId| match self.strategy(column) {
            ColumnStrategy::Vary(Some(_)) => {
                value_items.iter().any(|(_, item)| item.operator == "=" && inputs(item).contains(&column))
            }
            strategy => matches!(strategy, ColumnStrategy::Sql(_)),
        };
        let (mut fresh, mut is_rationed) = (values.iter().copied().find(separates), false);
        if fresh.is_none() && !schema.tables[self.id].lookup && !self.in_place {
            if let ([column], [paths], false) =
                (&values[..], &variants[..], growing.is_empty() || nulls_clash || is_exclusion)
                && let Some(links) =
                    paths.iter().map(|path| (path.len() == 1).then_some(path[0])).collect::<Option<Vec<_>>>()
                && unique.predicate.is_none()
                && self.counts_within(*column, &links)
            {
                self.strategies.columns[self.id][*column] = ColumnStrategy::Renumber(links);
                return;
            }
            let parents = growing
                .iter()
                .map(|path| self.growth[schema.links[path[path.len() - 1]].parent])
                .fold(0.0, f64::max);
            let equal = value_items
                .iter()
                .filter(|(_, item)| item.operator == "=")
                .flat_map(|(_, item)| inputs(item));
            let best = equal
                .filter(|&c| *self.strategy(c) == ColumnStrategy::Copy)
                .max_by_key(|&column| self.fitness(column));
            let is_better_new = best.is_some_and(|column| {
                let (own, digest) = (&table.columns[column], &self.scan[self.id]);
                let is_name = !own.wire_type.is_time()
                    && (own.sequence_max.is_some() || digest.distinct_share(column) > 0.5);
                let outgrows =
                    self.growth[self.id] > parents * 1.001 && digest.dictionaries[column].is_none();
                self.fitness(column).0 && (is_name && digest.rows > 20 || outgrows || nulls_clash)
            });
            // Such as the one default among the rows: those that the key covers are not repeated.
            let covered = digest.covered.iter().filter(|&&covered| covered).count();
            is_rationed =
                2 * covered < digest.covered.len() && best.is_none_or(|column| !self.fitness(column).0);
            fresh = if is_rationed {
                None
            } else if growing.is_empty() {
                best.or(values
                    .iter()
                    .copied()
                    .find(|column| link_columns.is_empty() && !pinned.contains(column)))
            } else {
                best.filter(|_| is_better_new)
            };
            fresh.into_iter().for_each(|column| {
                self.strategies.columns[self.id][column] = ColumnStrategy::Vary(Some(unique.name.clone()))
            });
        }
        if link_columns.is_empty() && !is_rationed
            || values.iter().any(|&column| separates_alone(self, column))
        {
            return;
        }

        let is_template_class = is_exclusion || is_mixed;
        let class = |row: usize| {
            let parts =
                value_items.iter().map(|&(at, item)| match (item.plain, table.is_masked(&item.expression)) {
                    (true, _) | (_, true) => self.scan[self.id].of(&item.expression.columns, row),
                    _ => digest.items[at][row],
                });
            let parts = parts.map(|part| if part == NO_VALUE && !unique.nulls_distinct { 0 } else { part });
            match digest.covered.get(row) {
                Some(false) => NO_VALUE,
                _ if is_template_class => row as i64,
                _ => parts.fold(0, wire::combine),
            }
        };
        let has_classes = !value_items.is_empty() || unique.predicate.is_some();
        let classes =
            (0..if has_classes { self.scan[self.id].rows as usize } else { 0 }).map(class).collect_vec();
        for paths in variants {
            let families = paths
                .iter()
                .filter(|_| is_exclusion)
                .map(|path| RuleKind::Family { link: path[0] })
                .collect_vec();
            let unordered = computed.is_some_and(|columns| columns > 1);
            let kind = RuleKind::Unique(UniqueRule {
                paths,
                classes: classes.clone(),
                per_copy: fresh.is_some(),
                unordered,
                nulls_clash,
            });
            self.rules.extend(
                families.into_iter().chain([kind]).map(|kind| Rule::declared(&unique.name, self.id, kind)),
            );
        }
    }

    /// The key's columns that hold only part of a link, and count as plain ones since they are pinned.
    fn pin_parts_of_links(&mut self, unique: &Unique) -> Vec<ColumnId> {
        let (links, columns) = (&self.analysis.catalog.links, unique.columns());
        let is_part = |&column: &ColumnId| {
            let is_whole =
                |&(link, _): &(LinkId, _)| links[link].columns.iter().all(|own| columns.contains(own));
            !providers(self.strategies, self.id, column).iter().any(is_whole)
        };
        let mut parts = columns.iter().copied().filter(is_part).collect_vec();
        parts.retain(|&column| self.pin(&unique.name, column));
        parts
    }

    /// The paths that decide some link columns; one list for each parent of a polymorphic link.
    fn paths(&self, columns: &[ColumnId]) -> Vec<Vec<Path>> {
        let links = &self.analysis.catalog.links;
        let of_column = |&column: &ColumnId| {
            let providers = providers(self.strategies, self.id, column).iter().map(|provider| provider.0);
            let (typed, plain): (Vec<_>, Vec<_>) = providers.partition(|&link| links[link].when.is_some());
            let whole =
                plain.into_iter().find(|&link| links[link].columns.iter().all(|own| columns.contains(own)));
            match whole {
                Some(link) => vec![vec![link]],
                None if !typed.is_empty() => typed.into_iter().map(|link| vec![link]).collect(),
                None => vec![origin(self.analysis, self.strategies, (self.id, column)).0],
            }
        };
        let variants = columns.iter().map(of_column).multi_cartesian_product();
        variants.map(|paths| paths.into_iter().unique().collect()).collect()
    }

    /// Whether a column numbers the rows that share their parents, from one start and without gaps.
    fn counts_within(&self, column: ColumnId, links: &[LinkId]) -> bool {
        let (table, digest) = (self.table(), &self.scan[self.id]);
        let Some(least) = digest.values(column).min().filter(|least| (0..=1).contains(least)) else {
            return false;
        };
        let mut groups = FxHashMap::<i64, (i64, i64)>::default();
        for (row, &value) in digest.columns[column].iter().enumerate() {
            let parents = links.iter().map(|&link| self.analysis.source.fields[link][row]);
            if value == NO_VALUE || parents.clone().any(|parent| parent == NULL) {
                return false;
            }
            let group = groups.entry(parents.map(i64::from).fold(0, wire::combine)).or_default();
            *group = (group.0 + 1, group.1.max(value));
        }
        let is_free = |(_, e): (&str, &crate::catalog::Expression)| {
            !table.reads_value(e, column)
                || e.columns == [column] && e.sql.contains(" >") && !e.sql.contains(" <")
        };
        table.columns[column].wire_type.is_integer()
            && *self.strategy(column) == ColumnStrategy::Copy
            && table.columns[column].domain_checks.is_empty()
            && table.conditions().all(is_free)
            && groups.values().all(|&(rows, last)| last == least + rows - 1)
    }

    /// How well a column takes new values: whether it can at all, and then the better the larger.
    fn fitness(&self, column: ColumnId) -> (bool, bool, bool, bool, usize) {
        let (table, own) = (self.table(), &self.table().columns[column]);
        let can = !matches!(
            own.wire_type,
            WireType::Bool | WireType::Label | WireType::Opaque(_) | WireType::Printed
        );
        let is_free = !own.wire_type.is_time() && !table.partition_columns.contains(&column);
        // Where a child's links share the column, all their parents must keep the same values.
        let links = &self.analysis.catalog.links;
        let is_shared = links.iter().filter(|link| link.parent == self.id).any(|link| {
            let mut columns = link.keys.iter().positions(|&key| key == column).map(|at| link.columns[at]);
            columns.any(|own| providers(self.strategies, link.child, own).len() > 1)
        });
        (
            can,
            !is_shared,
            own.sequence_max.is_some(),
            is_free && self.scan[self.id].dictionaries[column].is_none(),
            self.scan[self.id].distinct(column).len(),
        )
    }
}

/// Whether a column gets new values and is a key of its own, so that any wider key holds too.
fn separates_alone(roles: &ConstraintPlanner, column: ColumnId) -> bool {
    matches!(roles.strategy(column), ColumnStrategy::Vary(Some(_)) | ColumnStrategy::Sql(_))
        && roles.table().is_key(&[column])
}
