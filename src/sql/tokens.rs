//! SQL as sqlparser's tokens, each with the text that it was written as, so that some can be replaced and the rest left.

use std::collections::BTreeSet;
use std::ops::Range;

use sqlparser::dialect::PostgreSqlDialect;
use sqlparser::tokenizer::{Location, Token, Tokenizer};

/// PostgreSQL's protocol has room for no more parameters.
const MAX_PARAMETERS: usize = 65_535;

/// A token with its text.
#[derive(Clone, Debug)]
pub struct Piece<'a> {
    /// `EOF` for the rest of a text that cannot be read, as after an unclosed quote.
    pub token: Token,
    pub text: &'a str,
    /// In bytes.
    pub start: usize,
}

impl Piece<'_> {
    /// Whether it is white space or a comment.
    pub fn is_blank(&self) -> bool {
        matches!(self.token, Token::Whitespace(_))
    }

    pub fn is_unreadable(&self) -> bool {
        self.token == Token::EOF
    }

    /// Whether it is this sign, or this word without quotes.
    pub fn is(&self, word: &str) -> bool {
        self.text.eq_ignore_ascii_case(word)
    }

    pub fn is_any(&self, words: &[&str]) -> bool {
        words.iter().any(|word| self.is(word))
    }

    /// 1 for a bracket that opens, -1 for one that closes, and otherwise 0.
    pub fn nesting(&self) -> i32 {
        i32::from(self.is_any(&["(", "["])) - i32::from(self.is_any(&[")", "]"]))
    }

    pub fn range(&self) -> Range<usize> {
        self.start..self.start + self.text.len()
    }

    /// The name that an identifier or a keyword stands for.
    pub fn name(&self) -> Option<String> {
        matches!(self.token, Token::Word(_)).then(|| super::unquote(self.text))
    }

    /// The value of a string constant.
    pub fn string(&self) -> Option<&str> {
        match &self.token {
            Token::SingleQuotedString(value) | Token::EscapedStringLiteral(value) => Some(value),
            Token::DollarQuotedString(quoted) => Some(&quoted.value),
            _ => None,
        }
    }

    /// The `n` of `$n`.
    pub fn parameter(&self) -> Option<usize> {
        let Token::Placeholder(name) = &self.token else { return None };
        let number = name.strip_prefix('$')?.parse().ok()?;
        (1..=MAX_PARAMETERS).contains(&number).then_some(number)
    }
}

/// Pieces whose texts add up to `text`.
pub fn pieces(text: &str) -> Vec<Piece<'_>> {
    let mut pieces = Vec::new();
    let mut start = 0;
    while start < text.len() {
        let rest = &text[start..];
        let mut tokens = leading_tokens(rest);
        if tokens.is_empty() {
            tokens.push(string_of_bytes(rest).unwrap_or((Token::EOF, rest.len())));
        }
        for (token, length) in tokens {
            pieces.push(Piece { token, text: &text[start..start + length], start });
            start += length;
        }
    }
    pieces
}

/// The tokens and their lengths, up to a fault or to what the tokenizer takes for the rows of a `COPY`.
fn leading_tokens(text: &str) -> Vec<(Token, usize)> {
    let mut located = Vec::new();
    _ = Tokenizer::new(&PostgreSqlDialect {}, text).tokenize_with_location_into_buf(&mut located);

    // The tokenizer counts lines and letters, and slices need bytes.
    let mut letters = text.chars();
    let mut here = Location::new(1, 1);
    let mut tokens = Vec::new();
    for found in located.into_iter().take_while(|found| !matches!(found.token, Token::CopyData { .. })) {
        let left = letters.as_str().len();
        while here < found.span.end
            && let Some(letter) = letters.next()
        {
            here = match letter {
                '\n' => Location::new(here.line + 1, 1),
                _ => Location::new(here.line, here.column + 1),
            };
        }
        tokens.push((found.token, left - letters.as_str().len()));
    }
    tokens
}

