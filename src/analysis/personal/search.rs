//! Finds the values that identify people within other texts, whatever their case and punctuation.

use std::fmt;
use std::ops::Range;

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::hints;
use crate::catalog::ColumnId;
use crate::config::Mask;
use crate::model::TableId;
use crate::text;

/// A value with fewer letters and digits would turn up by chance.
const SHORTEST: usize = 5;

/// What a value is, and the column that holds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identifier {
    pub kind: Mask,
    pub origin: (TableId, ColumnId),
}

/// Real values of a masked column that another column still holds. It names no value.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Leak {
    pub masked: String,
    pub found_in: String,
    pub rows: u64,
}

impl fmt::Display for Leak {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let rows = if self.rows == 1 { "1 row".into() } else { format!("{} rows", text::count(self.rows)) };
        write!(f, "{}'s real values still occur in {} ({rows})", self.masked, self.found_in)
    }
}

/// Hashes of real values. The values themselves are not kept.
#[derive(Default)]
pub struct Identifiers {
    known: FxHashMap<u64, Identifier>,
    /// For the first letters of any value, the length of the longest that begins so.
    longest: FxHashMap<[u8; SHORTEST], u32>,
}

impl Identifiers {
    /// Adds a value of a column that holds `kind`, if it can identify someone on its own.
    pub fn add(&mut self, text: &str, kind: Option<Mask>, origin: (TableId, ColumnId)) {
        let Some(kind) = hints::is_email(text).then_some(Mask::Email).or(kind) else { return };
        let words = Words::of(text);
        let identifies = match kind {
            Mask::Email => text.contains('@'),
            Mask::Name | Mask::Street => words.spans.len() >= 2,
            Mask::Phone => text.bytes().filter(u8::is_ascii_digit).count() >= 7,
            Mask::Token | Mask::Password => {
                words.letters.len() >= 9 && !text.chars().all(char::is_alphabetic)
            }
            _ => false,
        };
        let letters = words.letters.as_bytes();
        if let Some(&start) = letters.first_chunk().filter(|_| identifies) {
            self.known.entry(xxh3_64(letters)).or_insert(Identifier { kind, origin });
            let longest = self.longest.entry(start).or_default();
            *longest = (letters.len() as u32).max(*longest);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.known.is_empty()
    }

    /// The places in `text` that hold a known value as whole words, in order and without overlaps.
    pub fn find(&self, text: &str) -> Vec<(Range<usize>, Identifier)> {
        let mut found = Vec::new();
        if self.is_empty() || text.len() < SHORTEST {
            return found;
        }
        let words = Words::of(text);
        let mut rest = &words.spans[..];
        while let Some(first) = rest.first() {
            let longest = self.longest_at(&words.letters, rest);
            if let Some((last, identifier)) = longest {
                found.push((first.in_text.start..rest[last].in_text.end, identifier));
            }
            rest = &rest[longest.map_or(1, |(last, _)| last + 1)..];
        }
        found
    }

    /// The longest known value that begins with the first of `words`, and the position of its last word.
    fn longest_at(&self, letters: &str, words: &[Word]) -> Option<(usize, Identifier)> {
        let start = words[0].in_letters.start;
        let letters = &letters.as_bytes()[start..];
        let longest = *self.longest.get(letters.first_chunk::<SHORTEST>()?)? as usize;
        let lengths = words.iter().map(|word| word.in_letters.end - start);
        let candidates = lengths.take_while(|&length| length <= longest).enumerate();
        candidates
            .filter_map(|(last, length)| Some((last, *self.known.get(&xxh3_64(&letters[..length]))?)))
            .last()
    }
}

/// A text's letters and digits in lower case, with the places of its words.
struct Words {
    letters: String,
    spans: Vec<Word>,
}

struct Word {
    in_text: Range<usize>,
    in_letters: Range<usize>,
}

impl Words {
    fn of(text: &str) -> Words {
        let mut letters = String::with_capacity(text.len());
        let mut spans: Vec<Word> = Vec::new();
        for (at, letter) in text.char_indices().filter(|(_, letter)| letter.is_alphanumeric()) {
            if spans.last().is_none_or(|word| word.in_text.end != at) {
                spans.push(Word { in_text: at..at, in_letters: letters.len()..letters.len() });
            }
            letters.extend(letter.to_lowercase());
            let word = spans.last_mut().expect("a word has begun");
            word.in_text.end = at + letter.len_utf8();
            word.in_letters.end = letters.len();
        }
        Words { letters, spans }
    }

    fn hashes(&self) -> impl Iterator<Item = u64> {
        self.spans.iter().map(|word| xxh3_64(self.letters[word.in_letters.clone()].as_bytes()))
    }
}

/// The words of a copy, in a fixed amount of memory. It sifts the values of a far larger source, of which only
/// those whose words all occur in the copy need to be looked for.
pub struct Vocabulary {
    bits: Vec<u64>,
}

impl Vocabulary {
    const BITS: u64 = 1 << 26;

    pub fn new() -> Vocabulary {
        Vocabulary { bits: vec![0; Self::BITS as usize / 64] }
    }

    pub fn add(&mut self, text: &str) {
        for bit in Words::of(text).hashes().map(|hash| hash % Self::BITS) {
            self.bits[bit as usize / 64] |= 1 << (bit % 64);
        }
    }

    pub fn may_hold(&self, text: &str) -> bool {
        let is_set = |bit: u64| self.bits[bit as usize / 64] & 1 << (bit % 64) != 0;
        Words::of(text).hashes().all(|hash| is_set(hash % Self::BITS))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn found(values: &[(&str, Mask)], text: &'static str) -> Vec<&'static str> {
        let mut identifiers = Identifiers::default();
        for &(value, kind) in values {
            identifiers.add(value, Some(kind), (0, 0));
        }
        identifiers.find(text).into_iter().map(|(place, _)| &text[place]).collect()
    }

    #[test]
    fn values_are_found_in_any_case_and_punctuation() {
        let values =
            [("Zoë Lee", Mask::Name), ("zoë.lee@corp.test", Mask::Text), ("555-010-7788", Mask::Phone)];
        let text = "/team/ZOË-LEE/ is <zoë.lee@corp.test>, 5550107788";
        assert_eq!(found(&values, text), ["ZOË-LEE", "zoë.lee@corp.test", "5550107788"]);
    }

    #[test]
    fn parts_of_words_and_single_names_are_no_finds() {
        let values = [("Ann Lee", Mask::Name), ("Baker", Mask::Name)];
        assert_eq!(found(&values, "Joann Lee and Ann Leeds met a baker"), [""; 0]);
    }
}
