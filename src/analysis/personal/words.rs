//! A text as the search reads it: without its escapes, and as words in lower case.

use std::ops::Range;
use std::sync::LazyLock;

use percent_encoding::percent_decode_str;
use regex::Regex;
use xxhash_rust::xxh3::xxh3_64;

use super::encoded;
use super::hints::regex;

/// A text's letters and digits in lower case, with the places of its words.
pub(super) struct Words {
    pub letters: String,
    pub spans: Vec<Word>,
}

pub(super) struct Word {
    pub in_text: Range<usize>,
    pub in_letters: Range<usize>,
}

impl Words {
    pub fn of(text: &str) -> Words {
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

    pub fn hash(&self, word: &Word) -> u64 {
        xxh3_64(self.letters[word.in_letters.clone()].as_bytes())
    }
}

/// The same for texts that differ only in case and punctuation.
pub fn hash_of_letters(text: &str) -> u64 {
    xxh3_64(Words::of(text).letters.as_bytes())
}

/// A text with characters in place of the escapes of URLs, JSON and HTML.
pub(super) struct Unescaped {
    pub text: String,
    /// Where each escape ends, here and in the original.
    ends: Vec<(usize, usize)>,
}

impl Unescaped {
    /// `None` for a text without escapes.
    pub fn of(original: &str) -> Option<Unescaped> {
        static ESCAPE: LazyLock<Regex> = LazyLock::new(|| {
            regex(
                r"(?i-u)%(?:25)?[0-7][0-9a-f]|%[c-f][0-9a-f](?:%[89ab][0-9a-f]){1,3}|(?-i:\\+[nrt]|\\+u[0-9a-fA-F]{4})|&(?:#\d{2,6}|#x[0-9a-f]{2,5}|apos|commat|nbsp);",
            )
        });
        if !original.contains(['%', '\\', '&']) {
            return None;
        }
        let mut unescaped = Unescaped { text: String::new(), ends: Vec::new() };
        let mut done = 0;
        for escape in ESCAPE.find_iter(original) {
            let Some(letter) = letter_of(escape.as_str()) else { continue };
            unescaped.text += &original[done..escape.start()];
            unescaped.text.push(letter);
            done = escape.end();
            unescaped.ends.push((unescaped.text.len(), done));
        }
        unescaped.text += &original[done..];
        (done > 0).then_some(unescaped)
    }

    /// Where a part of the text is in the original.
    pub fn in_original(&self, place: Range<usize>) -> Range<usize> {
        let moved = |at: usize| match self.ends[..self.ends.partition_point(|end| end.0 <= at)].last() {
            Some((here, there)) => there + (at - here),
            None => at,
        };
        moved(place.start)..moved(place.end)
    }
}

fn letter_of(escape: &str) -> Option<char> {
    if escape.starts_with('%') {
        // A URL within a URL is encoded twice.
        let once = escape.strip_prefix("%25").filter(|rest| !rest.is_empty()).map(|rest| format!("%{rest}"));
        return percent_decode_str(once.as_deref().unwrap_or(escape)).decode_utf8().ok()?.chars().next();
    }
    if let Some(entity) = escape.strip_prefix('&') {
        return match entity.trim_end_matches(';').to_lowercase().as_str() {
            "apos" => Some('\''),
            "commat" => Some('@'),
            "nbsp" => Some(' '),
            number => char::from_u32(match number.strip_prefix("#x") {
                Some(digits) => u32::from_str_radix(digits, 16).ok()?,
                None => number.strip_prefix('#')?.parse().ok()?,
            }),
        };
    }
    match escape.trim_start_matches('\\').strip_prefix('u') {
        Some(number) => char::from_u32(u32::from_str_radix(number, 16).ok()?),
        None => Some('\n'),
    }
}

/// The words of a copy, in a fixed amount of memory. It sifts the values of a far larger source, of which only
/// those whose words occur in the copy need to be looked for.
pub struct Vocabulary {
    bits: Vec<u64>,
}

impl Default for Vocabulary {
    fn default() -> Vocabulary {
        Vocabulary { bits: vec![0; Self::BITS as usize / 64] }
    }
}

impl Vocabulary {
    const BITS: u64 = 1 << 26;

    pub fn add(&mut self, text: &str) {
        let unescaped = Unescaped::of(text);
        for reading in unescaped.iter().map(|unescaped| &*unescaped.text).chain([text]) {
            encoded::within(reading).iter().for_each(|(_, decoded)| self.add(decoded));
            let words = Words::of(reading);
            for bit in words.spans.iter().map(|word| words.hash(word) % Self::BITS) {
                self.bits[bit as usize / 64] |= 1 << (bit % 64);
            }
        }
    }

    /// Whether it may have all the words of a text, each apart or joined into one.
    pub fn may_hold(&self, text: &str) -> bool {
        let has = |hash: u64| self.bits[(hash % Self::BITS) as usize / 64] & 1 << (hash % 64) != 0;
        let words = Words::of(text);
        words.spans.iter().all(|word| has(words.hash(word))) || has(xxh3_64(words.letters.as_bytes()))
    }
}
