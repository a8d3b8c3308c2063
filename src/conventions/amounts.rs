//! Columns of numbers, as totals and products read, write and check them.

use anyhow::Result;
use itertools::Itertools;

use super::evidence::Evidence;
use crate::analysis::finding::{At, CopyTables, CopyView, Value};
use crate::catalog::{ColumnId, WireType};
use crate::model::{CopyRow, NO_VALUE, Row, TableId};
use crate::spool::{decimal, wire};

/// How many rows a formula is tried on before all are.
pub const SAMPLE: usize = 48;
/// A formula must give so many different results, or it may hold by chance.
pub const LEAST_DISTINCT: usize = 5;
/// Only a table's first so many numbers are tried.
const MAX_COLUMNS: usize = 16;

/// A column of the source.
pub struct Amounts<'a> {
    pub column: ColumnId,
    values: Numbers<'a>,
    /// How far a value may be off for having been rounded.
    rounding: f64,
}

enum Numbers<'a> {
    /// The column's digests.
    Whole(&'a [i64]),
    /// NULL is NaN.
    Read(Vec<f64>),
}

impl<'a> Amounts<'a> {
    pub fn read(evidence: &Evidence<'a>, at: At) -> Result<Amounts<'a>> {
        const HALF: f64 = 0.5001;
        let wire_type = &evidence.column(at).wire_type;
        if wire_type.is_integer() {
            let values = Numbers::Whole(&evidence.scan[at.0].columns[at.1]);
            return Ok(Amounts { column: at.1, values, rounding: HALF });
        }
        let values = evidence.spool.column(at.0, at.1)?;
        let places = values.iter().flatten().take(1000).map(|bytes| decimal::scale(wire_type, bytes)).max();
        let number = |value: Option<&[u8]>| decimal::approximate(wire_type, value?);
        Ok(Amounts {
            column: at.1,
            values: Numbers::Read(values.iter().map(|value| number(value).unwrap_or(f64::NAN)).collect()),
            rounding: HALF / 10f64.powi(places.unwrap_or(0) as i32),
        })
    }

    /// A table's plain numbers, generated ones last.
    pub fn of_table(evidence: &Evidence<'a>, table: TableId) -> Result<Vec<Amounts<'a>>> {
        let described = evidence.table(table);
        let is_amount = |&column: &ColumnId| {
            decimal::is_decimal(&described.columns[column].wire_type)
                && !described.is_keyed_on(column)
                && !described.columns[column].tells_time()
        };
        let chosen = evidence.plain[table].iter().copied().filter(is_amount).take(MAX_COLUMNS);
        let chosen = chosen.sorted_by_key(|&column| described.columns[column].generated.is_some());
        chosen.map(|column| Amounts::read(evidence, (table, column))).collect()
    }

    pub fn or_zero(&self, row: usize) -> f64 {
        match &self.values {
            Numbers::Whole(values) if values[row] == NO_VALUE => 0.0,
            Numbers::Whole(values) => values[row] as f64,
            Numbers::Read(values) if values[row].is_nan() => 0.0,
            Numbers::Read(values) => values[row],
        }
    }

    /// The least value, rounded down.
    pub fn floor(&self) -> Option<i64> {
        match &self.values {
            Numbers::Whole(values) => values.iter().copied().filter(|&value| value != NO_VALUE).min(),
            Numbers::Read(values) => {
                Some(values.iter().copied().filter(|value| !value.is_nan()).reduce(f64::min)?.floor() as i64)
            }
        }
    }

    pub fn is_about(&self, row: usize, expected: f64) -> bool {
        (self.or_zero(row) - expected).abs() <= self.rounding + 1e-9 * expected.abs()
    }

    /// Whether the column holds what is expected in all but two of some rows, and not by chance.
    pub fn agrees(&self, expected: &[(usize, f64)]) -> bool {
        let mut misses = expected.iter().filter(|&&(row, value)| !self.is_about(row, value));
        misses.nth(2).is_none()
            && expected.iter().unique_by(|pair| pair.1.to_bits()).count() >= LEAST_DISTINCT
    }
}

pub fn product(factors: &[&Amounts], row: usize) -> f64 {
    factors.iter().map(|factor| factor.or_zero(row)).product()
}

pub fn product_words(evidence: &Evidence, table: TableId, factors: &[ColumnId]) -> String {
    factors.iter().map(|&factor| &evidence.column((table, factor)).name).join(" times ")
}

/// NULL counts as 0.
fn amount(copy: &dyn CopyView, at: At, value: Option<&[u8]>) -> f64 {
    value.and_then(|bytes| decimal::approximate(&copy.column(at).wire_type, bytes)).unwrap_or(0.0)
}

/// The product of some columns of a source row.
pub fn old_product(copy: &dyn CopyView, table: TableId, factors: &[ColumnId], row: Row) -> f64 {
    factors.iter().map(|&column| amount(copy, (table, column), copy.old((table, column), row))).product()
}

pub fn new_product(copy: &dyn CopyView, table: TableId, factors: &[ColumnId], row: CopyRow) -> f64 {
    let factor =
        |&column: &ColumnId| amount(copy, (table, column), copy.new_value((table, column), row).as_deref());
    factors.iter().map(factor).product()
}

/// How a column writes its numbers.
pub struct NumberFormat {
    at: At,
    /// The places after the point.
    scale: u32,
    /// The numbers that its type and its checks take are from the first, and below the second.
    pub range: (f64, f64),
}

impl NumberFormat {
    pub fn of(copy: &dyn CopyView, at: At) -> NumberFormat {
        let column = copy.column(at);
        let values = copy.olds(at).iter().take_while(|_| !column.wire_type.is_integer());
        let scales = values.flatten().map(|bytes| decimal::scale(&column.wire_type, bytes));
        let end = match (&column.wire_type, column.limit) {
            (WireType::Numeric, Some(digits)) => 10f64.powi(digits as i32),
            (wire_type, _) => wire::largest(wire_type) as f64,
        };
        let least = copy.analysis().catalog.tables[at.0].least_allowed(at.1).unwrap_or(i64::MIN);
        NumberFormat { at, scale: scales.max().unwrap_or(0), range: ((least as f64).max(1.0 - end), end) }
    }

    fn is_rounding(&self, difference: f64) -> bool {
        difference.abs() * 10f64.powi(self.scale as i32) < 0.5001
    }

    /// How far a stored value is from what its formula gave.
    pub fn drift(&self, copy: &dyn CopyView, old: Option<&[u8]>, formula: f64) -> f64 {
        Some(amount(copy, self.at, old) - formula).filter(|&drift| !self.is_rounding(drift)).unwrap_or(0.0)
    }

    /// A number in place of `old`, unless that says the same or the column would refuse it.
    pub fn replace(&self, copy: &dyn CopyView, old: Option<&[u8]>, new: f64) -> Option<Value> {
        let unit = 10f64.powi(self.scale as i32);
        // A half that floats leave a hair too small is still rounded away from 0, as PostgreSQL does.
        let scaled = (new * unit * (1.0 + 1e-14)).round();
        let is_allowed = (self.range.0..self.range.1).contains(&(scaled / unit)) && scaled.abs() <= 9e18;
        if !is_allowed || self.is_rounding(amount(copy, self.at, old) - new) {
            return None;
        }
        let mut field = Vec::new();
        match &copy.column(self.at).wire_type {
            WireType::Opaque(_) => wire::put(&mut field, Some(&new.to_be_bytes())),
            wire_type => decimal::put(&mut field, wire_type, scaled as i64, self.scale),
        }
        Some(Some(field.split_off(4)))
    }
}

pub fn product_sql(tables: &dyn CopyTables, alias: &str, table: TableId, factors: &[ColumnId]) -> String {
    let factor =
        |&column: &ColumnId| format!("coalesce({}, 0)::numeric", tables.name(alias, (table, column)));
    format!("({})", factors.iter().map(factor).join(" * "))
}

/// SQL that is true where a stored number is not another, as far as its places go.
pub fn differs_sql(stored: &str, computed: &str) -> String {
    let stored = format!("coalesce({stored}, 0)::numeric");
    format!(
        "abs({stored} - {computed}::numeric) > 0.5001 / 10 ^ least(scale({stored}), 6) + 1e-9 * abs({stored})"
    )
}
