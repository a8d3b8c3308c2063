//! Finds the query within `PREPARE`, `EXECUTE` and `DECLARE`.

use std::collections::BTreeMap;

use super::client::Call;
use crate::sql::tokens::{Piece, items, pieces, replace, solid};
use crate::workload::parameters::Value;
use crate::workload::unit::Protocol;

/// The name and the query of a `PREPARE`.
pub fn prepared(sql: &str) -> Option<(String, &str)> {
    query_after(sql, "prepare", "as")
}

/// The query of a cursor's `DECLARE`.
pub fn declared(sql: &str) -> Option<&str> {
    query_after(sql, "declare", "for").map(|(_, query)| query)
}

fn query_after<'a>(sql: &'a str, command: &str, word: &str) -> Option<(String, &'a str)> {
    // Most statements are neither, and a log has millions.
    sql.get(..command.len()).filter(|start| start.eq_ignore_ascii_case(command))?;
    let pieces = solid(sql);
    let query = pieces.iter().skip_while(|piece| !piece.is(word)).nth(1)?;
    Some((pieces.get(1)?.name()?, &sql[query.start..]))
}

/// The name of the statement that an `EXECUTE` runs.
pub fn executed(sql: &str) -> Option<String> {
    let pieces = solid(sql);
    pieces.get(1).filter(|_| pieces[0].is("execute"))?.name()
}

/// The call of `query` that an `EXECUTE` is. Constants among its arguments become the values of parameters.
pub fn call_of(query: &str, mut execute: Call) -> Call {
    let outer = solid(&execute.sql);
    let mut highest = outer.iter().filter_map(Piece::parameter).max().unwrap_or(0);
    let mut texts = BTreeMap::new();
    for (nth, argument) in arguments(&outer).into_iter().enumerate() {
        let text = match argument {
            [] => continue,
            [only] if only.parameter().is_some() => only.text.to_owned(),
            [only] if Value::of_constant(only).is_some() => {
                highest += 1;
                execute.given.insert(highest, Value::of_constant(only).into_iter().collect());
                format!("${highest}")
            }
            [first, ..] => {
                format!("({})", &execute.sql[first.start..argument[argument.len() - 1].range().end])
            }
        };
        texts.insert(nth + 1, text);
    }
    let argument = |piece: &Piece| Some((piece.range(), texts.get(&piece.parameter()?)?.clone()));
    let sql = replace(query, pieces(query).iter().filter_map(argument));
    Call { text: query.into(), sql, protocol: Protocol::Prepared, ..execute }
}

/// The items of the list in `EXECUTE name (...)`.
fn arguments<'a, 'b>(execute: &'a [Piece<'b>]) -> Vec<&'a [Piece<'b>]> {
    let [_, _, _, list @ .., _] = execute else { return Vec::new() };
    items(list)
}
