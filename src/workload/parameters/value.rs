//! The value of a parameter, and a statement with its values put in.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::LazyLock;

use jiff::SignedDuration;
use jiff::civil::{Date, DateTime};
use regex::Regex;
use sqlparser::tokenizer::Token;

use crate::sql::literal;
use crate::sql::tokens::{Piece, pieces};
use crate::text::pattern;

const DATE_LENGTH: usize = "2000-01-01".len();
const TIME_LENGTH: usize = "2000-01-01 00:00:00".len();

/// The types that the form of a value shows, as the server prints it.
static FORMS: LazyLock<[(Regex, &str); 9]> = LazyLock::new(|| {
    let forms = [
        (r"\d{4}-\d\d-\d\d", "date"),
        (r"\d{4}-\d\d-\d\d[ T][\d:.]+", "timestamp"),
        (r"\d{4}-\d\d-\d\d[ T][\d:.]+(?:Z|[+-][\d:]+)", "timestamptz"),
        (r"(?:-?\d+ (?:year|mon|day)s? ?)*(?:-?\d+:\d\d:[\d.]+)?", "interval"),
        (r"t|f|true|false", "boolean"),
        (r"[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}", "uuid"),
        (r"\{[\d,-]+\}", "int8[]"),
        (r#"\{".*":.*\}|\[.*\]"#, "jsonb"),
        (r"\{.*\}", "text[]"),
    ];
    forms.map(|(form, type_name)| (pattern(&format!("^(?s:{form})$")), type_name))
});

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Value {
    Null,
    /// Written without quotes.
    Number(String),
    /// Written in quotes, so that the server gives it the type that its place asks for, as it does for a parameter.
    Text(String),
    /// With a cast to this type, where its place does not tell one.
    Typed(String, &'static str),
}

/// The value of each `$n`.
pub type Values = BTreeMap<usize, Value>;

impl Value {
    pub fn number(number: i64) -> Value {
        Value::Number(number.to_string())
    }

    pub fn text(text: &str) -> Value {
        Value::Text(text.into())
    }

    /// The value of a number or a string in a statement.
    pub fn of_constant(piece: &Piece) -> Option<Value> {
        match &piece.token {
            Token::Number(..) => Some(Value::Number(piece.text.into())),
            Token::SingleQuotedString(text) | Token::EscapedStringLiteral(text) => Some(Value::text(text)),
            _ => None,
        }
    }

    /// Also of `true`, `false` and `null`.
    pub(super) fn of_word_or_constant(piece: &Piece) -> Option<Value> {
        match piece.name().as_deref() {
            Some("null") => Some(Value::Null),
            Some(truth @ ("true" | "false")) => Some(Value::Number(truth.into())),
            _ => Value::of_constant(piece),
        }
    }

    /// Without quotes or a cast.
    pub(super) fn plain(&self) -> String {
        match self {
            Value::Null => "null".into(),
            Value::Number(text) | Value::Text(text) | Value::Typed(text, _) => text.clone(),
        }
    }

    /// With the type that its form shows. A client sends a parameter's type, and a log does not have it.
    pub(super) fn typed(&self) -> Option<Value> {
        let Value::Text(text) = self else { return None };
        let type_name = FORMS.iter().find(|(form, _)| !text.is_empty() && form.is_match(text));
        Some(Value::Typed(text.clone(), type_name.map_or("text", |(_, type_name)| type_name)))
    }

    /// The same digits without quotes. A log does not say which of the two the client meant.
    pub fn unquoted(&self) -> Option<Value> {
        let Value::Text(text) = self else { return None };
        text.parse::<f64>().is_ok_and(f64::is_finite).then(|| Value::Number(text.clone()))
    }

    /// A date or time moves on by so many microseconds. Any other value stays.
    pub fn later(&self, microseconds: i64) -> Value {
        let moved = |text: &String| move_time(text, microseconds).unwrap_or_else(|| text.clone());
        match self {
            Value::Text(text) => Value::Text(moved(text)),
            Value::Typed(text, type_name) => Value::Typed(moved(text), type_name),
            other => other.clone(),
        }
    }
}

/// Whatever follows the seconds, such as a zone, stays as it is.
fn move_time(text: &str, microseconds: i64) -> Option<String> {
    let ahead = SignedDuration::from_micros(microseconds);
    if let Some((time, rest)) = text.split_at_checked(TIME_LENGTH)
        && let Ok(time) = time.parse::<DateTime>()
    {
        return Some(format!("{}{rest}", time.checked_add(ahead).ok()?.strftime("%F %T")));
    }
    let (date, rest) = text.split_at_checked(DATE_LENGTH)?;
    let date = Date::strptime("%F", date).ok()?;
    Some(format!("{}{rest}", date.checked_add(ahead).ok()?))
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Value::Null => write!(f, "null"),
            // Two minus signs would start a comment.
            Value::Number(digits) if digits.starts_with(['-', '+']) => write!(f, "({digits})"),
            Value::Number(digits) => write!(f, "{digits}"),
            Value::Text(text) if text.contains('\\') => write!(f, "{}", literal(text)),
            Value::Text(text) => write!(f, "'{}'", text.replace('\'', "''")),
            Value::Typed(text, type_name) => write!(f, "{}::{type_name}", Value::text(text)),
        }
    }
}

/// A statement with values in place of its parameters.
pub struct Filled {
    pub sql: String,
    /// Each parameter, and after how many letters of the text it stands.
    pub offsets: Vec<(usize, usize)>,
}

pub fn fill(sql: &str, values: &Values) -> Filled {
    let mut filled = Filled { sql: String::new(), offsets: Vec::new() };
    let mut letters = 0;
    for piece in pieces(sql) {
        let text = match piece.parameter().and_then(|number| values.get_key_value(&number)) {
            Some((&number, value)) => {
                filled.offsets.push((number, letters));
                value.to_string()
            }
            None => piece.text.to_owned(),
        };
        letters += text.chars().count();
        filled.sql += &text;
    }
    filled
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::DAY;

    #[test]
    fn times_move_and_keep_their_form() {
        let later = |text| Value::text(text).later(DAY * 3 / 2);
        assert_eq!(later("2024-02-28"), Value::text("2024-02-29"));
        assert_eq!(later("2024-02-28T20:00:00.5+02"), Value::text("2024-03-01 08:00:00.5+02"));
        for other in ["1234567890", "user101", "2024-13-45", "üüüüüüüüüüü"] {
            assert_eq!(later(other), Value::text(other));
        }
    }

    #[test]
    fn values_stay_values() {
        let values = [(1, Value::text("'; drop \\")), (2, Value::number(-2))].into();
        let filled = fill("select 'ü$1', 1-$2, $1 -- $2", &values);
        assert_eq!(filled.sql, "select 'ü$1', 1-(-2), E'''; drop \\\\' -- $2");
        assert_eq!(filled.offsets, [(2, 16), (1, 22)]);
    }
}
