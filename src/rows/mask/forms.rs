//! Invents a value in the form of a real one. Nothing of the real value is used but its form.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::LazyLock;

use fake::locales::{Data, EN};
use itertools::Itertools;
use jiff::civil::Date;

use crate::model::Random;

const DIGITS: &str = "0123456789";
const LOWER: &str = "abcdefghijklmnopqrstuvwxyz";
const UPPER: &str = "ABCDEFGHIJKLMNOPQRSTUVWXYZ";
/// How many days a date moves at most, and by what share a number does.
const MOST_DAYS: u32 = 30;
const NOISE: f64 = 0.1;

static FIRST_NAMES: LazyLock<Vec<String>> = LazyLock::new(|| plain_words(EN::NAME_FIRST_NAME));
static FILLER: LazyLock<Vec<String>> = LazyLock::new(|| plain_words(EN::LOREM_WORD));

fn plain_words(list: &[&str]) -> Vec<String> {
    let plain = list.iter().filter(|word| word.bytes().all(|byte| byte.is_ascii_alphabetic()));
    plain.map(|word| word.to_lowercase()).unique().collect()
}

fn one_of<'a>(words: &'a [String], random: &mut Random) -> &'a str {
    &words[random.below(words.len() as u32) as usize]
}

fn letter(alphabet: &str, random: &mut Random) -> char {
    random.pick(alphabet.as_bytes()).expect("no alphabet is empty").into()
}

fn letters(alphabet: &str, length: usize, random: &mut Random) -> String {
    (0..length).map(|_| letter(alphabet, random)).collect()
}

/// A name that can be spoken. It is invented, since one from a list would be some real person's in the source.
fn invented_name(random: &mut Random) -> String {
    let syllables = (0..3).flat_map(|_| [letter("bdfghjklmnprstvz", random), letter("aeiou", random)]);
    let stem: String = syllables.collect();
    stem + random.pick(&["n", "r", "s", "l", "th", "nd", "rt", "ck", "x", "m"]).expect("there are endings")
}

/// One word of a name, in the case of the real one.
pub fn name_word(real: &str, random: &mut Random) -> String {
    let name = invented_name(random);
    match real {
        _ if real.chars().count() == 1 => other_initial(real, random),
        _ if !real.contains(char::is_lowercase) && real.contains(char::is_uppercase) => name.to_uppercase(),
        _ if real.starts_with(char::is_lowercase) => name,
        _ => name[..1].to_uppercase() + &name[1..],
    }
}

/// One draw in 26 gives a single letter back. Punctuation always comes back, and stays.
fn other_initial(real: &str, random: &mut Random) -> String {
    let mut draws = (0..16).map(|_| scrambled(real, random));
    draws.find(|initial| initial != real).unwrap_or_else(|| real.into())
}

pub fn email(random: &mut Random) -> String {
    format!("{}.{}{}@example.com", one_of(&FIRST_NAMES, random), invented_name(random), random.below(1000))
}

/// `None` if not even the shortest address fits.
pub fn short_email(limit: usize, random: &mut Random) -> Option<String> {
    const DOMAIN: &str = "@x.test";
    let room = limit.checked_sub(DOMAIN.len()).filter(|&room| room > 0)?;
    Some(letters(LOWER, room.min(12), random) + DOMAIN)
}

pub fn username(random: &mut Random) -> String {
    format!("{}{}", invented_name(random), letters(DIGITS, 5, random))
}

pub fn street(random: &mut Random) -> String {
    let kind = random.pick(&["Street", "Road", "Lane", "Avenue", "Way"]).expect("there are kinds");
    format!("{} {} {kind}", 1 + random.below(999), name_word("Name", random))
}

/// Keeps the punctuation and the first digits, which tell the country. A long number goes on with 555, as in films.
pub fn phone(real: &str, random: &mut Random) -> String {
    let digits = real.bytes().filter(u8::is_ascii_digit).count();
    if digits < 7 {
        return format!("+1555{}", letters(DIGITS, 7, random));
    }
    let kept = if real.starts_with('+') && !real.starts_with("+1") { 2 } else { 1 };
    let fives = if digits >= kept + 10 { 3 } else { 0 };
    let mut seen = 0;
    let replace = |old: char| {
        if !old.is_ascii_digit() {
            return scrambled_letter(old, random);
        }
        seen += 1;
        match seen {
            _ if seen <= kept => old,
            _ if seen <= kept + fives => '5',
            _ => letter(DIGITS, random),
        }
    };
    real.chars().map(replace).collect()
}

/// An address of the same version, in a private range.
pub fn ip(real: &str, random: &mut Random) -> String {
    match real.parse() {
        Ok(IpAddr::V6(_)) => {
            let mut groups: [u16; 8] = std::array::from_fn(|_| random.below(1 << 16) as u16);
            groups[0] = 0xfd00;
            Ipv6Addr::from(groups).to_string()
        }
        _ => Ipv4Addr::from(10 << 24 | random.below(1 << 24)).to_string(),
    }
}

/// Another digit for each digit, and another letter for each letter. Punctuation stays.
pub fn scrambled(real: &str, random: &mut Random) -> String {
    let replace = |(at, old): (usize, char)| match old {
        // The value may be stored as a number.
        '1'..='9' if at == 0 => letter(&DIGITS[1..], random),
        _ => scrambled_letter(old, random),
    };
    real.chars().enumerate().map(replace).collect()
}

fn scrambled_letter(old: char, random: &mut Random) -> char {
    match old {
        _ if old.is_numeric() => letter(DIGITS, random),
        _ if old.is_uppercase() => letter(UPPER, random),
        _ if old.is_alphabetic() || old.is_control() || !old.is_ascii() => letter(LOWER, random),
        _ => old,
    }
}

