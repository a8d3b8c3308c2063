//! The real values that identify people, in each form that a copy may hold them in.

use std::ops::Range;

use itertools::Itertools;
use md5::Digest;
use ring::digest;
use rustc_hash::{FxHashMap, FxHashSet};
use xxhash_rust::xxh3::xxh3_64;

use super::hints;
use super::words::{Vocabulary, Word, Words};
use crate::catalog::ColumnId;
use crate::config::Mask;
use crate::model::TableId;

/// A value with fewer letters and digits would turn up by chance.
const SHORTEST: usize = 5;
/// A number with fewer digits is found only as it is written, and a shorter login may be a word.
const LONG: usize = 9;
/// An IP address of version 6 has so many parts.
const MOST_EXACT_WORDS: usize = 8;

/// What a value is, and the column that holds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identifier {
    pub kind: Mask,
    pub origin: (TableId, ColumnId),
    /// Whether it may as well be a word, as `Baker` and `rose` may. It then counts only in some places.
    pub is_ambiguous: bool,
    /// How the value was hashed, if this is its hash.
    pub hash: Option<Hash>,
    /// Its place among the originals, where the text that is found is not enough to make its mask.
    original: Option<u32>,
}

pub struct Original {
    pub text: Box<str>,
    /// What its column's `mask_sql` makes of it.
    pub by_sql: Option<Box<str>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hash {
    Md5,
    Sha1,
    Sha256,
    Sha512,
}

impl Hash {
    /// In hexadecimal digits.
    pub fn of(self, text: &str) -> String {
        match self {
            Hash::Md5 => hex::encode(md5::Md5::digest(text)),
            Hash::Sha1 => hex::encode(digest::digest(&digest::SHA1_FOR_LEGACY_USE_ONLY, text.as_bytes())),
            Hash::Sha256 => hex::encode(digest::digest(&digest::SHA256, text.as_bytes())),
            Hash::Sha512 => hex::encode(digest::digest(&digest::SHA512, text.as_bytes())),
        }
    }
}

#[derive(Default)]
pub struct Identifiers {
    /// The values that are found in any punctuation, by the hash of their letters.
    loose: FxHashMap<u64, Identifier>,
    /// For the first letters of any of those, the length of the longest that begins so.
    longest: FxHashMap<[u8; SHORTEST], u32>,
    /// The values that are found only as they are written, by their hash in lower case.
    exact: FxHashMap<u64, Identifier>,
    /// The first words of those that have several.
    first_words: FxHashSet<u64>,
    originals: Vec<Original>,
    /// While this is set, only what it may hold is added.
    pub sieve: Option<Vocabulary>,
}

impl Identifiers {
    /// Adds a value of a column that holds `kind`, if it can identify someone. `by_sql` is its mask from a `mask_sql`.
    pub fn add(&mut self, text: &str, kind: Option<Mask>, origin: (TableId, ColumnId), by_sql: Option<&str>) {
        let Some(kind) = hints::is_email(text).then_some(Mask::Email).or(kind) else { return };
        let plain = Identifier { kind, origin, is_ambiguous: false, hash: None, original: None };
        let words = Words::of(text);
        let digits = text.bytes().filter(u8::is_ascii_digit).count();
        let has_words = words.spans.len() >= 2 && !hints::is_common(text);
        match kind {
            Mask::Email if text.contains('@') => self.add_loose(text, &words, plain, by_sql),
            Mask::Name | Mask::Street if has_words => self.add_loose(text, &words, plain, by_sql),
            Mask::Phone if digits >= LONG => self.add_loose(text, &words, plain, by_sql),
            Mask::Phone if digits >= 7 => self.add_exact(text, plain, by_sql),
            Mask::Token | Mask::Password if is_distinctive_token(text) => {
                self.add_loose(text, &words, plain, by_sql)
            }
            Mask::Ip
                if text
                    .parse()
                    .is_ok_and(|ip: std::net::IpAddr| !ip.is_loopback() && !ip.is_unspecified()) =>
            {
                self.add_exact(text, plain, by_sql);
            }
            Mask::Username => {
                self.add_exact(
                    text,
                    Identifier { is_ambiguous: !is_distinctive_login(text), ..plain },
                    by_sql,
                );
            }
            _ => {}
        }
        if kind == Mask::Name {
            let by_sql = by_sql.filter(|_| words.spans.len() == 1);
            for word in words.spans.iter().map(|word| &text[word.in_text.clone()]) {
                if word.chars().count() >= 3
                    && word.starts_with(char::is_alphabetic)
                    && !hints::is_common(word)
                {
                    self.add_exact(word, Identifier { is_ambiguous: true, ..plain }, by_sql);
                }
            }
        }
        if [Mask::Email, Mask::Username, Mask::Phone].contains(&kind) && text.len() >= SHORTEST {
            self.add_hashes(text, plain, by_sql);
        }
    }

