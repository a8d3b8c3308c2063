//! Values that may be keys of some table: those of a column, of an array's elements or of a JSON member.

use itertools::Itertools;

use super::keys::{Keys, Tally};
use crate::analysis::names;
use crate::catalog::ColumnId;
use crate::model::TableId;
use crate::spool::wire;

/// So many rows, and so many distinct values, are evidence enough.
const MOST_ROWS: usize = 50_000;
const MOST_DISTINCT: usize = 1000;
/// A text of this length without a space is a token, which no other table has as a key by chance.
const TOKEN_LENGTH: usize = 16;

pub struct Candidate {
    pub table: TableId,
    pub column: ColumnId,
    /// In snake case.
    pub name: String,
    /// Where it lies within the column, if that is an array or JSON.
    pub path: Option<Vec<String>>,
    /// The type column and its value, if it is about the rows of one type.
    pub when: Option<(ColumnId, String)>,
    pub are_tokens: bool,
    /// The values as whole numbers, and as hashes of texts. Either may be empty.
    pub numbers: Values,
    pub hashes: Values,
}

#[derive(Default)]
pub struct Values {
    /// Each with its row.
    pub by_row: Vec<(usize, i64)>,
    tally: Vec<(i64, u32)>,
    /// Whether no row and no value was left out.
    pub is_complete: bool,
}

impl Values {
    pub fn of(values: impl Iterator<Item = (usize, i64)> + Clone) -> Values {
        // An odd step does not fall in with rows that alternate.
        let step = (values.clone().count() / MOST_ROWS) | 1;
        let by_row = values.step_by(step).collect_vec();
        let counted = by_row.iter().map(|value| value.1).sorted_unstable().dedup_with_count();
        let all = counted.map(|(count, value)| (value, count as u32)).collect_vec();
        let mut tally = all.iter().rev().step_by((all.len() / MOST_DISTINCT) | 1).copied().collect_vec();
        tally.reverse();
        Values { is_complete: step == 1 && tally.len() == all.len(), by_row, tally }
    }

    pub fn tally(&self) -> &Tally {
        &self.tally
    }
}

impl Candidate {
    /// One without values.
    pub fn new((table, column): (TableId, ColumnId), name: String) -> Candidate {
        let (numbers, hashes) = Default::default();
        Candidate { table, column, name, path: None, when: None, are_tokens: false, numbers, hashes }
    }

    /// Gives it values that are known as texts. They count as numbers too if all are.
    pub fn with_texts(self, texts: &[(usize, String)]) -> Candidate {
        let texts = texts.iter().filter(|(_, text)| !text.is_empty());
        let numbers: Option<Vec<_>> =
            texts.clone().map(|(row, text)| Some((*row, text.parse().ok()?))).collect();
        Candidate {
            are_tokens: texts.clone().all(|(_, text)| is_token(text.as_bytes())),
            numbers: Values::of(numbers.unwrap_or_default().into_iter()),
            hashes: Values::of(texts.map(|(row, text)| (*row, wire::hash(text.as_bytes())))),
            ..self
        }
    }

    /// The values in the form that some keys have.
    pub fn values_for(&self, keys: &Keys) -> &Values {
        if keys.are_numbers { &self.numbers } else { &self.hashes }
    }

    /// Whether its name says that it is a reference, if not to what.
    pub fn is_marked(&self) -> bool {
        let is_called_so = names::is_role(&self.name) || names::is_origin(&self.name);
        self.when.is_some() || names::referent(&self.name).is_some() || is_called_so
    }

    /// Whether it is all of a column's values.
    pub fn is_column(&self) -> bool {
        self.path.is_none() && self.when.is_none()
    }
}

pub fn is_token(text: &[u8]) -> bool {
    text.len() >= TOKEN_LENGTH
        && text.iter().all(|&byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
}
