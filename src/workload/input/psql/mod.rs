//! Reads a file as psql or pgbench would: splits it into statements, and obeys its backslash commands or refuses them.

mod arithmetic;
mod scanner;
mod statement;
mod variables;

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use itertools::Itertools;
use sqlparser::tokenizer::Token;

use self::scanner::Scanner;
use self::statement::OpenStatement;
pub use self::statement::{Ending, Written};
use self::variables::Variables;
pub use self::variables::{Quoting, Use, Variable};
use super::script::directive;
use crate::files;
use crate::sql::tokens::Piece;

/// How deep files may include each other.
const MAX_DEPTH: usize = 20;
/// The commands that change nothing in what the server does. So do all that start with `d`, which describe objects.
const HARMLESS: &str = "a C conninfo echo encoding endpipeline errverbose f H l l+ o out p print pset qecho restrict \
    sf sf+ sleep startpipeline sv sv+ syncpipeline t T timing unrestrict warn x z";

#[derive(Debug)]
pub enum Item {
    /// A `--` comment between statements.
    Comment(String),
    Statement(Written),
}

#[derive(Default)]
pub struct Script {
    pub items: Vec<Item>,
    pub notes: Vec<String>,
    variables: Variables,
    depth: usize,
}

/// The state of an `\if`.
#[derive(Clone, Copy, PartialEq)]
enum Branch {
    Taken,
    /// No condition has been true so far.
    Waiting,
    Passed,
}

/// One file, as far as it has been read.
struct Reader<'a> {
    script: &'a mut Script,
    path: Option<&'a Path>,
    scanner: Scanner<'a>,
    open: OpenStatement,
    branches: Vec<Branch>,
}

impl Script {
    /// `path` is where the text is from, for the files that it includes. A text without one may include none,
    /// since a job's submitter must not read the worker's files.
    pub fn read(text: &str, path: Option<&Path>) -> Result<Script> {
        let mut script = Script::default();
        script.add(text, path)?;
        Ok(script)
    }

    fn add(&mut self, text: &str, path: Option<&Path>) -> Result<()> {
        let scanner = Scanner::new(text);
        let mut reader =
            Reader { script: self, path, scanner, open: OpenStatement::default(), branches: Vec::new() };
        while let Some(piece) = reader.scanner.next_piece() {
            reader
                .take(&piece)
                .with_context(|| format!("at line {}", reader.scanner.line_at(piece.start)))?;
        }
        ensure!(reader.branches.is_empty(), "an \\if has no \\endif; add it");
        reader.send();
        Ok(())
    }
}

