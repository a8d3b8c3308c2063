//! Keeps unique keys that include links.

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::evaluate;
use super::paths::subjects;
use crate::model::{Change, Dataset, Row, Rule, RuleKind};

/// The keys of one unique rule, as hashes. A collision can only refuse a change that was valid.
#[derive(Default)]
pub struct Keys {
    /// How many rows hold each key.
    used: FxHashMap<u64, u32>,
    /// The only row that may take each of these keys.
    reserved: FxHashMap<u64, Row>,
}

impl Keys {
    pub fn of(data: &Dataset, rule: &Rule) -> Keys {
        let mut keys = Keys::default();
        for (key, _) in all_keys(data, rule) {
            keys.take(key);
        }
        keys
    }

    pub fn reserve(&mut self, data: &Dataset, rule: &Rule) {
        self.reserved = all_keys(data, rule).collect();
    }

    /// How many rows would take a key that another row holds.
    pub fn clashes(&self, change: &Change, rule: &Rule) -> i64 {
        let moves = moves(change, rule);
        let clashes = |moved: &&Move| {
            let Some(key) = moved.new else { return false };
            let holding = self.used.get(&key).map_or(0, |&rows| rows as usize);
            let leaving = moves.iter().filter(|other| other.old == Some(key)).count();
            let arriving = moves.iter().filter(|other| other.new == Some(key)).count();
            let is_reserved = self.reserved.get(&key).is_some_and(|&holder| holder != moved.row);
            holding + arriving > leaving + 1 || is_reserved
        };
        moves.iter().filter(clashes).count() as i64
    }

    pub fn update(&mut self, change: &Change, rule: &Rule) {
        if !matches!(rule.kind, RuleKind::Unique(_)) {
            return;
        }
        for Move { old, new, .. } in moves(change, rule) {
            if let Some(key) = old {
                self.release(key);
            }
            if let Some(key) = new {
                self.take(key);
            }
        }
    }

    fn take(&mut self, key: u64) {
        *self.used.entry(key).or_default() += 1;
    }

    fn release(&mut self, key: u64) {
        match self.used.get_mut(&key) {
            Some(rows) if *rows > 1 => *rows -= 1,
            _ => {
                self.used.remove(&key);
            }
        }
    }
}

/// A row whose key changes. It has none while it is exempt from the rule.
struct Move {
    row: Row,
    old: Option<u64>,
    new: Option<u64>,
}

fn moves(change: &Change, rule: &Rule) -> SmallVec<[Move; 4]> {
    let rows = subjects(change, &rule.kind).into_iter();
    let moves =
        rows.map(|row| Move { row, old: key(&change.undone(), rule, row), new: key(change, rule, row) });
    moves.filter(|moved| moved.old != moved.new).collect()
}

fn all_keys<'a>(data: &'a Dataset, rule: &'a Rule) -> impl Iterator<Item = (u64, Row)> + 'a {
    let rows = if matches!(rule.kind, RuleKind::Unique(_)) { data.rows(rule.table) } else { 0 };
    (0..rows).filter_map(move |row| Some((key(&Change { data, edits: &[] }, rule, row)?, row)))
}

/// The hash of a row's key, unless the row is exempt or not yet placed.
fn key(view: &Change, rule: &Rule, row: Row) -> Option<u64> {
    let RuleKind::Unique(unique) = &rule.kind else { return None };
    evaluate::key(view, rule.table, unique, row)
}
