//! New distinct values in plain columns, at the rate at which the source gained them.

use itertools::Itertools;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::catalog::WireType;
use crate::history::History;
use crate::model::{CopyRow, TableId};
use crate::spool::{Values, decimal, wire};

/// A number that occurs at most so often is a chance one, and another row would have had another.
const RARE: u32 = 1;
/// A new number lies within so many of the source's distinct values from its template's.
const REACH: usize = 3;

/// A number from 0 to 1 that is the same for all rows of one copy index that hold a value.
fn draw(value: &[u8], row: CopyRow) -> f64 {
    (xxhash_rust::xxh3::xxh3_64_with_seed(value, row.copy_index.into()) >> 11) as f64 / (1u64 << 53) as f64
}

/// Chooses the texts that are replaced by new ones: some of those that first appeared in the window.
pub struct NewTexts {
    /// By template position.
    is_recent: Vec<bool>,
    share: f64,
}

impl NewTexts {
    pub fn new(data: &dyn History, table: TableId, values: &Values) -> NewTexts {
        // For each text, its rows in the window and whether it has any before.
        let mut uses = FxHashMap::<i64, (i32, bool)>::default();
        for (row, value) in (0..).zip(values.iter()) {
            let Some(value) = value else { continue };
            let entry = uses.entry(wire::hash(value)).or_default();
            match data.template_position(table, row) {
                Some(_) => entry.0 += 1,
                None => entry.1 = true,
            }
        }
        let templates = data.later_templates(table);
        let is_recent =
            |&row: &u32| values.get(row as usize).is_some_and(|value| !uses[&wire::hash(value)].1);
        let recent = uses.values().filter(|uses| !uses.1).map(|uses| uses.0).collect_vec();

        let wanted = distinct_in_copy(data, table, values) - uses.len() as f64;
        // Each copy index has a template with this chance, and can make one new text of each recent one that it has.
        let indexes = f64::from(data.last_copy_index(table));
        let chance = data.new_rows(table) as f64 / (templates.len() as f64 * indexes).max(1.0);
        let possible: f64 = recent.iter().map(|&rows| indexes * (1.0 - (1.0 - chance).powi(rows))).sum();
        // One or two new values are events, such as a new status, and no rate.
        let share = if recent.len() < 3 { 0.0 } else { wanted / possible.max(1e-9) };
        NewTexts { is_recent: templates.iter().map(is_recent).collect(), share }
    }

    #[inline]
    pub fn is_new(&self, data: &dyn History, table: TableId, row: CopyRow, value: &[u8]) -> bool {
        data.template_position(table, row.template).is_some_and(|at| self.is_recent[at])
            && draw(value, row) < self.share
    }
}

/// How many distinct values a column should have in the copy.
fn distinct_in_copy(data: &dyn History, table: TableId, values: &Values) -> f64 {
    distinct_at(data.count(table) as f64, &first_uses(data, table, values), data.later_templates(table).len())
}

/// For each of a table's rows in the order of their times, whether it is the first with its value.
fn first_uses(data: &dyn History, table: TableId, values: &Values) -> Vec<bool> {
    let times = data.source_times(table);
    let mut seen = FxHashSet::default();
    let in_order = (0..times.len()).sorted_by_key(|&row| times[row]);
    in_order.map(|row| values.get(row).is_some_and(|value| seen.insert(wire::hash(value)))).collect()
}

/// Distinct values grow as a power of the rows (Heaps' law). A burst must not pass for that power,
/// so the least is taken of those over the window, the last half and all but the first eighth.
fn distinct_at(rows: f64, first_uses: &[bool], window: usize) -> f64 {
    let now = first_uses.len();
    let distinct = |rows: usize| first_uses[..rows].iter().filter(|&&is_first| is_first).count() as f64;
    let power = |then: usize| (distinct(now) / distinct(then)).ln() / (now as f64 / then as f64).ln();
    let powers = [now - window, now / 2, now / 8].into_iter().filter(|&then| distinct(then) > 0.0).map(power);
    let power = powers.fold(1.0, f64::min);
    // The growth starts at that power's rate. Names go on so, and a vocabulary flattens towards a logarithm.
    let lasting = power.powi(4).max(1e-6);
    distinct(now) * (1.0 + power * ((rows / now as f64).powf(lasting) - 1.0) / lasting)
}

