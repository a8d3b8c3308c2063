//! What a name, or the form of a whole value, says about personal data.

use std::net::IpAddr;
use std::sync::LazyLock;

use fake::locales::{Data, EN};
use itertools::Itertools;
use regex::{Regex, RegexSet};
use rustc_hash::FxHashSet;

use crate::analysis::names::{is_people, snake};
use crate::config::Mask;

pub(super) const EMAIL: &str = r"[\w.%+'-]*\w@[\w-]+(?:\.[\w-]+)*\.\p{L}{2,}";
const FIRST_NAME: &str = "(first|given|fore)_?name|^(fname|vorname|voornaam|pr[eé]nom)$";
const LAST_NAME: &str = "(last|family|sur)_?name|^(lname|nachname|achternaam|apellidos?|cognome|sobrenome)$";

/// Patterns for names in snake case. The first that matches counts.
const NAMES: [(&str, Mask); 17] = [
    (r"(mail|phone|mobile|(^|_)ip|address|login|user_?name)_(hash|digest|md5|sha[0-9]*|bidx)$", Mask::Token),
    (
        "(pass(word|wort|wd|phrase)|(^|_)(pwd|(user|smtp|db|mail|server|ldap|admin|auth)_pass))(_?hash|_digest)?$",
        Mask::Password,
    ),
    ("^encrypted_|_(encrypted|ciphertext)$", Mask::Token),
    (r"e_?mails?(_?addr(ess(es)?)?|_to|_from|_b?cc)?_?[0-9]?$|^mail$", Mask::Email),
    ("phone|mobile|msisdn|tel[eé]fo+n|(^|_)(fax|tel)(_|$)", Mask::Phone),
    ("(^|_)(ips?|ip_?addr(ess(es)?)?|remote_addr)$", Mask::Ip),
    ("(user|nick|screen|login|nice)_?name$|^(handle|(user_|author_|owner_)?login)$", Mask::Username),
    (FIRST_NAME, Mask::Name),
    (LAST_NAME, Mask::Name),
    (
        "(full|middle|maiden|display|real|legal|contact|customer|author|sender|recipient|holder|patient|employee|billing|shipping)_?name$",
        Mask::Name,
    ),
    ("(^|_)(postal_?code|post_?code|zip|zip_?code)$", Mask::Postcode),
    (
        r"(^|_)(address|street|addr|stra(ss|ß)e|adresse|anschrift|direcci[oó]n)(_?line)?_?[0-9]?$",
        Mask::Street,
    ),
    (
        "(secret|token|(^|_)(secrets|tokens|salt|credentials?|nonce|t?otp|authorization|cookies?|security_stamp|(session|secret)_data))(_hash|_digest|_key|_key_base|_last_[a-z0-9]+)?$",
        Mask::Token,
    ),
    (
        "(^|_)(api|access|secret|private|session|auth|signing|encryption|licen[cs]e|activation|reset|recovery|consumer|master|mfa)_?keys?(_hash|_digest)?$",
        Mask::Token,
    ),
    (
        "(^|_)(backup|recovery|reset|verification|confirmation|activation|invite|invitation|pin)_codes?$",
        Mask::Token,
    ),
    (
        "(^|_)(ssn|passport|iban|cvv|national_id|(card|passport|account|tax|licen[cs]e|insurance|social_security)_(number|no))(_hash|_digest)?$",
        Mask::Token,
    ),
    ("(^|_)(birthday|birth_?date|date_of_birth|dob|born|born_on|born_at|geburtsdatum)$", Mask::Date),
];

/// The same for names that are personal only in a table of people.
const NAMES_OF_PEOPLE: [(&str, Mask); 5] = [
    ("^(name|nom|nombre|nome|naam)$", Mask::Name),
    ("^(twitter|skype|linkedin|github|facebook|instagram|telegram|discord)(_handle)?$", Mask::Username),
    ("^(user_)?(web_?site|home_?page|blog|url)(_url)?$", Mask::Token),
    ("^(bio|biography|about|about_me|signature)(_raw|_cooked|_html)?$", Mask::Text),
    ("^(lat|latitude|lng|lon|longitude)$", Mask::Number),
];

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

