//! Splits a SQL file or a pgbench script into its statements, as psql would.

use anyhow::{Result, ensure};
use itertools::Itertools;
use sqlparser::tokenizer::{Token, Whitespace};

use super::variables::{Variable, Variables};
use crate::workload::kind::Kind;
use crate::workload::tokens::{Piece, pieces, pieces_or_whole};
use crate::workload::unit::{Statement, Unit};

/// Backslash commands that send the statement before them, as `;` does.
const SENDERS: [&str; 4] = ["g", "gx", "gset", "aset"];

#[derive(Debug, PartialEq)]
enum Item {
    /// From a `-- name:` line.
    Name(String),
    /// A backslash command, without the backslash.
    Meta(String),
    Sql(String),
}

/// The statements of a workload. `earlier` is how many came before them, for the names of those without one.
pub fn workload(text: &str, earlier: usize) -> Result<Vec<Unit>> {
    let mut statements = Vec::new();
    let mut name = None;
    let mut variables = Variables::default();
    let mut settings = Vec::new();
    let mut lasting_settings = Vec::new();
    for item in split(text)? {
        match item {
            Item::Name(next) => name = Some(next),
            Item::Meta(command) => variables.obey(&command),
            Item::Sql(sql) => match Kind::of(&sql) {
                Kind::Setting => {
                    let setting = with_variables(&sql, &variables).sql();
                    if !second_word_is(&sql, "local") {
                        lasting_settings.push(setting.clone());
                    }
                    settings.push(setting);
                }
                Kind::Transaction if ends_transaction(&sql) => settings.clone_from(&lasting_settings),
                Kind::Transaction => {}
                _ => {
                    let number = earlier + statements.len() + 1;
                    statements.push(Unit {
                        name: name.take().unwrap_or_else(|| format!("query {number}")),
                        settings: settings.clone(),
                        ..with_variables(&sql, &variables)
                    });
                }
            },
        }
    }
    ensure!(!statements.is_empty(), "it holds no query; write some, with `;` between");
    Ok(statements)
}

/// The statements of a migration, as they are written.
pub fn commands(text: &str) -> Result<Vec<String>> {
    let sql_of = |item| if let Item::Sql(sql) = item { Some(sql) } else { None };
    let commands = split(text)?.into_iter().filter_map(sql_of).collect_vec();
    ensure!(!commands.is_empty(), "it holds no statement; write some, with `;` between");
    Ok(commands)
}

/// The name that a `-- name:` comment gives.
pub fn name_in(piece: &Piece) -> Option<String> {
    let Token::Whitespace(Whitespace::SingleLineComment { comment, .. }) = &piece.token else { return None };
    let (key, name) = comment.split_once(':')?;
    key.trim().eq_ignore_ascii_case("name").then(|| name.trim().to_owned())
}

fn second_word_is(sql: &str, word: &str) -> bool {
    crate::workload::tokens::solid(sql).get(1).is_some_and(|piece| piece.is(word))
}

fn ends_transaction(sql: &str) -> bool {
    pieces_or_whole(sql).first().is_some_and(|piece| piece.is_any(&["commit", "end", "rollback", "abort"]))
}

fn split(text: &str) -> Result<Vec<Item>> {
    let mut items = Vec::new();
    let mut open = OpenStatement::default();
    let mut pieces = pieces(text)?.into_iter().peekable();
    while let Some(piece) = pieces.next() {
        if let Some(name) = name_in(&piece) {
            items.extend(open.close());
            items.push(Item::Name(name));
        } else if piece.token == Token::Backslash && pieces.peek().is_some_and(|next| next.is(";")) {
            // To pgbench, `\;` separates two statements that are sent together.
        } else if piece.token == Token::Backslash {
            let command = rest_of_line(&mut pieces);
            if command.split_whitespace().next().is_some_and(|word| SENDERS.contains(&word)) {
                items.extend(open.close());
            }
            items.push(Item::Meta(command));
        } else if piece.token == Token::SemiColon && open.depth == 0 {
            items.extend(open.close());
        } else {
            open.push(&piece);
        }
    }
    items.extend(open.close());
    Ok(items)
}

/// A backslash at the end of a line continues it.
fn rest_of_line<'a>(pieces: &mut impl Iterator<Item = Piece<'a>>) -> String {
    let mut line = String::new();
    for piece in pieces {
        if !piece.text.ends_with('\n') {
            line += piece.text;
        } else if line.ends_with('\\') {
            line.pop();
        } else {
            break;
        }
    }
    line
}

