//! Groups recorded calls by their shape, which is their text without its constants, and ranks the shapes by cost.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use itertools::Itertools;
use sqlparser::tokenizer::Token;
use tokio_postgres::Client;

use super::script::name_in;
use super::statistics::OWN_MARK;
use super::{EXAMPLES, Workload};
use crate::text;
use crate::workload::kind::Kind;
use crate::workload::parameters::Value;
use crate::workload::tokens::{Piece, pieces, pieces_or_whole, solid};
use crate::workload::unit::{Statement, Unit};

/// Further shapes are counted but not kept, so that memory stays bounded.
const MAX_SHAPES: usize = 20_000;
/// How many of the statements that reach outside the database are listed.
const MAX_LISTED: usize = 10;
/// How much of its text names a statement that has no name.
const NAME_LETTERS: usize = 44;

/// One call from a log, or all calls of one statement from the statistics.
#[derive(Debug)]
pub struct Call {
    pub sql: String,
    pub values: BTreeMap<usize, Value>,
    pub calls: u64,
    pub total_ms: Option<f64>,
}

#[derive(Debug, Default)]
pub struct Recorded {
    shapes: BTreeMap<String, Shape>,
    utility_calls: u64,
    /// The shapes of the first utility statements that reach outside the database.
    outside: BTreeSet<String>,
    calls_past_limit: u64,
}

#[derive(Debug, Default)]
struct Shape {
    /// The text and values of the slowest call come first.
    sql: String,
    examples: Vec<BTreeMap<usize, Value>>,
    slowest_ms: f64,
    calls: u64,
    total_ms: f64,
}

impl Recorded {
    pub fn add(&mut self, call: Call) {
        if call.sql.contains(OWN_MARK) {
            return;
        }
        let Ok(pieces) = pieces(&call.sql) else { return };
        // One message may hold several statements, which then share its time.
        let statements = pieces.split(|piece| piece.token == Token::SemiColon);
        let statements = statements.filter(|own| !own.iter().all(Piece::is_blank)).collect_vec();
        let total_ms = call.total_ms.unwrap_or(0.0) / statements.len() as f64;
        for statement in statements {
            self.add_statement(without_prepare(statement), &call, total_ms);
        }
    }

    fn add_statement(&mut self, pieces: &[Piece], call: &Call, total_ms: f64) {
        let key = shape_of(pieces);
        if !self.shapes.contains_key(&key) {
            let kind = Kind::of(&key);
            if kind == Kind::Outside && self.outside.len() < MAX_LISTED {
                self.outside.insert(text::shortened(key.trim(), NAME_LETTERS));
            }
            if !matches!(kind, Kind::Read | Kind::Write) {
                self.utility_calls += call.calls;
                return;
            }
            if self.shapes.len() == MAX_SHAPES {
                self.calls_past_limit += call.calls;
                return;
            }
        }
        let shape = self.shapes.entry(key).or_default();
        shape.calls += call.calls;
        shape.total_ms += total_ms;

        let ms = total_ms / call.calls.max(1) as f64;
        let is_slowest = shape.examples.is_empty() || ms > shape.slowest_ms;
        if !is_slowest && shape.examples.len() == EXAMPLES {
            return;
        }
        let (sql, values) = with_parameters(pieces, &call.values);
        if is_slowest {
            // Lists of another length number their parameters in another way.
            shape.examples.retain(|other| other.keys().eq(values.keys()));
            shape.examples.insert(0, values);
            shape.examples.truncate(EXAMPLES);
            shape.sql = sql;
            shape.slowest_ms = ms;
        } else if sql == shape.sql {
            shape.examples.push(values);
        }
    }

