//! Reads the commands that psql or a migration tool would send for a file, or for a folder of files.

use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use anyhow::{Context, Result, bail, ensure};
use itertools::Itertools;
use regex::Regex;

use super::client::SessionCommand;
use super::psql::{Ending, Item, Script, Written};
use crate::files;
use crate::sql::tokens::{names, replace, solid};
use crate::text::pattern;
use crate::workload::unit::{Command, Form};

/// The lines by which goose, sql-migrate and dbmate mark the halves of a file.
static HALF: LazyLock<Regex> =
    LazyLock::new(|| pattern(r"(?i)^\s*--\s*(?:\+goose\s+|\+migrate\s+|migrate:)(up|down)\b(.*)"));
static GOOSE_OPTION: LazyLock<Regex> =
    LazyLock::new(|| pattern(r"(?im)^\s*--\s*\+goose\s+(NO TRANSACTION|ENVSUB ON)"));
/// The name of a Flyway file: versioned, undo, baseline or repeatable.
static FLYWAY_NAME: LazyLock<Regex> = LazyLock::new(|| pattern(r"^(?:[VUB]\d[\d._]*?|R)__"));
static PLACEHOLDER: LazyLock<Regex> = LazyLock::new(|| pattern(r"\$\{[\w:.-]+\}"));
static VERSION: LazyLock<Regex> = LazyLock::new(|| pattern(r"^V?(\d+(?:[._-]\d+)*)"));

/// The endings of migrations that are programs, or in a tool's own language.
const NOT_SQL: [&str; 11] = ["py", "rb", "go", "js", "ts", "java", "kt", "php", "exs", "cs", "xml"];

/// The commands of a migration, or of a fix to try.
pub fn read_commands(path: &Path) -> Result<Vec<Command>> {
    let mut commands = Vec::new();
    for file in if path.is_dir() { files_in_order(path)? } else { vec![path.into()] } {
        commands.extend(of_file(&file).with_context(|| format!("in {}", file.display()))?);
    }
    ensure!(
        !commands.is_empty(),
        "{} holds no statement to run; write some, with `;` between",
        path.display()
    );
    Ok(commands)
}

fn name_of(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into()
}

fn is_program(path: &Path) -> bool {
    path.extension().is_some_and(|ending| NOT_SQL.iter().any(|other| ending == *other))
}

/// By version. Files without one, such as Flyway's repeatable ones, come last.
fn files_in_order(folder: &Path) -> Result<Vec<PathBuf>> {
    let entries = folder.read_dir().and_then(|entries| entries.map_ok(|entry| entry.path()).collect());
    let entries: Vec<PathBuf> = entries.with_context(|| format!("cannot read {}", folder.display()))?;
    let order = |path: &PathBuf| {
        let name = name_of(path);
        let version = VERSION.captures(&name).map(|found| {
            found[1].split(['.', '_', '-']).map(|number| number.parse().unwrap_or(u128::MAX)).collect_vec()
        });
        (version.is_none(), version, name)
    };
    let mut files = Vec::new();
    for path in entries.into_iter().sorted_by_cached_key(order) {
        let name = name_of(&path);
        let is_undo_or_baseline = FLYWAY_NAME.is_match(&name) && name.starts_with(['U', 'B']);
        let is_down = name == "down.sql" || name.ends_with(".down.sql") || is_undo_or_baseline;
        if name.starts_with('.') || is_down {
            continue;
        }
        if path.is_dir() {
            files.extend(files_in_order(&path)?);
        } else if name.to_lowercase().ends_with(".sql") || is_program(&path) {
            files.push(path);
        }
    }
    Ok(files)
}

fn of_file(path: &Path) -> Result<Vec<Command>> {
    ensure!(
        !is_program(path),
        "Aspect reads only SQL; have the tool print it, as `alembic upgrade --sql` and `manage.py sqlmigrate` do"
    );
    of_text(&files::read(path)?, path)
}

