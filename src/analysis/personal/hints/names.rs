//! What the name of a column or of a member says about personal data.

use std::sync::LazyLock;

use itertools::Itertools;
use regex::{Regex, RegexSet};

use super::{could_be, is_email, is_full_name, looks_random, regex, set};
use crate::analysis::names::{is_people, snake};
use crate::config::Mask;

const FIRST_NAME: &str = "(first|given|fore)_?name|^(fname|vorname|voornaam|pr[eé]nom)$";
const LAST_NAME: &str = "(last|family|sur)_?name|^(lname|nachname|achternaam|apellidos?|cognome|sobrenome)$";

/// Patterns for names in snake case. The first that matches counts.
const NAMES: [(&str, Mask); 18] = [
    (r"(mail|phone|mobile|(^|_)ip|address|login|user_?name)_(hash|digest|md5|sha[0-9]*|bidx)$", Mask::Token),
    (
        "(pass(word|wort|wd|phrase)|(^|_)(pwd|(user|smtp|db|mail|server|ldap|admin|auth)_pass))(_?hash|_digest)?$",
        Mask::Password,
    ),
    ("^encrypted_|_(encrypted|ciphertext)$", Mask::Token),
    (r"e_?mails?(_?addr(ess(es)?)?|_to|_from|_b?cc)?_?[0-9]?$|^mail$", Mask::Email),
    ("(^|_)mac_?addr(ess)?$", Mask::Token),
    ("phone|mobile|msisdn|tel[eé]fo+n|(^|_)(fax|tel)(_|$)", Mask::Phone),
    ("(^|_)(ips?|ip_?addr(ess(es)?)?|remote_addr(ess)?)$", Mask::Ip),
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
}
