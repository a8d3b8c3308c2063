//! A column that is the product of two others in its row, such as a line's amount.

use anyhow::Result;
use itertools::Itertools;

use super::amounts::{self, Amounts, NumberFormat, SAMPLE, new_product, old_product, product};
use super::evidence::Evidence;
use super::sql::share;
use crate::analysis::finding::{At, ColumnValues, CopyTables, CopyView, Finding, Invariant, Value};
use crate::catalog::ColumnId;
use crate::model::{CopyRow, TableId};

#[derive(Clone, Copy, Debug)]
struct Product {
    at: At,
    factors: [ColumnId; 2],
}

pub fn find(evidence: &Evidence, table: TableId) -> Result<Vec<Finding>> {
    if !evidence.grows(table) {
        return Ok(Vec::new());
    }
    let amounts = Amounts::of_table(evidence, table)?;
    let rows = evidence.source.rows[table] as usize;
    let sample = (0..rows).step_by((rows / SAMPLE) | 1).collect_vec();
    let as_product = |result: &Amounts| {
        let differs = |other: &&Amounts| {
            sample.iter().filter(|&&row| !result.is_about(row, other.or_zero(row))).count() > 3
        };
        amounts.iter().filter(differs).array_combinations().find_map(|pair: [&Amounts; 2]| {
            if !result.agrees(&sample.iter().map(|&row| (row, product(&pair, row))).collect_vec()) {
                return None;
            }
            let (at, factors) = ((table, result.column), pair.map(|factor| factor.column));
            let words = format!(" is {}", amounts::product_words(evidence, table, &factors));
            let verdicts = (0..rows).map(|row| result.is_about(row, product(&pair, row)));
            evidence.judged(
                at,
                words,
                factors.map(|factor| (table, factor)).into(),
                Product { at, factors },
                verdicts,
            )
        })
    };
    Ok(amounts
        .iter()
        .filter(|result| evidence.takes_from((table, result.column), 0))
        .filter_map(as_product)
        .collect())
}

impl Invariant for Product {
    fn check_sql(&self, tables: &dyn CopyTables) -> Option<String> {
        let computed = amounts::product_sql(tables, "c", self.at.0, &self.factors);
        Some(
            tables
                .over_table(self.at.0, &share(&amounts::differs_sql(&tables.name("c", self.at), &computed))),
        )
    }

    fn column(&self, copy: &dyn CopyView) -> Result<Option<Box<dyn ColumnValues>>> {
        Ok(Some(Box::new(Products(*self, NumberFormat::of(copy, self.at)))))
    }
}

struct Products(Product, NumberFormat);

impl ColumnValues for Products {
    fn value(&self, copy: &dyn CopyView, row: CopyRow, old: Option<&[u8]>) -> Option<Value> {
        let Products(Product { at, factors }, format) = self;
        let drift = format.drift(copy, Some(old?), old_product(copy, at.0, factors, row.template));
        format.replace(copy, old, new_product(copy, at.0, factors, row) + drift)
    }
}
