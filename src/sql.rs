//! Puts users' text into SQL as text, and reads the SQL that PostgreSQL prints.

use std::sync::LazyLock;

use regex::Regex;

/// An identifier, quoted or not, as a pattern.
pub const NAME: &str = r#"(?:"(?:[^"]|"")+"|[\p{L}_][\w$]*)"#;

/// `name` as a quoted identifier.
pub fn ident(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// `schema.name`, quoted.
pub fn qualified(schema: &str, name: &str) -> String {
    format!("{}.{}", ident(schema), ident(name))
}

/// `text` as a string constant, whatever `standard_conforming_strings` is.
pub fn literal(text: &str) -> String {
    format!("E'{}'", text.replace('\\', "\\\\").replace('\'', "''"))
}

/// The name that an identifier stands for.
pub fn unquote(identifier: &str) -> String {
    match identifier.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) {
        Some(inner) => inner.replace("\"\"", "\""),
        None => identifier.to_ascii_lowercase(),
    }
}

/// Each name in a printed expression that may be a column, with the text after it. Constants, types and
/// functions are skipped.
pub fn mentions(sql: &str) -> impl Iterator<Item = (String, &str)> {
    static WORDS: LazyLock<Regex> = LazyLock::new(|| {
        let pattern = format!(
            r"'(?:[^']|'')*'|(?:::|\.){NAME}(?: varying| precision| with(?:out)? time zone)?|({NAME})"
        );
        Regex::new(&pattern).expect("the pattern is valid")
    });
    WORDS.captures_iter(sql).filter_map(move |found| {
        let (name, rest) = found.get(1).map(|name| (name.as_str(), &sql[name.end()..]))?;
        let is_keyword = !name.starts_with('"') && name.contains(|letter: char| letter.is_ascii_uppercase());
        (!is_keyword && !rest.starts_with(['(', '.'])).then(|| (unquote(name), rest))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mentions_are_columns_only() {
        let sql = r#"((lower("E""x") <> 'a b'::text) AND (s.f(date) IS NULL) AND ((at)::timestamp with time zone > b))"#;
        assert_eq!(mentions(sql).map(|found| found.0).collect::<Vec<_>>(), ["E\"x", "date", "at", "b"]);
    }
}
