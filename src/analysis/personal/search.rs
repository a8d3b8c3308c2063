//! Finds personal values within a text: known ones in any spelling, and others by their form.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::Range;

use itertools::Itertools;

use super::identifiers::{Identifier, Identifiers};
use super::words::Unescaped;
use super::{encoded, hints, patterns};
use crate::config::Mask;

/// A name with so many letters is seldom a word.
const LONG_NAME: usize = 7;
const BEFORE_NAMES: [&str; 14] =
    ["dear", "hi", "hello", "hey", "thanks", "regards", "mr", "mrs", "ms", "miss", "dr", "ask", "call", "cc"];
const ALSO_DATES: [&str; 7] = ["Jan", "March", "April", "May", "June", "August", "Sun"];

/// What a search looks for. Each includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reach {
    /// The values of masked columns.
    Known,
    Secrets,
    /// All that has a personal form, and names on their own.
    All,
}

#[derive(Clone, Debug)]
pub struct Hit<'a> {
    pub place: Range<usize>,
    /// What is there, without any escapes.
    pub value: Cow<'a, str>,
    /// `Scrub` stands for a text in base 64 that has hits of its own.
    pub kind: Mask,
    /// The known value that it is, or that is a part of it.
    pub known: Option<Identifier>,
}

/// The personal values in a text, in order and without overlaps.
pub fn find<'a>(text: &'a str, identifiers: &Identifiers, reach: Reach) -> Vec<Hit<'a>> {
    let mut hits = Vec::new();
    // Both readings count: `\t` may be a tab, or stand before a login.
    if let Some(unescaped) = Unescaped::of(text) {
        for hit in candidates(&unescaped.text, identifiers, reach) {
            let value = Cow::Owned(hit.value.into_owned());
            hits.push(Hit {
                place: unescaped.in_original(hit.place),
                value,
                kind: hit.kind,
                known: hit.known,
            });
        }
    }
    hits.extend(candidates(text, identifiers, reach));
    without_overlaps(text, hits)
}

/// The longer of two hits counts. In `Ann Lee <ann@corp.test>`, `Lee <ann` is a name too, but only by chance.
fn without_overlaps<'a>(text: &'a str, mut hits: Vec<Hit<'a>>) -> Vec<Hit<'a>> {
    hits.sort_by_key(|hit| Reverse(hit.place.len()));
    let mut by_start = BTreeMap::<usize, Hit>::new();
    let mut overlapping = Vec::new();
    for hit in hits {
        match by_start.range(..hit.place.end).next_back() {
            Some((_, other)) if other.place.end > hit.place.start => overlapping.push(hit),
            _ => drop(by_start.insert(hit.place.start, hit)),
        }
    }
    for hit in overlapping {
        let taken = by_start.range(..hit.place.end).rev().map(|(_, other)| other.place.clone());
        let taken = taken.take_while(|other| other.end > hit.place.start).collect_vec();
        // From the right to the left.
        let starts = taken.iter().map(|other| other.end).chain([hit.place.start]);
        let ends = [hit.place.end].into_iter().chain(taken.iter().map(|other| other.start));
        for place in starts.zip(ends).filter_map(|(start, end)| words_in(text, start..end)) {
            // What is left of a text in base 64 cannot be read.
            let kind = if hit.kind == Mask::Scrub { Mask::Token } else { hit.kind };
            by_start.insert(
                place.start,
                Hit { value: text[place.clone()].into(), place, kind, known: hit.known },
            );
        }
    }
    by_start.into_values().collect()
}

/// A part of a text without the punctuation at its ends. `None` if it has nothing else.
fn words_in(text: &str, place: Range<usize>) -> Option<Range<usize>> {
    let start = place.start + text.get(place.clone())?.find(char::is_alphanumeric)?;
    Some(
        start
            ..start + text[start..place.end].trim_end_matches(|letter: char| !letter.is_alphanumeric()).len(),
    )
}

fn candidates<'a>(text: &'a str, identifiers: &Identifiers, reach: Reach) -> Vec<Hit<'a>> {
    let mut known = identifiers.within(text);
    known.retain(|(place, identifier)| {
        !identifier.is_ambiguous || is_meant(text, place, identifier.kind, reach)
    });
    let known_in = |outer: &Range<usize>| {
        let first = known.partition_point(|(place, _)| place.start < outer.start);
        let inside = known[first..].iter().take_while(|(place, _)| place.start < outer.end);
        inside.min_by_key(|(place, _)| Reverse(place.len())).map(|(_, identifier)| *identifier)
    };
    let hit =
        |place: Range<usize>, kind, known| Hit { value: text[place.clone()].into(), place, kind, known };

    let mut hits = Vec::new();
    // A form tells where a known value ends, as with the + of a phone number, or an address that holds a login.
    if reach == Reach::All || !known.is_empty() {
        for (place, kind) in patterns::personal(text) {
            let inside = known_in(&place);
            if reach == Reach::All || inside.is_some() && [Mask::Email, Mask::Phone].contains(&kind) {
                hits.push(hit(place, kind, inside));
            }
        }
    }
    if reach >= Reach::Secrets {
        hits.extend(patterns::secrets(text).into_iter().map(|(place, kind)| hit(place, kind, None)));
    }
    // Of two hits in one place the first counts, and a known value must get the mask that its column gives it.
    let known =
        known.iter().map(|(place, identifier)| hit(place.clone(), identifier.kind, Some(*identifier)));
    known.chain(hits).chain(in_base_64(text, identifiers, reach)).collect()
}

