//! A statement as its tokens, and the rewrites that point it at another schema or another time.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, anyhow};
use itertools::Itertools;
use sqlparser::dialect::PostgreSqlDialect;
use sqlparser::tokenizer::{Token, Tokenizer};

use crate::sql::{ident, unquote};
use crate::text;

/// PostgreSQL's protocol has room for no more parameters.
const MAX_PARAMETERS: usize = 65_535;

/// A token with the text that it was written as.
#[derive(Clone, Debug)]
pub struct Piece<'a> {
    pub token: Token,
    pub text: &'a str,
}

impl Piece<'_> {
    /// Whether it is white space or a comment.
    pub fn is_blank(&self) -> bool {
        matches!(self.token, Token::Whitespace(_))
    }

    /// Whether it is one of these words, without quotes.
    pub fn is_any(&self, words: &[&str]) -> bool {
        words.iter().any(|word| self.text.eq_ignore_ascii_case(word))
    }

    pub fn is(&self, word: &str) -> bool {
        self.text.eq_ignore_ascii_case(word)
    }

    /// The name that it stands for, if it is a word.
    pub fn name(&self) -> Option<String> {
        matches!(self.token, Token::Word(_)).then(|| unquote(self.text))
    }

    /// The `n` of `$n`.
    pub fn parameter(&self) -> Option<usize> {
        let Token::Placeholder(name) = &self.token else { return None };
        let number = name.strip_prefix('$')?.parse().ok()?;
        (1..=MAX_PARAMETERS).contains(&number).then_some(number)
    }
}

/// Pieces whose texts add up to `text`.
pub fn pieces(text: &str) -> Result<Vec<Piece<'_>>> {
    let tokens = Tokenizer::new(&PostgreSqlDialect {}, text).with_unescape(false).tokenize_with_location();
    let tokens = tokens.map_err(|error| anyhow!("{error}; close the quote or comment"))?;

    // The tokenizer counts lines and letters, and slices need bytes.
    let mut letters = text.char_indices().peekable();
    let mut place = (1, 1);
    let mut starts = Vec::new();
    for token in &tokens {
        let start = (token.span.start.line, token.span.start.column);
        while let Some((_, letter)) = letters.next_if(|_| place < start) {
            place = if letter == '\n' { (place.0 + 1, 1) } else { (place.0, place.1 + 1) };
        }
        starts.push(letters.peek().map_or(text.len(), |(at, _)| *at));
    }
    starts.push(text.len());
    let texts = starts.windows(2).map(|range| &text[range[0]..range[1]]);
    Ok(tokens.into_iter().zip(texts).map(|(token, text)| Piece { token: token.token, text }).collect())
}

/// As [`pieces`], but text that cannot be read is one piece, which the server will have its say on.
pub fn pieces_or_whole(text: &str) -> Vec<Piece<'_>> {
    pieces(text).unwrap_or_else(|_| vec![Piece { token: Token::EOF, text }])
}

/// The pieces without white space and comments.
pub fn solid(text: &str) -> Vec<Piece<'_>> {
    pieces_or_whole(text).into_iter().filter(|piece| !piece.is_blank()).collect()
}

/// Every name in a statement, also within the bodies of functions and `DO` blocks.
pub fn names(sql: &str) -> BTreeSet<String> {
    let mut found = BTreeSet::new();
    for piece in solid(sql) {
        match &piece.token {
            Token::DollarQuotedString(body) => found.extend(names(&body.value)),
            _ => found.extend(piece.name()),
        }
    }
    found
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
    use proptest::prelude::*;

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

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() })]
        #[test]
        fn pieces_add_up_to_their_text(text in "[a-cü0-9 \n\t'\"$:;.()/*\\\\-]{0,40}") {
            let joined: String = pieces_or_whole(&text).iter().map(|piece| piece.text).collect();
            prop_assert_eq!(joined, text);
        }
    }
}
