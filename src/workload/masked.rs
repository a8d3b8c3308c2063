//! Gives the values in users' statements the masks that their columns have in a copy. The statements then find their
//! rows there, and a report of them shows no real value.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use itertools::Itertools;
use sqlparser::tokenizer::{Token, Whitespace};
use tokio_postgres::Client;

use super::label;
use super::measurement::Measurement;
use super::parameters::{Place, Role, Value, Values, places};
use super::unit::{Command, Statement, Unit};
use crate::analysis::masks::{all_columns, is_masked};
use crate::catalog::ColumnId;
use crate::connect::Database;
use crate::model::TableId;
use crate::rows::mask::Masking;
use crate::source::personal::masked_by_sql;
use crate::spool::leaves::Shape;
use crate::sql::tokens::{Piece, names, pieces};

/// What a line of EXPLAIN says before an expression, which may hold values.
const EXPRESSIONS: [&str; 4] = ["Cond: ", "Filter: ", "Key: ", "Order By: "];
const HIDDEN: &str = "(hidden)";

pub struct StatementMasker {
    masking: Masking,
    /// Only the source can evaluate a `mask_sql`.
    source: Database,
    client: Option<Client>,
}

impl StatementMasker {
    pub fn new(masking: Masking, source: Database) -> StatementMasker {
        StatementMasker { masking, source, client: None }
    }

    /// Masks the given values, the constants and the comments of statements as they were read. Values that were drawn
    /// from a masked copy must not be masked again.
    pub async fn mask_all(mut self, units: &mut [Unit]) -> Result<()> {
        for unit in units {
            self.mask(unit).await?;
        }
        Ok(())
    }

    /// The same for a command of a migration or a fix.
    pub async fn mask_command(&mut self, command: &mut Command) -> Result<()> {
        let mut statement = Statement { sql: command.sql.clone(), ..Statement::default() };
        self.constants(&mut statement).await?;
        command.sql = statement.sql;
        Ok(())
    }

    /// A statement and its values on the source, as they are on a masked copy.
    pub async fn on_copy(&mut self, unit: &Unit, values: &Values) -> Result<(Unit, Values)> {
        let given = values.iter().map(|(&number, value)| (number, vec![value.clone()])).collect();
        let mut masked = Unit { given, ..unit.clone() };
        self.mask(&mut masked).await?;
        self.client = None;
        let values = masked.given.iter().map(|(&number, values)| (number, values[0].clone())).collect();
        Ok((masked, values))
    }

    /// Takes the values out of what was measured on the source. Any cell may be made from a masked column.
    pub fn hide(&self, unit: &Unit, measured: &mut Measurement) {
        if let Some(answer) = &mut measured.result {
            answer.first_rows.iter_mut().flatten().for_each(|cell| *cell = Some(HIDDEN.into()));
            answer.value.take_if(|_| self.names_masked_number(&names(&unit.sql())));
        }
        measured.explain = measured.explain.lines().map(without_expression).join("\n");
        // The server quotes a value that it cannot take.
        if let Some(error) = &mut measured.error
            && let Some(quote) = error.find(": \"")
        {
            error.truncate(quote);
        }
    }

    fn names_masked_number(&self, names: &BTreeSet<String>) -> bool {
        let Masking { catalog, config, .. } = &self.masking;
        all_columns(catalog).any(|(table, at)| {
            let column = &catalog.tables[table].columns[at];
            names.contains(&column.name)
                && !Shape::of(column).holds_text()
                && is_masked(catalog, config, table, at)
        })
    }

    async fn mask(&mut self, unit: &mut Unit) -> Result<()> {
        let mut parameters = BTreeMap::new();
        let is_named_by_user = unit.statements.iter().all(|own| !unit.name.contains(&label::of(&own.text)));
        for statement in &mut unit.statements {
            let before = statement.text.clone();
            for (number, place) in self.constants(statement).await? {
                parameters.entry(number).or_insert(place);
            }
            // A name that was made from the statement holds its constants.
            if statement.text != before {
                unit.name = unit.name.replace(&label::of(&before), &label::of(&statement.text));
            }
        }
        if is_named_by_user {
            unit.name = self.masking.scrub(&unit.name)?;
        }
        for (number, values) in &mut unit.given {
            for value in values {
                *value = self.value(parameters.get(number), value).await?;
            }
        }
        for setting in &mut unit.settings {
            let mut masked = String::new();
            for piece in pieces(setting) {
                masked += &self.piece(&piece, None).await?;
            }
            *setting = masked;
        }
        Ok(())
    }

