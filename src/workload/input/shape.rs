//! The shape of a statement, which is its text without its constants.

use sqlparser::tokenizer::Token;

use super::client::Call;
use crate::sql::tokens::{Piece, pieces};
use crate::workload::parameters::Value;
use crate::workload::unit::Protocol;

/// The types whose length or precision is written as a number in brackets.
const SIZED_TYPES: [&str; 10] = [
    "varchar",
    "varying",
    "char",
    "character",
    "numeric",
    "decimal",
    "bit",
    "time",
    "timestamp",
    "timestamptz",
];

/// The value of each piece that is a constant. The numbers of `ORDER BY 1, 2` and of `numeric(9, 2)` are none.
fn constants(pieces: &[Piece]) -> Vec<Option<Value>> {
    let mut is_in_by_list = false;
    let mut is_in_type = false;
    let mut previous: Option<&Piece> = None;
    let mut values = Vec::new();
    for piece in pieces {
        let follows = |words: &[&str]| previous.is_some_and(|previous| previous.is_any(words));
        let is_position = is_in_by_list && follows(&["by", ","]) && matches!(piece.token, Token::Number(..));
        values.push(Value::of_constant(piece).filter(|_| !is_position && !is_in_type));
        if !piece.is_blank() {
            is_in_by_list = piece.is("by") || is_in_by_list && !piece.is_any(&["(", ")", "limit", "having"]);
            is_in_type = piece.is("(") && follows(&SIZED_TYPES) || is_in_type && !piece.is(")");
            previous = Some(piece);
        }
    }
    values
}

/// The same text for statements that differ only in constants, spelling, and the lengths of their lists.
pub fn shape_of(pieces: &[Piece]) -> String {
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
pub fn with_parameters(mut call: Call) -> Call {
    let pieces = pieces(&call.sql);
    if pieces.iter().any(|piece| piece.parameter().is_some()) {
        return call;
    }
    let mut sql = String::new();
    call.given.clear();
    for (piece, constant) in pieces.iter().zip(constants(&pieces)) {
        let Some(value) = constant else {
            sql += piece.text;
            continue;
        };
        let number = call.given.len() + 1;
        call.given.insert(number, vec![value]);
        // Without a space, `date$1` would be one name.
        let gap = if sql.ends_with(char::is_alphanumeric) { " " } else { "" };
        sql += &format!("{gap}${number}");
    }
    // The planner saw the constants, however the statement was sent.
    let protocol = if call.given.is_empty() { call.protocol } else { Protocol::Text };
    Call { text: sql.clone(), sql, protocol, ..call }
}
