//! Groups recorded transactions by the shapes of their statements, ranks them by cost, and counts what is left out.

use std::collections::{BTreeMap, BTreeSet};

use itertools::Itertools;

use super::client::{Call, Transaction};
use super::relevance::Relevance;
use super::script::directive;
use super::shape::{shape_of, with_parameters};
use super::statistics::OWN_MARK;
use super::{EXAMPLES, Workload};
use crate::sql::tokens::{Piece, pieces};
use crate::text;
use crate::workload::kind::Kind;
use crate::workload::label;
use crate::workload::unit::Unit;

/// Further shapes are counted but not kept, so that memory stays bounded.
const MAX_SHAPES: usize = 20_000;
/// How many of the statements that reach outside the database are listed.
const MAX_LISTED: usize = 10;
/// How much of each is shown.
const LISTED_LETTERS: usize = 44;

/// How the statements start that do a transaction's work, and those that only go with them.
const WORK: [&str; 10] =
    ["select", "with", "table", "values", "insert", "update", "delete", "merge", "call", "("];
const COMPANIONS: [&str; 6] = ["set", "reset", "savepoint", "release", "rollback", "lock"];

/// Why a recorded statement does not run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum LeftOut {
    Utility,
    Own,
    Failed,
    Cut,
    OnlyParsed,
    OtherMessage,
    OtherDatabase,
    OtherTables,
    Cheaper,
    PastLimit,
}

impl LeftOut {
    fn text(self) -> &'static str {
        match self {
            LeftOut::Utility => "utility statements",
            LeftOut::Own => "Aspect's own statements",
            LeftOut::Failed => "statements that failed",
            LeftOut::Cut => "statements and lines that are cut off",
            LeftOut::OnlyParsed => "statements that were only parsed",
            LeftOut::OtherMessage => "plans and other messages about statements",
            LeftOut::OtherDatabase => "statements of other databases",
            LeftOut::OtherTables => "statements that are not about the schema's tables",
            LeftOut::Cheaper => "cheaper statements",
            LeftOut::PastLimit => "statements past the limit on shapes",
        }
    }
}

#[derive(Debug, Default)]
pub struct Recorded {
    /// By database, which is empty where it is not recorded, and by shape.
    groups: BTreeMap<(String, String), Group>,
    left_out: BTreeMap<LeftOut, u64>,
    /// The shapes of the first utility statements that reach outside the database.
    outside: BTreeSet<String>,
    /// All calls of statements, also those that are left out.
    pub seen: u64,
}

/// The transactions of one shape.
#[derive(Debug, Default)]
struct Group {
    /// The slowest, with the values of others after its own.
    unit: Unit,
    examples: usize,
    slowest_ms: f64,
    total_ms: f64,
    transactions: u64,
    statements: u64,
}

impl Recorded {
    pub fn leave_out(&mut self, reason: LeftOut, calls: u64) {
        self.seen += calls;
        *self.left_out.entry(reason).or_default() += calls;
    }

    /// Takes in a transaction that ran so many times. Its calls have their mean times.
    pub fn add(&mut self, database: &str, mut transaction: Transaction, times: u64) {
        if transaction.calls.iter().any(|call| call.sql.contains(OWN_MARK)) {
            return self.leave_out(LeftOut::Own, times * transaction.calls.len() as u64);
        }
        let ms: f64 = transaction.calls.iter().map(|call| call.ms).sum();
        let shapes = self.keep_runnable(&mut transaction.calls, times);
        let statements = times * transaction.calls.len() as u64;
        if shapes.is_empty() {
            return self.leave_out(LeftOut::Utility, statements);
        }
        // A loop makes the same transaction however often it turns.
        let key = (database.to_owned(), shapes.iter().dedup().join("; "));
        if self.groups.len() == MAX_SHAPES && !self.groups.contains_key(&key) {
            return self.leave_out(LeftOut::PastLimit, statements);
        }
        self.seen += statements;
        let group = self.groups.entry(key).or_default();
        group.transactions += times;
        group.statements += statements;
        group.total_ms += ms * times as f64;
        group.add_example(transaction, ms);
    }

    /// Returns the shapes of the calls that do work.
    fn keep_runnable(&mut self, calls: &mut Vec<Call>, times: u64) -> Vec<String> {
        let mut shapes = Vec::new();
        calls.retain(|call| {
            let pieces = pieces(&call.sql);
            let first = pieces.iter().find(|piece| !piece.is_blank());
            let starts_with = |words: &[&str]| first.is_some_and(|first| first.is_any(words));
            if pieces.last().is_some_and(Piece::is_unreadable) {
                self.leave_out(LeftOut::Cut, times);
                return false;
            }
            if starts_with(&WORK) {
                shapes.push(shape_of(&pieces));
            } else if !starts_with(&COMPANIONS) {
                if self.outside.len() < MAX_LISTED && Kind::of(&call.sql) == Kind::Outside {
                    self.outside.insert(text::shortened(shape_of(&pieces).trim(), LISTED_LETTERS));
                }
                self.leave_out(LeftOut::Utility, times);
                return false;
            }
            true
        });
        shapes
    }