    /// Adds a login if it is made from one of its owner's names, as `jsmith` is. However short, it is no word.
    pub fn add_login_of(
        &mut self,
        names: &[&str],
        login: &str,
        origin: (TableId, ColumnId),
        by_sql: Option<&str>,
    ) {
        let lower = login.to_lowercase();
        let words = names.iter().flat_map(|name| name.split(|letter: char| !letter.is_alphabetic()));
        let mut words =
            words.filter(|word| word.len() >= 3 && !hints::is_common(word)).map(str::to_lowercase);
        if lower.len() >= SHORTEST
            && !hints::is_email(login)
            && words.any(|word| lower.contains(&word) && lower != word)
        {
            let identifier =
                Identifier { kind: Mask::Username, origin, is_ambiguous: false, hash: None, original: None };
            self.add_exact(login, identifier, by_sql);
        }
    }

    fn is_wanted(&self, text: &str) -> bool {
        self.sieve.as_ref().is_none_or(|vocabulary| vocabulary.may_hold(text))
    }

    fn keep_original(&mut self, text: &str, by_sql: Option<&str>) -> u32 {
        if self.originals.last().is_none_or(|last| &*last.text != text || last.by_sql.as_deref() != by_sql) {
            self.originals.push(Original { text: text.into(), by_sql: by_sql.map(Box::from) });
        }
        self.originals.len() as u32 - 1
    }

    fn add_loose(&mut self, text: &str, words: &Words, identifier: Identifier, by_sql: Option<&str>) {
        let letters = words.letters.as_bytes();
        let Some(&start) = letters.first_chunk() else { return };
        if !self.loose.contains_key(&xxh3_64(letters)) && self.is_wanted(text) {
            let original = by_sql.map(|_| self.keep_original(text, by_sql));
            self.loose.insert(xxh3_64(letters), Identifier { original, ..identifier });
            let longest = self.longest.entry(start).or_default();
            *longest = (letters.len() as u32).max(*longest);
        }
    }

    fn add_exact(&mut self, text: &str, identifier: Identifier, by_sql: Option<&str>) {
        let key = exact_key(text);
        // A login that is also someone's name is masked as the login.
        let is_known = self.exact.get(&key).is_some_and(|known| match known.kind {
            Mask::Name => identifier.kind == Mask::Name,
            _ => identifier.is_ambiguous || !known.is_ambiguous,
        });
        if !is_known && self.is_wanted(text) {
            let original = by_sql.map(|_| self.keep_original(text, by_sql));
            self.exact.insert(key, Identifier { original, ..identifier });
            let words = Words::of(text);
            if let [first, _, ..] = &words.spans[..] {
                self.first_words.insert(words.hash(first));
            }
        }
    }

