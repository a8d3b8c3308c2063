//! Reads the conditions and sort keys that EXPLAIN prints, in which every operation has its own parentheses.

use itertools::Itertools;

use crate::risks::survey::Table;
use crate::sql::tokens::{Piece, solid};

/// A column or an expression of one table's row, as an index takes it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct IndexKey {
    pub sql: String,
    /// The names of the columns that it reads, for the index's name.
    pub words: String,
    pub is_column: bool,
}

/// One of the terms between a condition's `AND`s.
#[derive(Debug, PartialEq)]
pub struct Condition {
    pub key: IndexKey,
    pub test: Test,
    /// Its strings and numbers, if it compares the key with nothing else.
    pub constants: Option<Vec<String>>,
    pub sql: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Test {
    Equal,
    Range,
    /// `LIKE` with a fixed start.
    Prefix,
    /// `LIKE` with any start, or a regular expression.
    Pattern,
    /// Of arrays, JSON and text search.
    Contains,
    /// One that only a partial index can use, such as `IS NULL` or `<>`.
    Other,
}

/// A table under the name that it has in a plan.
#[derive(Clone, Copy)]
pub struct Reader<'a> {
    pub table: &'a Table,
    pub alias: &'a str,
}

impl Reader<'_> {
    /// The terms that test this table's row against something else.
    pub fn conditions(&self, text: &str) -> Vec<Condition> {
        let pieces = solid(text);
        let terms = conjuncts(&pieces);
        terms.into_iter().filter_map(|term| self.condition(text, term)).collect()
    }

    /// A sort key with its direction, such as `DESC NULLS LAST`.
    pub fn sort_key(&self, text: &str) -> Option<(IndexKey, String)> {
        let pieces = solid(text);
        let is_direction = |piece: &&Piece| ["DESC", "NULLS", "FIRST", "LAST"].contains(&piece.text);
        let (key, direction) =
            pieces.split_at(pieces.len() - pieces.iter().rev().take_while(is_direction).count());
        Some((self.key(text, key)?, direction.iter().map(|piece| piece.text).join(" ")))
    }

    fn condition(&self, text: &str, term: &[Piece]) -> Option<Condition> {
        let sql = self.unqualified(text, term);
        let is_operator =
            |piece: &Piece| piece.text.chars().all(|letter| "+-*/<>=~!@#%^&|`?".contains(letter));
        if outermost(term).any(|at| term[at].is("or")) {
            return None;
        }
        let Some(at) = outermost(term).find(|&at| is_operator(&term[at]) || term[at].is("is")) else {
            let flag = if term.first()?.is("not") { &term[1..] } else { term };
            let key = self.key(text, flag).filter(|key| key.is_column)?;
            return Some(Condition { key, test: Test::Other, constants: Some(Vec::new()), sql });
        };
        let (left, right) = (&term[..at], &term[at + 1..]);
        let (key, other) = match self.key(text, left) {
            Some(key) => (key, right),
            None => (self.key(text, right)?, left),
        };
        if !self.columns(other).is_empty() {
            return None;
        }
        let is_prefix =
            || other.iter().find_map(Piece::string).is_some_and(|own| !own.starts_with(['%', '_']));
        let test = match term[at].text {
            "=" => Test::Equal,
            "<" | "<=" | ">" | ">=" => Test::Range,
            "~~" if is_prefix() => Test::Prefix,
            "~~" | "~~*" | "~" | "~*" => Test::Pattern,
            "@>" | "<@" | "&&" | "?" | "?|" | "?&" | "@@" | "@?" => Test::Contains,
            _ => Test::Other,
        };
        let is_constant =
            !other.iter().any(|piece| piece.is_any(&[".", "subplan"]) || piece.text.starts_with('$'));
        Some(Condition { key, test, constants: is_constant.then(|| constants(other)), sql })
    }

    /// None unless it reads this table's row, and nothing else.
    fn key(&self, text: &str, pieces: &[Piece]) -> Option<IndexKey> {
        // A `varchar` is compared as `text`, which an index on the plain column serves.
        let pieces = match unwrapped(pieces) {
            [inner @ .., cast, name] if cast.is("::") && name.is("text") && unwrapped(inner).len() <= 3 => {
                unwrapped(inner)
            }
            whole => whole,
        };
        let columns = self.columns(pieces);
        let is_foreign =
            |(before, piece): (&Piece, &Piece)| piece.is(".") && before.name().as_deref() != Some(self.alias);
        if columns.is_empty() || pieces.iter().tuple_windows().any(is_foreign) {
            return None;
        }
        let sql = self.unqualified(text, pieces);
        let is_column = solid(&sql).len() == 1;
        Some(IndexKey {
            sql: if is_column { sql } else { format!("({sql})") },
            words: columns.join("_"),
            is_column,
        })
    }

    /// The names of this table's columns among some pieces.
    fn columns(&self, pieces: &[Piece]) -> Vec<String> {
        let column = |at: usize| {
            let name = pieces[at].name().filter(|name| self.table.column(name).is_some())?;
            let before = |steps: usize| at.checked_sub(steps).map(|at| &pieces[at]);
            let is_own = match before(1) {
                Some(dot) if dot.is(".") => before(2)?.name()? == self.alias,
                Some(cast) => !cast.is("::"),
                None => true,
            };
            (is_own && !pieces.get(at + 1).is_some_and(|next| next.is_any(&["(", "."]))).then_some(name)
        };
        (0..pieces.len()).filter_map(column).unique().collect()
    }

    /// The text of some pieces, without this table's alias before its columns.
    fn unqualified(&self, text: &str, pieces: &[Piece]) -> String {
        let (Some(first), Some(last)) = (pieces.first(), pieces.last()) else { return String::new() };
        let qualifiers = pieces
            .iter()
            .tuple_windows()
            .filter(|(name, dot)| dot.is(".") && name.name().as_deref() == Some(self.alias));
        let edits = qualifiers
            .map(|(name, dot)| (name.start - first.start..dot.range().end - first.start, String::new()));
        crate::sql::tokens::replace(&text[first.start..last.range().end], edits)
    }
}

