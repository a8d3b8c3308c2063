//! Makes a statement read another time from the clock than the server's.
//!
//! Each replacement is as stable or as volatile as what it replaces. A constant in place of `now()` would prune
//! partitions while planning, and one in place of `clock_timestamp()` would use an index that production cannot.

use std::ops::Range;

use sqlparser::tokenizer::Token;

use crate::model::DAY;
use crate::sql::tokens::{Tokens, back, replace};
use crate::text;

const STABLE_FUNCTIONS: [&str; 3] = ["now", "transaction_timestamp", "statement_timestamp"];
const KEYWORDS: [(&str, &str); 3] =
    [("current_timestamp", "timestamptz"), ("localtimestamp", "timestamp"), ("current_date", "date")];
/// With the last word of `timestamp with time zone`.
const TIME_TYPES: [&str; 4] = ["date", "timestamp", "timestamptz", "zone"];
/// The words after which a string in dollar quotes is code.
const BEFORE_CODE: [&str; 4] = ["as", "do", "plpgsql", "execute"];

/// `sql` as it must be written to run at the time `now`.
pub fn stop(sql: &str, now: i64) -> String {
    let tokens = Tokens::new(sql);
    let mut edits = Vec::new();
    let mut at = 0;
    while at < tokens.count() {
        let edit = reading(&tokens, at, now).or_else(|| in_string(&tokens, at, now).map(|new| (1, new)));
        let length = edit.as_ref().map_or(1, |(length, _)| *length);
        edits.extend(edit.map(|(_, new)| (span(&tokens, at, length), new)));
        at += length;
    }
    replace(sql, edits)
}

/// What a word such as `today` means at the time `now`, where the server reads it as a time.
pub fn meaning(word: &str, now: i64) -> Option<String> {
    match word.trim().to_ascii_lowercase().as_str() {
        "now" => Some(format!("{}Z", text::time(now))),
        "today" => Some(text::date(now)),
        "yesterday" => Some(text::date(now - DAY)),
        "tomorrow" => Some(text::date(now + DAY)),
        _ => None,
    }
}

fn span(tokens: &Tokens, at: usize, length: usize) -> Range<usize> {
    tokens.range(at).start..tokens.range(at + length - 1).end
}

/// How many tokens from `at` on read the clock, and what replaces them.
fn reading(tokens: &Tokens, at: usize, now: i64) -> Option<(usize, String)> {
    // `app.now()` is the schema's own function, whose body is changed instead.
    if tokens.is_keyword(back(at, 1), &[".", "function"]) {
        return None;
    }
    let is_qualified = tokens.is_keyword(at, &["pg_catalog"]) && tokens.is_keyword(at + 1, &["."]);
    let qualifier = if is_qualified { 2 } else { 0 };
    let name = at + qualifier;
    let opens = tokens.is_keyword(name + 1, &["("]);
    let is_bare_call = opens && tokens.is_keyword(name + 2, &[")"]);
    // Adding an interval is only stable, since it depends on the time zone.
    let stable = || format!("timestamptz '{}Z' + interval '0'", text::time(now));

    if is_bare_call && tokens.is_keyword(name, &STABLE_FUNCTIONS) {
        return Some((qualifier + 3, format!("cast({} as timestamptz)", stable())));
    }
    if is_bare_call && tokens.is_keyword(name, &["clock_timestamp"]) {
        let running = "pg_catalog.clock_timestamp() - pg_catalog.statement_timestamp()";
        return Some((qualifier + 3, format!("cast({} + ({running}) as timestamptz)", stable())));
    }
    if opens && tokens.is_keyword(name, &["age"]) && is_one_time(tokens, name + 2) {
        return Some((qualifier + 2, format!("age(cast({} as date), ", stable())));
    }
    let (_, type_name) = KEYWORDS.iter().find(|(word, _)| tokens.is_keyword(name, &[word]))?;
    match tokens.get(name + 2) {
        Token::Number(digits, _) if opens => {
            Some((4, format!("cast({} as {type_name}({digits}))", stable())))
        }
        _ => Some((1, format!("cast({} as {type_name})", stable()))),
    }
}

/// Whether the arguments that start at `first` are one, which is no transaction id. `age` then counts from today.
fn is_one_time(tokens: &Tokens, first: usize) -> bool {
    let mut depth = 0;
    for at in first..tokens.count() {
        let is_id = |name: String| ["xid", "xmin", "xmax"].iter().any(|end| name.ends_with(end));
        match tokens.get(at) {
            Token::LParen => depth += 1,
            Token::RParen if depth == 0 => return at > first,
            Token::RParen => depth -= 1,
            Token::Comma if depth == 0 => return false,
            _ if tokens.name(at).is_some_and(is_id) => return false,
            _ => {}
        }
    }
    false
}

/// What replaces a string that is code, or a word such as `'today'` that stands for a time.
fn in_string(tokens: &Tokens, at: usize, now: i64) -> Option<String> {
    if let Token::DollarQuotedString(code) = tokens.get(at)
        && tokens.is_keyword(back(at, 1), &BEFORE_CODE)
    {
        let tag = code.tag.as_deref().unwrap_or_default();
        return Some(format!("${tag}${}${tag}$", stop(&code.value, now)));
    }
    let time = meaning(tokens.string(at)?, now)?;
    let is_cast_at =
        |at: usize| tokens.is_keyword(at, &["::", "as"]) && tokens.is_keyword(at + 1, &TIME_TYPES);
    // Old dumps have `('now'::text)::date`.
    let is_cast_later = tokens.is_keyword(at + 2, &["text"]) && (is_cast_at(at + 3) || is_cast_at(at + 4));
    let is_typed = tokens.is_keyword(back(at, 1), &TIME_TYPES) || is_cast_at(at + 1) || is_cast_later;
    let is_bound = tokens.is_keyword(back(at, 1), &["<", ">", "<=", ">=", "between"]);
    (is_typed || is_bound).then(|| format!("'{time}'"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_to_read_the_clock_is_changed() {
        let at =
            |type_name| format!("cast(timestamptz '2000-01-01 00:00:00Z' + interval '0' as {type_name})");
        let check = |sql: &str, expected: &str| assert_eq!(stop(sql, 0), expected);
        check("pg_catalog.NOW( ) - current_date", &format!("{} - {}", at("timestamptz"), at("date")));
        check("localtimestamp(0)", &at("timestamp(0)"));
        check("age(f(a, b))", &format!("age({}, f(a, b))", at("date")));
        check("do $x$ perform now() $x$", &format!("do $x$ perform {} $x$", at("timestamptz")));
        check("'Today'::date, date 'yesterday'", "'2000-01-01'::date, date '1999-12-31'");
        check("('now'::text)::date < 'tomorrow'", "('2000-01-01 00:00:00Z'::text)::date < '2000-01-02'");
        assert!(stop("clock_timestamp()", 0).contains("clock_timestamp()"));
    }

    #[test]
    fn what_only_looks_like_the_clock_stays() {
        let sql = "select app.now(), 'now()', $$now()$$, now, label = 'today', age(a, b), age(relfrozenxid) -- now()";
        assert_eq!(stop(sql, 0), sql);
    }
}
