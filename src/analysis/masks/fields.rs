//! The other fields of a spooled row on which the mask of one depends.

use crate::catalog::{ColumnId, Table, WireType};
use crate::config::Config;
use crate::spool::wire;

/// Where a spooled row says whether the condition of a column's preset holds for it. These fields end the row.
#[derive(Clone, Copy)]
pub struct ConditionField {
    fields_after: usize,
}

impl ConditionField {
    pub fn of(table: &Table, config: &Config, at: ColumnId) -> Option<ConditionField> {
        let fields_after =
            preset_conditions(table, config).iter().rev().position(|&(column, _)| column == at)?;
        Some(ConditionField { fields_after })
    }

    pub fn is_met(self, row: &[Option<&[u8]>]) -> bool {
        row[row.len() - 1 - self.fields_after] != Some(&[0])
    }
}

/// The columns whose presets have a condition, with its SQL.
pub fn preset_conditions<'a>(table: &Table, config: &'a Config) -> Vec<(ColumnId, &'a str)> {
    let masked = table.columns.iter().enumerate().filter(|(_, column)| column.mask.is_some());
    masked
        .filter_map(|(at, column)| {
            Some((at, config.mask_condition(&format!("{}.{}", table.label, column.name))?))
        })
        .collect()
}

/// The path that a row's name stands for, in a table of names and values.
pub fn row_name(wire_type: &WireType, name: Option<&[u8]>) -> Vec<String> {
    let name = name.and_then(|bytes| wire::text(wire_type, bytes));
    name.iter().flat_map(|name| name.split('.')).map(String::from).collect()
}