/// The strings and numbers among some pieces. An array's members count one by one.
pub fn constants(pieces: &[Piece]) -> Vec<String> {
    let of_piece = |piece: &Piece| match piece.string() {
        Some(text) => match text.strip_prefix('{').and_then(|rest| rest.strip_suffix('}')) {
            Some(members) => members.split(',').map(|member| member.trim_matches('"').into()).collect(),
            None => vec![text.to_owned()],
        },
        None => Vec::from_iter(piece.text.parse::<f64>().ok().map(|_| piece.text.to_owned())),
    };
    pieces.iter().flat_map(of_piece).collect()
}

/// The places of the pieces that no bracket encloses.
fn outermost<'a>(pieces: &'a [Piece]) -> impl Iterator<Item = usize> + 'a {
    let mut depth = 0;
    pieces.iter().positions(move |piece| {
        depth += piece.nesting();
        depth == 0 && piece.nesting() == 0
    })
}

/// Without the parentheses around all of it.
fn unwrapped<'a, 'b>(pieces: &'a [Piece<'b>]) -> &'a [Piece<'b>] {
    match pieces {
        [open, inner @ .., close] if open.is("(") && close.is(")") && outermost(pieces).next().is_none() => {
            unwrapped(inner)
        }
        _ => pieces,
    }
}

fn conjuncts<'a, 'b>(pieces: &'a [Piece<'b>]) -> Vec<&'a [Piece<'b>]> {
    let pieces = unwrapped(pieces);
    match outermost(pieces).find(|&at| pieces[at].is("and")) {
        Some(at) => [conjuncts(&pieces[..at]), conjuncts(&pieces[at + 1..])].concat(),
        None => vec![pieces],
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::risks::survey::Column;

    fn table() -> Table {
        let mut table = Table::default();
        table.columns.resize_with(3, Column::default);
        table.columns.iter_mut().zip(["a", "B c", "text"]).for_each(|(own, name)| own.name = name.into());
        table
    }

    fn read(text: &str) -> Vec<(String, Test)> {
        let conditions = Reader { table: &table(), alias: "t" }.conditions(text);
        conditions.into_iter().map(|own| (own.key.sql, own.test)).collect()
    }

    #[test]
    fn a_condition_gives_the_keys_of_its_own_table() {
        let text = r#"((u.a = t.a) AND (("B c")::text ~~ 'x%'::text) AND (lower(t.text) > 'a AND b'::text) AND (a IS NULL))"#;
        let expected = [
            ("a", Test::Equal),
            (r#""B c""#, Test::Prefix),
            ("(lower(text))", Test::Range),
            ("a", Test::Other),
        ];
        assert_eq!(read(text), expected.map(|(key, test)| (key.to_owned(), test)));
    }

    #[test]
    fn what_no_index_serves_gives_none() {
        for text in ["((a = 1) OR (a = 2))", r#"(a = "B c")"#, "((t.a + u.a) = 1)", "(u.a = 1)", ""] {
            assert_eq!(read(text), [], "{text}");
        }
    }
}