fn in_base_64<'a>(text: &str, identifiers: &Identifiers, reach: Reach) -> Vec<Hit<'a>> {
    let as_hit = |(place, decoded): (Range<usize>, String)| {
        let inner = find(&decoded, identifiers, reach);
        let known = inner.iter().find_map(|hit| hit.known);
        let has_hits = !inner.is_empty();
        has_hits.then(|| Hit { place, value: decoded.into(), kind: Mask::Scrub, known })
    };
    encoded::within(text).into_iter().filter_map(as_hit).collect()
}

/// Whether a word that is also someone's login or name stands for that person here.
fn is_meant(text: &str, place: &Range<usize>, kind: Mask, reach: Reach) -> bool {
    let (before, word) = (&text[..place.start], &text[place.clone()]);
    let is_mention = before.strip_suffix('@').is_some_and(|rest| !rest.ends_with(char::is_alphanumeric));
    if is_mention && kind == Mask::Username {
        return true;
    }
    if reach < Reach::All || hints::is_common(word) || !word.contains(char::is_alphabetic) {
        return false;
    }
    let is_page = kind == Mask::Username
        && ["/u/", "/user/", "/users/", "user:", "~"].iter().any(|path| before.ends_with(path));
    let word_before =
        before.trim_end_matches([' ', '.', ',', '\n']).rsplit(|letter: char| !letter.is_alphabetic()).next();
    let is_addressed =
        word_before.is_some_and(|other| BEFORE_NAMES.iter().any(|own| other.eq_ignore_ascii_case(own)));
    // On its own, a word may be a category.
    let is_long = word.chars().count() >= LONG_NAME && word != text;
    // Within a sentence, a capital marks a name.
    let is_in_sentence = before.ends_with(' ')
        && word_before.is_some_and(|other| other.starts_with(char::is_lowercase))
        && !before.trim_end().ends_with('.')
        && word.contains(char::is_lowercase)
        && !ALSO_DATES.contains(&word);
    is_page || word.starts_with(char::is_uppercase) && (is_addressed || is_long || is_in_sentence)
}

#[cfg(test)]
mod tests {
    use super::super::identifiers::Hash;
    use super::*;

    fn found<'a>(values: &[(&str, Mask)], text: &'a str, reach: Reach) -> Vec<&'a str> {
        let mut identifiers = Identifiers::default();
        for &(value, kind) in values {
            identifiers.add(value, Some(kind), (0, 0), None);
        }
        find(text, &identifiers, reach).into_iter().map(|hit| &text[hit.place]).collect()
    }

    #[test]
    fn values_are_found_in_any_case_and_punctuation() {
        let values =
            [("Zoë Lee", Mask::Name), ("zoë.lee@corp.test", Mask::Text), ("555-010-7788", Mask::Phone)];
        let text = "/team/ZOË-LEE/ is <zoë.lee@corp.test>, 5550107788";
        assert_eq!(found(&values, text, Reach::Known), ["ZOË-LEE", "zoë.lee@corp.test", "5550107788"]);
    }

    #[test]
    fn a_name_is_not_read_into_the_address_after_it() {
        let values = [("Ann Lee", Mask::Name), ("Lee Ann", Mask::Name), ("ann.lee@corp.test", Mask::Email)];
        assert_eq!(
            found(&values, "Ann Lee <ann.lee@corp.test>", Reach::Known),
            ["Ann Lee", "ann.lee@corp.test"]
        );
        assert_eq!(found(&values, "Ann Lee, Ann", Reach::Known), ["Ann", "Lee, Ann"]);
    }

    #[test]
    fn values_are_found_escaped_and_hashed() {
        let values = [("Zoë@corp.test", Mask::Email)];
        let (hashed, encoded) = (Hash::Md5.of("zoë@corp.test"), encoded::encode_as("", "to zoë@corp.test"));
        for form in [
            "zo%C3%AB%40corp.test",
            r"zo\u00eb&#64;corp.test",
            "zo&#xEB;&commat;corp.test",
            &hashed,
            &encoded,
        ] {
            assert_eq!(found(&values, &format!("?a=%20{form}%20"), Reach::Known), [form]);
        }
    }

    #[test]
    fn what_may_be_a_word_counts_only_where_it_stands_for_a_person() {
        let values = [
            ("Ann Lee", Mask::Name),
            ("Baker", Mask::Name),
            ("rose", Mask::Username),
            ("Site Admin", Mask::Name),
        ];
        let text = "Ann Leeds, a site admin, gave the baker a rose. Baker wanted";
        assert_eq!(found(&values, text, Reach::All), [""; 0]);
        assert_eq!(found(&values, "Dear Baker, ask @rose or Lee", Reach::All), ["Baker", "rose", "Lee"]);
        assert_eq!(found(&values, "Joann Lee gave Baker a rose", Reach::Known), [""; 0]);
    }

    proptest::proptest! {
        #![proptest_config(crate::testing::cases(256))]
        #[test]
        fn hits_are_in_order_and_apart(text in r"(ann|lee|é|@|%40|%C3%A9|\\n|\.|test| |\+44 7700|123|token=){0,16}") {
            let mut identifiers = Identifiers::default();
            identifiers.add("Ann Lee", Some(Mask::Name), (0, 0), None);
            let mut done = 0;
            for hit in find(&text, &identifiers, Reach::All) {
                assert!(done <= hit.place.start && text.get(hit.place.clone()).is_some());
                done = hit.place.end;
            }
        }
    }
}
