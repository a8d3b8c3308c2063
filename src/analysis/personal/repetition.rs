//! Tells whether a column repeats the logins or the names of another, as `owner_name` may.

use rustc_hash::FxHashSet;
use xxhash_rust::xxh3::xxh3_64;

use super::hints;
use super::identifiers::{Identifier, Identifiers};
use crate::analysis::names::{is_role, snake};
use crate::config::Mask;

/// What a column's values have shown so far. One that is a login proves nothing, since it may be a word.
#[derive(Default)]
pub struct Repetition {
    distinct: FxHashSet<u64>,
    logins: usize,
    names: usize,
    example: Option<Identifier>,
}

impl Repetition {
    const MOST_VALUES: usize = 2000;
    const LONGEST_VALUE: usize = 100;

    pub fn add(&mut self, text: &str, identifiers: &Identifiers) {
        if self.distinct.len() >= Self::MOST_VALUES || self.distinct.contains(&xxh3_64(text.as_bytes())) {
            return;
        }
        let is_short = text.len() <= Self::LONGEST_VALUE;
        if is_short && hints::is_common(text) {
            return;
        }
        self.distinct.insert(xxh3_64(text.as_bytes()));
        let known =
            (is_short && text.contains(char::is_alphabetic)).then(|| identifiers.whole(text)).flatten();
        match known.filter(|known| known.hash.is_none()).map(|known| known.kind) {
            Some(Mask::Username) => self.logins += 1,
            Some(Mask::Name) => self.names += 1,
            _ => return,
        }
        self.example = known;
    }

    /// One of the values that the column repeats, if it does.
    pub fn of_column(&self, name: &str) -> Option<Identifier> {
        let name = snake(name);
        let names_people = is_role(name.strip_suffix("_name").unwrap_or(&name));
        let (kind, least) = match self.logins >= self.names {
            true => (Mask::Username, if names_people { 1 } else { 3 }),
            false => (Mask::Name, if names_people { 1 } else { 10 }),
        };
        let known = self.logins + self.names;
        let mut example = self.example.filter(|_| known >= least && 2 * known > self.distinct.len())?;
        example.kind = kind;
        Some(example)
    }
}