    /// Masks a statement's constants and comments, and returns the places of its parameters.
    async fn constants(&mut self, statement: &mut Statement) -> Result<BTreeMap<usize, Place>> {
        // Each constant stands in as one more parameter, so that its column is found as a parameter's is.
        let shown = pieces(&statement.text);
        let pieces = pieces(&statement.sql);
        let first = pieces.iter().filter_map(Piece::parameter).max().unwrap_or(0) + 1;
        let lifted = pieces.iter().enumerate().map(|(at, piece)| match constant(piece) {
            Some(_) => format!(" ${} ", first + at),
            None => piece.text.to_owned(),
        });
        let mut places = places(&lifted.collect::<String>());

        let mut masks = Vec::new();
        for (at, piece) in pieces.iter().enumerate() {
            masks.push(self.piece(piece, places.get(&(first + at))).await?);
        }
        let changed: BTreeMap<&str, &str> = pieces
            .iter()
            .zip(&masks)
            .filter(|(piece, mask)| piece.text != *mask)
            .map(|(piece, mask)| (piece.text, mask.as_str()))
            .collect();
        let shown = shown.iter().map(|piece| changed.get(piece.text).copied().unwrap_or(piece.text));
        statement.text = if statement.text == statement.sql { masks.concat() } else { shown.collect() };
        statement.sql = masks.concat();
        places.retain(|&number, _| number < first);
        Ok(places)
    }

    async fn piece(&mut self, piece: &Piece<'_>, place: Option<&Place>) -> Result<String> {
        if let Some(value) = constant(piece) {
            let masked = self.value(place, &value).await?;
            return Ok(if masked == value { piece.text.into() } else { masked.to_string() });
        }
        match piece.token {
            Token::Whitespace(Whitespace::SingleLineComment { .. } | Whitespace::MultiLineComment(_))
            | Token::EscapedStringLiteral(_)
            | Token::DollarQuotedString(_) => self.masking.scrub(piece.text),
            _ => Ok(piece.text.into()),
        }
    }

    async fn value(&mut self, place: Option<&Place>, value: &Value) -> Result<Value> {
        let Value::Typed(text, type_name) = value else { return self.untyped(place, value).await };
        Ok(match self.untyped(place, &Value::text(text)).await? {
            Value::Text(masked) => Value::Typed(masked, type_name),
            other => other,
        })
    }

    async fn untyped(&mut self, place: Option<&Place>, value: &Value) -> Result<Value> {
        let column = place.and_then(|place| self.column_at(place));
        Ok(match (value, column) {
            (Value::Text(text), None) => Value::Text(self.masking.scrub(text)?),
            (Value::Text(text), Some((column, Role::Members))) => {
                Value::Text(self.parts(column, text, &['{', '}', ',', '"']).await?)
            }
            (Value::Text(text), Some((column, Role::Pattern))) => {
                Value::Text(self.parts(column, text, &['%']).await?)
            }
            (Value::Text(text), Some((column, _))) => {
                self.in_column(column, text).await?.map_or(Value::Null, Value::Text)
            }
            (Value::Number(digits), Some((column, _))) => {
                let masked = self.in_column(column, digits).await?.map_or(Value::Null, Value::Text);
                masked.unquoted().unwrap_or(masked)
            }
            (other, _) => other.clone(),
        })
    }

    /// Masks what lies between the separators of an array or a pattern.
    async fn parts(
        &mut self,
        column: (TableId, ColumnId),
        text: &str,
        separators: &[char],
    ) -> Result<String> {
        let mut masked = String::new();
        for part in text.split_inclusive(separators) {
            let value = part.trim_end_matches(separators);
            if !value.is_empty() {
                masked += &self.in_column(column, value).await?.unwrap_or_default();
            }
            masked += &part[value.len()..];
        }
        Ok(masked)
    }

    /// `None` is NULL.
    async fn in_column(&mut self, (table, at): (TableId, ColumnId), text: &str) -> Result<Option<String>> {
        let Masking { catalog, config, .. } = &self.masking;
        if config.mask_sql(&catalog.column_name(table, at)).is_none() {
            return self.masking.value(table, at, text);
        }
        let client = match self.client.take() {
            Some(client) => client,
            None => self.source.read().await?,
        };
        masked_by_sql(self.client.insert(client), catalog, config, (table, at), text).await
    }

    fn column_at(&self, place: &Place) -> Option<((TableId, ColumnId), Role)> {
        let Place::Meets(column, role) = place else { return None };
        let catalog = &self.masking.catalog;
        let mut tables = column.tables.iter().filter_map(|table| catalog.table(&table.name));
        tables.find_map(|table| {
            let own = &catalog.tables[table];
            let by_position = || Some(column.position).filter(|&at| at < own.columns.len());
            let at = if column.name.is_empty() { by_position() } else { own.column(&column.name) }?;
            Some(((table, at), *role))
        })
    }
}

fn constant(piece: &Piece) -> Option<Value> {
    match &piece.token {
        Token::Number(..) => Some(Value::Number(piece.text.into())),
        Token::SingleQuotedString(text) => Some(Value::Text(text.replace("''", "'"))),
        _ => None,
    }
}

fn without_expression(line: &str) -> String {
    let ends = EXPRESSIONS.iter().filter_map(|label| Some(line.find(label)? + label.len()));
    match ends.min().filter(|_| !line.trim_start().starts_with("Rows Removed")) {
        Some(end) => format!("{}{HIDDEN}", &line[..end]),
        None => line.into(),
    }
}
