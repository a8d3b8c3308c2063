//! Columns that hold what a column of the row's parent does, such as the title in an order's line.

use itertools::Itertools;

use super::{At, Derived, Finder, Formula};
use crate::analysis::rules::agree;
use crate::catalog::{ColumnId, WireType};
use crate::model::{LinkId, NO_VALUE, NULL, TableId};

/// Fewer rows than this prove nothing.
const LEAST: usize = 10;
const SAMPLE: usize = 200;

impl Finder<'_> {
    pub(super) fn repeats(&self, table: TableId) -> Vec<Derived> {
        let schema = &self.source.schema;
        let links =
            schema.links_from(table).filter(|&link| schema.grows(link) && schema.links[link].parent != table);
        let mut found = Vec::new();
        for link in links {
            let parents = &self.source.fields[link];
            let linked = (0..parents.len()).filter(|&row| parents[row] != NULL).collect_vec();
            for &column in self.plain[table].iter().filter(|&&column| !self.is_own_key((table, column))) {
                found.extend(self.repeat(link, column, &linked));
            }
        }
        found
    }

    /// Rows that were made together with their parents have the same numbers by chance.
    fn is_own_key(&self, (table, column): At) -> bool {
        let table = self.table(table);
        table.columns[column].sequence_max.is_some() || table.is_key(&[column])
    }

    fn repeat(&self, link: LinkId, column: ColumnId, linked: &[usize]) -> Option<Derived> {
        let (table, parent) = (self.catalog.links[link].child, self.catalog.links[link].parent);
        let described = &self.table(table).columns[column];
        let originals = &self.table(parent).columns;
        let pairs = |original: ColumnId, step: usize| {
            let pair = move |&row: &usize| {
                let above = self.source.fields[link][row] as usize;
                (self.scan[table].columns[column][row], self.scan[parent].columns[original][above])
            };
            linked.iter().step_by(step).map(pair).filter(|pair| pair.0 != NO_VALUE)
        };
        let is_original = |&original: &ColumnId| {
            let sample = pairs(original, (linked.len() / SAMPLE) | 1).collect_vec();
            // Under another name, only values that tell rows apart show that it is no coincidence.
            let is_telling = originals[original].name == described.name
                || sample.iter().map(|pair| pair.0).unique().count() >= LEAST;
            sample.len() >= LEAST && agree(&sample) && is_telling
        };
        let alike = (0..originals.len()).filter(|&other| {
            originals[other].wire_type == described.wire_type && originals[other].generated.is_none()
        });
        let original =
            alike.sorted_by_key(|&other| originals[other].name != described.name).find(is_original)?;

        let link_name = &self.catalog.links[link].name;
        let words = match originals[original].name == described.name {
            true => format!(" is that of its {link_name}"),
            false => format!(" is the {} of its {link_name}", originals[original].name),
        };
        let formula = Formula::Repeat { link, column: original };
        let derived =
            self.judged((table, column), words, formula, pairs(original, 1).map(|(a, b)| a == b))?;
        Some(Derived { is_computed: self.takes_all((table, column), (parent, original)), ..derived })
    }

    /// Whether a column may be set to any value of another.
    pub(super) fn takes_all(&self, at: At, original: At) -> bool {
        let [taker, giver] = [at, original].map(|(table, column)| &self.table(table).columns[column]);
        let is_wide_enough = taker.wire_type != WireType::Numeric
            || taker.limit.is_none_or(|digits| giver.limit.is_some_and(|given| given <= digits));
        let declared = self.table(original.0).least_allowed(original.1).unwrap_or(i64::MIN);
        let seen = || -> Option<i64> {
            let numbers = self.numbers(original).ok()?.into_iter().filter(|number| !number.is_nan());
            Some(numbers.reduce(f64::min)?.floor() as i64)
        };
        let is_same_type = !matches!(taker.wire_type, WireType::Label | WireType::Printed)
            || taker.base_type == giver.base_type;
        is_wide_enough
            && is_same_type
            && (self.takes_from(at, declared) || seen().is_some_and(|least| self.takes_from(at, least)))
    }
}
