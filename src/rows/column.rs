//! One column, with all that its strategy needs to give a row's value.

use anyhow::{Context, Result};
use itertools::Itertools;

use super::ColumnStrategy;
use super::Strategies;
use super::aged::AgedColumn;
use super::counts;
use super::keys::{Keys, Numbers};
use super::novelty::{NewNumbers, NewTexts};
use super::text::Texts;
use super::times::{TimeHabits, WrittenTimes};
use crate::analysis::Analysis;
use crate::catalog::{ColumnId, DatePart, Times, WireType};
use crate::history::History;
use crate::model::EndlessList;
use crate::model::{FieldId, LinkId, Row, TableId};
use crate::spool::{Spool, Values, ranges, wire};

pub struct ColumnWriter {
    /// The source's values, where a link or a part of a date reads them.
    pub keys: Values,
    pub method: Method,
    /// Set where a row's value depends on the copy's date. The method then gives those that age has not changed.
    pub aged: Option<AgedColumn>,
    /// Set where times that are no dates or timestamps move, before the method sees them.
    pub written_times: Option<WrittenTimes>,
    /// By source row, whether its copies keep its text; empty where none does.
    pub keeps_text: Vec<bool>,
    /// Whether the source's own rows keep their values. That is known once the findings are prepared.
    pub spares_source: bool,
}

pub enum Method {
    Copy,
    Link(Vec<(LinkId, ColumnId)>),
    Attribute(FieldId),
    Position(EndlessList),
    Key(Keys),
    Stride(i64),
    /// A time or date that moves, and gains this for each copy index.
    Time(TimeHabits, i64),
    /// With the type of its ends.
    Range(TimeHabits, WireType),
    Part(DatePart),
    Uuid {
        ordered: bool,
        salt: u32,
    },
    /// With the choice of the rows that get a new text, unless all do.
    Text(Texts, Option<NewTexts>),
    Number(NewNumbers),
    Sql,
}

impl ColumnWriter {
    pub fn new(
        analysis: &Analysis,
        strategies: &Strategies,
        rows: &dyn History,
        spool: &Spool,
        at: (TableId, ColumnId),
    ) -> Result<ColumnWriter> {
        let (table, column) = at;
        let mut links = analysis.catalog.links.iter();
        let columns = &analysis.catalog.tables[table].columns;
        let is_read = links.any(|link| link.parent == table && link.keys.contains(&column))
            || columns.iter().any(|other| matches!(&other.times, Times::Part(part) if part.of == column));
        let method = Method::new(analysis, strategies, rows, spool, at).with_context(|| {
            format!("cannot make the values of `{}`", analysis.catalog.column_name(table, column))
        })?;
        let keeps_text = match &method {
            Method::Text(..) if analysis.catalog.tables[table].is_keyed_on(column) => {
                analysis.unindexed.get(&at).cloned().unwrap_or_default()
            }
            Method::Text(..) => spool.column(table, column)?.iter().map(|text| text == Some(&[])).collect(),
            _ => Vec::new(),
        };
        Ok(ColumnWriter {
            keeps_text,
            spares_source: false,
            aged: AgedColumn::new(rows.source(), spool, at)?,
            written_times: WrittenTimes::new(&columns[column], strategies, at),
            keys: if is_read { spool.column(table, column)? } else { Values::default() },
            method,
        })
    }

    /// Whether a further copy of a row has its template's value too, if the source's rows keep theirs.
    #[inline]
    pub fn only_copies(&self) -> bool {
        matches!(self.method, Method::Copy) && self.written_times.is_none()
    }

    /// Whether its method has worked something out for all rows of the history.
    pub fn has_list(&self) -> bool {
        matches!(self.method, Method::Position(_) | Method::Key(Keys::Listed(_)))
    }
}

impl Method {
    fn new(
        analysis: &Analysis,
        strategies: &Strategies,
        rows: &dyn History,
        spool: &Spool,
        (table, column): (TableId, ColumnId),
    ) -> Result<Method> {
        let source = &analysis.source;
        let described = &analysis.catalog.tables[table];
        let wire_type = &described.columns[column].wire_type;
        let values = || spool.column(table, column);
        let number = |values: &Values, row: Row| wire::number(wire_type, values.get(row as usize)?);
        let numbers = || -> Result<Numbers> {
            let values = values()?;
            let numbered = (0..source.rows[table]).filter_map(|row| Some((number(&values, row)?, row)));
            Ok(numbered.sorted_unstable().collect())
        };
        let strategy = &strategies.columns[table][column];
        let habits = strategies.time_habits(table, column);
        match (strategy, &described.columns[column].times) {
            (ColumnStrategy::Copy, Times::Part(part)) if habits.is_some() => {
                return Ok(Method::Part(part.clone()));
            }
            (
                ColumnStrategy::Copy | ColumnStrategy::Derived | ColumnStrategy::Stride(_),
                Times::Whole(_) | Times::Inside(_),
            ) => {
                return Ok(Method::Copy);
            }
            _ => {}
        }
        Ok(match (strategy, habits) {
            (ColumnStrategy::Copy | ColumnStrategy::Derived, Some(habits)) => {
                match ranges::element_type(wire_type) {
                    Some(element) if !wire_type.is_time() => Method::Range(habits.clone(), element),
                    _ => Method::Time(habits.clone(), 0),
                }
            }
            (&ColumnStrategy::Stride(step), Some(habits)) => Method::Time(habits.clone(), step),
            (&ColumnStrategy::Stride(step), _) => Method::Stride(step),
            (ColumnStrategy::Copy | ColumnStrategy::Derived | ColumnStrategy::Vary(_), _) => Method::Copy,
            (ColumnStrategy::Link(providers), _) => Method::Link(providers.clone()),
            (&ColumnStrategy::Attribute(field), _) => Method::Attribute(field),
            (ColumnStrategy::Renumber(links), _) => {
                let values = values()?;
                let largest = wire::largest(wire_type);
                Method::Position(counts::positions(rows, links, |row| number(&values, row), largest)?)
            }
            (ColumnStrategy::Dense, _) => Method::Key(Keys::renumbered(rows, table, &numbers()?)),
            (ColumnStrategy::Append(free), _) if !rows.later_templates(table).is_empty() => {
                Method::Key(Keys::InOrder(free.clone()))
            }
            (ColumnStrategy::Append(free), _) => {
                Method::Key(Keys::appended(rows, table, &numbers()?, free.clone()))
            }
            (ColumnStrategy::Nearby { per_microsecond }, _) => {
                let ahead = |row| (rows.shift(table, row).length as f64 * per_microsecond) as i64;
                Method::Key(Keys::nearby(rows, table, &numbers()?, ahead))
            }
            (&ColumnStrategy::Uuid { ordered, salt }, _) => Method::Uuid { ordered, salt },
            (ColumnStrategy::Text(style), _) => {
                let values = values()?;
                let may_repeat =
                    !rows.later_templates(table).is_empty() && !analysis.is_keyed_on((table, column));
                let chosen = may_repeat.then(|| NewTexts::new(rows, table, &values));
                Method::Text(Texts::new(style.clone(), &values), chosen)
            }
            (ColumnStrategy::NewNumbers, _) => {
                Method::Number(NewNumbers::new(rows, table, wire_type, &values()?))
            }
            (ColumnStrategy::Sql(_), _) => Method::Sql,
        })
    }
}
