//! The columns and tables that a copy computes for the findings of its source.

use anyhow::{Context, Result};
use itertools::Itertools;
use rayon::prelude::*;
use rustc_hash::FxHashMap;

use super::ColumnStrategy;
use super::generator::{RowGenerator, Visit};
use crate::analysis::Analysis;
use crate::analysis::finding::{At, Cell, ColumnValues, CopyView, Finding, TableRows, Value, Writes, fits};
use crate::catalog::{ColumnId, WireType};
use crate::history::History;
use crate::model::{CopyRow, LinkId, TableId};
use crate::spool::Values;
use crate::spool::wire::{self, Fields};

#[derive(Default)]
pub struct Computed {
    /// The source's values of the columns that findings read.
    inputs: FxHashMap<At, Values>,
    /// By table and column.
    columns: Vec<Vec<Option<Box<dyn ColumnValues>>>>,
    pub tables: FxHashMap<TableId, Box<dyn TableRows>>,
    is_of_selection: bool,
}

impl Computed {
    /// For rows that are a selection, in which a parent may lack children that its values still count.
    pub fn of_selection() -> Computed {
        Computed { is_of_selection: true, ..Computed::default() }
    }

    pub fn writes(&self, (table, column): At) -> bool {
        self.columns[table][column].is_some() || self.tables.contains_key(&table)
    }
}

impl RowGenerator {
    /// Prepares what each finding writes. They come in the order in which they need each other.
    pub(super) fn prepare_findings(&mut self) -> Result<()> {
        let tables = self.analysis.catalog.tables.iter();
        self.computed.columns = tables.map(|table| table.columns.iter().map(|_| None).collect()).collect();
        let findings =
            self.analysis.findings.iter().filter(|finding| self.can_compute(finding)).cloned().collect_vec();
        let read = findings.iter().flat_map(|finding| &finding.reads).unique();
        let missing = read.filter(|at| !self.computed.inputs.contains_key(at)).copied().collect_vec();
        let inputs = missing.into_par_iter().map(|at| Ok((at, self.spool.column(at.0, at.1)?)));
        self.computed.inputs.extend(inputs.collect::<Result<Vec<_>>>()?);
        self.computed.tables.clear();
        for finding in findings {
            let failure = || format!("cannot keep the rule \"{}\"", finding.name);
            if let Some((table, column)) = finding.written() {
                self.computed.columns[table][column] =
                    finding.invariant.column(self).with_context(failure)?;
            } else if let Some(rows) = finding.invariant.table(self).with_context(failure)? {
                self.computed.tables.insert(finding.table, rows);
            }
        }
        Ok(())
    }

    fn can_compute(&self, finding: &Finding) -> bool {
        match finding.writes {
            Writes::Nothing => false,
            Writes::Column(column) => {
                self.strategies.columns[finding.table][column] == ColumnStrategy::Derived
            }
            // Only the server knows what an expression of the config makes of a value.
            Writes::Over(_) => finding.reads.iter().all(|at| self.expression(at.0, at.1).is_none()),
            Writes::Table => true,
        }
    }

    /// Visits the rows of a table that a finding writes, each with its finished values.
    pub(super) fn each_computed_row(&self, table: TableId, rows: &dyn TableRows, visit: Visit) -> Result<()> {
        let columns = &self.analysis.catalog.tables[table].columns;
        let olds: Vec<Values> =
            (0..columns.len()).map(|column| self.spool.column(table, column)).try_collect()?;
        rows.each(&mut |row, cells| {
            let value = |(column, cell): &(ColumnId, Cell)| match *cell {
                Cell::Of(at, row) => self.new_value_as(at, row, &columns[*column].wire_type),
                Cell::Number(number) => {
                    let mut field = Vec::new();
                    wire::put_number(&mut field, &columns[*column].wire_type, number);
                    value_of(field)
                }
            };
            let new = cells.iter().map(value).collect_vec();
            let mut values = olds.iter().map(|olds| olds.get(row.template as usize)).collect_vec();
            for ((column, _), new) in cells.iter().zip(&new) {
                values[*column] = new.as_deref();
            }
            visit(row, &values)
        })
    }

    /// The value that a finding gives a row, if it gives one that the column takes.
    #[inline]
    pub(super) fn computed_value(&self, at: At, row: CopyRow, old: Option<&[u8]>) -> Option<Value> {
        let value = self.computed.columns[at.0][at.1].as_ref()?.value(self, row, old)?;
        fits(&self.analysis.catalog.tables[at.0].columns[at.1], value.as_deref()).then_some(value)
    }
}

impl CopyView for RowGenerator {
    fn analysis(&self) -> &Analysis {
        &self.analysis
    }

    fn history(&self) -> &dyn History {
        &*self.copy
    }

    fn is_of_selection(&self) -> bool {
        self.computed.is_of_selection
    }

    fn olds(&self, at: At) -> &Values {
        &self.computed.inputs[&at]
    }

    fn new_value_as(&self, at: At, row: CopyRow, wire_type: &WireType) -> Value {
        let mut field = Vec::with_capacity(16);
        self.write(at, row, self.olds(at).get(row.template as usize), wire_type, &mut field);
        value_of(field)
    }

    fn written_parent(&self, link: LinkId, row: CopyRow) -> Option<CopyRow> {
        let described = &self.analysis.catalog.links[link];
        match described
            .columns
            .first()
            .and_then(|&column| self.computed.columns[described.child][column].as_ref())
        {
            Some(values) => values.parent(self, link, row),
            None => self.copy.parent(link, row),
        }
    }
}

fn value_of(mut field: Vec<u8>) -> Value {
    let length = Fields(&field).next()??.len();
    field.drain(..field.len() - length);
    Some(field)
}
