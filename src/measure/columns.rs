//! Each column's NULL share, distinct count and distribution, in bounded memory. No value is ever shown.

use std::collections::BinaryHeap;

use itertools::Itertools;
use rustc_hash::FxHashSet;
use serde::Serialize;

use crate::catalog::{Column, Table, WireType};
use crate::model::NO_VALUE;
use crate::spool::wire::{self, Rows};

/// Distinct values are counted exactly up to this many, and beyond it from the smallest hashes, to about 1%.
const KEPT: usize = 16_384;
/// The distribution is taken from at most twice this many values, from all over the table.
const SAMPLE: usize = 10_000;
const CATEGORIES: usize = 200;

#[derive(Default)]
pub struct Sketch {
    rows: u64,
    nulls: u64,
    smallest: BinaryHeap<u64>,
    members: FxHashSet<u64>,
    /// The digest of each sampled value, and the value itself if it is a number.
    sample: Vec<(u64, i64, Option<f64>)>,
    /// How often the sample was halved.
    halvings: u32,
}

#[derive(Debug, Serialize)]
pub struct ColumnComparison {
    pub column: String,
    /// In the source and in the copy.
    pub null_share: [f64; 2],
    pub distinct: [u64; 2],
    /// From 0 to 1: the largest gap between the cumulative distributions of a number or time, or the share of a
    /// category's rows that would have to change. None for keys and other columns.
    pub distance: Option<f64>,
}

fn scatter(number: u64) -> u64 {
    xxhash_rust::xxh3::xxh3_64(&number.to_le_bytes())
}

fn real(wire_type: &WireType, bytes: &[u8]) -> Option<f64> {
    match wire_type {
        WireType::Opaque(name) if name == "double precision" => {
            Some(f64::from_be_bytes(bytes.try_into().ok()?))
        }
        WireType::Opaque(name) if name == "real" => Some(f32::from_be_bytes(bytes.try_into().ok()?).into()),
        WireType::Numeric => {
            let words = bytes.as_chunks().0.iter().map(|&word| i16::from_be_bytes(word)).collect_vec();
            let digits = words
                .get(4..)?
                .iter()
                .zip(0..)
                .map(|(&digit, at)| f64::from(digit) * 1e4f64.powi(i32::from(words[1]) - at));
            Some(digits.sum::<f64>() * if words[2] == 0 { 1.0 } else { -1.0 })
        }
        _ => wire::number(wire_type, bytes).map(|number| number as f64),
    }
}

/// Adds some of a table's rows to the sketches of its columns.
pub fn add(sketches: &mut Vec<Sketch>, table: &Table, rows: &[u8]) {
    sketches.resize_with(table.columns.len(), Sketch::default);
    for fields in Rows(rows) {
        itertools::izip!(&mut *sketches, &table.columns, fields)
            .for_each(|(sketch, column, value)| sketch.add(column, value));
    }
}

impl Sketch {
    fn add(&mut self, column: &Column, value: Option<&[u8]>) {
        self.rows += 1;
        let digest = wire::digest(column, value);
        if digest == NO_VALUE {
            self.nulls += 1;
            return;
        }
        let (hash, lot) = (scatter(digest as u64), scatter(self.rows));
        if (self.smallest.len() < KEPT || self.smallest.peek() > Some(&hash)) && self.members.insert(hash) {
            self.smallest.push(hash);
            if self.smallest.len() > KEPT {
                self.smallest.pop().map(|largest| self.members.remove(&largest));
            }
        }
        if lot.trailing_zeros() >= self.halvings {
            self.sample.push((lot, digest, value.and_then(|bytes| real(&column.wire_type, bytes))));
            if self.sample.len() == 2 * SAMPLE {
                self.halvings += 1;
                self.sample.retain(|kept| kept.0.trailing_zeros() >= self.halvings);
            }
        }
    }

    fn distinct(&self) -> u64 {
        match self.smallest.peek() {
            Some(&largest) if self.smallest.len() == KEPT => {
                (((KEPT - 1) as f64 * (u64::MAX as f64 / largest as f64)) as u64).min(self.rows - self.nulls)
            }
            _ => self.smallest.len() as u64,
        }
    }

    pub fn compare(&self, copy: &Sketch, column: String, is_key: bool) -> ColumnComparison {
        let both = [self, copy];
        // Each sampled value weighs for the source or against it.
        let weighed = || {
            both.iter().zip([1.0, -1.0]).flat_map(|(side, sign)| {
                side.sample.iter().map(move |v| (v, sign / side.sample.len() as f64))
            })
        };
        let distance = if is_key || both.iter().any(|side| side.sample.is_empty()) {
            None
        } else if weighed().any(|(value, _)| value.2.is_some()) {
            let numbers = weighed()
                .filter_map(|(value, weight)| Some((value.2?, weight)))
                .sorted_by(|a, b| a.0.total_cmp(&b.0))
                .collect_vec();
            let steps = numbers
                .chunk_by(|a, b| a.0 == b.0)
                .map(|equal| equal.iter().map(|value| value.1).sum::<f64>());
            Some(
                steps
                    .fold((0.0f64, 0.0f64), |(gap, widest), step| {
                        (gap + step, widest.max((gap + step).abs()))
                    })
                    .1,
            )
        } else {
            let gaps = weighed().map(|(value, weight)| (value.1, weight)).into_grouping_map().sum();
            (self.smallest.len() <= CATEGORIES).then(|| gaps.values().map(|gap| gap.abs()).sum::<f64>() / 2.0)
        };
        ColumnComparison {
            column,
            null_share: both.map(|side| side.nulls as f64 / side.rows.max(1) as f64),
            distinct: both.map(Sketch::distinct),
            distance: distance.map(|distance| (distance * 1e6).round() / 1e6),
        }
    }
}
