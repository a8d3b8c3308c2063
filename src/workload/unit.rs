//! What the readers hand over: the units of a workload, and the commands of a migration.

use std::collections::BTreeMap;
use std::time::Duration;

use itertools::Itertools;

use super::parameters::{Value, Values};

/// What a client waits for as a whole: a transaction, or one statement outside any.
///
/// Parameters are numbered across the unit, so `$1` has one value in all of its statements.
#[derive(Clone, Debug, Default)]
pub struct Unit {
    pub name: String,
    /// Never empty. `BEGIN` and `COMMIT` are not among them, but a transaction's own `SET`s and savepoints are, and its
    /// isolation level as a `SET TRANSACTION`.
    pub statements: Vec<Statement>,
    /// The session's `SET` commands that it runs under, without `SET ROLE`.
    pub settings: Vec<String>,
    /// The role that the script, the log or the statistics name for it, without quotes.
    pub role: Option<String>,
    /// The time that it may take, in place of `--budget`.
    pub budget: Option<Duration>,
    /// What its result should be, for `scale --match`.
    pub target: Option<f64>,
    /// What the script calls each `$n`, where that is not `$n`.
    pub parameter_names: BTreeMap<usize, String>,
    /// Values for `$n` from the log or script. The first of each is the one that is measured.
    pub given: BTreeMap<usize, Vec<Value>>,
    /// How often it was called, where that is recorded.
    pub calls: Option<u64>,
}

#[derive(Clone, Debug, Default)]
pub struct Statement {
    /// As the user knows it.
    pub text: String,
    /// The same, with `$n` for each parameter.
    pub sql: String,
    pub protocol: Protocol,
    /// The `$n` that each column of its first row fills in the statements after it, as with `\gset`.
    pub stores: BTreeMap<String, usize>,
}

/// How the client sends a statement's values, which decides how the server plans it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    /// Within the text, as psql does with its variables.
    #[default]
    Text,
    /// Beside the text. Each call is planned for its values, unless `plan_cache_mode` says otherwise.
    Bound,
    /// To a statement that was prepared under a name, which the server may give one plan for all values.
    Prepared,
}

impl Unit {
    /// Its statements as one text, with `$n` for each parameter.
    pub fn sql(&self) -> String {
        // A statement may end in a comment.
        self.statements.iter().map(|own| &own.sql).join("\n;\n")
    }

    /// As the user knows it.
    pub fn text(&self) -> String {
        match &self.statements[..] {
            [only] => only.text.clone(),
            several => format!("BEGIN;\n{};\nCOMMIT", several.iter().map(|own| &own.text).join(";\n")),
        }
    }

    /// The values as SQL, under the names that the user knows their parameters by.
    pub fn describe(&self, values: &Values) -> BTreeMap<String, String> {
        let name = |number: &usize| {
            self.parameter_names.get(number).cloned().unwrap_or_else(|| format!("${number}"))
        };
        values.iter().map(|(number, value)| (name(number), value.to_string())).collect()
    }
}

/// One command of a migration, or of a fix to try. `BEGIN` and `COMMIT` are commands too, also where the migration
/// tool sends them and the file does not have them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Command {
    pub sql: String,
    pub form: Form,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Form {
    #[default]
    Plain,
    /// `COPY ... FROM stdin`, with its lines up to but without `\.`.
    CopyIn(String),
    /// A query whose cells are then run as commands, as with `\gexec`.
    Generator,
}
