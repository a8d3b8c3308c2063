//! Keeps unique keys that include links.

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::paths::subjects;
use crate::model::{Change, Dataset, EMPTY, NO_VALUE, NULL, Row, Rule, RuleKind};

/// The keys of one unique rule, as hashes. A collision can only refuse a change that was valid.
#[derive(Default)]
pub struct Keys {
    used: FxHashMap<u64, u32>,
    /// The only row that may take each of these keys.
    reserved: FxHashMap<u64, Row>,
}

impl Keys {
    pub fn of(data: &Dataset, rule: &Rule) -> Keys {
        let mut keys = Keys::default();
        all_keys(data, rule).for_each(|(key, _)| *keys.used.entry(key).or_default() += 1);
        keys
    }

    pub fn reserve(&mut self, data: &Dataset, rule: &Rule) {
        self.reserved = all_keys(data, rule).collect();
    }

    /// How many rows would take a key that another row holds.
    pub fn clashes(&self, change: &Change, rule: &Rule) -> i64 {
        let moves = moves(change, rule);
        let clashes = |&&(row, _, new): &&Move| {
            new.is_some_and(|key| {
                let leaving = moves.iter().filter(|other| other.1 == new).count();
                let arriving = moves.iter().filter(|other| other.2 == new).count();
                self.used.get(&key).map_or(0, |&rows| rows as usize) + arriving > leaving + 1
                    || self.reserved.get(&key).is_some_and(|&holder| holder != row)
            })
        };
        moves.iter().filter(clashes).count() as i64
    }

    pub fn update(&mut self, change: &Change, rule: &Rule) {
        if !matches!(rule.kind, RuleKind::Unique(_)) {
            return;
        }
        for (_, old, new) in moves(change, rule) {
            if let Some(key) = old {
                match self.used.get_mut(&key) {
                    Some(rows) if *rows > 1 => *rows -= 1,
                    _ => _ = self.used.remove(&key),
                }
            }
            new.into_iter().for_each(|key| *self.used.entry(key).or_default() += 1);
        }
    }
}

/// A row with its key before and after.
type Move = (Row, Option<u64>, Option<u64>);

fn moves(change: &Change, rule: &Rule) -> SmallVec<[Move; 4]> {
    let rows = subjects(change, &rule.kind).into_iter();
    let moves = rows.map(|row| (row, key(&change.undone(), rule, row), key(change, rule, row)));
    moves.filter(|(_, old, new)| old != new).collect()
}

fn all_keys<'a>(data: &'a Dataset, rule: &'a Rule) -> impl Iterator<Item = (u64, Row)> + 'a {
    let rows = if matches!(rule.kind, RuleKind::Unique(_)) { data.rows(rule.table) } else { 0 };
    (0..rows).filter_map(move |row| Some((key(&Change { data, edits: &[] }, rule, row)?, row)))
}

fn key(view: &Change, rule: &Rule, row: Row) -> Option<u64> {
    let RuleKind::Unique(unique) = &rule.kind else { return None };
    let class = unique.classes.get(view.data.template(rule.table, row)).copied().unwrap_or(0);
    if class == NO_VALUE {
        return None;
    }
    let mut ends = SmallVec::<[u32; 6]>::new();
    for path in &unique.paths {
        let end = path.iter().fold(row, |row, &link| if row < EMPTY { view.after(link, row) } else { row });
        if end == EMPTY || end == NULL && !unique.nulls_clash {
            return None;
        }
        ends.push(end);
    }
    if unique.unordered {
        ends.sort_unstable();
    }
    if unique.per_copy {
        ends.push(view.data.copy_index(rule.table, row));
    }
    let mix = |key, end: u32| xxhash_rust::xxh3::xxh3_64_with_seed(&end.to_le_bytes(), key);
    Some(ends.into_iter().fold(class as u64, mix))
}
