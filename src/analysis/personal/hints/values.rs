//! What the form of a whole value says about personal data.

use std::net::IpAddr;
use std::sync::LazyLock;

use fake::locales::{Data, EN};
use itertools::Itertools;
use regex::{Regex, RegexSet};
use rustc_hash::FxHashSet;

use super::{regex, set};
use crate::analysis::names::snake;
use crate::config::Mask;

pub const EMAIL: &str = r"[\w.%+'-]*\w@[\w-]+(?:\.[\w-]+)*\.\p{L}{2,}";

/// Patterns for whole values.
const FORMS: [(&str, Mask); 4] = [
    (
        r"^(\$(2[aby]|argon2[a-z]*|scrypt|[156PHS])\$|(pbkdf2|argon2|bcrypt|scrypt|md5|sha1)[a-z0-9_]*[$:])[!-~]{16,}$",
        Mask::Password,
    ),
    (r"(?-u)^eyJ[\w-]+\.[\w-]+\.[\w-]*$", Mask::Token),
    (r"(?-u)^(\+\d[\d ()./-]{6,18}\d|\(\d{3}\) ?\d{3}-\d{4}|\d{3}-\d{3}-\d{4})$", Mask::Phone),
    (
        r"(?i)^\d+\w?,? .*\b(street|st|road|rd|avenue|ave|lane|ln|drive|boulevard|blvd|way|court|place|square)\b|^\w+(straße|strasse|weg|gasse|straat|laan) \d",
        Mask::Street,
    ),
];

/// Words that serve as logins and names, and as the application's own words too. They identify nobody.
const COMMON_WORDS: &str = "\
    a account accounting accounts admin administration administrator administrators admins analytics and anonymous api app \
    application assistant author automation backup billing bot builtin client community company contact content \
    contributor customer customers default deleted demo department deploy design dev developer developers development \
    editor employee engineering example external finance general ghost group guest help helpdesk import in info \
    integration internal legal mail maintainer management manager marketing master me member members migration moderator \
    monitoring name new no nobody non none not notifications null of office only operations operator owner owners \
    postgres postmaster private product production project public read reply reporter reviewer root sales security service \
    services site staff staging subscriber super superuser supervisor support system team test tester testing the \
    unknown user users viewer web webmaster";

/// Whether a value bears out what its name suggests. That of `email_subject` does not, nor `"password": "true"`.
pub fn could_be(mask: Mask, text: &str) -> bool {
    const FLAGS: [&str; 11] = ["", "t", "f", "true", "false", "yes", "no", "on", "off", "null", "none"];
    let has_digit = text.contains(|letter: char| letter.is_ascii_digit());
    let is_flag = FLAGS.iter().any(|flag| text.eq_ignore_ascii_case(flag)) || text.len() < 2 && has_digit;
    let is_date = || {
        text.get(..10)
            .is_some_and(|day| day.as_bytes()[4] == b'-' && day.parse::<jiff::civil::Date>().is_ok())
    };
    match mask {
        _ if is_flag => false,
        Mask::Email => text.contains('@'),
        Mask::Phone => has_digit && !is_date(),
        Mask::Date | Mask::Number => has_digit,
        Mask::Postcode => has_digit && text.len() <= 12,
        Mask::Street => text.contains(' ') || !text.contains(['.', ':', '/']),
        Mask::Ip => !text.contains("://"),
        _ => !is_date(),
    }
}

/// The preset that a whole value's form suggests.
pub fn by_form(text: &str) -> Option<Mask> {
    static PATTERNS: LazyLock<RegexSet> = LazyLock::new(|| set(&FORMS));
    if is_email(text) {
        Some(Mask::Email)
    } else if text.parse::<IpAddr>().is_ok() {
        Some(Mask::Ip)
    } else if is_full_name(text) {
        Some(Mask::Name)
    } else {
        PATTERNS.matches(text).iter().next().map(|found| FORMS[found].1)
    }
}

pub fn is_email(text: &str) -> bool {
    static PATTERN: LazyLock<Regex> = LazyLock::new(|| regex(&format!("^{EMAIL}$")));
    text.contains('@') && PATTERN.is_match(text)
}

pub fn is_full_name(text: &str) -> bool {
    static KNOWN: LazyLock<FxHashSet<&str>> = LazyLock::new(|| EN::NAME_FIRST_NAME.iter().copied().collect());
    let Some((first, rest)) = text.split_once(' ') else { return false };
    let is_capitalised = |word: &str| word.starts_with(char::is_uppercase);
    KNOWN.contains(first) && rest.split(' ').count() <= 2 && rest.split(' ').all(is_capitalised)
}

/// Whether a text has only such words as `Site Admin` or `support-bot`.
pub fn is_common(text: &str) -> bool {
    static WORDS: LazyLock<FxHashSet<&str>> = LazyLock::new(|| COMMON_WORDS.split_whitespace().collect());
    snake(text).split('_').all(|word| word.is_empty() || WORDS.contains(word))
}

/// Whether a value looks drawn by chance: hexadecimal, base 32 or base 64, perhaps after a prefix.
pub fn looks_random(text: &str) -> bool {
    const SHORTEST: usize = 16;
    if text.len() < SHORTEST
        || !text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+/=_.:$~-".contains(&byte))
    {
        return false;
    }
    let runs = text.as_bytes().split(|byte| !byte.is_ascii_alphanumeric());
    let run = runs.max_by_key(|run| run.len()).unwrap_or_default();
    // Words, also in camel case or with a number at their end, seldom turn from one kind of character to another.
    let is_turn = |(a, b): &(&u8, &u8)| {
        a.is_ascii_digit() != b.is_ascii_digit() || a.is_ascii_lowercase() && b.is_ascii_uppercase()
    };
    let turns = run.iter().tuple_windows().filter(is_turn).count();
    let letters_a_turn = if run.iter().any(u8::is_ascii_digit) { 6 } else { 4 };
    run.len() >= SHORTEST && turns >= 4 && turns * letters_a_turn >= run.len()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_suggest_a_form() {
        assert_eq!(by_form("o'neil+x@corp.example"), Some(Mask::Email));
        assert_eq!(by_form("2001:db8::1"), Some(Mask::Ip));
        assert_eq!(by_form("+44 20 7946 0000"), Some(Mask::Phone));
        assert_eq!(by_form("221b Baker Street"), Some(Mask::Street));
        assert_eq!(by_form("Mary Shelley"), Some(Mask::Name));
        assert_eq!(by_form("2024-01-31"), None);
        assert_eq!(by_form("Blue Teapot"), None);
    }

    #[test]
    fn words_do_not_look_random() {
        assert!(
            ["9d4f87e207a721af79b2b322", "JBSW3DPE2PK3PXP7QW", "key_x7Kq2LmZp9RtYv4Bn"]
                .into_iter()
                .all(looks_random)
        );
        let words = [
            "AllowOnlyContributorsToTrackTime",
            "20240131120000",
            "release-notes-2024-v2",
            "Customer1234567890",
        ];
        assert!(!words.into_iter().any(looks_random));
    }
}
