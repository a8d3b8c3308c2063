//! What code may do beyond the objects that it names.

use sqlparser::tokenizer::Token;

use super::references::{RUNS_SQL, ends_execute};
use crate::sql::tokens::{Tokens, back};

/// The SQLSTATE with which a copy refuses what would act outside it.
pub const REFUSED_ON_A_COPY: &str = "0AASP";

/// Extensions whose functions talk to other servers, or work in sessions of their own.
pub const OUTSIDE_EXTENSIONS: [&str; 10] = [
    "adminpack",
    "amqp",
    "aws_lambda",
    "aws_s3",
    "dblink",
    "http",
    "pg_background",
    "pg_cron",
    "pg_curl",
    "pg_net",
];

/// What `CREATE`, `ALTER` and `DROP` are followed by when they act on the server, and not on one database.
pub const SERVER_OBJECTS: [&str; 10] = [
    "system",
    "database",
    "role",
    "user",
    "group",
    "tablespace",
    "subscription",
    "server",
    "foreign",
    "owned",
];

/// The beginnings of the names of functions whose work no rollback undoes, or that touch the server's files.
const OUTSIDE_FUNCTIONS: &str = "dblink lo_export lo_import pg_backup_ pg_cancel_backend pg_copy_ pg_create_ \
    pg_drop_replication_slot pg_file_ pg_logical_ pg_ls_ pg_promote pg_read_binary_file pg_read_file pg_reload_conf \
    pg_replication_ pg_rotate_logfile pg_start_backup pg_stat_reset pg_stat_statements_reset pg_switch_wal \
    pg_terminate_backend pg_wal_replay_ run_command_on_";

/// In an outline of built SQL, these stand for a name and for any text that only a call supplies.
const SOME_NAME: &str = "aspect_some_name";
const SOME_TEXT: &str = "aspect_some_text";

pub fn is_outside_function(name: &str) -> bool {
    OUTSIDE_FUNCTIONS.split_whitespace().any(|start| name.starts_with(start))
}

/// Whether code holds `COPY`, or changes one of the server's objects.
pub fn acts_on_server(code: &str) -> bool {
    let tokens = Tokens::new(code);
    (0..tokens.count()).any(|at| {
        let copies =
            starts_statement(&tokens, at) && tokens.is_keyword(at, &["copy"]) && !assigns(&tokens, at + 1);
        copies
            || tokens.is_keyword(at, &["create", "alter", "drop"])
                && tokens.is_keyword(at + 1, &SERVER_OBJECTS)
    })
}

pub fn ends_transactions(code: &str) -> bool {
    let tokens = Tokens::new(code);
    (0..tokens.count())
        .any(|at| starts_statement(&tokens, at) && tokens.is_keyword(at, &["commit", "rollback"]))
}

/// Whether code may change tables that it does not name, as `EXECUTE format('delete from %I', name)` does.
pub fn may_change_anything(code: &str) -> bool {
    let tokens = Tokens::new(code);
    let is_unforeseeable = |at: usize| match tokens.name(at).as_deref() {
        Some("execute") => {
            let runs_sql = !tokens.is_keyword(at + 1, &["function", "procedure", "on"]);
            runs_sql && !is_foreseeable(&outline(&tokens, at + 1))
        }
        Some("drop" | "alter") => tokens.is_keyword(at + 1, &["schema"]),
        Some("nextval" | "setval") => {
            *tokens.get(at + 1) == Token::LParen && !names_own_sequence(&tokens, at + 2)
        }
        Some(function) if RUNS_SQL.contains(&function) && function != "ts_rewrite" => {
            *tokens.get(at + 1) == Token::LParen && !is_foreseeable(&outline_of_expression(&tokens, at + 2))
        }
        Some("set_config") => tokens.string(at + 2) == Some("search_path"),
        _ => false,
    };
    !tokens.is_whole() || (0..tokens.count()).any(is_unforeseeable)
}

/// Whether the argument at `start` is a constant, which a copy rewrites, or follows from a trigger's own table.
fn names_own_sequence(tokens: &Tokens, start: usize) -> bool {
    let start = if tokens.is_keyword(start, &["pg_get_serial_sequence"]) { start + 2 } else { start };
    let is_constant = tokens.string(start).is_some() && *tokens.get(start + 1) != Token::StringConcat;
    let mut rest = (start..tokens.count()).take_while(|&at| *tokens.get(at) != Token::SemiColon);
    is_constant || rest.any(|at| tokens.is_keyword(at, &["tg_table_schema", "tg_relid"]))
}

fn starts_statement(tokens: &Tokens, at: usize) -> bool {
    let before = back(at, 1);
    at == 0
        || *tokens.get(before) == Token::SemiColon
        || tokens.is_keyword(before, &["begin", "then", "else", "loop"])
}

