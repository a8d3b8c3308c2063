//! What a name, or the form of a value, says about personal data.

use std::net::IpAddr;
use std::ops::Range;
use std::sync::LazyLock;

use fake::locales::{Data, EN};
use regex::{Regex, RegexSet};
use rustc_hash::FxHashSet;

use crate::analysis::names::{is_party, snake};
use crate::config::Mask;

const EMAIL: &str = r"[\w.%+'-]*\w@[\w-]+(?:\.[\w-]+)*\.\p{L}{2,}";
const FIRST_NAME: &str = "(first|given|fore)_?name";
const LAST_NAME: &str = "(last|family|sur)_?name";

/// Patterns for names in snake case. The first that matches counts.
const NAMES: [(&str, Mask); 12] = [
    (r"e_?mails?(_?addr(ess(es)?)?|_to|_from|_b?cc)?_?\d?$", Mask::Email),
    ("phone|mobile|(^|_)(fax|tel)(_|$)", Mask::Phone),
    ("(^|_)(ip|ip_?addr(ess)?|remote_addr)$", Mask::Ip),
    ("(user|nick|screen)_?name$|^(login|handle)$", Mask::Username),
    (FIRST_NAME, Mask::Name),
    (LAST_NAME, Mask::Name),
    ("(full|middle|maiden|display|real|contact|customer|author|recipient|holder)_?name$", Mask::Name),
    ("(^|_)(postal_?code|post_?code|zip|zip_?code)$", Mask::Postcode),
    (r"(^|_)(address|street|addr)(_?line)?_?\d?$", Mask::Street),
    ("(^|_)(password|passwd|pwd)(_hash|_digest)?$", Mask::Password),
    (
        r"(^|_)(secret|token|salt|ssn|passport|iban|(api|access|secret|private|session)_?key|session_data|(card|passport|account|tax|social_security)_(number|no))(_hash|_digest)?$",
        Mask::Token,
    ),
    ("(^|_)(birthday|birth_?date|date_of_birth|dob|born|born_on|born_at)$", Mask::Date),
];

/// Patterns for whole values.
const FORMS: [(&str, Mask); 4] = [
    (
        r"^(\$(2[aby]|argon2\w*|scrypt|[156])\$|(pbkdf2|argon2|bcrypt|scrypt|md5|sha1)\w*[$:])\S{16,}$",
        Mask::Password,
    ),
    (r"^eyJ[\w-]+\.[\w-]+\.[\w-]*$", Mask::Token),
    (r"^(\+\d[\d ()./-]{6,18}\d|\(\d{3}\) ?\d{3}-\d{4}|\d{3}-\d{3}-\d{4})$", Mask::Phone),
    (
        r"(?i)^\d+\w?,? .*\b(street|st|road|rd|avenue|ave|lane|ln|drive|boulevard|blvd|way|court|place|square)\b|^\w+(straße|strasse|weg|gasse|straat|laan) \d",
        Mask::Street,
    ),
];

fn regex(pattern: &str) -> Regex {
    Regex::new(pattern).expect("the pattern is valid")
}

fn set(patterns: &[(&str, Mask)]) -> RegexSet {
    RegexSet::new(patterns.iter().map(|(pattern, _)| pattern)).expect("the patterns are valid")
}

/// The preset that a column's or a JSON member's name suggests. `owner` is its table or its enclosing member.
pub fn by_name(owner: &str, name: &str) -> Option<Mask> {
    static PATTERNS: LazyLock<RegexSet> = LazyLock::new(|| set(&NAMES));
    let name = snake(name);
    let is_line = name.strip_prefix("line").is_some_and(|rest| rest.trim_matches('_').parse::<u8>().is_ok());
    match name.as_str() {
        _ if name.ends_with("_id") => None,
        "name" if is_party(owner) || snake(owner).contains("contact") => Some(Mask::Name),
        _ if is_line && snake(owner).contains("addr") => Some(Mask::Street),
        _ => PATTERNS.matches(&name).iter().next().map(|found| NAMES[found].1),
    }
}

pub fn is_first_name_column(name: &str) -> bool {
    static PATTERN: LazyLock<Regex> = LazyLock::new(|| regex(FIRST_NAME));
    PATTERN.is_match(&snake(name))
}

pub fn is_last_name_column(name: &str) -> bool {
    static PATTERN: LazyLock<Regex> = LazyLock::new(|| regex(LAST_NAME));
    PATTERN.is_match(&snake(name))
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

fn is_full_name(text: &str) -> bool {
    static KNOWN: LazyLock<FxHashSet<&str>> = LazyLock::new(|| EN::NAME_FIRST_NAME.iter().copied().collect());
    let Some((first, rest)) = text.split_once(' ') else { return false };
    let is_capitalised = |word: &str| word.starts_with(char::is_uppercase);
    KNOWN.contains(first) && rest.split(' ').count() <= 2 && rest.split(' ').all(is_capitalised)
}

/// The e-mail addresses within a text.
pub fn emails(text: &str) -> impl Iterator<Item = Range<usize>> {
    static PATTERN: LazyLock<Regex> = LazyLock::new(|| regex(&format!(r"\b{EMAIL}")));
    let searched = if text.contains('@') { text } else { "" };
    // `logo@2x.png` is a file.
    let is_file = |address: &str| [".png", ".jpg", ".webp", ".svg"].iter().any(|end| address.ends_with(end));
    PATTERN.find_iter(searched).filter(move |found| !is_file(found.as_str())).map(|found| found.range())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_suggest_a_form() {
        assert_eq!(by_name("logins", "ipAddress"), Some(Mask::Ip));
        assert_eq!(by_name("shipping_address", "line1"), Some(Mask::Street));
        assert_eq!(by_name("poems", "line1"), None);
        assert_eq!(by_name("users", "name"), Some(Mask::Name));
        assert_eq!(by_name("products", "name"), None);
        assert_eq!(by_name("grants", "token_type"), None);
        assert_eq!(by_name("orders", "address_id"), None);
    }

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
}