pub(super) fn of_text(text: &str, path: &Path) -> Result<Vec<Command>> {
    let name = name_of(path);
    let is_flyway = FLYWAY_NAME.is_match(&name);
    let goose_options = GOOSE_OPTION.captures_iter(text).map(|found| found[1].to_uppercase()).collect_vec();
    ensure!(
        !goose_options.contains(&"ENVSUB ON".into()),
        "Aspect cannot follow `+goose ENVSUB`; write the values out"
    );

    let halves = text.lines().filter_map(|line| HALF.captures(line)).collect_vec();
    let mut commands = Vec::new();
    for item in Script::read(&up_half(text), Some(path))?.items {
        let Item::Statement(written) = item else { continue };
        if let Some(placeholder) = PLACEHOLDER.find(&written.text).filter(|_| is_flyway) {
            bail!("Aspect cannot fill Flyway's placeholder `{}`; write its value out", placeholder.as_str());
        }
        // Alembic's table of versions need not be in the copy.
        if !names(&written.text).contains("alembic_version") {
            commands.push(command_of(written)?);
        }
    }

    let is_one_transaction = if !halves.is_empty() {
        let opts_out =
            |options: &str| options.contains("transaction:false") || options.contains("notransaction");
        let mut ups = halves.iter().filter(|half| half[1].eq_ignore_ascii_case("up"));
        goose_options.is_empty() && !ups.any(|up| opts_out(&up[2]))
    } else if is_flyway {
        !flyway_opts_out(path) && !commands.iter().any(cannot_be_in_transaction)
    } else {
        // Prisma and golang-migrate send a file as one message, of which the server makes one transaction.
        (name == "migration.sql" && is_prisma(text, path) || name.ends_with(".up.sql")) && commands.len() > 1
    };
    let has_own = commands
        .iter()
        .any(|command| matches!(SessionCommand::of(&command.sql), Some(SessionCommand::Begin(_))));
    if is_one_transaction && !has_own && !commands.is_empty() {
        let plain = |sql: &str| Command { sql: sql.into(), form: Form::Plain };
        commands.insert(0, plain("BEGIN"));
        commands.push(plain("COMMIT"));
    }
    Ok(commands)
}

/// The text with empty lines in place of its down half, so that errors have the file's line numbers.
fn up_half(text: &str) -> String {
    let mut is_down = false;
    let kept = text.split_inclusive('\n').map(|line| {
        if let Some(half) = HALF.captures(line) {
            is_down = half[1].eq_ignore_ascii_case("down");
        }
        if is_down { "\n" } else { line }
    });
    kept.collect()
}

fn command_of(written: Written) -> Result<Command> {
    let Written { text, uses, ending } = written;
    let mut edits = Vec::new();
    for (range, used) in uses {
        match used.text() {
            Some(value) => edits.push((range, value)),
            // A slice without a lower bound, as in `tags[:n]`.
            None if text[..range.start].trim_end().ends_with('[') => {}
            None => bail!("`{}` has no value; give it one with \\set", &text[range]),
        }
    }
    let form = match ending {
        Ending::Plain => Form::Plain,
        Ending::Rows(rows) => Form::CopyIn(rows),
        Ending::RunsResult => Form::Generator,
        Ending::Stores(_) => {
            bail!("Aspect cannot follow `\\gset` in a migration; use \\set, \\gexec or a DO block")
        }
    };
    Ok(Command { sql: replace(&text, edits), form })
}

/// Prisma keeps each `migration.sql` in a folder that starts with its version, and heads each statement with its kind.
fn is_prisma(text: &str, path: &Path) -> bool {
    static HEADING: LazyLock<Regex> =
        LazyLock::new(|| pattern(r"(?m)^-- (?:Create|Alter|Drop|Add|Rename)[A-Z]\w+$"));
    path.parent().is_some_and(|folder| VERSION.is_match(&name_of(folder))) || HEADING.is_match(text)
}

fn flyway_opts_out(path: &Path) -> bool {
    let options = files::read(&path.with_added_extension("conf")).unwrap_or_default();
    options.lines().any(|line| line.replace(' ', "") == "executeInTransaction=false")
}