#[derive(Default)]
struct OpenStatement {
    sql: String,
    /// Within the `BEGIN ATOMIC ... END` of a function, a semicolon ends nothing.
    depth: u32,
    follows_begin: bool,
}

impl OpenStatement {
    fn push(&mut self, piece: &Piece) {
        if piece.is_blank() {
            if !self.sql.is_empty() {
                self.sql += piece.text;
            }
            return;
        }
        if self.follows_begin && piece.is("atomic") || self.depth > 0 && piece.is("case") {
            self.depth += 1;
        } else if piece.is("end") {
            self.depth = self.depth.saturating_sub(1);
        }
        self.follows_begin = piece.is("begin");
        self.sql += piece.text;
    }

    fn close(&mut self) -> Option<Item> {
        let sql = std::mem::take(self).sql;
        (!sql.is_empty()).then(|| Item::Sql(sql.trim_end().into()))
    }
}

/// Turns each `:name` and `:'name'` into a numbered parameter, with the script's values if it has any.
fn with_variables(text: &str, variables: &Variables) -> Unit {
    let pieces = pieces_or_whole(text);
    let mut statement = Unit::default();
    let mut own = Statement { text: text.into(), ..Statement::default() };
    let numbered = pieces.iter().filter_map(Piece::parameter).max().unwrap_or(0);
    let mut at = 0;
    while at < pieces.len() {
        let Some((name, is_quoted)) = variable_at(&pieces, at) else {
            own.sql += pieces[at].text;
            at += 1;
            continue;
        };
        at += 2;
        let values = match variables.get(name, is_quoted) {
            Some(Variable::Sql(sql)) => {
                own.sql += &sql;
                continue;
            }
            Some(Variable::Values(values)) => Some(values),
            None => None,
        };
        let label = format!(":{name}");
        let known = statement.parameter_names.iter().find(|(_, known)| **known == label);
        let number = known.map_or(numbered + statement.parameter_names.len() + 1, |(number, _)| *number);
        own.sql += &format!("${number}");
        statement.parameter_names.insert(number, label);
        statement.given.extend(values.map(|values| (number, values)));
    }
    Unit { statements: vec![own], ..statement }
}

/// The name of a variable that starts at a piece, and whether it is in quotes.
fn variable_at<'a>(pieces: &[Piece<'a>], at: usize) -> Option<(&'a str, bool)> {
    // In a slice, as in `tags[1:n]`, the colon follows a bound.
    let follows_bound = at > 0 && matches!(pieces[at - 1].token, Token::Number(..) | Token::Word(_));
    if pieces[at].token != Token::Colon || follows_bound {
        return None;
    }
    let name = pieces.get(at + 1)?;
    match name.token {
        Token::Word(_) => Some((name.text.trim_matches('"'), false)),
        Token::SingleQuotedString(_) => Some((name.text.trim_matches('\''), true)),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::workload::parameters::Value;

    #[test]
    fn files_split_as_psql_splits_them() {
        let check = |text, expected: &[(&str, &str)]| {
            let statements = workload(text, 0).unwrap();
            assert_eq!(
                statements.iter().map(|own| (&*own.name, &*own.statements[0].sql)).collect_vec(),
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
        check(
            "select 1 \\gset\nselect 2 \\; select 3",
            &[("query 1", "select 1"), ("query 2", "select 2"), ("query 3", "select 3")],
        );
        assert!(workload("select 'a", 0).is_err() && workload("-- nothing", 0).is_err());
    }

    #[test]
    fn a_function_body_stays_whole() {
        let function = "create function f() returns int begin atomic select case when true then 1 end; end";
        assert_eq!(commands(&format!("begin; {function}; end;")).unwrap(), ["begin", function, "end"]);
    }

    #[test]
    fn variables_become_parameters() {
        let script = "\\set id 2 * \\\n 21\n\\set t users\nselect a[1:n], b::int from :t where :id in (:id, $1, :'other')";
        let statement = workload(script, 0).unwrap().remove(0);
        assert_eq!(statement.sql(), "select a[1:n], b::int from users where $2 in ($2, $1, $3)");
        assert_eq!(statement.given.keys().collect_vec(), [&2]);
        assert_eq!(statement.given[&2][0], Value::Number("42".into()));
    }

    #[test]
    fn a_local_setting_ends_with_its_transaction() {
        let statements = workload("set a = 1; begin; set local b = 2; table t; commit; table u", 0).unwrap();
        assert_eq!(statements[0].settings, ["set a = 1", "set local b = 2"]);
        assert_eq!(statements[1].settings, ["set a = 1"]);
    }
}
