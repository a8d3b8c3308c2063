//! A short form of a statement that tells it from its neighbours.
//!
//! The statements of an ORM all start alike, with a long list of columns. What differs is the table and the conditions.

use std::ops::Range;

use crate::sql::tokens::{Piece, solid, until};

const LETTERS: usize = 72;
/// So many of those are from the end of a longer statement, where its conditions are.
const LAST_LETTERS: usize = 30;
/// A longer list of columns is left out.
const LIST_LETTERS: usize = 24;

/// One line without comments, quotes around names, qualifiers, and a long list of columns.
pub fn of(sql: &str) -> String {
    let pieces = solid(sql);
    let line = match list_of_columns(&pieces).filter(|list| words(&pieces[list.clone()]).len() > LIST_LETTERS)
    {
        Some(list) => format!("{} … {}", words(&pieces[..list.start]), words(&pieces[list.end..])),
        None => words(&pieces),
    };
    let letters: Vec<char> = line.trim_end().chars().collect();
    if letters.len() <= LETTERS {
        return String::from_iter(letters);
    }
    let (first, last) = (&letters[..LETTERS - LAST_LETTERS - 1], &letters[letters.len() - LAST_LETTERS..]);
    first.iter().chain(&['…']).chain(last).collect()
}

/// Where a query's results are, or an update's assignments after the first column.
fn list_of_columns(pieces: &[Piece]) -> Option<Range<usize>> {
    let start = match pieces.first()? {
        first if first.is("select") => 1,
        first if first.is("update") => until(pieces, &["set"]).len() + 2,
        _ => return None,
    };
    let end = start + until(pieces.get(start..)?, &["from", "where"]).len();
    (end < pieces.len()).then_some(start..end)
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
        assert_eq!(
            of("UPDATE t SET state = $1, updated_at = $2, version = $3 WHERE id = $4"),
            "UPDATE t SET state … WHERE id = $4"
        );
        let joined =
            "select * from tickets join replies on ticket_id = tickets.id join users on users.id = author_id";
        assert!(of(&format!("{joined} where email = $1")).ends_with("author_id where email = $1"));
        assert_eq!(of("select count(*) from t"), "select count(*) from t");
        assert_eq!(of("-- why\nalter table t\n  add n int -- later"), "alter table t add n int");
    }
}
