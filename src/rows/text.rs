//! New texts that look like the old ones. Different values or copy indexes never give the same text, even under `lower`,
//! and nothing needs to be remembered of the texts made so far.

use std::ops::Range;

use itertools::Itertools;
use rustc_hash::{FxHashMap, FxHashSet};
use serde::{Deserialize, Serialize};

use crate::spool::Values;
use crate::spool::wire;

/// All styles leave an e-mail address's domain alone.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Style {
    /// The last number in the text, plus the copy index times this: `AB-000123` becomes `AB-000924`.
    Digits(u64),
    /// This and the copy index, which no source value ends in: `ann` becomes `ann-2`.
    Suffix(String),
    /// Other letters and digits in the last places, in a combination that the source does not use.
    Rotate,
}

/// The most places that `Rotate` changes.
const PLACES: usize = 9;

fn head(text: &str) -> usize {
    text.rfind('@').unwrap_or(text.len())
}

fn last_number(text: &str) -> Option<(Range<usize>, u64)> {
    let end = text[..head(text)].rfind(|letter: char| letter.is_ascii_digit())? + 1;
    let start = end - text[..end].bytes().rev().take_while(u8::is_ascii_digit).take(18).count();
    Some((start..end, text[start..end].parse().ok()?))
}

impl Style {
    /// The styles that give `most` further copies of each value a text of its own, the most natural first. A
    /// column whose values all have one length keeps it, if it can.
    pub fn candidates(values: &Values, limit: Option<u32>, most: u32, is_key: bool) -> Vec<Style> {
        let numbers = values.texts().map(|text| {
            let (range, number) = last_number(text)?;
            Some((
                number,
                wire::hash(
                    format!("{}#{number}#{}", &text[..range.start], &text[range.end..])
                        .to_lowercase()
                        .as_bytes(),
                ),
            ))
        });
        let distinct = values
            .texts()
            .map(|text| wire::hash(text.to_lowercase().as_bytes()))
            .collect::<FxHashSet<_>>()
            .len();
        let digits = numbers
            .collect::<Option<Vec<_>>>()
            .filter(|numbers| numbers.iter().unique_by(|n| n.1).count() == distinct);
        let stride = digits.and_then(|numbers| Some(numbers.iter().map(|n| n.0).max()? + 1));
        let digits = stride
            .filter(|stride| stride.checked_mul(u64::from(most) + 1).is_some_and(|end| end < 10u64.pow(18)));

        let is_free = |separator: &&&str| {
            let stems = values
                .texts()
                .map(|text| (text[..head(text)].trim_end_matches(|c: char| c.is_ascii_digit()), head(text)));
            stems
                .filter(|(stem, end)| stem.len() < *end)
                .all(|(stem, _)| !stem.to_lowercase().ends_with(**separator))
        };
        let has_spaces = values.texts().any(|text| text.contains(' '));
        let separators = [" ", " #", "-", "_", ".", "x", "--", "__", "xq"];
        let suffixes = separators[if has_spaces { 0 } else { 2 }..].iter().filter(|s| !is_key || is_free(s));
        let rotate = Texts::new(Style::Rotate, values).has_room(most).then_some(Style::Rotate);
        let styles =
            itertools::chain!(digits.map(Style::Digits), suffixes.map(|&s| Style::Suffix(s.into())), rotate);

        let length =
            values.texts().map(|text| text.chars().count()).all_equal_value().ok().filter(|_| distinct > 1);
        let longest = |style: &Style| {
            let (texts, mut out) =
                (Texts { style: style.clone(), used: Default::default(), is_hex: false }, Vec::new());
            let mut length = |text: &str| {
                out.clear();
                texts.write(text.as_bytes(), if *style == Style::Rotate { 0 } else { most }, &mut out);
                String::from_utf8_lossy(&out).chars().count()
            };
            values.texts().map(&mut length).max().unwrap_or(0)
        };
        let fitting = styles
            .map(|style| (longest(&style), style))
            .filter(|(longest, _)| limit.is_none_or(|l| *longest <= l as usize));
        fitting
            .sorted_by_key(|(longest, _)| length.is_some_and(|length| length != *longest))
            .map(|(_, style)| style)
            .collect()
    }
}

/// A style, ready for one column.
pub struct Texts {
    style: Style,
    /// For `Rotate`: by what is left of a text without its places, how many combinations there are, and the used ones.
    used: FxHashMap<i64, (u64, Vec<u64>)>,
    is_hex: bool,
}

impl Texts {
    pub fn new(style: Style, values: &Values) -> Texts {
        let is_hex = |text: &str| {
            text.len() >= 16
                && text.bytes().all(|b| b == b'-' || b.is_ascii_hexdigit() && !b.is_ascii_uppercase())
        };
        let mut texts = Texts {
            is_hex: style == Style::Rotate && values.texts().all(is_hex),
            style,
            used: FxHashMap::default(),
        };
        if texts.style == Style::Rotate {
            for text in values.texts() {
                let (template, combinations, combination) = texts.split(text);
                texts.used.entry(template).or_insert((combinations, Vec::new())).1.push(combination);
            }
            for (_, used) in texts.used.values_mut() {
                used.sort_unstable();
                used.dedup();
            }
        }
        texts
    }

