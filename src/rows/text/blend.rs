//! Plausible new names and sentences, made of the column's own words. Two of them may be equal.

use std::collections::BTreeMap;
use std::ops::Range;

use itertools::Itertools;

use super::form::Frame;
use crate::spool::Values;

/// The most words that are kept to draw from.
const MAX_WORDS: usize = 20_000;
const SHORTEST_WORD: usize = 3;

pub struct Blend {
    frame: Frame,
    /// By their number of letters, and whether they begin with a capital.
    words: BTreeMap<(usize, bool), Vec<String>>,
    all: Vec<String>,
}

fn shape(word: &str) -> (usize, bool) {
    (word.chars().count(), word.starts_with(char::is_uppercase))
}

impl Blend {
    pub fn new(values: &Values) -> Blend {
        let frame = Frame::of(values, true);
        let words =
            values.texts().take(MAX_WORDS).flat_map(|text| words(frame, text).map(|word| &text[word]));
        let all = words.unique().take(MAX_WORDS).map(String::from).collect_vec();
        let words = all.iter().cloned().into_group_map_by(|word| shape(word)).into_iter().collect();
        Blend { frame, words, all }
    }

    /// A sentence gets another word of the same length. A name of one word gets another's ending: `Collins`, `Collson`.
    pub fn write(&self, text: &str, copy_index: u32, out: &mut Vec<u8>) {
        let draw = xxhash_rust::xxh3::xxh3_64_with_seed(text.as_bytes(), copy_index.into()) as usize;
        let words = words(self.frame, text).collect_vec();
        let Some(place) = words.get((draw >> 40) % words.len().max(1)).filter(|_| !self.all.is_empty())
        else {
            return out.extend_from_slice(text.as_bytes());
        };
        let word = &text[place.clone()];
        let alike =
            self.words.get(&shape(word)).filter(|_| words.len() > 1).map(|alike| &alike[draw % alike.len()]);
        let new = match alike.filter(|&other| other != word) {
            Some(other) => other.clone(),
            None => with_ending_of(word, &self.all[draw % self.all.len()]),
        };
        out.extend_from_slice([&text[..place.start], &new, &text[place.end..]].concat().as_bytes());
    }
}

fn with_ending_of(word: &str, other: &str) -> String {
    let (length, other_length) = (word.chars().count(), other.chars().count());
    let ending = length.div_ceil(2).min(other_length - 1);
    word.chars().take(length - ending).chain(other.chars().skip(other_length - ending)).collect()
}

/// Where the plain words of a text are. Markup, numbers and addresses are none.
fn words(frame: Frame, text: &str) -> impl Iterator<Item = Range<usize>> {
    let inside = frame.inside(text);
    let mut start = inside.start;
    text[inside].split(' ').filter_map(move |piece| {
        let word = piece.trim_end_matches(['.', ',', '!', '?', ';']);
        let place = start..start + word.len();
        start += piece.len() + 1;
        (word.chars().count() >= SHORTEST_WORD && word.chars().all(char::is_alphabetic)).then_some(place)
    })
}