/// The numbers that a column has in the source.
struct KnownNumbers {
    /// They are whole multiples of ten to the minus this.
    scale: u32,
    /// Ascending, with how often each occurs.
    distinct: Vec<(i64, u32)>,
}

impl KnownNumbers {
    /// A value's place among the distinct ones, if it is rare.
    fn place_of_rare(&self, wire_type: &WireType, value: &[u8]) -> Option<usize> {
        let number = decimal::read(wire_type, value, self.scale)?;
        let at = self.distinct.binary_search_by_key(&number, |known| known.0).ok()?;
        (self.distinct[at].1 <= RARE).then_some(at)
    }
}

/// Replaces rare numbers by others near them. These fill the gaps between the source's values as more rows would,
/// and never leave its range.
pub struct NewNumbers {
    known: KnownNumbers,
    /// What nearly all are multiples of, such as a cent or a hundred.
    step: i64,
    /// The share of a rare number's copies that get a new one.
    share: f64,
}

impl NewNumbers {
    pub fn new(data: &dyn History, table: TableId, wire_type: &WireType, values: &Values) -> NewNumbers {
        let scale = values.iter().flatten().map(|bytes| decimal::scale(wire_type, bytes)).max().unwrap_or(0);
        let numbers = values.iter().flatten().filter_map(|bytes| decimal::read(wire_type, bytes, scale));
        let distinct = numbers.sorted_unstable().dedup_with_count().map(|(n, number)| (number, n as u32));
        let distinct = distinct.collect_vec();
        let divides =
            |step: &i64| distinct.iter().filter(|n| n.0 % step == 0).count() * 20 >= distinct.len() * 19;
        let steps = (0..10).flat_map(|power| [10i64.pow(power), 5 * 10i64.pow(power)]);
        let step = steps.take_while(divides).last().unwrap_or(1);
        let known = KnownNumbers { scale, distinct };

        let templates = data.later_templates(table);
        let wanted = distinct_in_copy(data, table, values) - known.distinct.len() as f64;
        let recent = templates.iter().filter_map(|&row| values.get(row as usize));
        let rare = recent.filter_map(|value| known.place_of_rare(wire_type, value)).count();
        let possible = rare as f64 * data.new_rows(table) as f64 / templates.len().max(1) as f64;
        NewNumbers { known, step, share: (wanted / possible.max(1.0)).clamp(1e-9, 1.0) }
    }

    /// Appends a new number as a field. Returns whether there is one.
    #[inline]
    pub fn write(&self, wire_type: &WireType, row: CopyRow, value: &[u8], out: &mut Vec<u8>) -> bool {
        let number = self.near(wire_type, row, value);
        number.inspect(|&number| decimal::put(out, wire_type, number, self.known.scale)).is_some()
    }

    fn near(&self, wire_type: &WireType, row: CopyRow, value: &[u8]) -> Option<i64> {
        let distinct = &self.known.distinct;
        let at = self.known.place_of_rare(wire_type, value)?;
        let old = distinct[at].0;
        let place = draw(value, row) / self.share;
        if place >= 1.0 {
            return None;
        }
        let low = distinct[at.saturating_sub(REACH)].0;
        let high = distinct[(at + REACH).min(distinct.len() - 1)].0;
        // It stays within a factor of two, so that it keeps its sign and a stray value pulls no others along.
        let (half, double) = (old / 2, old.saturating_mul(2));
        let (low, high) = (low.max(half.min(double)), high.min(half.max(double)));
        let steps = ((high - low) / self.step + 1) as f64 * place;
        let new = (high / self.step - steps as i64) * self.step;
        (new != 0 && (low..=high).contains(&new)).then_some(new)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn distinct_values_follow_their_own_power() {
        let at_1600 = |is_first: fn(usize) -> bool| {
            distinct_at(1600.0, &(1..=400).map(is_first).collect_vec(), 111).round()
        };
        assert_eq!(at_1600(|row| row.isqrt().pow(2) == row), 34.0);
        assert_eq!(at_1600(|row| row <= 20), 20.0);
        assert_eq!(at_1600(|row| row.is_multiple_of(10)), 160.0);
    }
}
