//! What the catalog says about the column that a parameter meets.

use anyhow::Result;
use itertools::Itertools;

use super::places::{Column, Place, Role, places};
use super::value::{Value, Values, fill};
use crate::sql::ident;
use crate::sql::tokens::{Piece, replace, solid};
use crate::workload::session::Session;

/// About so many rows of a table are read for one draw.
pub const SAMPLE_ROWS: f64 = 200_000.0;

pub struct CatalogColumn {
    /// Its table's.
    pub oid: u32,
    pub rows: f64,
    /// Its table, for a `FROM` clause.
    pub table: String,
    name: String,
    /// The column, or the expression over it that the parameter meets.
    pub expression: String,
    pub is_plain: bool,
    pub is_time: bool,
    pub is_text: bool,
    pub type_name: String,
    /// Whether it is in a unique key, and is no link.
    pub is_unique: bool,
    /// The same for a key and for the columns that point at it.
    pub key: String,
    /// The conditions of its table's partial indexes, each with whether the statement names the index's first column.
    predicates: Vec<(String, bool)>,
    /// The expressions of its table's indexes.
    indexed: String,
}

/// The values of a column that a partial index is made for, or those that it leaves out.
pub struct Indexed {
    pub values: Vec<Value>,
    pub are_left_out: bool,
    /// Whether the index seems made for the statement.
    pub serves: bool,
}

impl CatalogColumn {
    /// `names` are those in the statement, and `known` the values of parameters that an expression may hold.
    pub async fn find(
        session: &Session<'_>,
        column: &Column,
        names: &[String],
        known: &Values,
    ) -> Result<Option<CatalogColumn>> {
        let tables = column.tables.iter().map(|table| &table.name).collect_vec();
        let sql = include_str!("../../../sql/workload/column.sql");
        let position = column.position as i64;
        let Some(row) = session.row_if_possible(sql, &[&tables, &column.name, &position, &names]).await?
        else {
            return Ok(None);
        };
        let alias = &column.tables[row.get::<_, i32>("nth") as usize].alias;
        let expression = column.expression.as_ref().map(|expression| fill(expression, known).sql);
        let expression =
            expression.filter(|filled| solid(filled).iter().all(|piece| piece.parameter().is_none()));
        let predicates =
            row.get::<_, Vec<String>>("predicates").into_iter().zip(row.get::<_, Vec<bool>>("serves"));
        Ok(Some(CatalogColumn {
            oid: row.get("oid"),
            rows: row.get("rows"),
            table: format!("{} as {}", row.get::<_, &str>("relation"), ident(alias)),
            name: row.get("name"),
            is_plain: expression.is_none(),
            expression: expression.unwrap_or_else(|| ident(row.get("name"))),
            is_time: row.get("is_time"),
            is_text: row.get("is_text"),
            type_name: row.get("type_name"),
            is_unique: row.get("is_unique"),
            key: row.get("key"),
            predicates: predicates.collect(),
            indexed: row.get("indexed"),
        }))
    }

    pub fn sample(&self) -> String {
        sampled(&self.table, self.rows)
    }

    /// The strings in the expressions of its table's indexes, such as the members of JSON that they are on.
    pub fn indexed_strings(&self) -> Vec<String> {
        solid(&self.indexed).iter().filter_map(Piece::string).map(String::from).collect()
    }

    /// What the first partial index that picks among its values says.
    pub fn indexed_values(&self) -> Option<Indexed> {
        self.predicates.iter().filter(|_| self.is_plain).find_map(|(predicate, serves)| {
            let (values, are_left_out) = match self.type_name.as_str() {
                "bool" => (vec![truth_in(predicate, &self.name)?], false),
                _ => constants_in(predicate, &self.name)?,
            };
            Some(Indexed { values, are_left_out, serves: *serves })
        })
    }
}

pub fn sampled(table: &str, rows: f64) -> String {
    if rows <= SAMPLE_ROWS {
        return table.into();
    }
    format!("{table} tablesample system ({}) repeatable (0)", 100.0 * SAMPLE_ROWS / rows)
}

/// The constants that a condition compares a column with, and whether the column must differ from them.
fn constants_in(predicate: &str, name: &str) -> Option<(Vec<Value>, bool)> {
    // Each constant stands in as a parameter, so that its column is found as a parameter's is.
    let pieces = solid(predicate);
    let constants =
        pieces.iter().filter_map(|piece| Some((piece.range(), Value::of_constant(piece)?))).collect_vec();
    let stand_ins =
        constants.iter().zip(1..).map(|((range, _), number)| (range.clone(), format!("${number}")));
    let mut values = Vec::new();
    let mut are_left_out = false;
    for (number, place) in places(&format!("select 1 where {}", replace(predicate, stand_ins))) {
        if let Place::Meets(column, role @ (Role::Equal | Role::Member(_) | Role::Unequal(_))) = place
            && column.name == name
            && column.is_itself
        {
            values.push(constants[number - 1].1.clone());
            are_left_out = matches!(role, Role::Unequal(_));
        }
    }
    (!values.is_empty()).then_some((values, are_left_out))
}

/// The value that a condition asks of a boolean column, as PostgreSQL prints `a`, `NOT a`, `a = false` or `a IS NOT TRUE`.
fn truth_in(predicate: &str, name: &str) -> Option<Value> {
    let pieces = solid(predicate);
    let at = pieces.iter().position(|piece| piece.name().as_deref() == Some(name))?;
    let after = pieces[at + 1..].iter().take_while(|piece| !piece.is_any(&[")", "and", "or"]));
    let words = pieces[..at].last().into_iter().chain(after).collect_vec();
    let denials = words.iter().filter(|word| word.is_any(&["not", "false", "<>"])).count();
    (!words.iter().any(|word| word.is("null")))
        .then(|| Value::text(if denials % 2 == 0 { "true" } else { "false" }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_partial_index_tells_a_columns_values() {
        let (a, b) = (Value::text("a"), Value::text("b"));
        let list = "((s)::text = ANY ((ARRAY['a'::character varying, 'b'::character varying])::text[]))";
        assert_eq!(constants_in(list, "s"), Some((vec![a.clone(), b.clone()], false)));
        assert_eq!(constants_in("((n = 1) AND (s <> 'a'::state))", "s"), Some((vec![a.clone()], true)));
        assert_eq!(constants_in("(s <> ALL (ARRAY['a'::text, 'b'::text]))", "s"), Some((vec![a, b], true)));
        for other in ["(s > 5)", "(s IS NOT NULL)", "(length(s) = 3)"] {
            assert_eq!(constants_in(other, "s"), None, "{other}");
        }
        assert_eq!(truth_in("((NOT done) AND (n = 1))", "done"), Some(Value::text("false")));
        assert_eq!(truth_in("(done IS NOT FALSE)", "done"), Some(Value::text("true")));
    }
}
