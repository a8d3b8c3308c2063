//! New texts that have the form of the old ones: their alphabet, their fixed parts and their length.
//!
//! Except under [`Style::Blend`], different values or copy indexes never give the same text, even under `lower`, and
//! nothing needs to be remembered of the texts made so far.

mod blend;
mod form;
mod rotate;

use std::io::Write;
use std::ops::Range;

use itertools::Itertools;
use serde::{Deserialize, Serialize};

use self::blend::Blend;
use self::form::{Frame, alphabet, examples};
use self::rotate::Rotation;
use crate::analysis::scan::distinct;
use crate::spool::{Values, wire};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Style {
    /// The last number in the text, plus the copy index times this: `AB-000123` becomes `AB-000924`.
    Digits(u64),
    /// This and the copy index, which no source value ends in: `ann-7a` becomes `ann-7a-2`.
    Suffix(String),
    /// Other letters and digits in the last places.
    Rotate { places: usize, is_narrow: bool },
    /// Other words of the column, for texts that need not be unique.
    Blend,
}

const SEPARATORS: [&str; 9] = [" ", " #", "-", "_", ".", "x", "--", "__", "xq"];

fn last_number(frame: Frame, text: &str) -> Option<(Range<usize>, u64)> {
    let end = text[..frame.inside(text).end].rfind(|letter: char| letter.is_ascii_digit())? + 1;
    let start = end - text[..end].bytes().rev().take_while(u8::is_ascii_digit).take(18).count();
    Some((start..end, text[start..end].parse().ok()?))
}

fn folded(text: &str) -> i64 {
    let is_folded = text.bytes().all(|byte| byte.is_ascii() && !byte.is_ascii_uppercase());
    if is_folded { wire::hash(text.as_bytes()) } else { wire::hash(text.to_lowercase().as_bytes()) }
}

/// What decides which styles suit a column.
struct Survey<'a> {
    values: &'a Values,
    frame: Frame,
    /// The most further copies of one value.
    most: u32,
    distinct: usize,
    /// In characters.
    shortest: usize,
    longest: usize,
}

impl Style {
    /// The styles that suit `most` further copies of each value, those that keep the column's form first.
    pub fn candidates(
        values: &Values,
        limit: Option<u32>,
        most: u32,
        is_key: bool,
    ) -> impl Iterator<Item = Style> {
        let survey = Survey::of(values, most);
        let is_prose = !is_key && survey.is_prose();
        let mut styles = Vec::from_iter(survey.digits());
        if is_prose {
            styles.push(Style::Blend);
        } else {
            styles.extend(SEPARATORS.map(|separator| Style::Suffix(separator.into())));
            let widths = [(2, true), (4, true), (9, true), (9, false)];
            styles.extend(widths.map(|(places, is_narrow)| Style::Rotate { places, is_narrow }));
        }
        let has_one_length = survey.shortest == survey.longest && survey.distinct > 1;
        let alphabet = alphabet(values, survey.frame);
        let leaves_alphabet = |style: &Style| match style {
            Style::Suffix(separator) => {
                !separator.chars().all(|letter| alphabet.contains(&letter))
                    || !alphabet.iter().any(char::is_ascii_digit)
            }
            Style::Rotate { is_narrow, .. } => !is_narrow,
            Style::Digits(_) | Style::Blend => false,
        };
        let adds_space =
            |style: &Style| matches!(style, Style::Suffix(s) if s.contains(' ') && !alphabet.contains(&' '));
        styles
            .into_iter()
            .map(|style| (survey.longest_under(&style), style))
            .filter(|(longest, style)| {
                limit.is_none_or(|limit| *longest <= limit as usize) && !adds_space(style)
            })
            .sorted_by_key(|(longest, style)| {
                (has_one_length && *longest != survey.longest, leaves_alphabet(style))
            })
            .map(|(_, style)| style)
            .filter(move |style| match *style {
                Style::Suffix(ref separator) => !is_key || survey.is_free(separator),
                Style::Rotate { places, is_narrow } => {
                    Rotation::new(values, places, is_narrow).has_room(most)
                }
                _ => true,
            })
    }
}