/// Flyway runs a file without a transaction if it finds one of these.
fn cannot_be_in_transaction(command: &Command) -> bool {
    let pieces = solid(&command.sql);
    let is_about_index = pieces.iter().any(|piece| piece.is_any(&["index", "reindex"]));
    pieces.first().is_some_and(|first| first.is("vacuum"))
        || is_about_index && pieces.iter().any(|piece| piece.is("concurrently"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sql(name: &str, text: &str) -> String {
        match of_text(text, Path::new(name)) {
            Ok(commands) => commands.iter().map(|command| &command.sql).join("|"),
            Err(error) => format!("{error:#}"),
        }
    }

    #[test]
    fn bodies_and_rules_stay_whole() {
        let function = "create function f() returns int begin atomic select case when true then 1 end; end";
        let rule = "create rule r as on insert to t do also (select 1; select 2)";
        assert_eq!(
            sql("m.sql", &format!("begin; {function}; {rule}; end;")),
            format!("begin|{function}|{rule}|end")
        );
    }

    #[test]
    fn each_tool_sends_its_up_half_in_its_own_transaction() {
        let index = "create index concurrently on t (a)";
        for (name, text, expected) in [
            ("1.sql", "-- +goose Up\na;\n-- +goose Down\nb';", "BEGIN|a|COMMIT"),
            ("1.sql", "-- +goose NO TRANSACTION\n-- +goose down\nb;\n-- +goose up\na;", "a"),
            ("1.sql", "-- migrate:up\na;\n-- migrate:down transaction:false\nb;", "BEGIN|a|COMMIT"),
            ("1.sql", "-- migrate:up transaction:false\na;\n-- migrate:down\nb;", "a"),
            ("V1_2__a.sql", "a; b", "BEGIN|a|b|COMMIT"),
            ("V2__a.sql", index, index),
            ("20240101_a/migration.sql", "a; b", "BEGIN|a|b|COMMIT"),
            ("20240101_a/migration.sql", index, index),
            ("migration.sql", "a; b", "a|b"),
            ("a.sql", "BEGIN; a; UPDATE alembic_version SET version_num='b'; COMMIT;", "BEGIN|a|COMMIT"),
        ] {
            assert_eq!(sql(name, text), expected, "{text}");
        }
    }

    #[test]
    fn variables_are_put_in_and_rows_are_kept() {
        let text = "\\set t 'My t'\ncopy :\"t\" from stdin;\nit's\t\\N\n\\.\nselect :'t', a[:n] \\gexec";
        let expected = [
            Command { sql: "copy \"My t\" from stdin".into(), form: Form::CopyIn("it's\t\\N\n".into()) },
            Command { sql: "select 'My t', a[:n]".into(), form: Form::Generator },
        ];
        assert_eq!(of_text(text, Path::new("m.sql")).unwrap(), expected);
    }

    #[test]
    fn what_cannot_be_followed_is_refused_by_name() {
        for (name, text, words) in [
            ("V1__a.sql", "drop table ${schema}.t", "`${schema}`"),
            ("m.sql", "drop table :t", "`:t` has no value"),
            ("m.sql", "select 1 as a \\gset", "\\gset"),
            ("m.sql", "\\copy t from 'x.csv'", "\\copy"),
            ("m.sql", "\\! true", "`\\!`"),
        ] {
            assert!(sql(name, text).contains(words), "{}", sql(name, text));
        }
    }

    #[test]
    fn a_folder_runs_by_version_without_its_undo_files() {
        let folder = tempfile::tempdir().unwrap();
        for name in
            ["V10__c.sql", "V2__a.sql", "V2.1__b.sql", "R__d.sql", "U2__a.sql", "3.down.sql", "README.md"]
        {
            std::fs::write(folder.path().join(name), "").unwrap();
        }
        let names = files_in_order(folder.path()).unwrap().iter().map(|path| name_of(path)).collect_vec();
        assert_eq!(names, ["V2__a.sql", "V2.1__b.sql", "V10__c.sql", "R__d.sql"]);
    }
}
