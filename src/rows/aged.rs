//! The columns whose values depend on the copy's date, in the source's rows as in new ones.

use anyhow::Result;

use crate::catalog::{Column, ColumnId};
use crate::history::{Aged, History};
use crate::model::{Ageing, CopyRow, Source, TableId};
use crate::spool::ranges::{TimeRange, element_type};
use crate::spool::{Spool, Values, times, wire};

pub struct AgedColumn {
    ageing: Ageing,
    /// The source's values, where a row may take another's.
    values: Values,
}

impl AgedColumn {
    pub fn new(
        source: &Source,
        spool: &Spool,
        (table, column): (TableId, ColumnId),
    ) -> Result<Option<AgedColumn>> {
        let Some(ageing) = source.life(table).ageing(column) else { return Ok(None) };
        let values = match ageing {
            Ageing::Touch(_) | Ageing::Tally(_) => Values::default(),
            Ageing::Event(_) | Ageing::State | Ageing::Detail => spool.column(table, column)?,
        };
        Ok(Some(AgedColumn { ageing, values }))
    }

    /// Appends a row's field, unless age has not changed it. Returns whether it did.
    #[inline]
    pub fn write(
        &self,
        rows: &dyn History,
        table: TableId,
        column: &Column,
        row: CopyRow,
        out: &mut Vec<u8>,
    ) -> bool {
        match rows.aged(table, self.ageing, row) {
            None => return false,
            Some(Aged::Null) => wire::put(out, None),
            Some(Aged::Number(number)) => {
                wire::put_number(out, &column.wire_type, number.min(wire::largest(&column.wire_type)))
            }
            Some(Aged::Time(time)) => {
                let Some(value) = times::value(column, time) else { return false };
                wire::put(out, Some(&value));
            }
            Some(Aged::Range(start, end)) => {
                let Some(element) = element_type(&column.wire_type) else { return false };
                wire::put_with(out, |out| TimeRange::write(&element, start, end, out));
            }
            Some(Aged::Like(example)) => {
                let value = self.values.get(example as usize);
                if self.ageing != Ageing::Detail {
                    wire::put(out, value);
                } else if value.is_some() == self.values.get(row.template as usize).is_some() {
                    return false;
                } else {
                    // A time such as that of the next retry lies as far from the copy's date as from the source's.
                    let passed = rows.periods().map_or(0, |periods| periods.until - periods.last);
                    let time =
                        value.filter(|_| column.is_time()).and_then(|value| times::read(column, value));
                    let moved = time.and_then(|time| times::value(column, time + passed));
                    wire::put(out, moved.as_deref().or(value));
                }
            }
        }
        true
    }
}
