//! New whole-number keys.

use itertools::Itertools;
use serde::{Deserialize, Serialize};

use crate::history::History;
use crate::model::EndlessList;
use crate::model::{CopyRow, Row, TableId};

/// The numbers from `first` on that are not `taken`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct FreeNumbers {
    pub first: i64,
    /// Ascending, and none below `first`.
    pub taken: Vec<i64>,
}

impl FreeNumbers {
    pub fn new(first: i64, taken: impl IntoIterator<Item = i64>) -> FreeNumbers {
        FreeNumbers {
            first,
            taken: taken.into_iter().filter(|&n| n >= first).sorted_unstable().dedup().collect(),
        }
    }

    /// The free number that has `n` before it.
    #[inline]
    pub fn nth(&self, n: u64) -> i64 {
        let plain = self.first.saturating_add_unsigned(n);
        // A taken number is skipped if no more than `n` free ones lie below it.
        let (mut low, mut high) = (0, self.taken.len());
        while low < high {
            let middle = (low + high) / 2;
            if self.taken[middle] - middle as i64 <= plain { low = middle + 1 } else { high = middle }
        }
        plain.saturating_add(low as i64)
    }
}

/// A key column, ready to give each row's number.
pub enum Keys {
    /// By source row, the number of its copy index 0.
    Renumbered(Vec<i64>),
    /// By source row, how many free numbers come before that of its copy index 1.
    ByTemplate(FreeNumbers, Vec<i64>),
    /// The free numbers in the order of the new rows.
    InOrder(FreeNumbers),
    /// By source row, the number of its copy index 1.
    Beside(Vec<i64>),
    /// By slot.
    Listed(EndlessList),
}

/// The source rows that have a number, with it, ascending.
pub type Numbers = Vec<(i64, Row)>;

impl Keys {
    /// Numbers from the source's least on, without gaps and in the source's order.
    pub fn renumbered(rows: &dyn History, table: TableId, numbers: &Numbers) -> Keys {
        let least = numbers.first().map_or(0, |first| first.0);
        Keys::Renumbered(runs(rows, table, numbers, 0, consecutive(least)))
    }

    /// The source's rows keep their numbers, and the others take free ones.
    pub fn appended(rows: &dyn History, table: TableId, numbers: &Numbers, free: FreeNumbers) -> Keys {
        Keys::ByTemplate(free, runs(rows, table, numbers, 1, consecutive(0)))
    }

    /// The source's rows keep their numbers, and another row gets the first free one that is `ahead` of its template's.
    pub fn nearby(
        rows: &dyn History,
        table: TableId,
        numbers: &Numbers,
        ahead: impl Fn(CopyRow) -> i64,
    ) -> Keys {
        if !rows.later_templates(table).is_empty() {
            return Keys::rising(rows, table, numbers, ahead);
        }
        let mut end = i64::MIN;
        Keys::Beside(runs(rows, table, numbers, 1, |number, length| {
            let mut start = end.max(number);
            for &(taken, _) in &numbers[numbers.partition_point(|other| other.0 < start)..] {
                if taken >= start + length {
                    break;
                }
                start = taken + 1;
            }
            end = start + length;
            start
        }))
    }

    fn rising(rows: &dyn History, table: TableId, numbers: &Numbers, ahead: impl Fn(CopyRow) -> i64) -> Keys {
        let by_row = by_row(numbers.iter().copied());
        let mut last = numbers.last().map_or(0, |last| last.0);
        let mut list = EndlessList::default();
        for (slot, row) in rows.numbered(table).filter(|(_, row)| row.copy_index > 0) {
            let of_template = by_row.get(row.template as usize).copied().unwrap_or(0);
            last = of_template.saturating_add(ahead(row)).max(last + 1);
            list.set(slot, last as u64);
        }
        Keys::Listed(list)
    }

    /// A row's number, unless it keeps its template's.
    #[inline]
    pub fn value(&self, rows: &dyn History, table: TableId, row: CopyRow) -> Option<i64> {
        let nth = |firsts: &[i64]| firsts[row.template as usize] + i64::from(row.copy_index);
        match self {
            Keys::Renumbered(firsts) => Some(nth(firsts)),
            _ if row.copy_index == 0 => None,
            Keys::ByTemplate(free, firsts) => Some(free.nth(nth(firsts) as u64 - 1)),
            Keys::Beside(firsts) => Some(nth(firsts) - 1),
            Keys::InOrder(free) => Some(free.nth(rows.later_number(table, row)?)),
            Keys::Listed(list) => Some(list.get(rows.slot(table, row)?) as i64),
        }
    }
}

/// For each source row, where the run of numbers for its copies begins. Rows with one number share a run, and the
/// first `kept` copies need none. `reserve` gets each run's number in the source, and its length.
fn runs(
    rows: &dyn History,
    table: TableId,
    numbers: &Numbers,
    kept: u32,
    mut reserve: impl FnMut(i64, i64) -> i64,
) -> Vec<i64> {
    by_row(numbers.chunk_by(|a, b| a.0 == b.0).flat_map(|equal| {
        let copies = equal.iter().map(|&(_, row)| rows.contemporaries(table, row)).max().unwrap_or(0);
        let start = reserve(equal[0].0, copies.saturating_sub(kept).into());
        equal.iter().map(move |&(_, row)| (start, row))
    }))
}

fn consecutive(mut next: i64) -> impl FnMut(i64, i64) -> i64 {
    move |_, length| {
        next += length;
        next - length
    }
}

fn by_row(numbers: impl Iterator<Item = (i64, Row)>) -> Vec<i64> {
    let mut by_row = Vec::new();
    for (number, row) in numbers {
        by_row.resize(by_row.len().max(row as usize + 1), 0);
        by_row[row as usize] = number;
    }
    by_row
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::cases(128))]

        #[test]
        fn free_numbers_skip_the_taken_ones(first in -5..20i64, taken in prop::collection::vec(-10..40i64, 0..30)) {
            let free = FreeNumbers::new(first, taken.iter().copied());
            let expected = (first..).filter(|n| !taken.contains(n)).take(50).collect_vec();
            prop_assert_eq!((0..50).map(|n| free.nth(n)).collect_vec(), expected);
        }
    }
}