pub(super) fn regex(pattern: &str) -> Regex {
    Regex::new(pattern).expect("the pattern is valid")
}

fn set(patterns: &[(&str, Mask)]) -> RegexSet {
    RegexSet::new(patterns.iter().map(|(pattern, _)| pattern)).expect("the patterns are valid")
}

/// The preset that a column's or a JSON member's name suggests. `owner` is its table or its enclosing member.
pub fn by_name(owner: &str, name: &str) -> Option<Mask> {
    static ANYWHERE: LazyLock<RegexSet> = LazyLock::new(|| set(&NAMES));
    static OF_PEOPLE: LazyLock<RegexSet> = LazyLock::new(|| set(&NAMES_OF_PEOPLE));
    // `lower_email` holds what `email` does.
    const SPELLINGS: [&str; 7] = ["", "lower", "lowered", "lowercase", "upper", "normalized", "canonical"];
    let name = snake(name).split('_').filter(|word| !SPELLINGS.contains(word)).join("_");
    let is_line = name.strip_prefix("line").is_some_and(|rest| rest.trim_matches('_').parse::<u8>().is_ok());
    // `attr_firstname` says where a directory keeps first names.
    if name.ends_with("_id") && name != "national_id" || name.starts_with("attr_") {
        return None;
    }
    if is_line && snake(owner).contains("addr") {
        return Some(Mask::Street);
    }
    let of_people = || OF_PEOPLE.matches(&name).iter().next().filter(|_| holds_people(owner));
    let anywhere = ANYWHERE.matches(&name).iter().next().map(|found| NAMES[found].1);
    anywhere.or_else(|| of_people().map(|found| NAMES_OF_PEOPLE[found].1))
}

/// The preset for a value at the end of a path of members in `column`, if its name suggests one and it bears that out.
pub fn by_member(column: &str, path: &[String], text: &str) -> Option<Mask> {
    let (name, above) = path.split_last()?;
    let mask = by_name(above.last().map_or(column, String::as_str), name);
    // A name such as `smtp.api.key` may need all of its parts.
    let mask = mask.or_else(|| by_name(column, &format!("{}_{name}", above.last()?)));
    mask.filter(|&mask| could_be(mask, text))
}

/// Whether a masked member's value should be hidden wherever else it occurs. A session that is masked as a whole also
/// holds times and paths, and things have display names too.
pub fn identifies(mask: Mask, path: &[String], text: &str) -> bool {
    let Some(name) = path.last() else { return true };
    match mask {
        Mask::Token | Mask::Password => {
            looks_random(text) || by_member("", path, text).is_some() || is_email(text)
        }
        Mask::Name => !may_name_things(name) || is_full_name(text),
        _ => true,
    }
}

pub fn may_name_things(name: &str) -> bool {
    snake(name).starts_with("display")
}

pub fn holds_people(table: &str) -> bool {
    static PATTERN: LazyLock<Regex> = LazyLock::new(|| {
        regex(
            "contact|(^|_)(client|author|patient|student|teacher|lead|guest|subscriber|candidate|passenger|driver|recipient|sender|committer|address|addresse|billing|shipping)s?$",
        )
    });
    is_people(table) || PATTERN.is_match(&snake(table))
}

pub fn is_first_name_column(name: &str) -> bool {
    static PATTERN: LazyLock<Regex> = LazyLock::new(|| regex(FIRST_NAME));
    PATTERN.is_match(&snake(name))
}

pub fn is_last_name_column(name: &str) -> bool {
    static PATTERN: LazyLock<Regex> = LazyLock::new(|| regex(LAST_NAME));
    PATTERN.is_match(&snake(name))
}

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
        Mask::Street => has_digit || text.contains(' ') || !text.contains('.'),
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

fn is_full_name(text: &str) -> bool {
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
    fn names_suggest_a_form() {
        assert_eq!(by_name("logins", "ipAddress"), Some(Mask::Ip));
        assert_eq!(by_name("shipping_address", "line1"), Some(Mask::Street));
        assert_eq!(by_name("poems", "line1"), None);
        assert_eq!(by_name("users", "name"), Some(Mask::Name));
        assert_eq!(by_name("users", "NormalizedUserName"), Some(Mask::Username));
        assert_eq!(by_name("teams", "name"), None);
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
