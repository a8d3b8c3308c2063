//! Gathers a table's identifying values from the columns that hold personal data.

use anyhow::Result;
use itertools::Itertools;

use super::hints;
use super::identifiers::Identifiers;
use crate::analysis::masks::{ConditionField, is_masked};
use crate::catalog::{Catalog, ColumnId};
use crate::config::{Config, Mask};
use crate::model::TableId;
use crate::spool::Spool;
use crate::spool::leaves::Shape;
use crate::spool::scalar::Scalar;

/// The columns of one table whose whole values may identify people.
pub struct PersonalColumns {
    pub table: TableId,
    pub columns: Vec<PersonalColumn>,
    /// The positions in `columns` of a first and a last name, which identify someone together.
    full_names: Vec<(usize, usize)>,
}

pub struct PersonalColumn {
    pub at: ColumnId,
    /// What it holds, where that is known.
    kind: Option<Mask>,
    scalar: Scalar,
    /// Whether the spool has its real values, as it has not under a `mask_sql`.
    pub is_spooled: bool,
    condition: Option<ConditionField>,
}

/// A real value, and what a `mask_sql` makes of it.
pub type RealValue<'a> = Option<(&'a str, Option<&'a str>)>;

impl PersonalColumns {
    /// The columns of a table that the config masks.
    pub fn masked(catalog: &Catalog, config: &Config, table: TableId) -> PersonalColumns {
        let own = &catalog.tables[table];
        let masked = own.columns.iter().enumerate().filter(|&(at, _)| is_masked(catalog, config, table, at));
        let mut personal = PersonalColumns::new(catalog, table, masked.map(|(at, column)| (at, column.mask)));
        for column in &mut personal.columns {
            column.is_spooled = own.columns[column.at].mask.is_some();
            column.condition = ConditionField::of(own, config, column.at);
        }
        personal
    }

    /// `masks` has some of the table's columns, each with its preset unless an expression masks it.
    pub fn new(
        catalog: &Catalog,
        table: TableId,
        masks: impl Iterator<Item = (ColumnId, Option<Mask>)>,
    ) -> PersonalColumns {
        let own = &catalog.tables[table];
        let describe = |(at, mask): (ColumnId, Option<Mask>)| {
            let scalar = match Shape::of(&own.columns[at]) {
                Shape::Scalar(scalar @ (Scalar::Text | Scalar::Uuid | Scalar::Inet)) => scalar,
                Shape::Scalar(scalar @ Scalar::Integer(_)) if mask == Some(Mask::Phone) => scalar,
                _ => return None,
            };
            let kind = match mask {
                // These say how a column is hidden, and not what it holds.
                None | Some(Mask::Text | Mask::Scrub | Mask::Empty | Mask::Null) => {
                    hints::by_name(&own.name, &own.columns[at].name)
                }
                preset => preset,
            };
            Some(PersonalColumn { at, kind, scalar, is_spooled: true, condition: None })
        };
        // A link holds nothing that its key does not, and may name rows that the key's condition leaves as they are.
        let follows_key = |at: ColumnId| {
            let mut links =
                catalog.links.iter().filter(|link| link.child == table && link.columns.contains(&at));
            links.any(|link| {
                link.keys.iter().any(|&key| catalog.tables[link.parent].columns[key].mask.is_some())
            })
        };
        let columns = masks.filter(|&(at, _)| !follows_key(at)).filter_map(describe).collect_vec();
        let named = |is_so: fn(&str) -> bool| {
            columns.iter().positions(|column| is_so(&own.columns[column.at].name)).collect_vec()
        };
        let full_names =
            named(hints::is_first_name_column).into_iter().zip(named(hints::is_last_name_column));
        PersonalColumns { table, full_names: full_names.collect(), columns }
    }

    /// `row` has one value for each of `columns`.
    pub fn add_row(&self, row: &[RealValue], identifiers: &mut Identifiers) {
        let names = self.columns.iter().zip(row).filter(|(column, _)| column.kind == Some(Mask::Name));
        let names = names.filter_map(|(_, value)| Some(value.as_ref()?.0)).collect_vec();
        for (column, value) in self.columns.iter().zip(row) {
            // An expression may leave some values as they are.
            if let Some((text, by_sql)) = value.filter(|&(text, by_sql)| by_sql != Some(text)) {
                identifiers.add(text, column.kind, (self.table, column.at), by_sql);
                if column.kind == Some(Mask::Username) {
                    identifiers.add_login_of(&names, text, (self.table, column.at), by_sql);
                }
            }
        }
        for &(first, last) in &self.full_names {
            let origin = (self.table, self.columns[last].at);
            let Some((first, last)) = row[first].zip(row[last]) else { continue };
            for (one, other) in [(first, last), (last, first)] {
                let (name, by_sql) = (format!("{} {}", one.0, other.0), one.1.zip(other.1));
                let by_sql = by_sql.map(|(one, other)| format!("{one} {other}"));
                if by_sql.as_ref() != Some(&name) {
                    identifiers.add(&name, Some(Mask::Name), origin, by_sql.as_deref());
                }
            }
        }
    }

    /// Adds the real values of all spooled rows.
    pub fn add_spooled(&self, spool: &Spool, identifiers: &mut Identifiers) -> Result<()> {
        if self.columns.is_empty() {
            return Ok(());
        }
        spool.each_row(self.table, |fields| {
            let fields = fields.collect_vec();
            let text = |column: &PersonalColumn| {
                let is_real = column.is_spooled && column.condition.is_none_or(|field| field.is_met(&fields));
                column.scalar.decode(fields[column.at].filter(|_| is_real)?)
            };
            let texts = self.columns.iter().map(text).collect_vec();
            self.add_row(&texts.iter().map(|text| Some((text.as_deref()?, None))).collect_vec(), identifiers);
            Ok(())
        })
    }
}
