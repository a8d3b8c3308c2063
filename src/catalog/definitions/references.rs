//! Finds what a piece of SQL or PL/pgSQL refers to. sqlparser has no grammar for PL/pgSQL, so this reads its tokens.

use std::collections::BTreeSet;
use std::ops::Range;

use sqlparser::tokenizer::Token;

pub use crate::sql::tokens::replace;
use crate::sql::tokens::{Tokens, back};

/// Functions that run a string argument as a query.
pub(super) const RUNS_SQL: &[&str] = &[
    "ts_stat",
    "ts_rewrite",
    "query_to_xml",
    "query_to_xmlschema",
    "query_to_xml_and_xmlschema",
    "crosstab",
    "crosstab2",
    "crosstab3",
    "crosstab4",
];
/// Functions whose first argument, if it is a string, names an object.
const TAKES_NAME: &[&str] = &[
    "nextval",
    "currval",
    "setval",
    "pg_get_serial_sequence",
    "to_regclass",
    "to_regtype",
    "to_regproc",
    "to_regprocedure",
    "regclass",
    "pg_relation_size",
    "pg_table_size",
    "pg_indexes_size",
    "pg_total_relation_size",
    "table_to_xml",
    "ts_lexize",
];
/// The same, but only where another argument follows.
const TAKES_CONFIGURATION: &[&str] = &[
    "to_tsvector",
    "to_tsquery",
    "plainto_tsquery",
    "phraseto_tsquery",
    "websearch_to_tsquery",
    "ts_headline",
    "unaccent",
];
const NAME_TYPES: &[&str] = &[
    "regclass",
    "regtype",
    "regproc",
    "regprocedure",
    "regoper",
    "regoperator",
    "regconfig",
    "regdictionary",
    "regcollation",
];

/// Who wrote a text.
#[derive(Clone, Copy, PartialEq)]
pub enum Author {
    /// PostgreSQL printed it from its catalog.
    Server,
    /// It is a function's body, or SQL in a string.
    User,
}

#[derive(Debug, PartialEq)]
pub enum Reference {
    /// A name that may be an object's. The range is that of its schema, if it has one.
    Name { schema: Option<String>, name: String, usage: Usage, range: Range<usize> },
    /// A string constant, with its quotes in the range.
    Text { value: String, meaning: Meaning, range: Range<usize> },
    /// A schema in `SET search_path`.
    PathEntry { schema: String, range: Range<usize> },
}

/// What the words around a name say about it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Usage {
    Read,
    Write,
    Call,
    Cast,
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Meaning {
    /// It is cast to a type such as `regclass`, so a stored definition holds the object and not its name.
    Object,
    /// SQL or a name that is looked up each time it runs.
    Code,
    /// The body in a function's definition.
    Body,
    /// The name of a setting, which may look like `schema.object`.
    Setting,
    Data,
}

#[derive(Debug, Default)]
pub struct References {
    /// In the order of the text.
    pub found: Vec<Reference>,
    /// Whether it runs SQL that it puts together, or sets the search path to something computed.
    pub is_dynamic: bool,
    /// Whether part of it could not be read.
    pub is_opaque: bool,
}

/// An open parenthesis: the function that it calls, if any, and how many commas have passed.
struct Call {
    function: Option<String>,
    argument: usize,
}

struct Reader<'a> {
    tokens: Tokens<'a>,
    author: Author,
    calls: Vec<Call>,
    /// The variables that some `EXECUTE` runs.
    executed: BTreeSet<String>,
    /// Within the expression of an `EXECUTE`, or one that is assigned to such a variable.
    builds_sql: bool,
    /// Whether the current statement has named such a variable.
    names_executed: bool,
    /// Within a `TRUNCATE`, which takes a list of tables.
    truncates: bool,
    references: References,
}

pub fn read(text: &str, author: Author) -> References {
    let tokens = Tokens::new(text);
    let mut reader = Reader {
        executed: if author == Author::User { executed_variables(&tokens) } else { BTreeSet::new() },
        references: References { is_opaque: !tokens.is_whole(), ..References::default() },
        tokens,
        author,
        calls: Vec::new(),
        builds_sql: false,
        names_executed: false,
        truncates: false,
    };
    let mut at = 0;
    while at < reader.tokens.count() {
        at = reader.step(at);
    }
    reader.references
}

/// The schemas in a value of the setting `search_path`.
pub fn path_entries(path: &str) -> Vec<String> {
    let found = read(&format!("set search_path to {path}"), Author::User).found;
    let entries = found.into_iter().filter_map(|reference| match reference {
        Reference::PathEntry { schema, .. } => Some(schema),
        _ => None,
    });
    entries.collect()
}

