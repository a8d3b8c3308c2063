//! Counts beyond that of a row's own children: of some of them, of their children, or kept in another table.

use itertools::Itertools;

use super::{Derived, Finder, Formula, Route};
use crate::analysis::names::{is_count, mentions};
use crate::catalog::{ColumnId, WireType};
use crate::model::{LinkId, NO_VALUE, NULL, Row, TableId};

/// Only a column of at most so many values is tried as a filter.
const MAX_CATEGORIES: usize = 16;
/// A count must have so many different values, or it may hold by chance.
const LEAST_DISTINCT: usize = 3;

/// The rows that a column counts.
#[derive(Clone, Debug, PartialEq)]
pub struct CountedRows {
    /// From a counted row to its owner.
    pub route: Route,
    /// From the column's row to the owner, where it is not the owner itself, as a user's profile is not.
    pub holder: Option<LinkId>,
    pub only: Option<Filter>,
}

/// What a row must have in one column to be counted.
#[derive(Clone, Debug, PartialEq)]
pub struct Filter {
    pub column: ColumnId,
    pub wanted: Wanted,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Wanted {
    Null,
    NotNull,
    Value { digest: i64, text: String },
}

impl Filter {
    pub fn passes(&self, digest: i64) -> bool {
        match self.wanted {
            Wanted::Null => digest == NO_VALUE,
            Wanted::NotNull => digest != NO_VALUE,
            Wanted::Value { digest: wanted, .. } => digest == wanted,
        }
    }
}

impl Finder<'_> {
    pub(super) fn counts(&self, table: TableId) -> Vec<Derived> {
        let described = self.table(table);
        let may_count = |&column: &ColumnId| {
            described.columns[column].wire_type.is_integer()
                && is_count(&described.columns[column].name)
                && self.takes_from((table, column), 0)
        };
        let mut open = self.plain[table].iter().copied().filter(may_count).collect_vec();
        if open.is_empty() {
            return Vec::new();
        }
        let schema = &self.source.schema;
        let holders = schema.links_from(table).filter(|&link| self.catalog.is_one_to_one(link));
        let mut found = Vec::new();
        for holder in std::iter::once(None).chain(holders.map(Some)) {
            let owner = holder.map_or(table, |link| schema.links[link].parent);
            let routes = itertools::chain(self.routes_into(owner), self.longer_routes_into(owner));
            // Where each order has one basket, only the name tells what `num_orders` counts.
            let is_named = |route: &Route| {
                open.iter()
                    .any(|&column| mentions(&described.columns[column].name, &self.table(route.from).name))
            };
            for route in routes.sorted_by_cached_key(|route| !is_named(route)) {
                if open.is_empty() {
                    return found;
                }
                found.extend(self.counts_along(table, &open, CountedRows { route, holder, only: None }));
                open.retain(|&column| found.iter().all(|derived| derived.column != column));
            }
        }
        found
    }

    /// Those of a table's `columns` that count `all`, or a part of them.
    fn counts_along(&self, table: TableId, columns: &[ColumnId], all: CountedRows) -> Vec<Derived> {
        let rows = 0..self.source.rows[all.route.from];
        let owners = rows.map(|row| all.route.in_source(self.source, row)).collect_vec();
        let totals = self.count(&all, &owners);
        let of_column = |&column: &ColumnId| {
            let stored = self.scan[table].columns[column].iter();
            let too_high = stored.zip(&totals).filter(|&(stored, total)| stored > total).count();
            if too_high * 10 > totals.len() {
                return None;
            }
            let parts =
                self.filters(all.route.from).map(|only| CountedRows { only: Some(only), ..all.clone() });
            let mut candidates = std::iter::once(all.clone()).chain(parts);
            candidates
                .find_map(|counted| self.as_count((table, column), &self.count(&counted, &owners), counted))
        };
        columns.iter().filter_map(of_column).collect()
    }

    /// The count for each row that would hold it. `owners` is by counted row.
    fn count(&self, counted: &CountedRows, owners: &[Option<Row>]) -> Vec<i64> {
        let columns = &self.scan[counted.route.from].columns;
        let passes =
            |row: usize| counted.only.as_ref().is_none_or(|only| only.passes(columns[only.column][row]));
        let mut counts = vec![0; self.source.rows[counted.route.to] as usize];
        for (row, &owner) in owners.iter().enumerate() {
            if let Some(owner) = owner.filter(|_| passes(row)) {
                counts[owner as usize] += 1;
            }
        }
        let Some(holder) = counted.holder else { return counts };
        let of_owner = |&owner: &Row| if owner == NULL { 0 } else { counts[owner as usize] };
        self.source.fields[holder].iter().map(of_owner).collect()
    }

    fn filters(&self, table: TableId) -> impl Iterator<Item = Filter> {
        let (columns, digest) = (&self.table(table).columns, &self.scan[table]);
        let is_stored = move |&column: &ColumnId| columns[column].generated.is_none();
        (0..columns.len()).filter(is_stored).flat_map(move |column| {
            let wire_type = &columns[column].wire_type;
            let has_text = wire_type.is_integer()
                || matches!(wire_type, WireType::Text | WireType::Label | WireType::Bool);
            let known = digest.dictionaries[column]
                .iter()
                .filter(move |known| has_text && known.len() <= MAX_CATEGORIES);
            let values = known.flatten().map(|(&digest, text)| Wanted::Value { digest, text: text.clone() });
            let has_nulls = digest.columns[column].contains(&NO_VALUE);
            let nulls = [Wanted::Null, Wanted::NotNull].into_iter().filter(move |_| has_nulls);
            nulls.chain(values).map(move |wanted| Filter { column, wanted })
        })
    }

    fn as_count(&self, at: (TableId, ColumnId), counts: &[i64], counted: CountedRows) -> Option<Derived> {
        counts.iter().unique().nth(LEAST_DISTINCT - 1)?;
        let pairs = self.scan[at.0].columns[at.1].iter().zip(counts);
        let verdicts = pairs.map(|(&stored, &count)| stored == count || (stored, count) == (NO_VALUE, 0));
        let derived = self.judged(at, self.count_words(&counted), Formula::Count(counted), verdicts)?;
        // Where most rows have nothing to count, a column of zeros is nearly always right.
        let with_rows = counts.iter().filter(|&&count| count > 0).count();
        (4 * derived.broken as usize <= with_rows).then_some(derived)
    }

    fn count_words(&self, counted: &CountedRows) -> String {
        let mut words = format!(" counts {}", self.route_name(&counted.route));
        if let Some(holder) = counted.holder {
            words += &format!(" of its {}", self.catalog.links[holder].name);
        }
        if let Some(Filter { column, wanted }) = &counted.only {
            let value = match wanted {
                Wanted::Null => "NULL",
                Wanted::NotNull => "not NULL",
                Wanted::Value { text, .. } => text,
            };
            words += &format!(" where {} is {value}", self.table(counted.route.from).columns[*column].name);
        }
        words
    }
}