/// A hexadecimal token stays one, and a UUID keeps its version. A URL keeps its scheme, and leads to a host that is
/// set aside for examples. A key in PEM keeps its lines and their frame.
pub fn token(real: &str, random: &mut Random) -> String {
    if real.starts_with("-----BEGIN ") && real.trim_end().contains('\n') {
        let line = |line: &str| {
            if line.starts_with("-----") { line.into() } else { scrambled(line.trim_end(), random) }
        };
        return real.split('\n').map(line).join("\n");
    }
    if let Some((scheme, rest)) =
        real.split_once("://").filter(|(scheme, _)| ["http", "https"].contains(scheme))
    {
        let (host, path) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
        let name = letters(LOWER, host.len().saturating_sub(".test".len()).max(1), random);
        return format!("{scheme}://{name}.test{}", scrambled(path, random));
    }
    let is_hex = real.chars().all(|old| old.is_ascii_hexdigit() || old == '-');
    let is_uuid = real.len() == 36 && real.matches('-').count() == 4;
    if !is_hex || !is_uuid && !real.contains(char::is_alphabetic) {
        return scrambled(real, random);
    }
    let alphabet = if real.contains(char::is_uppercase) { "0123456789ABCDEF" } else { "0123456789abcdef" };
    let is_kept = |at: usize, old: char| old == '-' || is_uuid && [14, 19].contains(&at);
    real.char_indices()
        .map(|(at, old)| if is_kept(at, old) { old } else { letter(alphabet, random) })
        .collect()
}

/// Keeps a hash's scheme and costs, so that the application can read it. No password matches it.
pub fn password(real: &str, random: &mut Random) -> String {
    let parts = real.split('$').collect_vec();
    let is_setting = |at: usize, part: &str| {
        let is_cost =
            part.len() <= 8 && part.parse::<u32>().is_ok() || part.trim_end_matches('=').contains('=');
        parts.len() > 2 && at + 1 < parts.len() && (at == 0 || is_cost || at == 1 && part.len() <= 8)
    };
    let replace = |(at, part): (usize, &&str)| match is_setting(at, part) {
        true => part.to_string(),
        false => token(part, random),
    };
    parts.iter().enumerate().map(replace).join("$")
}

/// Filler words, of about the length of the real text.
pub fn filler(real: &str, random: &mut Random) -> String {
    let mut text = format!("{} {}", one_of(&FILLER, random), invented_name(random));
    loop {
        let word = one_of(&FILLER, random);
        if text.len() + word.len() >= real.len() {
            return text;
        }
        text.push(' ');
        text.push_str(word);
    }
}

/// What fits any column that is too short for a preset's own form.
pub fn short(limit: usize, random: &mut Random) -> String {
    letters(LOWER, limit.min(12), random)
}

/// The day with which a text begins, and the rest of it.
pub fn split_date(text: &str) -> Option<(Date, &str)> {
    let (day, rest) = text.split_at_checked("2000-01-01".len())?;
    Some((day.parse().ok()?, rest))
}

/// Some days earlier or later, but never the same day.
pub fn shifted(day: Date, random: &mut Random) -> Date {
    let days = jiff::Span::new().days(1 + random.below(MOST_DAYS));
    day.saturating_add(if random.chance(0.5) { days } else { -days })
}

/// A number near the real one, with as many decimals and no more digits.
pub fn noisy(real: &str, random: &mut Random) -> Option<String> {
    let value = real.parse::<f64>().ok().filter(|value| value.is_finite())?;
    let decimals = real.split_once('.').map_or(0, |(_, fraction)| fraction.len());
    let change = NOISE * (2.0 * random.unit() - 1.0);
    let new = format!("{:.decimals$}", value * (1.0 + change));
    Some(if new.len() > real.len() { format!("{:.decimals$}", value * (1.0 - change)) } else { new })
}

#[cfg(test)]
mod tests {
    use regex::Regex;

    use super::*;

    #[track_caller]
    fn assert_form(make: fn(&str, &mut Random) -> String, real: &str, form: &str) {
        let form = Regex::new(&format!("^{form}$")).unwrap();
        for seed in 0..20 {
            let made = make(real, &mut Random::new(seed, ""));
            assert!(form.is_match(&made) && made != real, "{real} became {made}");
        }
    }

    #[test]
    fn values_keep_their_form() {
        assert_form(scrambled, "SW1A 1AA", r"[A-Z]{2}\d[A-Z] \d[A-Z]{2}");
        assert_form(phone, "+44 20 7946 0018", r"\+44 55 5\d{3} \d{4}");
        assert_form(phone, "212-555-0100", r"2\d\d-\d{3}-\d{4}");
        assert_form(ip, "2001:db8::1", "fd00:[0-9a-f:]+");
        assert_form(token, "0b8e6f2c-3d1a-4c5e-9f70-1234567890ab", "[0-9a-f]{8}-[0-9a-f]{4}-4[0-9a-f-]{21}");
        assert_form(
            token,
            "-----BEGIN KEY-----\nMIIE\n-----END KEY-----",
            "-+BEGIN KEY-+\n[A-Z]{4}\n-+END KEY-+",
        );
        assert_form(name_word, "O", "[A-Z]");
    }

    #[test]
    fn a_password_hash_keeps_only_its_settings() {
        assert_form(
            password,
            "pbkdf2_sha256$600000$saltsaltsalt$aGFzaA==",
            r"pbkdf2_sha256\$600000\$\w{12}\$\w{6}==",
        );
        assert_form(password, "$2b$12$R9h/cIPz0gi.URNNX3kh2O", r"\$2b\$12\$[\w./]{22}");
        assert!(!password("my$ecret", &mut Random::new(0, "")).starts_with("my"));
    }
}
