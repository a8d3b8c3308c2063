//! Splits a SQL file into its queries, and points them at another schema.

use std::collections::BTreeMap;

use anyhow::{Result, anyhow, ensure};
use itertools::Itertools;
use sqlparser::dialect::PostgreSqlDialect;
use sqlparser::tokenizer::{Token, Tokenizer, Whitespace};

use crate::sql::{ident, unquote};

#[derive(Clone, Debug, PartialEq)]
pub struct Query {
    pub name: String,
    pub sql: String,
}

/// Each token with its text.
fn tokens(text: &str) -> Result<Vec<(Token, &str)>> {
    let tokens = Tokenizer::new(&PostgreSqlDialect {}, text).with_unescape(false).tokenize_with_location();
    let tokens = tokens.map_err(|error| anyhow!("{error}; close the quote or comment"))?;
    let (mut letters, mut place) = (text.char_indices().peekable(), (1, 1));
    let starts = tokens.iter().map(|token| {
        while let Some((_, letter)) =
            letters.next_if(|_| place < (token.span.start.line, token.span.start.column))
        {
            place = if letter == '\n' { (place.0 + 1, 1) } else { (place.0, place.1 + 1) };
        }
        letters.peek().map_or(text.len(), |next| next.0)
    });
    let ranges = starts.chain([text.len()]).collect_vec();
    Ok(tokens
        .into_iter()
        .zip(ranges.windows(2))
        .map(|(token, range)| (token.token, &text[range[0]..range[1]]))
        .collect())
}

/// A `-- name:` line names the query after it, and ends one before it. psql's backslash commands are skipped.
pub fn split(text: &str) -> Result<Vec<Query>> {
    let (mut queries, mut name, mut sql, mut in_command) = (Vec::new(), None, String::new(), false);
    let mut close = |name: &mut Option<String>, sql: &mut String| {
        if !sql.is_empty() {
            let name = name.take().unwrap_or_else(|| format!("query {}", queries.len() + 1));
            queries.push(Query { name, sql: std::mem::take(sql).trim_end().into() });
        }
    };
    for (token, text) in tokens(text)? {
        let label = text
            .strip_prefix("--")
            .and_then(|comment| comment.split_once(':'))
            .filter(|(key, _)| key.trim().eq_ignore_ascii_case("name"));
        match token {
            _ if in_command => in_command = !text.ends_with('\n'),
            Token::Backslash => in_command = true,
            Token::SemiColon => close(&mut name, &mut sql),
            Token::Whitespace(Whitespace::SingleLineComment { .. }) if label.is_some() => {
                close(&mut name, &mut sql);
                name = label.map(|(_, label)| label.trim().into());
            }
            Token::Whitespace(_) if sql.is_empty() => {}
            _ => sql += text,
        }
    }
    close(&mut name, &mut sql);
    ensure!(!queries.is_empty(), "it holds no query; write some, with `;` between");
    Ok(queries)
}

/// Replaces the schema in each `schema.name` that `moved` lists.
pub fn retarget(sql: &str, moved: &BTreeMap<(String, String), String>) -> String {
    let Ok(tokens) = tokens(sql) else { return sql.into() };
    let mut texts = tokens.iter().map(|token| token.1.to_owned()).collect_vec();
    let solid = tokens.iter().enumerate().filter(|(_, token)| !matches!(token.0, Token::Whitespace(_)));
    for ((at, schema), (_, dot), (_, name)) in solid.tuple_windows() {
        if let (Token::Word(_), Token::Period, Some(target)) =
            (&schema.0, &dot.0, moved.get(&(unquote(schema.1), unquote(name.1))))
        {
            texts[at] = ident(target);
        }
    }
    texts.concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn files_split_as_psql_splits_them() {
        let check = |text, expected: &[(&str, &str)]| {
            assert_eq!(
                split(text).unwrap().iter().map(|query| (&*query.name, &*query.sql)).collect_vec(),
                expected
            );
        };
        check(
            "-- ü; \nselect 'ä;''' /* ; /* ; */ */ , 2;;\nselect $a$;$a$",
            &[("query 1", "select 'ä;''' /* ; /* ; */ */ , 2"), ("query 2", "select $a$;$a$")],
        );
        check(
            "\\timing on\n-- name: a\nselect E'\\';'\n--Name: b: c\ntable \"x;\"; -- end",
            &[("a", "select E'\\';'"), ("b: c", "table \"x;\"")],
        );
        assert!(split("select 'a").is_err() && split("-- nothing").is_err());
    }

    #[test]
    fn only_qualified_names_move() {
        let moved = [(("app".into(), "t".into()), "big".into())].into();
        assert_eq!(
            retarget("select app.id, 'app.t' from APP . \"t\" app", &moved),
            "select app.id, 'app.t' from \"big\" . \"t\" app"
        );
    }
}