    /// Adds the `most` costliest shapes that are relevant, and notes on the rest.
    pub fn add_to(mut self, workload: &mut Workload, origin: &str, relevance: &Relevance, most: usize) {
        let database = self.choose_database(relevance, origin, &mut workload.notes);
        let mut groups = Vec::new();
        for ((own_database, _), group) in std::mem::take(&mut self.groups) {
            if !own_database.is_empty() && own_database != database {
                self.leave_out(LeftOut::OtherDatabase, group.statements);
            } else if !group.is_relevant(relevance) {
                self.leave_out(LeftOut::OtherTables, group.statements);
            } else {
                groups.push(group);
            }
        }
        groups.sort_by(|a, b| b.total_ms.total_cmp(&a.total_ms).then(b.transactions.cmp(&a.transactions)));
        for cheaper in groups.split_off(most.min(groups.len())) {
            self.leave_out(LeftOut::Cheaper, cheaper.statements);
        }

        let mut unknown_roles = BTreeSet::new();
        for Group { mut unit, transactions, .. } in groups {
            unknown_roles.extend(unit.role.take_if(|role| !relevance.roles.contains(role)));
            unit.name = name_of(&unit, workload.units.len() + 1);
            workload.units.push(Unit { calls: Some(transactions), ..unit });
        }
        if !unknown_roles.is_empty() {
            let roles = unknown_roles.iter().join(", ");
            workload.notes.push(format!(
                "The source lacks roles that {origin} names ({roles}), so their statements do not run as them."
            ));
        }
        self.note_left_out(origin, &mut workload.notes);
    }

    /// The source may be a restored copy under another name. It is then the database with most statements about it.
    fn choose_database(&self, relevance: &Relevance, origin: &str, notes: &mut Vec<String>) -> String {
        let mut calls = BTreeMap::<&String, u64>::new();
        for ((database, _), group) in self.groups.iter().filter(|((database, _), _)| !database.is_empty()) {
            if group.is_relevant(relevance) {
                *calls.entry(database).or_default() += group.statements;
            }
        }
        let busiest = calls.iter().max_by_key(|(_, calls)| **calls).map(|(database, _)| *database);
        let Some(busiest) = busiest.filter(|_| !calls.contains_key(&relevance.database)) else {
            return relevance.database.clone();
        };
        let source = &relevance.database;
        notes.push(format!(
            "The statements of {origin} are those of the database `{busiest}`; it has none of `{source}`."
        ));
        busiest.clone()
    }

    fn note_left_out(&self, origin: &str, notes: &mut Vec<String>) {
        let counts = self.left_out.iter().filter(|(_, calls)| **calls > 0);
        let counts =
            counts.map(|(why, calls)| format!("{} ({})", why.text(), text::count(*calls))).join(", ");
        if !counts.is_empty() {
            notes.push(format!("Left out of {origin}, with their calls: {counts}."));
        }
        if !self.outside.is_empty() {
            let listed = self.outside.iter().join("; ");
            notes.push(format!("Not run, since they reach outside the database: {listed}."));
        }
    }
}

impl Group {
    fn is_relevant(&self, relevance: &Relevance) -> bool {
        self.unit.statements.iter().any(|statement| relevance.includes(&statement.sql))
    }

    fn add_example(&mut self, transaction: Transaction, ms: f64) {
        let is_slowest = self.examples == 0 || ms > self.slowest_ms;
        if !is_slowest && self.examples >= EXAMPLES {
            return;
        }
        let calls = transaction.calls.into_iter().map(with_parameters).collect();
        let mut other = Transaction { calls, ..transaction }.into_unit();
        if is_slowest {
            std::mem::swap(&mut self.unit, &mut other);
            self.slowest_ms = ms;
        }
        // Lists of another length number their parameters in another way, and another tenant sees other rows.
        let texts = |unit: &Unit| unit.statements.iter().map(|statement| statement.sql.clone()).collect_vec();
        if texts(&other) != texts(&self.unit) || other.settings != self.unit.settings {
            self.examples = if is_slowest { 1 } else { self.examples };
            return;
        }
        self.examples += 1;
        for (number, values) in other.given {
            let all = self.unit.given.entry(number).or_default();
            all.extend(values);
            all.truncate(EXAMPLES);
        }
    }
}

/// From a `-- name:` comment, or else from its first write, or of its last statement.
fn name_of(unit: &Unit, number: usize) -> String {
    let texts = unit.statements.iter().map(|statement| statement.text.as_str());
    let telling = texts.find_or_last(|text| Kind::of(text) == Kind::Write).unwrap_or_default();
    let pieces = pieces(telling);
    if let Some(name) = pieces.iter().find_map(|piece| directive(piece.text, "name")) {
        return name.into();
    }
    let label = label::of(telling);
    match unit.statements.len() {
        1 => format!("{number}. {label}"),
        _ => format!("{number}. transaction with {label}"),
    }
}
