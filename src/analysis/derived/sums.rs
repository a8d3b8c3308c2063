//! Totals over a row's children, and products of two of its own columns.

use anyhow::Result;
use itertools::Itertools;

use super::{At, Derived, Finder, Formula};
use crate::catalog::ColumnId;
use crate::model::{LinkId, NULL, TableId};
use crate::spool::decimal;

/// How many parents a formula is tried on before all are.
const SAMPLE: usize = 48;
/// A formula must give so many different results, or it may hold by chance.
const LEAST_DISTINCT: usize = 5;
/// Only a table's first so many numbers are tried.
const MAX_COLUMNS: usize = 16;

/// A column of numbers, in which NULL is NaN.
struct Amounts {
    column: ColumnId,
    values: Vec<f64>,
    /// How far a value may be off for having been rounded.
    rounding: f64,
}

impl Amounts {
    fn or_zero(&self, row: usize) -> f64 {
        if self.values[row].is_nan() { 0.0 } else { self.values[row] }
    }

    fn is_about(&self, row: usize, expected: f64) -> bool {
        (self.or_zero(row) - expected).abs() <= self.rounding + 1e-9 * expected.abs()
    }

    /// Whether the column holds what is expected in all but one of some rows, and not by chance.
    fn agrees(&self, expected: &[(usize, f64)]) -> bool {
        let mut misses = expected.iter().filter(|&&(row, value)| !self.is_about(row, value));
        misses.nth(2).is_none()
            && expected.iter().unique_by(|pair| pair.1.to_bits()).count() >= LEAST_DISTINCT
    }
}

fn product(factors: &[&Amounts], row: usize) -> f64 {
    factors.iter().map(|factor| factor.or_zero(row)).product()
}

