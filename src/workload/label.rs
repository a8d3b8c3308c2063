//! A short form of a statement that tells it from its neighbours.
//!
//! The statements of an ORM all start alike, with a long list of columns. What differs is the table and the conditions.

use crate::sql::tokens::{Piece, solid};
use crate::text;

const LETTERS: usize = 72;
/// A longer list after `SELECT` is left out.
const LIST_LETTERS: usize = 24;

/// One line without comments, quotes around names, qualifiers, and a long list of columns.
pub fn of(sql: &str) -> String {
    let pieces = solid(sql);
    let line = match end_of_list(&pieces) {
        Some(from) if words(&pieces[1..from]).len() > LIST_LETTERS => {
            format!("{} … {}", pieces[0].text, words(&pieces[from..]))
        }
        _ => words(&pieces),
    };
    text::shortened(&line, LETTERS)
}

/// The position of a query's own `FROM`.
fn end_of_list(pieces: &[Piece]) -> Option<usize> {
    pieces.first().filter(|first| first.is("select"))?;
    let mut depth = 0;
    pieces.iter().position(|piece| {
        depth += i32::from(piece.is("(")) - i32::from(piece.is(")"));
        depth == 0 && piece.is("from")
    })
}

fn words(pieces: &[Piece]) -> String {
    let mut line = String::new();
    let mut end = None;
    for (at, piece) in pieces.iter().enumerate() {
        if end.is_some_and(|end| end < piece.start) {
            line.push(' ');
        }
        end = Some(piece.range().end);
        let is_qualifier = piece.is(".") || pieces.get(at + 1).is_some_and(|next| next.is("."));
        if !is_qualifier {
            line += piece.text.trim_matches('"');
        }
    }
    itertools::join(line.split_whitespace(), " ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_label_keeps_the_table_and_the_conditions() {
        let columns = r#""t"."id", "t"."title", (select 1 from u), "t"."created_at""#;
        assert_eq!(
            of(&format!("/* app */ SELECT {columns}\n FROM \"app\".\"t\" WHERE \"t\".\"id\" = $1")),
            "SELECT … FROM t WHERE id = $1"
        );
        assert_eq!(of("select count(*) from t"), "select count(*) from t");
        assert_eq!(of("-- why\nalter table t\n  add n int -- later"), "alter table t add n int");
    }
}
