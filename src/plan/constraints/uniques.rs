//! How each unique key and exclusion constraint is kept: by new values in one column, by a rule on the links, or both.

use itertools::Itertools;
use rustc_hash::FxHashMap;

use super::key::Key;
use super::origins::providers;
use super::{ConstraintPlanner, Mode};
use crate::catalog::{ColumnId, DateUnit, WireType};
use crate::model::{LinkId, NO_VALUE, NULL, Path};
use crate::plan::future::columns;
use crate::rows::ColumnStrategy;
use crate::spool::wire;

/// What keeps the copies of one source row from clashing under a key.
#[derive(Debug, PartialEq)]
enum ClashRemedy {
    /// One of its columns gets new values for another reason.
    AlreadyApart,
    /// This column gets new values.
    NewValues(ColumnId),
    /// This column is the row's position among those with the same parents on these links.
    Renumber(ColumnId, Vec<LinkId>),
    /// They get different parents, or times in these columns that do not meet.
    LaterTimes(Vec<ColumnId>),
    /// A row gets the key once the last one that held it has left the index.
    UntilClosed,
    /// They get different parents.
    OtherParents,
    /// There are no such copies: a row that the key covers, such as the one default, is not repeated.
    Rationed,
}

/// How well a column takes new values. Earlier fields weigh more.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Fitness {
    can_vary: bool,
    /// Where a child's links share the column, all their parents must keep the same values.
    is_unshared: bool,
    has_sequence: bool,
    /// It is no time, partition key or category.
    is_arbitrary: bool,
    distinct_values: usize,
}

