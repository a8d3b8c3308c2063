//! Follows what one client sends: its role, its settings, and which of its statements are one transaction.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use itertools::Itertools;

use crate::sql::tokens::{Piece, Tokens, pieces, replace, solid};
use crate::workload::parameters::{Value, fill};
use crate::workload::unit::{Protocol, Statement, Unit};

/// One statement as a client sent it. Its parameters are numbered for it alone.
#[derive(Clone, Debug, Default)]
pub struct Call {
    /// As the user knows it.
    pub text: String,
    pub sql: String,
    pub protocol: Protocol,
    pub given: BTreeMap<usize, Vec<Value>>,
    /// The variable that a parameter stands for.
    pub variables: BTreeMap<usize, String>,
    /// The variables that its result sets, each with its column.
    pub stores: BTreeMap<String, String>,
    /// How long it took, where that is recorded.
    pub ms: f64,
}

impl Call {
    pub fn of(sql: &str) -> Call {
        Call { text: sql.into(), sql: sql.into(), ..Call::default() }
    }

    fn with_values(&self) -> String {
        if self.given.is_empty() {
            return self.sql.clone();
        }
        let first = self.given.iter().map(|(&number, values)| (number, values[0].clone()));
        fill(&self.sql, &first.collect()).sql
    }
}

/// The calls between `BEGIN` and `COMMIT`, or one call outside of them.
#[derive(Debug, Default)]
pub struct Transaction {
    pub calls: Vec<Call>,
    pub role: Option<String>,
    pub settings: Vec<String>,
}

impl Transaction {
    /// A variable has one value in the unit, until it is set again. A `$1` belongs to its own statement.
    pub fn into_unit(self) -> Unit {
        let mut unit = Unit { role: self.role, settings: self.settings, ..Unit::default() };
        let mut highest = 0;
        let mut of_variable = BTreeMap::<String, usize>::new();
        let mut stored_by = BTreeMap::<String, (usize, String)>::new();
        for (nth, call) in self.calls.into_iter().enumerate() {
            let pieces = pieces(&call.sql);
            let offset = highest;
            let mut numbers = BTreeMap::new();
            for own in pieces.iter().filter_map(Piece::parameter).sorted().dedup() {
                let (variable, given) = (call.variables.get(&own), call.given.get(&own));
                let earlier = variable.and_then(|name| of_variable.get(name));
                if let Some(&shared) = earlier.filter(|number| unit.given.get(number) == given) {
                    numbers.insert(own, shared);
                    continue;
                }
                let number = offset + own;
                highest = number;
                numbers.insert(own, number);
                unit.given.extend(given.map(|values| (number, values.clone())));

                let mut label = variable.map_or_else(|| format!("${own}"), |name| format!(":{name}"));
                let is_taken = unit.parameter_names.values().contains(&label);
                if is_taken || variable.is_none() && offset > 0 {
                    label += &format!(" of statement {}", nth + 1);
                }
                if label != format!("${number}") {
                    unit.parameter_names.insert(number, label);
                }
                let Some(name) = variable else { continue };
                of_variable.insert(name.clone(), number);
                if let Some((statement, column)) = stored_by.remove(name).filter(|_| given.is_none()) {
                    unit.statements[statement].stores.insert(column, number);
                }
            }
            let renumbered =
                |piece: &Piece| Some((piece.range(), format!("${}", numbers[&piece.parameter()?])));
            let sql = replace(&call.sql, pieces.iter().filter_map(renumbered));
            for (name, column) in call.stores {
                of_variable.remove(&name);
                stored_by.insert(name, (nth, column));
            }
            unit.statements.push(Statement {
                text: call.text,
                sql,
                protocol: call.protocol,
                ..Statement::default()
            });
        }
        unit
    }
}

/// A statement that changes how those after it run.
#[derive(Debug, PartialEq)]
pub enum SessionCommand {
    /// With its modes, such as `isolation level serializable`.
    Begin(String),
    End {
        is_chained: bool,
    },
    Role(Option<String>),
    /// Each with the setting's name.
    Set(String),
    SetLocal(String),
    Reset(String),
    DiscardAll,
}

impl SessionCommand {
    pub fn of(sql: &str) -> Option<SessionCommand> {
        let tokens = Tokens::new(sql);
        let is = |at: usize, words: &[&str]| tokens.is_keyword(at, words);
        let has = |word: &str| (0..tokens.count()).any(|at| is(at, &[word]));
        Some(match tokens.name(0)?.as_str() {
            "begin" | "start" => {
                let modes = if is(1, &["transaction", "work"]) { 2 } else { 1 };
                SessionCommand::Begin(if modes < tokens.count() {
                    sql[tokens.range(modes).start..].into()
                } else {
                    String::new()
                })
            }
            // `ROLLBACK TO` goes back to a savepoint.
            "commit" | "end" | "rollback" | "abort" if !has("to") => {
                SessionCommand::End { is_chained: has("chain") && !has("no") }
            }
            "prepare" if is(1, &["transaction"]) => SessionCommand::End { is_chained: false },
            "discard" if is(1, &["all"]) => SessionCommand::DiscardAll,
            "set" if is(1, &["transaction", "constraints"]) => return None,
            "set" | "reset" => SessionCommand::of_setting(&tokens),
            "select" => {
                let call = if is(1, &["pg_catalog"]) { 3 } else { 1 };
                let is_local =
                    is(call + 6, &["true"]) || matches!(tokens.string(call + 6), Some("t" | "true"));
                let name = tokens.string(call + 2).filter(|_| is(call, &["set_config"]) && !is_local);
                SessionCommand::Set(name.filter(|_| !has("from"))?.to_lowercase())
            }
            _ => return None,
        })
    }

