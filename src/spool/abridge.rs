//! A spool for a run that only plans, and so needs to know of a long value only which others it equals.

use std::sync::atomic::Ordering;

use anyhow::Result;

use super::Spool;
use super::leaves::Shape;
use super::scalar::Scalar;
use super::wire::{self, Rows};
use crate::catalog::Table;
use crate::model::TableId;

/// Keys, paths and names are shorter than this, and the analysis reads them.
const LONGEST: usize = 256;

impl Spool {
    /// It keeps a hash in place of each long text, and nothing of each long array or document.
    /// [`Spool::bytes_of`] still counts them in full.
    pub fn abridged(tables: usize) -> Result<Spool> {
        Ok(Spool { is_abridged: true, ..Spool::new(tables)? })
    }

    /// Adds rows as they come from the source.
    pub fn receive(&self, id: TableId, table: &Table, rows: &[u8]) -> Result<()> {
        if !self.is_abridged {
            return self.push(id, rows);
        }
        let shapes: Vec<Shape> = table.columns.iter().map(Shape::of).collect();
        let mut out = Vec::new();
        for fields in Rows(rows) {
            wire::begin_row(&mut out, fields.clone().count());
            for (column, value) in fields.enumerate() {
                let long = value.filter(|bytes| bytes.len() > LONGEST);
                let short = long.and_then(|bytes| stand_in(shapes.get(column)?, bytes));
                wire::put(&mut out, short.as_deref().or(value));
            }
        }
        self.omitted[id].fetch_add((rows.len() - out.len()) as u64, Ordering::Relaxed);
        self.push(id, &out)
    }
}

fn stand_in(shape: &Shape, bytes: &[u8]) -> Option<Vec<u8>> {
    match shape {
        Shape::Scalar(Scalar::Text | Scalar::Literal | Scalar::Bytes) => {
            Some(wire::hash(bytes).to_string().into())
        }
        _ => shape.empty(bytes),
    }
}
