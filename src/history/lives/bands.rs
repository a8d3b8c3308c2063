//! The source's rows by age, so that a row can keep its rank among those of its age as it grows older.

use itertools::Itertools;

use crate::model::Row;

/// The rows of the youngest band. Rows change fastest when they are young, so each further band has more.
const YOUNGEST: usize = 12;
const WIDENING: f64 = 1.4;
/// A band is thinned out to about so many rows.
const MOST: usize = 2048;

#[derive(Clone, Copy, Debug)]
pub struct AgedValue {
    pub age: i64,
    pub value: i64,
    pub row: Row,
}

#[derive(Default)]
pub struct AgeBands {
    /// The greatest age in each band.
    limits: Vec<i64>,
    /// Each is ordered by value.
    bands: Vec<Vec<AgedValue>>,
}

impl AgeBands {
    pub fn new(mut rows: Vec<AgedValue>) -> AgeBands {
        rows.sort_unstable_by_key(|row| (row.age, row.row));
        let mut made = AgeBands::default();
        let mut rest = &rows[..];
        let mut size = YOUNGEST;
        while !rest.is_empty() {
            let last = if rest.len() < size + size / 2 { rest.len() - 1 } else { size - 1 };
            let limit = rest[last].age;
            let (band, older) = rest.split_at(rest.partition_point(|row| row.age <= limit));
            // Rows of one value are shuffled, or their rank would tell their age.
            let order = |row: &&AgedValue| (row.value, row.row.wrapping_mul(0x9e37_79b9));
            let kept = band.iter().sorted_unstable_by_key(order).rev().step_by(band.len().div_ceil(MOST));
            made.bands.push(kept.rev().copied().collect());
            made.limits.push(limit);
            rest = older;
            size = ((size as f64 * WIDENING) as usize).min(YOUNGEST.max(rows.len() / 6));
        }
        made
    }

    pub fn is_empty(&self) -> bool {
        self.bands.is_empty()
    }

    /// The band of an age. Ages that no row has reached are in the last.
    pub fn band(&self, age: i64) -> usize {
        self.limits.partition_point(|&limit| limit < age).min(self.limits.len().saturating_sub(1))
    }

    /// The middle age of the last band.
    pub fn oldest(&self) -> i64 {
        match self.limits[..] {
            [.., before, last] => before.midpoint(last),
            [last] => last,
            [] => 0,
        }
    }

    /// The share of a band that lies below a value. `draw`, from 0 to 1, places it among its equals.
    pub fn rank(&self, band: usize, value: i64, draw: f64) -> f64 {
        let rows = &self.bands[band];
        let below = rows.partition_point(|row| row.value < value);
        let equal = rows.partition_point(|row| row.value <= value) - below;
        (below as f64 + draw * equal as f64) / rows.len() as f64
    }

    pub fn at(&self, band: usize, rank: f64) -> AgedValue {
        let rows = &self.bands[band];
        rows[((rank * rows.len() as f64) as usize).min(rows.len() - 1)]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rank_carries_over_to_another_age() {
        let row = |row: Row| {
            let age = i64::from(row / 100);
            AgedValue { age, value: age * i64::from(row % 100), row }
        };
        let bands = AgeBands::new((100..300).map(row).collect());
        let rank = bands.rank(bands.band(1), 70, 0.5);
        assert_eq!(bands.at(bands.band(2), rank).value, 140);
        assert_eq!(bands.band(99), bands.band(2));
    }
}
