//! New distinct values in plain columns, at the rate at which the source gained them.

use itertools::{Itertools, izip};
use rustc_hash::FxHashMap;

use crate::catalog::WireType;
use crate::history::History;
use crate::model::{CopyRow, LinkId, Row, Source, TableId};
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
    vocabulary: Vocabulary,
    /// The new texts for each row, if all that may be replaced were.
    possible: f64,
}

impl NewTexts {
    pub fn new(data: &dyn History, table: TableId, values: &Values) -> NewTexts {
        let uses = Uses::of(data, table, values);
        let mut is_recent = vec![false; data.later_templates(table).len()];
        let position = |one: &Use| data.template_position(table, one.row);
        let mut recent = 0;
        for uses in uses.by_value().filter(|uses| uses.iter().all(|one| position(one).is_some())) {
            uses.iter().filter_map(position).for_each(|position| is_recent[position] = true);
            recent += 1;
        }
        let templates = is_recent.len();
        NewTexts {
            is_recent,
            vocabulary: Vocabulary::of(data, table, &uses),
            // One or two new values are events, such as a new status, and no rate.
            possible: if recent < 3 { f64::INFINITY } else { f64::from(recent) / templates as f64 },
        }
    }

    #[inline]
    pub fn is_new(&self, data: &dyn History, table: TableId, row: CopyRow, value: &[u8]) -> bool {
        data.template_position(table, row.template).is_some_and(|at| self.is_recent[at])
            && draw(value, row) * self.possible < self.vocabulary.rate_at(data, table, row)
    }
}

/// How a column gains distinct values. A row's chance of one depends only on the rows before it, so it is the same
/// whichever date is asked for.
struct Vocabulary {
    rows: f64,
    /// The new values for each row today. That falls as a power of the rows, which is `slowing`.
    rate: f64,
    slowing: f64,
}

impl Vocabulary {
    fn of(data: &dyn History, table: TableId, uses: &Uses) -> Vocabulary {
        let times = data.source_times(table);
        let mut in_order = times.iter().copied().zip(0..).collect_vec();
        let firsts =
            uses.by_value().filter_map(|uses| uses.iter().map(|one| (one.time, one.row)).min()).collect_vec();
        let distinct = |rows: usize| {
            let end = (rows < in_order.len()).then(|| *in_order.select_nth_unstable(rows).1);
            firsts.iter().filter(|&&first| end.is_none_or(|end| first < end)).count()
        };
        Vocabulary::new(times.len(), data.later_templates(table).len(), distinct)
    }

    /// Distinct values grow as a power of the rows (Heaps' law). A burst must not pass for that power,
    /// so the least is taken of those over the window, the last half and all but the first eighth.
    /// `distinct` counts the values of so many of the oldest rows.
    fn new(now: usize, window: usize, mut distinct: impl FnMut(usize) -> usize) -> Vocabulary {
        let all = distinct(now) as f64;
        let earlier = [now - window, now / 2, now / 8].map(|then| (then as f64, distinct(then) as f64));
        let power = |(then, distinct): (f64, f64)| (all / distinct).ln() / (now as f64 / then).ln();
        let power = earlier.into_iter().filter(|then| then.1 > 0.0).map(power).fold(1.0, f64::min);
        let rows = now.max(1) as f64;
        // Names go on so, and a vocabulary flattens towards a logarithm.
        Vocabulary { rows, rate: power * all / rows, slowing: power.powi(4) - 1.0 }
    }

    fn rate_after(&self, new_rows: u64) -> f64 {
        self.rate * (1.0 + new_rows as f64 / self.rows).powf(self.slowing)
    }

    #[inline]
    fn rate_at(&self, data: &dyn History, table: TableId, row: CopyRow) -> f64 {
        self.rate_after(data.later_number(table, row).unwrap_or(0))
    }
}

/// The rows that hold a value, in the order of its hash. Sorting pages far better than a set would.
struct Uses(Vec<Use>);

struct Use {
    hash: i64,
    time: i64,
    row: Row,
}

impl Uses {
    fn of(data: &dyn History, table: TableId, values: &Values) -> Uses {
        let rows = izip!(0.., data.source_times(table), values.iter());
        let uses = rows.filter_map(|(row, &time, value)| Some(Use { hash: wire::hash(value?), time, row }));
        Uses(uses.sorted_unstable_by_key(|one| one.hash).collect())
    }

    fn by_value(&self) -> impl Iterator<Item = &[Use]> {
        self.0.chunk_by(|a, b| a.hash == b.hash)
    }
}

/// The numbers that a column has in the source.
struct KnownNumbers {
    /// They are whole multiples of ten to the minus this.
    scale: u32,
    /// Ascending, with how often each occurs.
    distinct: Vec<(i64, u32)>,
}

