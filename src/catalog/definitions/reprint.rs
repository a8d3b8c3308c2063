//! Mends SQL that PostgreSQL would not print the same again after running it.

use sqlparser::tokenizer::Token;

use crate::sql::tokens::{Tokens, back, replace};

/// Drops the cast from `(x)::text = ANY ((ARRAY['a'::character varying])::text[])`, which is how PostgreSQL prints
/// `x IN ('a')` for a varchar. It adds that cast itself, but moves a written one onto each element. Tools that compare
/// schemas would then find a difference.
pub fn without_implicit_casts(sql: &str) -> String {
    let tokens = Tokens::new(sql);
    let cast = |at: usize| {
        let is_comparison = tokens.is_keyword(at, &["any", "all"])
            && matches!(tokens.get(back(at, 1)), Token::Eq | Token::Neq)
            && tokens.is_keyword(back(at, 2), &["text"])
            && tokens.is_keyword(at + 3, &["array"]);
        let end = is_comparison.then(|| end_of_varchars(&tokens, at + 5))??;
        let is_cast = *tokens.get(end + 2) == Token::DoubleColon
            && tokens.is_keyword(end + 3, &["text"])
            && *tokens.get(end + 5) == Token::RBracket;
        is_cast.then(|| (tokens.range(end + 2).start..tokens.range(end + 5).end, String::new()))
    };
    replace(sql, (0..tokens.count()).filter_map(cast))
}

/// The position of the bracket that closes a list of `'a'::character varying`, if such a list starts at `at`.
fn end_of_varchars(tokens: &Tokens, mut at: usize) -> Option<usize> {
    while tokens.string(at).is_some() && tokens.is_keyword(at + 3, &["varying"]) {
        match tokens.get(at + 4) {
            Token::Comma => at += 5,
            Token::RBracket => return Some(at + 4),
            _ => break,
        }
    }
    None
}