    /// Adds the `most` costliest shapes that are relevant, and notes on the rest.
    pub fn add_to(self, workload: &mut Workload, origin: &str, relevance: &Relevance, most: usize) {
        let (mut shapes, others): (Vec<_>, Vec<_>) =
            self.shapes.into_values().partition(|shape| relevance.includes(&shape.sql));
        shapes.sort_by(|a, b| b.total_ms.total_cmp(&a.total_ms).then(b.calls.cmp(&a.calls)));
        let cheaper = shapes.split_off(most.min(shapes.len()));

        let left_out = [
            (self.utility_calls, "calls of utility statements"),
            (others.len() as u64, "statements that are not about the schema's tables"),
            (cheaper.len() as u64, "cheaper statements"),
            (self.calls_past_limit, "calls past the limit on shapes"),
        ];
        let left_out = left_out.iter().filter(|(count, _)| *count > 0);
        let left_out = left_out.map(|(count, what)| format!("{what} ({})", text::count(*count))).join(", ");
        if !left_out.is_empty() {
            workload.notes.push(format!("Left out of {origin}: {left_out}."));
        }
        if !self.outside.is_empty() {
            let listed = self.outside.iter().join("; ");
            workload.notes.push(format!("Not run, since they reach outside the database: {listed}."));
        }
        for shape in shapes {
            let number = workload.units.len() + 1;
            workload.units.push(shape.into_statement(number));
        }
    }
}

impl Shape {
    fn into_statement(self, number: usize) -> Unit {
        let mut given = BTreeMap::<usize, Vec<Value>>::new();
        for (parameter, value) in self.examples.into_iter().flatten() {
            given.entry(parameter).or_default().push(value);
        }
        let pieces = pieces_or_whole(&self.sql);
        let name = pieces.iter().find_map(name_in).unwrap_or_else(|| {
            let words: String =
                pieces.iter().map(|piece| if piece.is_blank() { " " } else { piece.text }).collect();
            format!("{number}. {}", text::shortened(&words.split_whitespace().join(" "), NAME_LETTERS))
        });
        Unit {
            name,
            statements: vec![Statement { text: self.sql.clone(), sql: self.sql, ..Statement::default() }],
            given,
            calls: Some(self.calls),
            ..Unit::default()
        }
    }
}

/// The statistics list a statement that was prepared in SQL under its `PREPARE name AS`.
fn without_prepare<'a, 'b>(pieces: &'a [Piece<'b>]) -> &'a [Piece<'b>] {
    let is_prepare = pieces.iter().find(|piece| !piece.is_blank()).is_some_and(|first| first.is("prepare"));
    match pieces.iter().position(|piece| piece.is("as")) {
        Some(at) if is_prepare => &pieces[at + 1..],
        _ => pieces,
    }
}

/// The value of each piece that is a constant. The numbers of `ORDER BY 1, 2` are columns.
fn constants(pieces: &[Piece]) -> Vec<Option<Value>> {
    let mut is_in_by_list = false;
    let mut starts_item = false;
    let constant = |piece: &Piece| {
        let value = match &piece.token {
            Token::Number(..) if is_in_by_list && starts_item => None,
            Token::Number(..) => Some(Value::Number(piece.text.into())),
            Token::SingleQuotedString(text) => Some(Value::Text(text.replace("''", "'"))),
            _ => None,
        };
        if !piece.is_blank() {
            is_in_by_list = piece.is("by") || is_in_by_list && !piece.is_any(&["(", ")", "limit", "having"]);
            starts_item = piece.is_any(&["by", ","]);
        }
        value
    };
    pieces.iter().map(constant).collect()
}

/// The same text for statements that differ only in constants, spelling, and the lengths of their lists.
fn shape_of(pieces: &[Piece]) -> String {
    let mut shape = String::new();
    for (piece, constant) in pieces.iter().zip(constants(pieces)).filter(|(piece, _)| !piece.is_blank()) {
        let is_value = constant.is_some() || piece.parameter().is_some() || piece.text.ends_with('\'');
        if is_value {
            shape += "? ";
        } else if piece.text.starts_with('"') {
            shape.extend([piece.text, " "]);
        } else {
            shape.extend([&piece.text.to_ascii_lowercase(), " "]);
        }
        for repeat in [("? , ? ", "? "), ("( ? ) , ( ? ) ", "( ? ) ")] {
            if shape.ends_with(repeat.0) {
                shape.replace_range(shape.len() - repeat.0.len().., repeat.1);
            }
        }
    }
    shape
}