pub(super) fn ends_execute(tokens: &Tokens, at: usize) -> bool {
    *tokens.get(at) == Token::SemiColon || tokens.is_keyword(at, &["using", "into", "loop"])
}

fn executed_variables(tokens: &Tokens) -> BTreeSet<String> {
    let starts = (0..tokens.count()).filter(|&at| tokens.is_keyword(at, &["execute"]));
    let is_bare = |&at: &usize| ends_execute(tokens, at + 2) || *tokens.get(at + 2) == Token::StringConcat;
    starts.filter(is_bare).filter_map(|at| tokens.name(at + 1)).collect()
}

impl Reader<'_> {
    /// Reads what starts at a token, and returns the position after it.
    fn step(&mut self, at: usize) -> usize {
        if ends_execute(&self.tokens, at) {
            self.builds_sql = false;
            self.names_executed = false;
            self.truncates = false;
        }
        self.truncates |= self.tokens.is_keyword(at, &["truncate"]);
        match self.tokens.get(at) {
            Token::Word(_) => return self.word(at),
            Token::LParen => self.calls.push(Call { function: self.tokens.name(back(at, 1)), argument: 0 }),
            Token::RParen => _ = self.calls.pop(),
            Token::Comma => {
                if let Some(call) = self.calls.last_mut() {
                    call.argument += 1;
                }
            }
            Token::Assignment | Token::Eq => self.builds_sql |= self.names_executed,
            _ => self.string(at),
        }
        at + 1
    }

    fn word(&mut self, at: usize) -> usize {
        let tokens = &self.tokens;
        let is_setting = tokens.is_keyword(back(at, 1), &["set", "local", "session", "reset", "show"]);
        if is_setting && tokens.is_keyword(at, &["search_path"]) {
            return self.search_path(at + 2);
        }
        if self.author == Author::User && tokens.is_keyword(at, &["execute"]) {
            self.builds_sql = true;
            self.references.is_dynamic = true;
        }
        if is_setting
            || tokens.is_keyword(at, &["only", "if", "not", "exists"])
            || *tokens.get(back(at, 1)) == Token::Period
        {
            return at + 1;
        }

        // In `database.schema.table`, the database can only be this one.
        let has_three_parts = [at + 1, at + 3].iter().all(|&dot| *tokens.get(dot) == Token::Period);
        if let usage @ (Usage::Write | Usage::Call) = self.usage(at, at + 5)
            && let Some(name) = tokens.name(at + 4).filter(|_| has_three_parts)
        {
            let (schema, range) = (tokens.name(at + 2), tokens.range(at + 2));
            self.references.found.push(Reference::Name { schema, name, usage, range });
            return at + 5;
        }

        let first = tokens.name(at).unwrap_or_default();
        self.names_executed |= self.executed.contains(&first);
        let second = tokens.name(at + 2).or_else(|| tokens.operator(at + 2).map(String::from));
        let (schema, name, next) = match second {
            Some(second) if *tokens.get(at + 1) == Token::Period => (Some(first), second, at + 3),
            _ => (None, first, at + 1),
        };
        let usage = self.usage(at, next);
        if usage == Usage::Call {
            let runs_unknown_sql = RUNS_SQL.contains(&&*name) && tokens.string(next + 1).is_none();
            let sets_path = name == "set_config" && tokens.string(next + 1) == Some("search_path");
            self.references.is_dynamic |= runs_unknown_sql || sets_path || name.starts_with("dblink");
        }
        self.references.found.push(Reference::Name { schema, name, usage, range: tokens.range(at) });
        next
    }

    /// The usage of the name from `start` to just before `next`.
    fn usage(&self, start: usize, next: usize) -> Usage {
        let tokens = &self.tokens;
        let is_filler = |at: usize| tokens.is_keyword(at, &["only", "if", "not", "exists"]);
        let before = (1..=5).map(|steps| back(start, steps)).find(|&at| !is_filler(at)).unwrap_or(start);
        let follows = |first: &[&str], second: &[&str]| {
            tokens.is_keyword(back(before, 1), first) && tokens.is_keyword(before, second)
        };
        let is_written = follows(&["insert", "merge"], &["into"])
            || follows(&["delete"], &["from"])
            || follows(&["truncate", "create", "unlogged"], &["table"])
            || follows(&["alter", "drop"], &["table", "view", "index", "sequence"])
            || follows(&["materialized", "view"], &["view", "concurrently"])
            || tokens.is_keyword(before, &["update", "truncate", "copy"])
                && !follows(&["for", "do"], &["update"]);
        // A text that is only a name is one such as `nextval` takes.
        let is_alone = start == 0 && next == tokens.count();
        if is_written || self.truncates && *tokens.get(before) == Token::Comma {
            Usage::Write
        } else if *tokens.get(next) == Token::LParen {
            Usage::Call
        } else if is_alone || tokens.is_keyword(before, &["from", "join", "table", "using"]) {
            Usage::Read
        } else if *tokens.get(before) == Token::DoubleColon {
            Usage::Cast
        } else {
            Usage::Unknown
        }
    }

    /// Reads the list of schemas that starts at `at`.
    fn search_path(&mut self, mut at: usize) -> usize {
        while let Some(schema) = self.tokens.string(at).map(String::from).or_else(|| self.tokens.name(at)) {
            self.references.found.push(Reference::PathEntry { schema, range: self.tokens.range(at) });
            if *self.tokens.get(at + 1) != Token::Comma {
                return at + 1;
            }
            at += 2;
        }
        at
    }

    fn string(&mut self, at: usize) {
        let Some(value) = self.tokens.string(at) else { return };
        let text =
            Reference::Text { value: value.into(), meaning: self.meaning(at), range: self.tokens.range(at) };
        self.references.found.push(text);
    }

    fn meaning(&self, at: usize) -> Meaning {
        let tokens = &self.tokens;
        if self.author == Author::Server && matches!(tokens.get(at), Token::DollarQuotedString(_)) {
            return Meaning::Body;
        }
        let is_cast = *tokens.get(at + 1) == Token::DoubleColon || tokens.is_keyword(at + 1, &["as"]);
        if is_cast && tokens.is_keyword(at + 2, NAME_TYPES) || tokens.is_keyword(back(at, 1), NAME_TYPES) {
            return Meaning::Object;
        }
        let is_block = tokens.is_keyword(back(at, 1), &["do"])
            || tokens.is_keyword(back(at, 3), &["do"]) && tokens.is_keyword(back(at, 2), &["language"]);
        if is_block {
            return Meaning::Code;
        }
        let call = self.calls.iter().rev().find_map(|call| Some((call.function.as_deref()?, call.argument)));
        match call {
            Some(("current_setting" | "set_config", 0)) => Meaning::Setting,
            Some((function, _)) if RUNS_SQL.contains(&function) => Meaning::Code,
            Some((function, 0)) if TAKES_NAME.contains(&function) => Meaning::Code,
            Some((function, 0))
                if TAKES_CONFIGURATION.contains(&function) && *tokens.get(at + 1) == Token::Comma =>
            {
                Meaning::Code
            }
            None | Some(("format", 0) | ("concat" | "execute", _)) if self.builds_sql => Meaning::Code,
            _ => Meaning::Data,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn names(body: &str, wanted: Usage) -> Vec<String> {
        let found = read(body, Author::User).found.into_iter();
        let named = found.filter_map(|reference| match reference {
            Reference::Name { name, usage, .. } if usage == wanted => Some(name),
            _ => None,
        });
        named.collect()
    }

    #[test]
    fn writes_are_told_from_words_in_comments_and_strings() {
        let body = "begin -- delete from a\n raise notice 'update b'; perform 1 from c for update of c;
                    INSERT INTO app.\"D\" (x) values (1) on conflict (x) do update set x = 2; delete from only e; truncate f, g; end";
        assert_eq!(names(body, Usage::Write), ["D", "e", "f", "g"]);
        assert_eq!(names(body, Usage::Read), ["c"]);
        let body =
            "drop table if exists a.h; create table if not exists a.i (n int); update db.a.j set n = a.j.n";
        assert_eq!(names(body, Usage::Write), ["h", "i", "j"]);
    }

    #[test]
    fn only_a_real_execute_is_dynamic() {
        assert!(read("begin execute q; end", Author::User).is_dynamic);
        assert!(!read("begin /* execute */ return 'execute'; end", Author::User).is_dynamic);
        assert!(
            !read("CREATE TRIGGER t AFTER INSERT ON a.b EXECUTE FUNCTION a.f()", Author::Server).is_dynamic
        );
    }

    #[test]
    fn what_cannot_be_read_is_opaque() {
        assert!(read("# it's Python", Author::User).is_opaque);
        assert!(
            !read("for i in 1..n loop x := a[1:2] || $1 || r.\"é\"%type; end loop", Author::User).is_opaque
        );
    }
}