    fn has_room(&self, most: u32) -> bool {
        self.used
            .values()
            .all(|(combinations, used)| used.len() as u64 * (u64::from(most) + 1) <= *combinations)
    }

    /// Each place that may change, last first, with the letters that it may hold.
    fn places<'a>(&'a self, text: &'a str) -> impl Iterator<Item = (usize, &'static [u8])> + 'a {
        let places =
            text[..head(text)].bytes().enumerate().rev().filter(|(_, byte)| byte.is_ascii_alphanumeric());
        places.take(PLACES).map(|(at, byte)| match byte {
            _ if self.is_hex => (at, &b"0123456789abcdef"[..]),
            b'0'..=b'9' => (at, &b"0123456789"[..]),
            b'a'..=b'z' => (at, &b"abcdefghijklmnopqrstuvwxyz"[..]),
            _ => (at, &b"ABCDEFGHIJKLMNOPQRSTUVWXYZ"[..]),
        })
    }

    fn split(&self, text: &str) -> (i64, u64, u64) {
        let (mut template, mut combinations, mut combination) = (text.as_bytes().to_vec(), 1, 0);
        for (at, letters) in self.places(text) {
            combination +=
                combinations * letters.iter().position(|&letter| letter == template[at]).unwrap_or(0) as u64;
            combinations *= letters.len() as u64;
            template[at] = letters[0];
        }
        (wire::hash(String::from_utf8_lossy(&template).to_lowercase().as_bytes()), combinations, combination)
    }

    /// Appends the text of a value's copy. Ordinal 0 is the value itself.
    pub fn write(&self, value: &[u8], copy_index: u32, out: &mut Vec<u8>) {
        use std::io::Write;
        let (start, text) = (out.len(), std::str::from_utf8(value).unwrap_or_default());
        match (&self.style, last_number(text)) {
            _ if copy_index == 0 => out.extend_from_slice(value),
            (Style::Digits(stride), Some((range, number))) => {
                let (number, width) = (number + stride * u64::from(copy_index), range.len());
                _ = write!(out, "{}{number:0width$}{}", &text[..range.start], &text[range.end..]);
            }
            (Style::Suffix(separator), _) => {
                _ = write!(out, "{}{separator}{}{}", &text[..head(text)], copy_index + 1, &text[head(text)..])
            }
            _ => {
                out.extend_from_slice(value);
                let (template, _, combination) = self.split(text);
                let Some((combinations, used)) = self.used.get(&template) else { return };
                let turn = u64::from(copy_index - 1) * used.len() as u64
                    + used.partition_point(|&other| other < combination) as u64;
                // A prime above any number of combinations scatters the turns over the free ones.
                let nth = (u128::from(turn) * ((1 << 61) - 1)
                    % u128::from((combinations - used.len() as u64).max(1))) as u64;
                let (mut low, mut high) = (0, used.len());
                while low < high {
                    let middle = (low + high) / 2;
                    if used[middle] - middle as u64 <= nth { low = middle + 1 } else { high = middle }
                }
                let mut free = nth + low as u64;
                for (at, letters) in self.places(text) {
                    out[start + at] = letters[(free % letters.len() as u64) as usize];
                    free /= letters.len() as u64;
                }
            }
        }
    }

    pub fn make(&self, value: &str, copy_index: u32) -> String {
        let mut out = Vec::new();
        self.write(value.as_bytes(), copy_index, &mut out);
        String::from_utf8_lossy(&out).into()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::spool::Spool;

    proptest! {
        #![proptest_config(crate::testing::cases(200))]
        #[test]
        fn every_style_keeps_texts_apart_and_short_enough(
            texts in prop::collection::vec("[aAbü]{1,3}[-x ]?[0-2]{0,2}(@x1)?", 1..12),
            most in 1..6u32,
        ) {
            let (spool, mut rows) = (Spool::new(1).unwrap(), Vec::new());
            let texts = texts.iter().unique_by(|text| text.to_lowercase()).collect_vec();
            for text in &texts {
                wire::begin_row(&mut rows, 1);
                wire::put(&mut rows, Some(text.as_bytes()));
            }
            spool.push(0, &rows).unwrap();
            let values = spool.column(0, 0).unwrap();
            let styles = Style::candidates(&values, Some(12), most, true);
            prop_assert!(!styles.is_empty());
            for style in styles {
                let generator = Texts::new(style.clone(), &values);
                let made = texts.iter().cartesian_product(0..=most).map(|(text, n)| generator.make(text, n)).collect_vec();
                prop_assert!(made.iter().map(|text| text.to_lowercase()).all_unique(), "{style:?}: {made:?}");
                prop_assert!(made.iter().all(|text| text.chars().count() <= 12));
            }
        }
    }
}