impl KnownNumbers {
    /// A number's place among the distinct ones, if it is rare.
    fn place_of_rare(&self, number: i64) -> Option<usize> {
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
    gain: Gain,
}

/// Which rows get new numbers.
enum Gain {
    /// With the share of the templates whose numbers are rare.
    ByRow(Vocabulary, f64),
    /// All rows of an owner have one number, such as the price that a tenant pays. With the path to the owner, and
    /// the number of each that has rows in the source.
    ByOwner(Vec<LinkId>, FxHashMap<Row, i64>),
}

/// The number of each owner, if all of its rows have the same and that is no chance.
fn of_owners(source: &Source, path: &[LinkId], numbers: &[Option<i64>]) -> Option<FxHashMap<Row, i64>> {
    let mut of_owners = FxHashMap::default();
    for (row, &number) in (0..).zip(numbers) {
        if let Some((owner, number)) = source.follow(path, row).zip(number)
            && *of_owners.entry(owner).or_insert(number) != number
        {
            return None;
        }
    }
    (numbers.iter().flatten().count() >= 2 * of_owners.len()).then_some(of_owners)
}

impl NewNumbers {
    pub fn new(data: &dyn History, table: TableId, wire_type: &WireType, values: &Values) -> NewNumbers {
        let scale = values.iter().flatten().map(|bytes| decimal::scale(wire_type, bytes)).max().unwrap_or(0);
        let numbers = values.iter().map(|bytes| decimal::read(wire_type, bytes?, scale)).collect_vec();
        let path = data.source().life(table).ownership.as_ref().map(|ownership| &ownership.path);
        let by_owner = path.and_then(|path| Some((path.clone(), of_owners(data.source(), path, &numbers)?)));
        let sorted = match &by_owner {
            Some((_, numbers)) => numbers.values().copied().sorted_unstable(),
            None => numbers.iter().flatten().copied().sorted_unstable(),
        };
        let distinct = sorted.dedup_with_count().map(|(n, number)| (number, n as u32)).collect_vec();
        let divides =
            |step: &i64| distinct.iter().filter(|n| n.0 % step == 0).count() * 20 >= distinct.len() * 19;
        let steps = (0..10).flat_map(|power| [10i64.pow(power), 5 * 10i64.pow(power)]);
        let step = steps.take_while(divides).last().unwrap_or(1);
        let known = KnownNumbers { scale, distinct };

        let templates = data.later_templates(table);
        let recent = templates.iter().filter_map(|&row| numbers[row as usize]);
        let rare = recent.filter_map(|number| known.place_of_rare(number)).count();
        let gain = match by_owner {
            Some((path, numbers)) => Gain::ByOwner(path, numbers),
            None => {
                let vocabulary = Vocabulary::of(data, table, &Uses::of(data, table, values));
                Gain::ByRow(vocabulary, rare as f64 / templates.len().max(1) as f64)
            }
        };
        NewNumbers { known, step, gain }
    }

    /// Appends a new number as a field. Returns whether there is one.
    #[inline]
    pub fn write(
        &self,
        data: &dyn History,
        (table, row): (TableId, CopyRow),
        wire_type: &WireType,
        value: &[u8],
        out: &mut Vec<u8>,
    ) -> bool {
        let number = decimal::read(wire_type, value, self.known.scale).and_then(|old| match &self.gain {
            Gain::ByRow(vocabulary, rare) => {
                let at = self.known.place_of_rare(old)?;
                self.near(
                    at,
                    draw(value, row) / (vocabulary.rate_at(data, table, row) / rare).clamp(1e-9, 1.0),
                )
            }
            Gain::ByOwner(path, numbers) => {
                let owner = path.iter().try_fold(row, |row, &link| data.parent(link, row))?;
                let number = numbers.get(&owner.template).copied().unwrap_or(old);
                let at = self.known.place_of_rare(number).filter(|_| owner.copy_index > 0);
                at.and_then(|at| self.near(at, draw(&number.to_le_bytes(), owner))).or(Some(number))
            }
        });
        number.inspect(|&number| decimal::put(out, wire_type, number, self.known.scale)).is_some()
    }

    /// A number near the known one at a position, if `place` is below 1.
    fn near(&self, at: usize, place: f64) -> Option<i64> {
        let distinct = &self.known.distinct;
        let old = distinct[at].0;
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
            let vocabulary =
                Vocabulary::new(400, 111, |rows| (1..=rows).filter(|&row| is_first(row)).count());
            let new: f64 = (0..1200).map(|rows| vocabulary.rate_after(rows)).sum();
            ((1..=400).filter(|&row| is_first(row)).count() as f64 + new).round()
        };
        assert_eq!(at_1600(|row| row.isqrt().pow(2) == row), 34.0);
        assert_eq!(at_1600(|row| row <= 20), 20.0);
        assert_eq!(at_1600(|row| row.is_multiple_of(10)), 160.0);
    }
}
