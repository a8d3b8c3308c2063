//! Finds, within a text, what has the form of a personal value or of a secret.

use std::net::IpAddr;
use std::ops::Range;
use std::sync::LazyLock;

use itertools::Itertools;
use regex::Regex;

use super::hints::{self, EMAIL, regex};
use crate::config::Mask;

/// A match, or its first group where it has one, with the text on both sides.
struct Candidate<'a> {
    before: &'a str,
    value: &'a str,
    after: &'a str,
}

type Pattern = (&'static str, Mask, fn(&Candidate) -> bool);

const PERSONAL: [Pattern; 9] = [
    (r"\+[1-9][0-9 ()./-]{6,18}[0-9]", Mask::Phone, is_phone),
    (
        r"\([0-9]{2,5}\) ?[0-9]{3,4}[ .-]?[0-9]{3,4}|(?:1[ .-])?[0-9]{3}[ .-][0-9]{3}[ .-][0-9]{4}",
        Mask::Phone,
        is_phone,
    ),
    (r"(?-u)\b0[1-9]\d{0,3}(?:[ /.-]\d{2,8}){1,4}", Mask::Phone, is_national_phone),
    (
        r"(?i-u)\b(?:call|tel|telephone|phone|mobile|cell|rang|fax)\b[a-z .:#=]{1,14}(\d[\d ()-]{5,16}\d)",
        Mask::Phone,
        is_phone,
    ),
    (r"[0-9]{1,3}(?:\.[0-9]{1,3}){3}", Mask::Ip, is_ip),
    (r"(?i-u)\b[0-9a-f]{4}(?::[0-9a-f]{0,4}){2,7}\b", Mask::Ip, is_ip),
    (
        r"(?-u)\b\d{1,5}[a-z]? (?:[A-Z][a-z]+ ){1,3}(?:Street|St|Road|Rd|Avenue|Ave|Lane|Drive|Boulevard|Blvd)\b",
        Mask::Street,
        stands_alone,
    ),
    (
        r"[0-9]{3}-[0-9]{2}-[0-9]{4}|[A-Z]{2}[0-9]{2}(?: [A-Z0-9]{4}){3,7}(?: [0-9]{1,3})?|[A-Z]{2}[0-9]{2}[A-Z]{0,4}[0-9]{12,26}",
        Mask::Token,
        stands_alone,
    ),
    (r"(?:4[0-9]|5[1-5]|3[47])[0-9]{2}(?:[ -]?[0-9]){11,12}", Mask::Token, is_card),
];

const SECRETS: [Pattern; 8] = [
    (
        r"(?-u)\b(?:[sr]k_(?:live|test)_|sk-|whsec_|gh[pousr]_|github_pat_|glpat-|xox[abprs]-|AKIA|ASIA|AIza|SG\.)([\w.-]{15,}\w)",
        Mask::Token,
        has_digit_or_capital,
    ),
    (r"(?-u)\beyJ[\w-]{8,}\.[\w-]+\.[\w-]*", Mask::Token, always),
    (r"-----BEGIN [A-Z ]*PRIVATE KEY[A-Z ]*-----([^-]+)", Mask::Token, always),
    (r"(?-u)\b(?:Bearer|Basic|ssh-rsa|ssh-ed25519) ([\w.+/=~-]{16,})", Mask::Token, has_digit_or_capital),
    (r"(?-u)\$(?:2[aby]|argon2[a-z]*|scrypt|[156])\$[\w$./+=,]{20,}", Mask::Password, always),
    (r#"://[^ \n/:@"']*:([^ \n/@"']+)@"#, Mask::Token, is_no_placeholder),
    (r"(?-u)[?&;#][\w.-]+=([\w.+/=~-]{16,})", Mask::Token, is_random),
    (r"(?-u)[/:]([\w-]{20,})", Mask::Token, is_secret_in_path),
];

/// Words of the URLs that let in whoever has them.
const DOORS: [&str; 10] =
    ["token", "hook", "reset", "confirm", "verif", "activat", "invit", "subscribe", "/share", "/login"];

/// E-mail addresses, phone numbers, IP addresses, street lines and account numbers, and values after a personal label.
pub fn personal(text: &str) -> Vec<(Range<usize>, Mask)> {
    static COMPILED: LazyLock<Vec<Regex>> = LazyLock::new(|| compile(&PERSONAL));
    let mut found = emails(text).map(|place| (place, Mask::Email)).collect_vec();
    found.extend(names_before_addresses(text).map(|place| (place, Mask::Name)));
    if text.contains(|letter: char| letter.is_ascii_digit()) {
        found.extend(matches(&PERSONAL, &COMPILED, text));
    }
    found.extend(labelled(text, &[':', '=']));
    found
}

/// Keys of well-known forms, and the secrets of URLs and connection strings.
pub fn secrets(text: &str) -> Vec<(Range<usize>, Mask)> {
    static COMPILED: LazyLock<Vec<Regex>> = LazyLock::new(|| compile(&SECRETS));
    let is_secret = |(place, mask): &(Range<usize>, Mask)| {
        // With a space, it may be SQL that assigns one name to another.
        [Mask::Token, Mask::Password].contains(mask) && text[..place.start].ends_with('=')
    };
    let mut found = matches(&SECRETS, &COMPILED, text);
    found.extend(labelled(text, &['=']).into_iter().filter(is_secret));
    found
}

fn compile(patterns: &[Pattern]) -> Vec<Regex> {
    patterns.iter().map(|(pattern, ..)| regex(pattern)).collect()
}

fn matches(patterns: &[Pattern], compiled: &[Regex], text: &str) -> Vec<(Range<usize>, Mask)> {
    let mut found = Vec::new();
    for ((_, mask, is_one), pattern) in
        patterns.iter().zip(compiled).filter(|(_, pattern)| pattern.is_match(text))
    {
        for groups in pattern.captures_iter(text) {
            let place = groups.get(1).unwrap_or(groups.get_match()).range();
            let (before, after) = (&text[..place.start], &text[place.end..]);
            if is_one(&Candidate { before, value: &text[place.clone()], after }) {
                found.push((place, *mask));
            }
        }
    }
    found
}

fn emails(text: &str) -> impl Iterator<Item = Range<usize>> {
    static PATTERN: LazyLock<Regex> = LazyLock::new(|| regex(&format!(r"\b{EMAIL}")));
    let searched = if text.contains('@') { text } else { "" };
    // `logo@2x.png` is a file, and `git@host:path` a repository.
    let is_other = |address: &str| {
        address.starts_with("git@")
            || [".png", ".jpg", ".webp", ".svg"].iter().any(|end| address.ends_with(end))
    };
    // What looks like an address in `https://user:password@host` is a password and a host.
    let is_in_authority = move |start: usize| {
        let word = last_word(&text[..start]);
        word.ends_with(':') && word.rsplit_once("://").is_some_and(|(_, rest)| !rest.contains('/'))
    };
    let found = PATTERN.find_iter(searched);
    found
        .filter(move |found| !is_other(found.as_str()) && !is_in_authority(found.start()))
        .map(|found| found.range())
}

/// As in `Ann Lee <ann@corp.test>`.
fn names_before_addresses(text: &str) -> impl Iterator<Item = Range<usize>> {
    static PATTERN: LazyLock<Regex> =
        LazyLock::new(|| regex(r#"(\p{Lu}[\p{L}'-]+,? \p{Lu}[\p{L}'-]+)"? <[^ <>@]+@"#));
    let searched = if text.contains('@') && text.contains(" <") { text } else { "" };
    let names = PATTERN.captures_iter(searched).filter_map(|groups| groups.get(1));
    names.filter(|name| !hints::is_common(name.as_str())).map(|name| name.range())
}

/// The values in `token=…`, `last_name: …` and `"phone"=>"…"`, as URLs, YAML and logs have them.
fn labelled(text: &str, signs: &[char]) -> Vec<(Range<usize>, Mask)> {
    static LABEL: LazyLock<Regex> =
        LazyLock::new(|| regex(r#"(?-u)([A-Za-z][\w.-]*)[\]\\"']* ?(?:=>|[:=])(?:\n-)? *[\\"']*"#));
    if !text.contains(signs) {
        return Vec::new();
    }
    let mut found = Vec::new();
    for groups in LABEL.captures_iter(text) {
        let Some(mask) = hints::by_name("", &groups[1]) else { continue };
        let start = groups.get_match().end();
        let has_words = [Mask::Name, Mask::Street, Mask::Phone, Mask::Postcode].contains(&mask);
        let is_end = |letter: char| "\"'&,;<>(){}\\\r\n\t".contains(letter) || letter == ' ' && !has_words;
        let value = text[start..].split(is_end).next().unwrap_or_default().trim_end();
        // Prose has `token: expired` too.
        let is_word = value.chars().all(char::is_lowercase) && !groups[0].contains('=');
        let is_one = match mask {
            Mask::Email | Mask::Ip => false,
            Mask::Phone => {
                value.bytes().filter(u8::is_ascii_digit).count() >= 7 && !value.contains(char::is_alphabetic)
            }
            Mask::Token | Mask::Password => value.len() >= 4 && !is_word,
            _ => value.split(' ').count() <= 5,
        };
        if is_one && hints::could_be(mask, value) && !is_placeholder(value) {
            found.push((start..start + value.len(), mask));
        }
    }
    found
}

/// At most as much of it as a URL may have, since a text may be one long word.
fn last_word(text: &str) -> &str {
    const LONGEST: usize = 300;
    let end = &text[text.floor_char_boundary(text.len().saturating_sub(LONGEST))..];
    end.rsplit([' ', '\n', '"']).next().unwrap_or_default()
}

fn is_placeholder(value: &str) -> bool {
    value.starts_with(['$', '%', '{', '[', '*', '?', ':', '/', '!'])
}

fn is_no_placeholder(found: &Candidate) -> bool {
    !is_placeholder(found.value)
}

fn always(_: &Candidate) -> bool {
    true
}

fn has_digit_or_capital(found: &Candidate) -> bool {
    found.value.contains(|letter: char| letter.is_ascii_digit() || letter.is_ascii_uppercase())
}

fn is_random(found: &Candidate) -> bool {
    hints::looks_random(found.value)
        || found.value.len() >= 32 && found.value.bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// A URL may also name a commit or a file by its hash.
fn is_secret_in_path(found: &Candidate) -> bool {
    let url = last_word(found.before);
    let is_hash =
        [40, 64].contains(&found.value.len()) && found.value.bytes().all(|byte| byte.is_ascii_hexdigit());
    let is_uuid = found.value.len() == 36 && found.value.matches('-').count() == 4;
    let opens_door = DOORS.iter().any(|word| url.contains(word));
    url.contains("://") && if opens_door { is_uuid || is_random(found) } else { !is_hash && is_random(found) }
}

/// Whether it is no part of a longer number, such as a UUID or a version.
fn stands_alone(found: &Candidate) -> bool {
    fn goes_on(mut letters: impl Iterator<Item = char>) -> bool {
        match letters.next() {
            Some('.' | '-') => letters.next().is_some_and(|letter| letter.is_ascii_hexdigit()),
            next => next.is_some_and(|letter| letter.is_ascii_alphanumeric()),
        }
    }
    !goes_on(found.before.chars().rev()) && !goes_on(found.after.chars())
}

fn digits(found: &Candidate) -> Vec<u32> {
    found.value.chars().filter_map(|letter| letter.to_digit(10)).collect()
}

fn is_phone(found: &Candidate) -> bool {
    static DATE: LazyLock<Regex> =
        LazyLock::new(|| regex(r"(?-u)^(\d\d?[./-]\d\d?[./-]\d{4}|\d{4}-\d\d-\d\d|\+\d+\.\d+$)"));
    (7..=17).contains(&digits(found).len()) && stands_alone(found) && !DATE.is_match(found.value)
}

fn is_national_phone(found: &Candidate) -> bool {
    (10..=12).contains(&digits(found).len()) && is_phone(found) && !found.before.ends_with([':', '/'])
}

fn is_ip(found: &Candidate) -> bool {
    let follows_product =
        found.before.strip_suffix('/').is_some_and(|rest| rest.ends_with(char::is_alphabetic))
            && !found.before.ends_with("ip/");
    let is_version =
        follows_product || found.before.ends_with("ersion ") || found.value.len() == "1.2.3.4".len();
    let is_somewhere = |address: IpAddr| !address.is_loopback() && !found.value.starts_with("255.");
    found.value.parse().is_ok_and(is_somewhere) && stands_alone(found) && !is_version
}

/// By Luhn's check digit.
fn is_card(found: &Candidate) -> bool {
    let weigh =
        |(place, digit): (usize, u32)| if place % 2 == 0 { digit } else { digit * 2 % 10 + digit / 5 };
    let sum: u32 = digits(found).into_iter().rev().enumerate().map(weigh).sum();
    sum.is_multiple_of(10) && stands_alone(found)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn found(text: &str) -> Vec<&str> {
        let places = personal(text).into_iter().chain(secrets(text));
        places.map(|(place, _)| &text[place]).unique().collect()
    }

    #[test]
    fn personal_values_and_secrets_are_found_by_their_form() {
        for (text, value) in [
            ("ring +49 30 901820.", "+49 30 901820"),
            ("or (212) 555-0100 today", "(212) 555-0100"),
            ("or 07700 900123", "07700 900123"),
            ("from 198.51.100.7:443", "198.51.100.7"),
            ("from 2001:db8::7 again", "2001:db8::7"),
            ("card 4111 1111 1111 1111", "4111 1111 1111 1111"),
            ("---\nlast_name: van Dyck\nage: 3", "van Dyck"),
            ("smtp://app:hunter2@mail.corp.test/", "hunter2"),
            (
                "https://app.test/reset/0b8e6f2c-3d1a-4c5e-9f70-12345678abcd",
                "0b8e6f2c-3d1a-4c5e-9f70-12345678abcd",
            ),
            ("host=db password=hunter2 port=1", "hunter2"),
            ("https://chat.test/hooks/x7Kq2LmZp9RtYv4BnC8dWe3F", "x7Kq2LmZp9RtYv4BnC8dWe3F"),
        ] {
            assert_eq!(found(text), [value]);
        }
    }

    #[test]
    fn other_numbers_are_left() {
        for text in [
            "on 01-02-2024 10:30:00 +0100 at 2024-03-01 10:00:00.123",
            "Chrome/120.0.0.0, version 10.2.33.4, 127.0.0.1 and 1.10.2.3.4",
            "0b8e6f2c-0123-4567-8901-123456789012 cost +1234567.89",
            "the token: expired, password=%s",
        ] {
            assert_eq!(found(text), [""; 0]);
        }
    }
}
