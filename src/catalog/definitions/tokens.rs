//! sqlparser's tokens with their places in the text, so that some can be replaced and the rest left as it is.

use std::ops::Range;

use sqlparser::dialect::PostgreSqlDialect;
use sqlparser::tokenizer::{Location, Token, Tokenizer};

/// The tokens of a text, without white space and comments. Asking about a position past either end is harmless.
pub struct Tokens<'a> {
    text: &'a str,
    tokens: Vec<(Token, Range<usize>)>,
    /// False if the tokenizer gave up, as on an unclosed quote. The tokens are then those before that place.
    pub is_whole: bool,
}

impl<'a> Tokens<'a> {
    pub fn new(text: &'a str) -> Tokens<'a> {
        let mut located = Vec::new();
        let is_whole =
            Tokenizer::new(&PostgreSqlDialect {}, text).tokenize_with_location_into_buf(&mut located).is_ok();

        // The tokenizer counts lines and characters. Its places only ever move forward.
        let mut characters = text.chars();
        let mut here = Location::new(1, 1);
        let mut offset_of = |place: Location| {
            while here < place {
                here = match characters.next() {
                    Some('\n') => Location::new(here.line + 1, 1),
                    Some(_) => Location::new(here.line, here.column + 1),
                    None => break,
                };
            }
            text.len() - characters.as_str().len()
        };
        let significant = located.into_iter().filter(|found| !matches!(found.token, Token::Whitespace(_)));
        let tokens =
            significant.map(|found| (found.token, offset_of(found.span.start)..offset_of(found.span.end)));
        Tokens { text, tokens: tokens.collect(), is_whole }
    }

    pub fn count(&self) -> usize {
        self.tokens.len()
    }

    pub fn get(&self, at: usize) -> &Token {
        self.tokens.get(at).map_or(&Token::EOF, |(token, _)| token)
    }

    pub fn range(&self, at: usize) -> Range<usize> {
        self.tokens[at].1.clone()
    }

    /// The name that an identifier or a keyword stands for.
    pub fn name(&self, at: usize) -> Option<String> {
        match self.get(at) {
            Token::Word(word) if word.quote_style.is_some() => Some(word.value.clone()),
            Token::Word(word) => Some(word.value.to_ascii_lowercase()),
            _ => None,
        }
    }

    /// Whether the token is one of `keywords`, unquoted.
    pub fn is_keyword(&self, at: usize, keywords: &[&str]) -> bool {
        let Token::Word(word) = self.get(at) else { return false };
        word.quote_style.is_none() && keywords.iter().any(|keyword| word.value.eq_ignore_ascii_case(keyword))
    }

    /// The value of a string constant.
    pub fn string(&self, at: usize) -> Option<&str> {
        match self.get(at) {
            Token::SingleQuotedString(value) | Token::EscapedStringLiteral(value) => Some(value),
            Token::DollarQuotedString(quoted) => Some(&quoted.value),
            _ => None,
        }
    }

    /// The operator that starts at a token. The tokenizer may split one that users defined.
    pub fn operator(&self, at: usize) -> Option<&'a str> {
        let rest = &self.text[self.tokens.get(at)?.1.start..];
        let end = rest.find(|letter| !"+-*/<>=~!@#%^&|`?".contains(letter)).unwrap_or(rest.len());
        (end > 0).then(|| &rest[..end])
    }
}

/// The position `steps` before `at`, or one at which there is no token.
pub fn back(at: usize, steps: usize) -> usize {
    at.checked_sub(steps).unwrap_or(usize::MAX / 2)
}

/// `text` with other texts in some ranges, which are in order and apart.
pub fn replace(text: &str, edits: impl IntoIterator<Item = (Range<usize>, String)>) -> String {
    let mut result = String::with_capacity(text.len());
    let mut done = 0;
    for (range, new) in edits {
        result += &text[done..range.start];
        result += &new;
        done = range.end;
    }
    result + &text[done..]
}