impl Finder<'_> {
    pub(super) fn numbers(&self, (table, column): At) -> Result<Vec<f64>> {
        let wire_type = &self.table(table).columns[column].wire_type;
        let number = |value: Option<&[u8]>| decimal::approximate(wire_type, value?);
        Ok(self.spool.column(table, column)?.iter().map(|value| number(value).unwrap_or(f64::NAN)).collect())
    }

    /// A table's plain numbers, generated ones last.
    fn amounts(&self, table: TableId) -> Result<Vec<Amounts>> {
        let columns = &self.table(table).columns;
        let is_amount = |&column: &ColumnId| {
            decimal::is_decimal(&columns[column].wire_type) && !self.table(table).is_keyed_on(column)
        };
        let read = |column: ColumnId| {
            let wire_type = &columns[column].wire_type;
            let values = self.spool.column(table, column)?;
            let places =
                values.iter().flatten().take(1000).map(|bytes| decimal::scale(wire_type, bytes)).max();
            let rounding = 0.5001 / 10f64.powi(places.unwrap_or(0) as i32);
            let numbers =
                values.iter().map(|value| value.and_then(|bytes| decimal::approximate(wire_type, bytes)));
            Ok(Amounts {
                column,
                values: numbers.map(|number| number.unwrap_or(f64::NAN)).collect(),
                rounding,
            })
        };
        let chosen = self.plain[table].iter().copied().filter(is_amount).take(MAX_COLUMNS);
        chosen.sorted_by_key(|&column| columns[column].generated.is_some()).map(read).collect()
    }

    pub(super) fn products(&self, table: TableId) -> Result<Vec<Derived>> {
        if self.source.schema.tables[table].lookup {
            return Ok(Vec::new());
        }
        let amounts = self.amounts(table)?;
        let rows = self.source.rows[table] as usize;
        let sample = (0..rows).step_by((rows / SAMPLE) | 1).collect_vec();
        let mut found = Vec::new();
        for result in amounts.iter().filter(|result| self.takes_from((table, result.column), 0)) {
            let differs = |other: &&Amounts| {
                sample.iter().filter(|&&row| !result.is_about(row, other.or_zero(row))).count() > 3
            };
            let formula =
                amounts.iter().filter(differs).array_combinations().find_map(|factors: [&Amounts; 2]| {
                    let expected = sample.iter().map(|&row| (row, product(&factors, row))).collect_vec();
                    if !result.agrees(&expected) {
                        return None;
                    }
                    let columns = factors.map(|factor| factor.column);
                    let words = format!(" is {}", self.factor_names(table, &columns));
                    let verdicts = (0..rows).map(|row| result.is_about(row, product(&factors, row)));
                    self.judged((table, result.column), words, Formula::Product(columns), verdicts)
                });
            found.extend(formula);
        }
        Ok(found)
    }

    pub(super) fn sums(&self, table: TableId) -> Result<Vec<Derived>> {
        let schema = &self.source.schema;
        let links = schema.links_into(table).filter(|&link| !schema.tables[schema.links[link].child].lookup);
        let links = links.collect_vec();
        let totals = if links.is_empty() { Vec::new() } else { self.amounts(table)? };
        let mut found = Vec::new();
        for link in links.into_iter().filter(|_| !totals.is_empty()) {
            let families = self.some_families(link);
            // Where each row has one child, nothing tells a sum from a repeated value.
            if families.iter().all(|(_, children)| children.len() < 2) {
                continue;
            }
            let parts = self.amounts(schema.links[link].child)?;
            for factors in itertools::chain(parts.iter().combinations(1), parts.iter().combinations(2)) {
                let sum = |children: &[usize]| children.iter().map(|&child| product(&factors, child)).sum();
                let sums = families.iter().map(|(parent, children)| (*parent, sum(children))).collect_vec();
                found.extend(
                    totals.iter().filter_map(|total| self.sum(link, &factors, &sums, total, &totals)),
                );
            }
        }
        // The simplest formula wins, and among those the one whose columns are called most like the total.
        found.sort_by_key(|derived| self.strangeness(derived));
        Ok(found)
    }

    /// Some parents that have children, with those.
    fn some_families(&self, link: LinkId) -> Vec<(usize, Vec<usize>)> {
        let parents = self.source.degrees(link).into_iter().positions(|children| children > 0).collect_vec();
        let chosen = parents.iter().step_by((parents.len() / SAMPLE) | 1);
        let mut families = chosen.map(|&parent| (parent, Vec::new())).collect_vec();
        for (child, &parent) in self.source.fields[link].iter().enumerate() {
            if let Ok(at) = families.binary_search_by_key(&(parent as usize), |family| family.0) {
                families[at].1.push(child);
            }
        }
        families
    }

    /// `sums` are those of the factors' product for some parents.
    fn sum(
        &self,
        link: LinkId,
        factors: &[&Amounts],
        sums: &[(usize, f64)],
        total: &Amounts,
        others: &[Amounts],
    ) -> Option<Derived> {
        if sums.iter().unique_by(|sum| sum.1.to_bits()).count() < LEAST_DISTINCT {
            return None;
        }
        let extra = |plus: Option<&Amounts>, row: usize| plus.map_or(0.0, |plus| plus.or_zero(row));
        let others = others.iter().filter(|other| other.column != total.column);
        let plus = std::iter::once(None).chain(others.map(Some)).find(|&plus| {
            total.agrees(&sums.iter().map(|&(row, sum)| (row, sum + extra(plus, row))).collect_vec())
        })?;

        let described = &self.catalog.links[link];
        let mut expected = (0..total.values.len()).map(|row| extra(plus, row)).collect_vec();
        for (child, &parent) in
            self.source.fields[link].iter().enumerate().filter(|(_, parent)| **parent != NULL)
        {
            expected[parent as usize] += product(factors, child);
        }
        let columns = factors.iter().map(|factor| factor.column).collect_vec();
        let mut words =
            format!(" sums {} over {}", self.factor_names(described.child, &columns), described.name);
        if let Some(plus) = plus {
            words += &format!(", plus {}", self.table(described.parent).columns[plus.column].name);
        }
        let at = (described.parent, total.column);
        let formula = Formula::Sum { link, factors: columns, plus: plus.map(|plus| plus.column) };
        let verdicts = expected.iter().enumerate().map(|(row, &sum)| total.is_about(row, sum));
        let derived = self.judged(at, words, formula, verdicts)?;
        let is_generated = self.table(at.0).columns[at.1].generated.is_some();
        // A row that is left without children keeps its value where a check forbids 0.
        (!is_generated).then(|| Derived { is_computed: self.takes_from(at, 1), ..derived })
    }

    fn strangeness(&self, derived: &Derived) -> (bool, bool, usize, usize) {
        let Formula::Sum { link, factors, plus } = &derived.formula else { return Default::default() };
        let parts = &self.table(self.catalog.links[*link].child).columns;
        let total = &self.table(derived.table).columns[derived.column].name;
        let is_generated = factors.iter().any(|&factor| parts[factor].generated.is_some());
        (plus.is_some(), is_generated, factors.len(), strsim::levenshtein(total, &parts[factors[0]].name))
    }

    fn factor_names(&self, table: TableId, factors: &[ColumnId]) -> String {
        factors.iter().map(|&factor| &self.table(table).columns[factor].name).join(" times ")
    }
}