impl ConstraintPlanner<'_> {
    /// Narrow keys come first, since what keeps them often keeps wider ones too.
    pub(super) fn keep_uniques(&mut self) {
        let uniques = self.table().uniques.iter().zip(&self.digest().uniques);
        let in_order = uniques.sorted_by_key(|(unique, _)| (unique.items.len(), unique.predicate.is_some()));
        for (unique, digest) in
            in_order.filter(|(unique, _)| !self.holds_by_superseding(unique)).collect_vec()
        {
            let key = self.key(unique, digest);
            let remedy = self.choose(&key);
            self.apply(&key, remedy);
        }
        self.keep_found_keys();
    }

    /// Keys that only the application keeps. PostgreSQL would take a clash, so their rules give way as found ones do.
    fn keep_found_keys(&mut self) {
        let id = self.id;
        let found = self.analysis.findings.iter().flat_map(|finding| &finding.keys);
        for (_, unique, digest) in found.filter(|key| key.0 == id) {
            let (key, earlier_rules) = (self.key(unique, digest), self.plan.rules.len());
            let remedy = self.choose(&key);
            self.apply(&key, remedy);
            let is_declared = self.table().uniques.iter().any(|own| own.name == unique.name);
            self.plan.rules[earlier_rules..].iter_mut().for_each(|rule| rule.declared = is_declared);
        }
    }

    /// The one decision that is made for each key.
    fn choose(&self, key: &Key) -> ClashRemedy {
        if key.values.iter().any(|&column| self.separates(key, column)) {
            return ClashRemedy::AlreadyApart;
        }
        if matches!(self.mode, Mode::InPlace) || self.analysis.source.schema.tables[self.id].lookup {
            return ClashRemedy::OtherParents;
        }
        if let Some((column, links)) = self.position_column(key) {
            return ClashRemedy::Renumber(column, links);
        }
        if let Some(remedy) = self.choose_for_later(key) {
            return remedy;
        }
        let best = self.fittest_column(key);
        let covered = key.digest.covered.iter().filter(|&&covered| covered).count();
        let covers_few = 2 * covered < key.digest.covered.len();
        if covers_few && best.is_none_or(|column| !self.can_vary(column)) {
            return ClashRemedy::Rationed;
        }
        let column = if self.growing_paths(key).is_empty() {
            let mut any = key.values.iter().copied().filter(|column| !key.pinned.contains(column));
            best.or(any.next().filter(|_| key.link_columns.is_empty()))
        } else {
            best.filter(|&column| self.is_better_new(key, column))
        };
        column.map_or(ClashRemedy::OtherParents, ClashRemedy::NewValues)
    }

    /// Rows that are made later have room of their own under a key with a time. Their parents are often the
    /// source's, so a name within a parent gets new values as it did in the past.
    fn choose_for_later(&self, key: &Key) -> Option<ClashRemedy> {
        let Mode::Later(later) = self.mode else { return None };
        let moving = self.moving_columns(later, key);
        let others = key.equal_values.iter().copied().filter(|column| !moving.contains(column));
        let can_vary =
            |&column: &ColumnId| *self.strategy(column) == ColumnStrategy::Copy && self.can_vary(column);
        let best = self.fittest(others.filter(can_vary));
        if moving.is_empty() {
            let is_closed = self.closing_events(key) != 0;
            let must_be_new = self.covers_by_state(key.unique) && !is_closed;
            let renewed = best.filter(|&column| must_be_new || self.gains_values(later, column));
            return renewed.map(ClashRemedy::NewValues).or(is_closed.then_some(ClashRemedy::UntilClosed));
        }
        // A year leaves a number that counts within it too little room.
        let is_coarse = columns::unit(self.table(), moving[0]) > Some(DateUnit::Month);
        // Such as the id beside the time in the key of a partitioned table.
        let identifies = |&column: &ColumnId| {
            is_coarse
                || self.table().columns[column].sequence_max.is_some()
                || self.digest().distinct_share(column) > 0.9
        };
        Some(best.filter(identifies).map_or(ClashRemedy::LaterTimes(moving), ClashRemedy::NewValues))
    }

    fn apply(&mut self, key: &Key, remedy: ClashRemedy) {
        let name = &key.unique.name;
        for &column in &key.pinned {
            self.pin(name, column);
        }
        for &column in &key.mixed {
            self.freeze(name, column);
        }
        match remedy {
            ClashRemedy::Renumber(column, links) => {
                return self.set_strategy(column, ColumnStrategy::Renumber(links));
            }
            ClashRemedy::NewValues(column) => {
                self.set_strategy(column, ColumnStrategy::Vary(Some(name.clone())));
                self.guard_endless(key, column);
            }
            ClashRemedy::LaterTimes(moving) => {
                if let Mode::Later(later) = self.mode {
                    self.guard_times(later, key, &moving);
                }
                return;
            }
            ClashRemedy::UntilClosed => return self.guard_until_closed(key),
            ClashRemedy::AlreadyApart | ClashRemedy::OtherParents | ClashRemedy::Rationed => {}
        }
        let links_matter = !key.link_columns.is_empty() || remedy == ClashRemedy::Rationed;
        if links_matter && !key.values.iter().any(|&column| self.separates_alone(column)) {
            self.guard_links(key, matches!(remedy, ClashRemedy::AlreadyApart | ClashRemedy::NewValues(_)));
        }
    }

    fn separates(&self, key: &Key, column: ColumnId) -> bool {
        match self.strategy(column) {
            ColumnStrategy::Vary(Some(_)) => key.equal_values.contains(&column),
            ColumnStrategy::Sql(_) => true,
            ColumnStrategy::Derived => self.is_computed_apart(column),
            _ => false,
        }
    }

    fn is_computed_apart(&self, column: ColumnId) -> bool {
        let mut findings = self.analysis.findings.iter();
        findings.any(|finding| finding.keeps_apart && finding.written() == Some((self.id, column)))
    }

    /// Whether a column gets new values and is a key of its own, so that any wider key holds too.
    fn separates_alone(&self, column: ColumnId) -> bool {
        matches!(self.strategy(column), ColumnStrategy::Vary(Some(_)) | ColumnStrategy::Sql(_))
            && self.table().is_key(&[column])
            || self.is_computed_apart(column)
    }

    fn growing_paths<'k>(&self, key: &'k Key) -> Vec<&'k Path> {
        let grows = |path: &&Path| path.iter().all(|&link| self.analysis.source.schema.grows(link));
        key.variants.iter().flatten().filter(grows).collect()
    }

    fn fittest_column(&self, key: &Key) -> Option<ColumnId> {
        let columns = key.equal_values.iter().copied();
        let undecided = columns.filter(|&column| *self.strategy(column) == ColumnStrategy::Copy);
        self.fittest(undecided)
    }

    /// Counting a column's distinct values takes long, so one without a rival is not weighed.
    fn fittest(&self, columns: impl Iterator<Item = ColumnId>) -> Option<ColumnId> {
        columns.at_most_one().unwrap_or_else(|rivals| rivals.max_by_key(|&column| self.fitness(column)))
    }

    fn can_vary(&self, column: ColumnId) -> bool {
        use WireType::{Bool, Label, Opaque, Printed};
        !matches!(self.table().columns[column].wire_type, Bool | Label | Opaque(_) | Printed)
    }

    /// Whether new values are more natural than other parents, or the parents would be too few.
    fn is_better_new(&self, key: &Key, column: ColumnId) -> bool {
        let described = &self.table().columns[column];
        let digest = self.digest();
        let is_name = !described.tells_time()
            && (described.sequence_max.is_some() || digest.distinct_share(column) > 0.5)
            && digest.rows > 20;
        let growth = |path: &Path| self.growth[self.analysis.catalog.links[path[path.len() - 1]].parent];
        let parents_growth = self.growing_paths(key).into_iter().map(growth).fold(0.0, f64::max);
        let outgrows = self.growth[self.id] > parents_growth * 1.001 && digest.dictionaries[column].is_none();
        self.can_vary(column) && (is_name || outgrows || key.nulls_clash)
    }

    /// The key's column that numbers the rows within their parents, such as `line`, and the links to those parents.
    fn position_column(&self, key: &Key) -> Option<(ColumnId, Vec<LinkId>)> {
        let (&[column], [paths]) = (&key.values[..], &key.variants[..]) else { return None };
        let is_simple = !key.nulls_clash && !key.is_exclusion && key.unique.predicate.is_none();
        if !is_simple || self.growing_paths(key).is_empty() {
            return None;
        }
        let links: Vec<LinkId> =
            paths.iter().map(|path| path.iter().copied().exactly_one().ok()).collect::<Option<_>>()?;
        (self.may_count_up(column) && self.counts_within(column, &links)).then_some((column, links))
    }

    /// Whether nothing limits how large a column's numbers get.
    fn may_count_up(&self, column: ColumnId) -> bool {
        let described = &self.table().columns[column];
        described.wire_type.is_integer()
            && *self.strategy(column) == ColumnStrategy::Copy
            && described.domain_checks.is_empty()
            && self.table().least_allowed(column).is_some()
    }

    /// Whether a column numbers the rows that share their parents, from 0 or 1 and without gaps.
    fn counts_within(&self, column: ColumnId, links: &[LinkId]) -> bool {
        let Some(least @ 0..=1) = self.digest().values(column).min() else { return false };
        let mut groups = FxHashMap::<i64, (i64, i64)>::default();
        for (row, &value) in self.digest().columns[column].iter().enumerate() {
            let parents = links.iter().map(|&link| self.analysis.source.fields[link][row]);
            if value == NO_VALUE || parents.clone().any(|parent| parent == NULL) {
                return false;
            }
            let (rows, last) = groups.entry(parents.map(i64::from).fold(0, wire::combine)).or_default();
            *rows += 1;
            *last = value.max(*last);
        }
        groups.values().all(|&(rows, last)| last == least + rows - 1)
    }

    fn fitness(&self, column: ColumnId) -> Fitness {
        let described = &self.table().columns[column];
        Fitness {
            can_vary: self.can_vary(column),
            is_unshared: !self.is_shared(column),
            has_sequence: described.sequence_max.is_some(),
            is_arbitrary: !described.tells_time()
                && !self.table().partition_columns.contains(&column)
                && self.digest().dictionaries[column].is_none(),
            distinct_values: self.digest().distinct(column).len(),
        }
    }

    /// Whether a child holds this key in a column that another of its links uses too.
    fn is_shared(&self, key: ColumnId) -> bool {
        self.analysis.catalog.links.iter().filter(|link| link.parent == self.id).any(|link| {
            let mut holders = link.keys.iter().positions(|&other| other == key).map(|at| link.columns[at]);
            holders.any(|column| providers(&self.plan.strategies, link.child, column).len() > 1)
        })
    }
}
