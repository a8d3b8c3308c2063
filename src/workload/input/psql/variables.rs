//! The variables that `\set` gives a script, in psql's way or in pgbench's.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use regex::{Captures, Regex};

use crate::sql::ident;
use crate::text::pattern;
use crate::workload::parameters::Value;

/// A variable can be doubled on each line, so its length needs a limit.
const MAX_BYTES: usize = 1 << 20;

/// `:name`, `:'name'` or `:"name"`.
const USE: &str = r#":(?<bare>[\p{L}_]\w*)|:'(?<literal>\w+)'|:"(?<identifier>\w+)""#;
static USE_AT_START: LazyLock<Regex> = LazyLock::new(|| pattern(&format!("^(?:{USE})")));
/// What psql changes within the arguments of a command.
static SPECIAL: LazyLock<Regex> = LazyLock::new(|| {
    pattern(&format!(
        r#"'(?<quoted>(?:[^'\\]|''|\\.)*)'|"[^"]*"|::|{USE}|:\{{\?(?<defined>\w+)\}}|(?<blank>\s+)|`"#
    ))
});
static ESCAPE: LazyLock<Regex> = LazyLock::new(|| pattern(r"''|\\."));
/// Only pgbench has these functions, or gives them arguments.
static PGBENCH_CALL: LazyLock<Regex> =
    LazyLock::new(|| pattern(r"(?i)\b(?:random|hash|permute)\w*\s*\([^)]"));

#[derive(Clone, Debug)]
pub enum Variable {
    Text(String),
    /// A number for each example.
    Computed(Vec<String>),
}

impl Variable {
    pub fn example(&self, nth: usize) -> &str {
        match self {
            Variable::Text(text) => text,
            Variable::Computed(numbers) => &numbers[nth],
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quoting {
    Bare,
    Literal,
    Identifier,
}

/// A variable where a statement or a command names it.
#[derive(Clone, Debug)]
pub struct Use {
    pub name: String,
    pub quoting: Quoting,
    /// None if it is not set, or cannot be worked out.
    pub variable: Option<Variable>,
}

impl Use {
    /// What psql puts in its place.
    pub fn text(&self) -> Option<String> {
        let text = self.variable.as_ref()?.example(0);
        Some(match self.quoting {
            Quoting::Bare => text.into(),
            Quoting::Literal => Value::text(text).to_string(),
            Quoting::Identifier => ident(text),
        })
    }
}

#[derive(Default)]
pub struct Variables {
    by_name: BTreeMap<String, Variable>,
    /// How many random numbers the script has asked for.
    pub(super) draws: u64,
}

impl Variables {
    pub fn get(&self, name: &str) -> Option<&Variable> {
        self.by_name.get(name)
    }

    pub fn unset(&mut self, name: &str) {
        self.by_name.remove(name);
    }

    pub fn set(&mut self, name: &str, value: &str) {
        // psql keeps `00123` and `2024-01-31` as they are, and no pgbench script calculates in this way.
        let is_plain = value.chars().all(|letter| letter.is_alphanumeric() || "+-./_".contains(letter));
        let whole_use = self.use_at(value).filter(|(_, length)| *length == value.len());
        let copies_text = whole_use.is_some_and(|(used, _)| matches!(used.variable, Some(Variable::Text(_))));
        let computed = if is_plain || copies_text { None } else { self.compute(value) };
        let text = || self.expand(value).filter(|_| value.starts_with('\'') || !PGBENCH_CALL.is_match(value));
        match computed.map(Variable::Computed).or_else(|| text().map(Variable::Text)) {
            Some(variable) => _ = self.by_name.insert(name.into(), variable),
            None => self.unset(name),
        }
    }

    /// The use that `text` starts with, and its length.
    pub fn use_at(&self, text: &str) -> Option<(Use, usize)> {
        let found = USE_AT_START.captures(text)?;
        Some((self.use_of(&found)?, found[0].len()))
    }

    fn use_of(&self, found: &Captures) -> Option<Use> {
        let forms =
            [("bare", Quoting::Bare), ("literal", Quoting::Literal), ("identifier", Quoting::Identifier)];
        let (name, quoting) =
            forms.into_iter().find_map(|(form, quoting)| Some((found.name(form)?.as_str(), quoting)))?;
        Some(Use { name: name.into(), quoting, variable: self.get(name).cloned() })
    }

    /// The arguments of a command as psql joins them. None if they need a shell, or a variable that is not set.
    pub fn expand(&self, arguments: &str) -> Option<String> {
        let mut text = String::new();
        let mut done = 0;
        for found in SPECIAL.captures_iter(arguments) {
            text += &arguments[done..found.get_match().start()];
            done = found.get_match().end();
            if let Some(quoted) = found.name("quoted") {
                text += &ESCAPE.replace_all(quoted.as_str(), unescaped);
            } else if let Some(name) = found.name("defined") {
                text += if self.get(name.as_str()).is_some() { "true" } else { "false" };
            } else if let Some(used) = self.use_of(&found) {
                text += &used.text()?;
            } else if found.name("blank").is_none() {
                text += &found[0];
            }
            if &found[0] == "`" || text.len() > MAX_BYTES {
                return None;
            }
        }
        Some(text + &arguments[done..])
    }
}

fn unescaped(escape: &Captures) -> String {
    match &escape[0][1..] {
        "n" => "\n".into(),
        "t" => "\t".into(),
        other => other.into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::workload::input::EXAMPLES;

    fn values(n: &str, x: &str) -> Option<Vec<String>> {
        let mut variables = Variables::default();
        variables.set("x", "1");
        variables.set("n", n);
        variables.set("x", x);
        let x = variables.get("x")?;
        Some((0..EXAMPLES).map(|nth| x.example(nth).into()).collect())
    }

    #[test]
    fn random_values_stay_in_their_range_and_start_at_its_middle() {
        for function in ["random(1, :n)", "random_zipfian(1, :n, 1.5)", "random_gaussian(1, :n, 3)"] {
            let drawn = values("7 / 2 * 33", function).unwrap();
            assert!(drawn.iter().all(|value| (1..=99).contains(&value.parse::<i32>().unwrap())), "{drawn:?}");
            assert!(drawn.iter().any(|value| *value != drawn[0]));
        }
        assert_eq!(values("99", "random(1, :n)").unwrap()[0], "50");
    }

    #[test]
    fn what_cannot_be_worked_out_is_left_to_the_data() {
        for unknown in ["random(1, 1000 * :scale)", "`date`", "hash(:n)", ":other"] {
            assert_eq!(values("1", unknown), None, "{unknown}");
        }
    }

    #[test]
    fn text_stays_as_psql_keeps_it() {
        for (written, kept) in [
            ("00123", "00123"),
            ("1.50", "1.50"),
            ("555-1234", "555-1234"),
            (":n", "007"),
            ("+4930123", "+4930123"),
            ("1/2/2024", "1/2/2024"),
            ("now()::date", "now()::date"),
            (r"'it''s \'' :n _:'n'", "it's '007_'007'"),
        ] {
            assert_eq!(values("007", written).unwrap()[0], kept);
        }
    }
}