impl<'a> Survey<'a> {
    fn of(values: &'a Values, most: u32) -> Survey<'a> {
        let lengths = examples(values).map(|text| text.chars().count());
        let (shortest, longest) = lengths.minmax().into_option().unwrap_or_default();
        let distinct = distinct(&examples(values).map(folded).collect_vec()).len();
        Survey { values, frame: Frame::of(values, true), most, distinct, shortest, longest }
    }

    /// Whether the texts are names or sentences, and no codes that an application may expect to be unique.
    fn is_prose(&self) -> bool {
        let texts = examples(self.values);
        let count = texts.clone().count();
        let is_name = |text: &str| {
            let is_capitalised = text.starts_with(char::is_uppercase) && text.contains(char::is_lowercase);
            text.chars().all(char::is_alphabetic) && (is_capitalised || self.distinct < count)
        };
        let is_sentence = |text: &str| text.contains(' ') && text.contains(char::is_alphabetic);
        2 * texts.filter(|text| is_sentence(text) || is_name(text)).count() > count
    }

    /// Raising the numbers, if all texts have one and no two differ only in its leading zeros.
    fn digits(&self) -> Option<Style> {
        let mut largest = 0;
        let mut unpadded = Vec::new();
        for text in examples(self.values) {
            let (range, number) = last_number(self.frame, text)?;
            largest = largest.max(number);
            unpadded.push(
                [folded(&text[..range.start]), number as i64, folded(&text[range.end..])]
                    .into_iter()
                    .fold(0, wire::combine),
            );
        }
        let stride = largest + 1;
        let end = stride.checked_mul(u64::from(self.most) + 1)?;
        (distinct(&unpadded).len() == self.distinct && end < 10u64.pow(18)).then_some(Style::Digits(stride))
    }

    /// Whether no text ends in this separator and a number.
    fn is_free(&self, separator: &str) -> bool {
        examples(self.values).all(|text| {
            let head = &text[..self.frame.inside(text).end];
            let stem = head.trim_end_matches(|letter: char| letter.is_ascii_digit());
            stem.len() == head.len() || !stem.to_lowercase().ends_with(separator)
        })
    }

    fn longest_under(&self, style: &Style) -> usize {
        match style {
            &Style::Digits(stride) => {
                let texts = Texts { frame: self.frame, maker: Maker::Digits(stride) };
                // A number gains no more digits than its greatest successor has.
                let gain = (stride * (u64::from(self.most) + 1)).to_string().len();
                let longer = |longest: usize, text: &str| match text.len() + gain > longest + 1 {
                    true => longest.max(texts.make(text, self.most).chars().count()),
                    false => longest,
                };
                examples(self.values).fold(0, longer)
            }
            Style::Suffix(separator) => self.longest + separator.len() + (self.most + 1).to_string().len(),
            Style::Rotate { .. } | Style::Blend => self.longest,
        }
    }
}

/// A style, ready for one column.
pub struct Texts {
    frame: Frame,
    maker: Maker,
}

enum Maker {
    Digits(u64),
    Suffix(String),
    Rotation(Rotation),
    Blend(Blend),
}

impl Texts {
    pub fn new(style: Style, values: &Values) -> Texts {
        let maker = match style {
            Style::Digits(stride) => Maker::Digits(stride),
            Style::Suffix(separator) => Maker::Suffix(separator),
            Style::Rotate { places, is_narrow } => Maker::Rotation(Rotation::new(values, places, is_narrow)),
            Style::Blend => Maker::Blend(Blend::new(values)),
        };
        Texts { frame: Frame::of(values, true), maker }
    }

    /// Appends the text of a value's copy. Copy index 0 is the value itself.
    pub fn write(&self, value: &[u8], copy_index: u32, out: &mut Vec<u8>) {
        let text = std::str::from_utf8(value).unwrap_or_default();
        match &self.maker {
            _ if copy_index == 0 => out.extend_from_slice(value),
            Maker::Blend(blend) => blend.write(text, copy_index, out),
            Maker::Suffix(separator) => {
                let (head, tail) = text.split_at(self.frame.inside(text).end);
                _ = write!(out, "{head}{separator}{}{tail}", copy_index + 1);
            }
            Maker::Rotation(rotation) if !text.is_empty() => rotation.write(text, copy_index, out),
            Maker::Digits(stride) if !text.is_empty() => match last_number(self.frame, text) {
                Some((range, number)) => {
                    let number = number + stride * u64::from(copy_index);
                    let width = range.len();
                    _ = write!(out, "{}{number:0width$}{}", &text[..range.start], &text[range.end..]);
                }
                None => out.extend_from_slice(value),
            },
            // An empty text has no form to keep.
            _ => _ = write!(out, "-{}", copy_index + 1),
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

    fn column(texts: &[impl AsRef<str>]) -> Values {
        let spool = Spool::new(1).unwrap();
        let mut rows = Vec::new();
        for text in texts {
            wire::begin_row(&mut rows, 1);
            wire::put(&mut rows, Some(text.as_ref().as_bytes()));
        }
        spool.push(0, &rows).unwrap();
        spool.column(0, 0).unwrap()
    }

    /// Two further copies of each text, in the best style.
    fn copies(texts: &[impl AsRef<str>], is_key: bool) -> Vec<String> {
        let values = column(texts);
        let maker = Texts::new(Style::candidates(&values, None, 2, is_key).next().unwrap(), &values);
        values.texts().flat_map(|text| [maker.make(text, 1), maker.make(text, 2)]).collect()
    }

    #[test]
    fn fixed_parts_alphabet_and_length_stay() {
        let urls = (1..200u32).map(|n| format!("https://{:06x}.example.org", n * 83_777)).collect_vec();
        for url in copies(&urls, true) {
            let name = url.strip_prefix("https://").unwrap().strip_suffix(".example.org").unwrap();
            assert!(name.len() == 6 && u32::from_str_radix(name, 16).is_ok(), "{url}");
        }
    }

    #[test]
    fn surnames_stay_words() {
        let names = ["Collins", "Peterson", "Okafor", "Nguyen", "Müller", "Hartley", "Collins"];
        let made = copies(&names, false);
        assert!(made.iter().all(|name| name.chars().all(char::is_alphabetic)), "{made:?}");
        assert!(made.iter().filter(|name| !names.contains(&name.as_str())).count() > 7, "{made:?}");
    }

    proptest! {
        #![proptest_config(crate::testing::cases(200))]
        #[test]
        fn every_style_keeps_texts_apart_and_short_enough(
            texts in prop::collection::vec("[aAbü]{1,3}[-x ]?[0-2]{0,2}(@x1|\\.ab)?", 1..12),
            most in 1..6u32,
        ) {
            let texts = texts.iter().unique_by(|text| text.to_lowercase()).collect_vec();
            let values = column(&texts);
            let styles = Style::candidates(&values, Some(12), most, true).collect_vec();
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