/// A client that sends no parameters has put its values in as constants. They become parameters again.
fn with_parameters(pieces: &[Piece], values: &BTreeMap<usize, Value>) -> (String, BTreeMap<usize, Value>) {
    let has_parameters = pieces.iter().any(|piece| piece.parameter().is_some());
    let mut values = values.clone();
    let mut sql = String::new();
    for (piece, constant) in pieces.iter().zip(constants(pieces)) {
        match constant {
            Some(value) if !has_parameters => {
                values.insert(values.len() + 1, value);
                // Without a space, `date$1` would be one name.
                let gap = if sql.ends_with(char::is_alphanumeric) { " " } else { "" };
                sql += &format!("{gap}${}", values.len());
            }
            _ => sql += piece.text,
        }
    }
    (sql.trim().into(), values)
}

/// Tells the statements about some schemas from those about catalogs, copies and other applications.
pub struct Relevance {
    schemas: Vec<String>,
    /// The names of the server's own tables and views, and of the schemas that hold nothing else.
    catalogs: BTreeSet<String>,
    /// The names of the schemas' tables, views and functions.
    objects: BTreeSet<String>,
}

impl Relevance {
    pub async fn read(client: &Client, schemas: &[String]) -> Result<Relevance> {
        let row =
            client.query_one(include_str!("../../../sql/workload/relevant_names.sql"), &[&schemas]).await?;
        let set = |column| row.get::<_, Vec<String>>(column).into_iter().collect();
        Ok(Relevance { schemas: schemas.to_vec(), catalogs: set("catalogs"), objects: set("objects") })
    }

    fn includes(&self, sql: &str) -> bool {
        let pieces = solid(sql);
        let qualifier = |at: usize| pieces[at.checked_sub(2)?].name().filter(|_| pieces[at - 1].is("."));
        let names_own_object = |at: usize| {
            let is_object = pieces[at].name().is_some_and(|name| self.objects.contains(&name));
            is_object && qualifier(at).is_none_or(|schema| self.schemas.contains(&schema))
        };
        let is_catalog = |piece: &Piece| piece.name().is_some_and(|name| self.catalogs.contains(&name));
        let reads_catalog =
            pieces.windows(2).any(|pair| pair[0].is_any(&["from", "join"]) && is_catalog(&pair[1]));
        !reads_catalog && (0..pieces.len()).any(names_own_object)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn workload(calls: &[(&str, f64)]) -> Workload {
        let mut recorded = Recorded::default();
        for &(sql, ms) in calls {
            recorded.add(Call { sql: sql.into(), values: BTreeMap::new(), calls: 1, total_ms: Some(ms) });
        }
        let relevance = Relevance {
            schemas: vec!["app".into()],
            catalogs: ["pg_class".into()].into(),
            objects: ["t".into()].into(),
        };
        let mut workload = Workload::default();
        recorded.add_to(&mut workload, "the log", &relevance, 10);
        workload
    }

    #[test]
    fn shapes_are_ranked_by_all_their_time_and_shown_by_their_slowest_call() {
        let statements = workload(&[
            ("select a from t order by 1", 5.0),
            ("select a from t order by 2", 1.0),
            ("SELECT * FROM t WHERE id IN (1, 2)", 3.0),
            ("begin; select * /* page */ from t where id in (7); commit", 12.0),
        ])
        .units;
        assert_eq!(statements.len(), 3);
        assert_eq!(statements[0].sql(), "select * /* page */ from t where id in ($1)");
        assert_eq!(statements[0].calls, Some(2));
        assert_eq!(statements[0].given[&1], [Value::Number("7".into())]);
        assert_eq!(statements[1].sql(), "select a from t order by 1");
    }

    #[test]
    fn what_is_not_the_applications_is_left_out() {
        let own = format!("select {OWN_MARK} count(*) from t");
        let others =
            ["vacuum t", "select 1", "table copy.t", "select t.oid from pg_class t", &own, "table app.t"];
        let workload = workload(&others.map(|sql| (sql, 1.0)));
        assert_eq!(workload.units.iter().map(Unit::sql).collect_vec(), ["table app.t"]);
        assert!(
            workload.notes[0].contains("utility statements (1)") && workload.notes[0].contains("tables (3)")
        );
    }
}
