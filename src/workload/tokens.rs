//! The rewrites that point a statement at another schema or another time.

use std::collections::BTreeMap;

use itertools::Itertools;
use sqlparser::tokenizer::Token;

use crate::sql::ident;
pub use crate::sql::tokens::{Piece, names, pieces as pieces_or_whole, solid};
use crate::text;

pub fn pieces(text: &str) -> anyhow::Result<Vec<Piece<'_>>> {
    let pieces = pieces_or_whole(text);
    anyhow::ensure!(!pieces.last().is_some_and(Piece::is_unreadable), "close the quote or comment");
    Ok(pieces)
}

/// The schema that now has an object, by the object's old schema and its name.
pub type Moved = BTreeMap<(String, String), String>;

/// Replaces the schema in each `schema.name` that `moved` lists.
pub fn retarget(sql: &str, moved: &Moved) -> String {
    let pieces = pieces_or_whole(sql);
    let mut texts = pieces.iter().map(|piece| piece.text.to_owned()).collect_vec();
    let solid = pieces.iter().enumerate().filter(|(_, piece)| !piece.is_blank());
    for ((at, schema), (_, dot), (_, name)) in solid.tuple_windows() {
        if dot.token == Token::Period
            && let Some(object) = schema.name().zip(name.name())
            && let Some(target) = moved.get(&object)
        {
            texts[at] = ident(target);
        }
    }
    texts.concat()
}

const CLOCK_FUNCTIONS: [&str; 4] = ["now", "transaction_timestamp", "statement_timestamp", "clock_timestamp"];
const CLOCK_WORDS: [(&str, &str); 3] =
    [("current_timestamp", "timestamptz"), ("localtimestamp", "timestamp"), ("current_date", "date")];

/// Replaces `now()` and its kin by the time `now`.
pub fn stop_clock(sql: &str, now: i64) -> String {
    let pieces = pieces_or_whole(sql);
    let mut stopped = String::new();
    let mut rest = &pieces[..];
    while let Some(first) = rest.first() {
        match clock_reading(rest) {
            Some((length, type_name)) => {
                stopped += &format!("cast(timestamptz '{}Z' as {type_name})", text::time(now));
                rest = &rest[length..];
            }
            None => {
                stopped += first.text;
                rest = &rest[1..];
            }
        }
    }
    stopped
}

/// How many of the first pieces read the clock, and the type of what they give.
fn clock_reading(pieces: &[Piece]) -> Option<(usize, &'static str)> {
    if let [schema, dot, rest @ ..] = pieces
        && schema.is("pg_catalog")
        && dot.is(".")
    {
        return clock_reading(rest).map(|(length, type_name)| (length + 2, type_name));
    }
    let (name, rest) = pieces.split_first()?;
    let word = CLOCK_WORDS.iter().find(|(word, _)| name.is(word));
    match (word, rest) {
        (Some((_, type_name)), [open, _precision, close, ..]) if open.is("(") && close.is(")") => {
            Some((4, type_name))
        }
        (Some((_, type_name)), _) => Some((1, type_name)),
        (None, [open, close, ..]) if name.is_any(&CLOCK_FUNCTIONS) && open.is("(") && close.is(")") => {
            Some((3, "timestamptz"))
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_qualified_names_move() {
        let moved = [(("app".into(), "t".into()), "big".into())].into();
        assert_eq!(
            retarget("select app.id, 'app.t' from APP . \"t\" app", &moved),
            "select app.id, 'app.t' from \"big\" . \"t\" app"
        );
    }

    #[test]
    fn the_clock_stops_outside_of_strings_and_names() {
        let at = |type_name| format!("cast(timestamptz '2000-01-01 00:00:00Z' as {type_name})");
        assert_eq!(
            stop_clock("select pg_catalog.NOW(), current_date - 7, localtimestamp(0), 'now()', now", 0),
            format!("select {}, {} - 7, {}, 'now()', now", at("timestamptz"), at("date"), at("timestamp"))
        );
    }
}
