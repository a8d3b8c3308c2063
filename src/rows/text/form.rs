//! What all texts of a column have in common, and new ones must have too.

use std::collections::BTreeSet;
use std::ops::Range;

use itertools::Itertools;

use crate::spool::Values;

/// With fewer texts than this, a common beginning or ending may be chance.
const LEAST_TEXTS: usize = 5;

/// The texts that show a column's form. An empty one stands for "none" where it is repeated.
pub fn examples(values: &Values) -> impl Iterator<Item = &str> + Clone {
    let has_blanks = values.texts().filter(|text| text.is_empty()).nth(1).is_some();
    values.texts().filter(move |text| !has_blanks || !text.is_empty())
}

/// The fixed parts at both ends of a column's texts.
#[derive(Clone, Copy, Debug, Default)]
pub struct Frame {
    /// In bytes.
    prefix: usize,
    suffix: usize,
    /// Whether all end in something like `.png` or `.org`.
    has_endings: bool,
}

impl Frame {
    /// With `whole_words`, a fixed part does not end within a run of letters and digits.
    pub fn of(values: &Values, whole_words: bool) -> Frame {
        let texts = examples(values);
        let Some(first) =
            texts.clone().next().filter(|_| texts.clone().unique().nth(LEAST_TEXTS - 1).is_some())
        else {
            return Frame::default();
        };
        let (mut prefix, mut suffix) = (first, first);
        for text in texts.clone() {
            if prefix.is_empty() && suffix.is_empty() {
                break;
            }
            while !prefix.is_empty() && !text.starts_with(prefix) {
                prefix = &prefix[..prefix.floor_char_boundary(prefix.len() - 1)];
            }
            while !suffix.is_empty() && !text.ends_with(suffix) {
                suffix = &suffix[suffix.ceil_char_boundary(1)..];
            }
        }
        if whole_words {
            prefix = prefix.trim_end_matches(char::is_alphanumeric);
            suffix = suffix.trim_start_matches(char::is_alphanumeric);
        }
        let has_endings = texts.into_iter().all(|text| ending(text).is_some());
        Frame { prefix: prefix.len(), suffix: suffix.len(), has_endings }
    }

    /// The part of a text that may change. It never includes an e-mail address's domain.
    pub fn inside(&self, text: &str) -> Range<usize> {
        let domain = text.bytes().rposition(|byte| byte == b'@').filter(|&at| at > 0);
        let ends = domain.into_iter().chain(ending(text).filter(|_| self.has_endings));
        let end = text.floor_char_boundary(ends.fold(text.len().saturating_sub(self.suffix), usize::min));
        text.floor_char_boundary(self.prefix.min(end))..end
    }
}

fn ending(text: &str) -> Option<usize> {
    let (name, ending) = text.rsplit_once('.')?;
    let is_short_word =
        (2..=4).contains(&ending.len()) && ending.bytes().all(|byte| byte.is_ascii_lowercase());
    (is_short_word && !name.is_empty()).then_some(name.len())
}

/// The characters that the changing parts of a column's texts have.
pub fn alphabet(values: &Values, frame: Frame) -> BTreeSet<char> {
    let mut has_ascii = [false; 128];
    let bytes = examples(values).flat_map(|text| text[frame.inside(text)].bytes());
    for byte in bytes.filter(u8::is_ascii) {
        has_ascii[usize::from(byte)] = true;
    }
    (0..128u8).filter(|&byte| has_ascii[usize::from(byte)]).map(char::from).collect()
}