fn assigns(tokens: &Tokens, at: usize) -> bool {
    matches!(tokens.get(at), Token::Assignment | Token::Eq)
}

/// The SQL that the expression at `start` builds, with placeholders as `format` has them for what is not known.
/// For a variable, it is all that is assigned to it, one after the other.
fn outline(tokens: &Tokens, start: usize) -> String {
    let Some(variable) = tokens.name(start).filter(|_| ends_execute(tokens, start + 1)) else {
        return outline_of_expression(tokens, start);
    };
    let mut values = Vec::new();
    for at in (0..tokens.count()).filter(|&at| tokens.name(at).as_ref() == Some(&variable)) {
        if tokens.is_keyword(back(at, 1), &["into", "strict", "for", "foreach"]) {
            return "%s".into();
        }
        // A declaration has a type before its value.
        let sign = if tokens.is_keyword(at + 1, &["text", "varchar"]) { at + 2 } else { at + 1 };
        if assigns(tokens, sign) {
            values.push(outline_of_expression(tokens, sign + 1));
        }
    }
    if values.is_empty() { "%s".into() } else { values.join(" ") }
}

fn outline_of_expression(tokens: &Tokens, start: usize) -> String {
    let mut operands = vec![start];
    let mut depth = 0;
    for at in (start..tokens.count()).take_while(|&at| !ends_execute(tokens, at)) {
        match tokens.get(at) {
            Token::LParen => depth += 1,
            Token::RParen => depth -= 1,
            Token::StringConcat if depth == 0 => operands.push(at + 1),
            _ => {}
        }
    }
    let mut outline = String::new();
    let mut follows_text = false;
    for at in operands {
        let text = tokens
            .string(at)
            .or_else(|| tokens.string(at + 2).filter(|_| tokens.is_keyword(at, &["format"])));
        // Two texts may each hold half of a name, which neither shows.
        if follows_text && text.is_some() {
            outline += "%s";
        }
        let is_value = tokens.is_keyword(at, &["quote_literal", "quote_nullable"]);
        outline += text.unwrap_or(if is_value { "%L" } else { "%s" });
        follows_text = text.is_some();
    }
    outline
}

/// Whether an outline leaves only values open, or is a query that calls no function of its caller's choice.
fn is_foreseeable(outline: &str) -> bool {
    let sql = outline.replace("%%", "").replace("%L", " null ");
    if !sql.contains('%') {
        return true;
    }
    let sql = sql.replace("%I", SOME_NAME).replace("%s", SOME_TEXT);
    let tokens = Tokens::new(&sql);
    let holds = |at: usize, part: &str| tokens.name(at).is_some_and(|name| name.contains(part));
    let from = (0..tokens.count()).find(|&at| tokens.is_keyword(at, &["from"])).unwrap_or(usize::MAX);
    let may_write = |at: usize| {
        let is_open = holds(at, SOME_NAME) || holds(at, SOME_TEXT);
        tokens.is_keyword(
            at,
            &["insert", "update", "delete", "merge", "truncate", "into", "drop", "alter", "call"],
        ) || is_open && *tokens.get(at + 1) == Token::LParen
            || holds(at, SOME_TEXT) && at < from
    };
    tokens.is_whole() && tokens.is_keyword(0, &["select"]) && !(0..tokens.count()).any(may_write)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn built_sql_is_foreseeable_if_it_names_what_it_changes() {
        for code in [
            "execute 'delete from a.t where id = $1' using x",
            "execute format('update a.t set n = %L', x)",
            "execute 'update a.t set n = ' || quote_literal(x) || ' where true'",
            "execute format('select count(%I) from %I.%I', c, s, t) into n",
            "declare q text := 'select * from a.t'; begin q := q || ' where ' || c; return query execute q; end",
            "select nextval('a.s'::regclass), setval(pg_get_serial_sequence('a.t', 'id'), 1)",
            "new.id := nextval(format('%I.ids', tg_table_schema))",
            "select query_to_xml(format('select count(*) from %I', t), true, true, '')",
            "grant execute on function f to g",
        ] {
            assert!(!may_change_anything(code), "{code}");
        }
        for code in [
            "execute format('delete from %I.t', s)",
            "execute 'delete from a' || '.t'",
            "execute 'select ' || f",
            "execute format('select * from %I()', f)",
            "execute q",
            "q := 'select 1'; select job into q from jobs; execute q",
            "select setval(s || '.ids', 1)",
            "select query_to_xml('select ' || f, true, true, '')",
            "drop schema a cascade",
            "perform set_config('search_path', p, true)",
        ] {
            assert!(may_change_anything(code), "{code}");
        }
    }

    #[test]
    fn commands_are_told_from_variables_and_strings() {
        assert!(acts_on_server("copy t to program 'true'"));
        assert!(acts_on_server("begin create role r; end"));
        assert!(!acts_on_server("begin copy := 1; raise notice 'create user'; end"));
    }
}