    /// Services for avatars and for mailing know a person by such a hash.
    fn add_hashes(&mut self, text: &str, identifier: Identifier, by_sql: Option<&str>) {
        for spelling in [text, &text.to_lowercase()].into_iter().dedup() {
            for hash in [Hash::Md5, Hash::Sha1, Hash::Sha256, Hash::Sha512] {
                let digits = hash.of(spelling);
                if !self.exact.contains_key(&exact_key(&digits)) && self.is_wanted(&digits) {
                    let original = Some(self.keep_original(spelling, by_sql));
                    self.exact
                        .insert(exact_key(&digits), Identifier { hash: Some(hash), original, ..identifier });
                }
            }
        }
    }

    pub fn is_empty(&self) -> bool {
        self.loose.is_empty() && self.exact.is_empty()
    }

    pub fn original(&self, identifier: &Identifier) -> Option<&Original> {
        identifier.original.map(|at| &self.originals[at as usize])
    }

    /// The login, name or hash that a text is as a whole.
    pub fn whole(&self, text: &str) -> Option<Identifier> {
        self.exact.get(&exact_key(text)).copied()
    }

    /// For each word of a text, the longest known values that begin with it.
    pub(super) fn within(&self, text: &str) -> Vec<(Range<usize>, Identifier)> {
        let mut found = Vec::new();
        if self.is_empty() {
            return found;
        }
        let words = Words::of(text);
        for rest in (0..words.spans.len()).map(|first| &words.spans[first..]) {
            let both =
                self.loose_at(&words.letters, rest).into_iter().chain(self.exact_at(text, &words, rest));
            found.extend(both.map(|(last, known)| (rest[0].in_text.start..rest[last].in_text.end, known)));
        }
        found
    }

    /// The longest value that begins with the first of `words`, and the position of its last word.
    fn loose_at(&self, letters: &str, words: &[Word]) -> Option<(usize, Identifier)> {
        let start = words[0].in_letters.start;
        let letters = &letters.as_bytes()[start..];
        let longest = *self.longest.get(letters.first_chunk::<SHORTEST>()?)? as usize;
        let lengths = words.iter().map(|word| word.in_letters.end - start);
        let candidates = lengths.take_while(|&length| length <= longest).enumerate();
        candidates
            .filter_map(|(last, length)| Some((last, *self.loose.get(&xxh3_64(&letters[..length]))?)))
            .last()
    }

    fn exact_at(&self, text: &str, all: &Words, words: &[Word]) -> Option<(usize, Identifier)> {
        let first = all.hash(&words[0]);
        let most = if self.first_words.contains(&first) { words.len().min(MOST_EXACT_WORDS) } else { 1 };
        let up_to =
            |last: usize| Some((last, self.whole(&text[words[0].in_text.start..words[last].in_text.end])?));
        (1..most).rev().find_map(up_to).or_else(|| Some((0, *self.exact.get(&first)?)))
    }
}

/// For one word, this is its hash in [`Words`].
fn exact_key(text: &str) -> u64 {
    let words = text.trim_matches(|letter: char| !letter.is_alphanumeric());
    xxh3_64(words.chars().flat_map(char::to_lowercase).collect::<String>().as_bytes())
}

/// Whether a login could not be a word, nor a plain number.
fn is_distinctive_login(text: &str) -> bool {
    let is_marked = text.chars().skip(1).any(|letter| !letter.is_lowercase()) && text != text.to_uppercase()
        || text.contains(char::is_numeric);
    let is_long_enough = text.chars().count() >= if is_marked { SHORTEST } else { LONG };
    is_long_enough && text.contains(char::is_alphabetic) && !hints::is_common(text)
}

fn is_distinctive_token(text: &str) -> bool {
    let length = text.chars().filter(|letter| letter.is_alphanumeric()).count();
    let is_words = text.chars().all(|letter| letter.is_alphabetic() || " _-".contains(letter));
    let shortest = if text.contains(char::is_alphabetic) { LONG - 1 } else { LONG };
    length >= shortest && (!is_words || hints::looks_random(text))
}