    fn of_setting(tokens: &Tokens) -> SessionCommand {
        let is = |at: usize, words: &[&str]| tokens.is_keyword(at, words);
        let first = (1..).find(|&at| !is(at, &["session", "local"])).unwrap_or(1);
        let mut name = tokens.name(first).unwrap_or_default();
        if is(first + 1, &["."]) {
            name = format!("{name}.{}", tokens.name(first + 2).unwrap_or_default());
        }
        let is_role = ["role", "authorization"].contains(&name.as_str());
        let last = tokens.count() - 1;
        match (is(0, &["reset"]), is_role) {
            _ if is(1, &["local"]) => SessionCommand::SetLocal(name),
            (true, true) => SessionCommand::Role(None),
            (true, false) => SessionCommand::Reset(name),
            (false, true) if is(last, &["none", "default"]) => SessionCommand::Role(None),
            (false, true) => {
                SessionCommand::Role(tokens.string(last).map(String::from).or_else(|| tokens.name(last)))
            }
            (false, false) => SessionCommand::Set(name),
        }
    }
}

#[derive(Debug, Default)]
pub struct Client {
    role: Option<String>,
    /// Each setting's name and its command.
    settings: Vec<(String, String)>,
    open: Option<Transaction>,
    /// Whether the open transaction has a statement other than settings.
    has_worked: bool,
}

impl Client {
    /// Returns the transaction that this call completes. Fails for a setting whose value is not known.
    pub fn send(&mut self, call: Call) -> Result<Option<Transaction>> {
        let sql = call.with_values();
        match SessionCommand::of(&sql) {
            Some(SessionCommand::Begin(modes)) => {
                let unfinished = self.begin();
                if !modes.is_empty() {
                    self.hold(Call::of(&format!("SET TRANSACTION {modes}")));
                }
                Ok(unfinished)
            }
            Some(SessionCommand::End { is_chained: true }) => Ok(self.begin()),
            Some(SessionCommand::End { is_chained: false }) => Ok(self.end()),
            Some(SessionCommand::SetLocal(_)) if self.is_in_transaction() => {
                self.hold(call);
                Ok(None)
            }
            Some(change) => {
                let is_known = solid(&sql).iter().all(|piece| piece.parameter().is_none());
                ensure!(is_known, "`{}` needs a value; write it out, or give it with \\set", call.text);
                self.change(change, sql);
                if self.has_worked {
                    self.hold(call);
                }
                Ok(None)
            }
            None => Ok(self.work(call)),
        }
    }

    pub fn is_in_transaction(&self) -> bool {
        self.open.is_some()
    }

    /// How many calls the open transaction has.
    pub fn held(&self) -> usize {
        self.open.as_ref().map_or(0, |open| open.calls.len())
    }

    /// Returns a transaction that was still open.
    pub fn begin(&mut self) -> Option<Transaction> {
        let unfinished = self.end();
        self.open = Some(Transaction::default());
        unfinished
    }

    pub fn end(&mut self) -> Option<Transaction> {
        let has_worked = std::mem::take(&mut self.has_worked);
        self.open.take().filter(|_| has_worked)
    }

    fn hold(&mut self, call: Call) {
        if let Some(open) = &mut self.open {
            open.calls.push(call);
        }
    }

    fn work(&mut self, call: Call) -> Option<Transaction> {
        let is_alone = !self.is_in_transaction();
        let open = self.open.get_or_insert_default();
        if !self.has_worked {
            open.role.clone_from(&self.role);
            open.settings = self.settings.iter().map(|(_, sql)| sql.clone()).collect();
        }
        open.calls.push(call);
        self.has_worked = true;
        if is_alone { self.end() } else { None }
    }

    fn change(&mut self, change: SessionCommand, sql: String) {
        match change {
            SessionCommand::Role(role) => self.role = role,
            SessionCommand::Set(name) | SessionCommand::SetLocal(name) => {
                self.settings.retain(|(other, _)| *other != name);
                self.settings.push((name, sql));
            }
            SessionCommand::Reset(name) => self.settings.retain(|(other, _)| name != "all" && *other != name),
            SessionCommand::DiscardAll => (self.role, self.settings) = (None, Vec::new()),
            SessionCommand::Begin(_) | SessionCommand::End { .. } => {}
        }
    }
}