/// A string that spells the bytes of its letters, as `E'Jos\303\251'` does. The tokenizer refuses those.
fn string_of_bytes(text: &str) -> Option<(Token, usize)> {
    let byte = |digits: &[u8], radix| u8::from_str_radix(str::from_utf8(digits).ok()?, radix).ok();
    let mut rest = text.strip_prefix(['e', 'E'])?.strip_prefix('\'')?.as_bytes();
    let mut value = Vec::new();
    loop {
        let (next, length) = match *rest {
            [b'\'', b'\'', ..] => (b'\'', 2),
            [b'\'', ..] => break,
            [b'\\', b'x', a, b, ..] if b.is_ascii_hexdigit() => (byte(&[a, b], 16)?, 4),
            [b'\\', a @ b'0'..=b'3', b, c @ b'0'..=b'7', ..] => (byte(&[a, b, c], 8)?, 4),
            [b'\\', b'n', ..] => (b'\n', 2),
            [b'\\', b't', ..] => (b'\t', 2),
            [b'\\', other, ..] => (other, 2),
            _ => (*rest.first()?, 1),
        };
        value.push(next);
        rest = &rest[length..];
    }
    let token = Token::EscapedStringLiteral(String::from_utf8_lossy(&value).into());
    Some((token, text.len() - rest.len() + 1))
}

/// The pieces without white space and comments.
pub fn solid(text: &str) -> Vec<Piece<'_>> {
    pieces(text).into_iter().filter(|piece| !piece.is_blank()).collect()
}

/// The items of a list: what lies between the commas that no bracket encloses.
pub fn items<'a, 'b>(list: &'a [Piece<'b>]) -> Vec<&'a [Piece<'b>]> {
    let mut depth = 0;
    let separates = |piece: &Piece| {
        depth += piece.nesting();
        depth == 0 && piece.is(",")
    };
    list.split(separates).collect()
}

/// The pieces up to the first of `words` that no bracket encloses, or up to a bracket that was opened before them.
pub fn until<'a, 'b>(pieces: &'a [Piece<'b>], words: &[&str]) -> &'a [Piece<'b>] {
    let mut depth = 0;
    let ends = |piece: &Piece| {
        depth += piece.nesting();
        depth < 0 || depth == 0 && piece.is_any(words)
    };
    &pieces[..pieces.iter().position(ends).unwrap_or(pieces.len())]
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

/// The [`solid`] pieces of a text by position. Asking about a position past either end is harmless.
pub struct Tokens<'a> {
    text: &'a str,
    pieces: Vec<Piece<'a>>,
}

impl<'a> Tokens<'a> {
    pub fn new(text: &'a str) -> Tokens<'a> {
        Tokens { text, pieces: solid(text) }
    }

    pub fn is_whole(&self) -> bool {
        !self.pieces.last().is_some_and(Piece::is_unreadable)
    }

    pub fn count(&self) -> usize {
        self.pieces.len()
    }

    pub fn get(&self, at: usize) -> &Token {
        self.pieces.get(at).map_or(&Token::EOF, |piece| &piece.token)
    }

    pub fn range(&self, at: usize) -> Range<usize> {
        self.pieces[at].range()
    }

    pub fn name(&self, at: usize) -> Option<String> {
        self.pieces.get(at)?.name()
    }

    pub fn is_keyword(&self, at: usize, keywords: &[&str]) -> bool {
        self.pieces.get(at).is_some_and(|piece| piece.is_any(keywords))
    }

    pub fn string(&self, at: usize) -> Option<&str> {
        self.pieces.get(at)?.string()
    }

    /// The operator that starts at a token. The tokenizer may split one that users defined.
    pub fn operator(&self, at: usize) -> Option<&'a str> {
        let rest = &self.text[self.pieces.get(at)?.start..];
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

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_string_may_spell_its_bytes() {
        let pieces = solid(r"select E'Jos\303\251 ''\xc3\xa9\\', 2");
        assert_eq!((pieces[1].string(), pieces[3].text), (Some(r"José 'é\"), "2"));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() })]
        #[test]
        fn pieces_add_up_to_their_text(text in r#"([a-cü0-9 \n\t'"$:;.()/*\\-]|E'\\303|copy t from stdin;){0,40}"#) {
            let joined: String = pieces(&text).iter().map(|piece| piece.text).collect();
            prop_assert_eq!(joined, text);
        }
    }
}
