//! Gives the spellings of one value spellings of one mask, so that a column that is `lower()` of another stays so.

use rustc_hash::FxHashMap;
use xxhash_rust::xxh3::xxh3_64;

/// The spellings in mixed case that unique columns hold, which must stay apart.
#[derive(Default)]
pub struct Spellings {
    /// How many spellings of its value came before each.
    numbers: FxHashMap<u64, u32>,
    /// By the value in lower case.
    counts: FxHashMap<u64, u32>,
}

impl Spellings {
    pub fn note(&mut self, text: &str) {
        let spelling = xxh3_64(text.as_bytes());
        if is_mixed(text) && !self.numbers.contains_key(&spelling) {
            let count = self.counts.entry(xxh3_64(text.to_lowercase().as_bytes())).or_default();
            self.numbers.insert(spelling, *count);
            *count += 1;
        }
    }

    /// A mask that is in lower case, in the case of the real value.
    pub fn spell_as(&self, real: &str, mask: String) -> String {
        match real.contains(char::is_uppercase) {
            false => mask,
            true if is_mixed(real) => self.keep_apart(real, flip(&mask, 1)),
            true => mask.to_uppercase(),
        }
    }

    /// Tells the mask of `McKay` from that of `Mckay`.
    pub fn keep_apart(&self, real: &str, mask: String) -> String {
        match self.numbers.get(&xxh3_64(real.as_bytes())) {
            Some(&number) if number > 0 => flip(&mask, u64::from(number) << 1),
            _ => mask,
        }
    }
}

fn is_mixed(text: &str) -> bool {
    text.contains(char::is_uppercase) && text.contains(char::is_lowercase)
}

/// Changes the case of the letters whose bits are set, the first letter's being the lowest.
fn flip(text: &str, mut bits: u64) -> String {
    let flip_letter = |letter: char| {
        if !letter.is_ascii_alphabetic() {
            return letter;
        }
        let is_flipped = bits & 1 == 1;
        bits >>= 1;
        match is_flipped {
            true if letter.is_lowercase() => letter.to_ascii_uppercase(),
            true => letter.to_ascii_lowercase(),
            false => letter,
        }
    };
    text.chars().map(flip_letter).collect()
}
