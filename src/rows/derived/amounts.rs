//! Sums over a row's children, and products of its own columns.

use anyhow::Result;

use super::{At, Outcome, RowGenerator};
use crate::catalog::{ColumnId, WireType};
use crate::model::{CopyRow, LinkId, Row, TableId};
use crate::spool::paged::PagedList;
use crate::spool::{decimal, wire};

/// How a column writes its numbers.
pub struct Places {
    /// After the point.
    scale: u32,
    /// The numbers that its type and its checks take are from the first, and below the second.
    range: (f64, f64),
}

/// The sum over each row's children.
pub struct Totals {
    /// By slot, the bits of a float.
    pub sums: PagedList,
    /// By source row.
    before: Vec<f64>,
    plus: Option<ColumnId>,
    /// Plain replicas whose children point at the same rows, as they do at a lookup's.
    further_replicas: f64,
    /// Whether the source has NULL where there is nothing to sum.
    is_null_for_none: bool,
    places: Places,
}

impl RowGenerator {
    /// The product of some columns of a source row. NULL counts as 0.
    fn old_product(&self, table: TableId, factors: &[ColumnId], row: Row) -> f64 {
        factors.iter().map(|&column| self.amount((table, column), self.old((table, column), row))).product()
    }

    fn new_product(&self, table: TableId, factors: &[ColumnId], row: CopyRow) -> f64 {
        factors
            .iter()
            .map(|&column| self.amount((table, column), self.new_value((table, column), row).as_deref()))
            .product()
    }

    fn amount(&self, at: At, value: Option<&[u8]>) -> f64 {
        value.and_then(|bytes| decimal::approximate(&self.column(at).wire_type, bytes)).unwrap_or(0.0)
    }
}

impl Places {
    pub fn of(generator: &RowGenerator, at: At) -> Places {
        let column = generator.column(at);
        let values = generator.derived.inputs[&at].iter().flatten();
        let scale = values.map(|bytes| decimal::scale(&column.wire_type, bytes)).max().unwrap_or(0);
        let end = match (&column.wire_type, column.limit) {
            (WireType::Numeric, Some(digits)) => 10f64.powi(digits as i32),
            (wire_type, _) => wire::largest(wire_type) as f64,
        };
        let least = generator.analysis.catalog.tables[at.0].least_allowed(at.1).unwrap_or(i64::MIN);
        Places { scale, range: ((least as f64).max(1.0 - end), end) }
    }

    pub fn product(
        &self,
        generator: &RowGenerator,
        at: At,
        factors: &[ColumnId],
        row: CopyRow,
    ) -> Option<Outcome> {
        generator.old(at, row.template)?;
        let before = generator.old_product(at.0, factors, row.template);
        self.changed(generator, at, row, before, generator.new_product(at.0, factors, row))
    }

    /// The row's value, now that its formula gives `now` where it gave `before`.
    fn changed(
        &self,
        generator: &RowGenerator,
        at: At,
        row: CopyRow,
        before: f64,
        now: f64,
    ) -> Option<Outcome> {
        let unit = 10f64.powi(self.scale as i32);
        let drift = generator.old_product(at.0, &[at.1], row.template) - before;
        let new = if drift.abs() * unit < 0.5001 { now } else { now + drift };
        // A half that floats leave a hair too small is still rounded away from 0, as PostgreSQL does.
        let scaled = (new * unit * (1.0 + 1e-14)).round();
        if now == before || !(self.range.0..self.range.1).contains(&(scaled / unit)) || scaled.abs() > 9e18 {
            return None;
        }
        let mut field = Vec::new();
        match &generator.column(at).wire_type {
            WireType::Opaque(_) => wire::put(&mut field, Some(&new.to_be_bytes())),
            wire_type => decimal::put(&mut field, wire_type, scaled as i64, self.scale),
        }
        Some(Outcome::Set(Some(field.split_off(4))))
    }
}

impl Totals {
    pub fn new(
        generator: &RowGenerator,
        at: At,
        link: LinkId,
        factors: &[ColumnId],
        plus: Option<ColumnId>,
    ) -> Result<Totals> {
        let (source, rows) = (&generator.analysis.source, &generator.copy);
        let children = source.schema.links[link].child;
        let mut before = vec![0.0; source.rows[at.0] as usize];
        for child in 0..source.rows[children] {
            if let Some(parent) = generator.source_parent(link, child) {
                before[parent as usize] += generator.old_product(children, factors, child);
            }
        }
        let mut sums = rows.list();
        for child in rows.slots(children) {
            if let Some(slot) = generator.parent(link, child).and_then(|parent| rows.slot(at.0, parent)) {
                let sum = f64::from_bits(sums.get(slot)) + generator.new_product(children, factors, child);
                sums.set(slot, sum.to_bits());
            }
        }
        sums.check()?;
        Ok(Totals {
            sums,
            before,
            plus,
            further_replicas: rows.sharing_replicas(at.0).into(),
            is_null_for_none: generator.derived.inputs[&at].iter().any(|value| value.is_none()),
            places: Places::of(generator, at),
        })
    }

    pub fn value(&self, generator: &RowGenerator, at: At, row: CopyRow) -> Option<Outcome> {
        let before = self.before[row.template as usize];
        let now = match generator.copy.slot(at.0, row) {
            Some(slot) => f64::from_bits(self.sums.get(slot)) + before * self.further_replicas,
            None => before,
        };
        if now == 0.0 && before != 0.0 && self.is_null_for_none && self.plus.is_none() {
            return Some(Outcome::Set(None));
        }
        let old_extra = self.plus.map_or(0.0, |plus| generator.old_product(at.0, &[plus], row.template));
        let new_extra = self.plus.map_or(0.0, |plus| generator.new_product(at.0, &[plus], row));
        self.places.changed(generator, at, row, before + old_extra, now + new_extra)
    }
}