impl Reader<'_> {
    fn is_active(&self) -> bool {
        self.branches.iter().all(|branch| *branch == Branch::Taken)
    }

    fn take(&mut self, piece: &Piece) -> Result<()> {
        ensure!(!piece.is_unreadable(), "a quote or comment never ends; close it");
        // To pgbench, `\;` separates two statements that are sent together.
        let starts_command = piece.token == Token::Backslash && !self.scanner.rest().starts_with(';');
        if starts_command {
            let command = self.scanner.command();
            let (name, arguments) = command.split_once(char::is_whitespace).unwrap_or((&command, ""));
            return self.obey(name, arguments.trim());
        }
        if !self.is_active() || piece.token == Token::Backslash {
            return Ok(());
        }
        if directive(piece.text, "name").is_some() && !self.open.is_nested() {
            self.send();
        }
        if piece.text.starts_with("--") && self.open.is_empty() {
            self.script.items.push(Item::Comment(piece.text.into()));
        } else if piece.token == Token::SemiColon && !self.open.is_nested() {
            self.send();
        } else if let Some((used, text)) = self.variable_at(piece) {
            self.open.push_use(&text, used);
        } else {
            self.open.push(piece);
        }
        Ok(())
    }

    fn variable_at(&mut self, piece: &Piece) -> Option<(Use, String)> {
        let text = Some(self.scanner.from(piece.start)).filter(|_| piece.token == Token::Colon)?;
        let (used, length) = self.script.variables.use_at(text)?;
        if used.variable.is_none() && self.open.ends_with_value() {
            return None;
        }
        self.scanner.take(length - piece.text.len());
        Some((used, text[..length].into()))
    }

    fn send(&mut self) {
        let Some(mut written) = self.open.close() else { return };
        if written.reads_rows() {
            written.ending = Ending::Rows(self.scanner.rows().into());
        }
        self.script.items.push(Item::Statement(written));
    }

    /// Without a statement before it, psql would send the last one again.
    fn close_for(&mut self, command: &str) -> Result<Written> {
        self.open
            .close()
            .with_context(|| format!("\\{command} follows no statement; remove the `;` before it"))
    }

    fn obey(&mut self, name: &str, arguments: &str) -> Result<()> {
        match name {
            "if" | "elif" | "else" | "endif" => self.branch(name, arguments)?,
            _ if !self.is_active() => {}
            "g" | "gx" => self.send(),
            "gexec" => {
                let written = Written { ending: Ending::RunsResult, ..self.close_for(name)? };
                self.script.items.push(Item::Statement(written));
            }
            "gset" | "aset" => {
                let written = self.close_for(name)?;
                let stores =
                    written.columns().into_iter().map(|column| (format!("{arguments}{column}"), column));
                let stores = stores.inspect(|(variable, _)| self.script.variables.unset(variable)).collect();
                self.script
                    .items
                    .push(Item::Statement(Written { ending: Ending::Stores(stores), ..written }));
            }
            "set" => {
                let (variable, value) = arguments.split_once(char::is_whitespace).unwrap_or((arguments, ""));
                let ends_autocommit = variable == "AUTOCOMMIT" && truth(value.trim()) != Some(true);
                ensure!(
                    !ends_autocommit,
                    "Aspect cannot follow `\\set AUTOCOMMIT off`; write BEGIN and COMMIT"
                );
                self.script.variables.set(variable, value.trim());
            }
            "unset" => self.script.variables.unset(arguments),
            "i" | "include" => self.include(arguments, false)?,
            "ir" | "include_relative" => self.include(arguments, true)?,
            "r" | "reset" => self.open = OpenStatement::default(),
            "q" | "quit" => {
                self.scanner.take(self.scanner.rest().len());
                self.branches.clear();
            }
            _ if name.starts_with('d') || HARMLESS.split_whitespace().contains(&name) => {}
            "copy" => {
                bail!("Aspect cannot follow `\\copy`; write `COPY ... FROM stdin;` with the rows after it")
            }
            _ => bail!("Aspect cannot follow psql's `\\{name}`; remove it, or write its effect as SQL"),
        }
        Ok(())
    }

    fn branch(&mut self, name: &str, condition: &str) -> Result<()> {
        let state = match name {
            "if" if self.is_active() => Branch::Waiting,
            "if" => Branch::Passed,
            _ => self.branches.pop().with_context(|| format!("\\{name} has no \\if; add it"))?,
        };
        let next = match (name, state) {
            ("endif", _) => return Ok(()),
            (_, Branch::Taken | Branch::Passed) => Branch::Passed,
            ("else", Branch::Waiting) => Branch::Taken,
            _ if self.is_true(condition)? => Branch::Taken,
            _ => Branch::Waiting,
        };
        self.branches.push(next);
        Ok(())
    }

    fn is_true(&mut self, condition: &str) -> Result<bool> {
        let Some(numbers) = self.script.variables.compute(condition) else {
            let known = self.script.variables.expand(condition).and_then(|text| truth(&text));
            return known.with_context(|| {
                format!("Aspect cannot tell whether `\\if {condition}` holds; give its variable a value with \\set")
            });
        };
        if !numbers.iter().map(|number| number == "0").all_equal() {
            let note = format!(
                "`\\if {condition}` goes either way; only the branch for the median values is measured."
            );
            self.script.notes.push(note);
        }
        Ok(numbers[0] != "0")
    }

    /// For `\i`, psql looks in the folder that it was started in. That may well have been the script's own.
    fn include(&mut self, argument: &str, is_relative: bool) -> Result<()> {
        let name = self.script.variables.expand(argument);
        let name = name
            .with_context(|| format!("Aspect cannot tell which file `{argument}` is; write its name out"))?;
        let own = self
            .path
            .context("this script is no file, so it cannot include one; put the other's text into it")?;
        let is_here = !is_relative && Path::new(&name).exists();
        let path = if is_here { name.into() } else { own.with_file_name(name) };
        ensure!(self.script.depth < MAX_DEPTH, "{} includes itself; end the circle", path.display());
        let text = files::read(&path)?;
        self.script.depth += 1;
        let outcome = self.script.add(&text, Some(&path));
        self.script.depth -= 1;
        outcome.with_context(|| format!("in {}", path.display()))
    }
}

/// psql takes any beginning of these words that is not ambiguous.
fn truth(text: &str) -> Option<bool> {
    let words = [
        ("true", true),
        ("yes", true),
        ("on", true),
        ("1", true),
        ("false", false),
        ("no", false),
        ("off", false),
        ("0", false),
    ];
    let text = text.to_lowercase();
    let meant = words.into_iter().filter(|(word, _)| word.starts_with(&text));
    meant.map(|(_, truth)| truth).exactly_one().ok()
}
