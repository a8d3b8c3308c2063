//! A table of the source, and what its sample says of how it grows.

use itertools::Itertools;
use serde::Deserialize;

use crate::analysis::times::birth_column;
use crate::catalog::{self, WireType};
use crate::config::Config;
use crate::risks::pace::Pace;

/// A number rises with a time if so large a share of the pairs of rows agree. Chance gives a half.
const LEAST_AGREEMENT: f64 = 0.8;

#[derive(Debug, Default, Deserialize)]
pub struct Table {
    pub oid: u32,
    pub name: String,
    pub label: String,
    /// These two are SQL.
    pub printed: String,
    pub schema: String,
    /// Whether it is in the schemas that were asked for.
    pub is_own: bool,
    pub is_partitioned: bool,
    pub(super) is_foreign: bool,
    pub(super) is_readable: bool,
    pub(super) hides_rows: bool,
    /// Its own oid and those of its partitions.
    pub members: Vec<u32>,
    /// Those of its partitions that hold rows, as SQL.
    pub partitions: Vec<String>,
    /// An estimate.
    pub rows: f64,
    /// Those that it had when the planner's estimate of its rows was made.
    pub(super) pages: f64,
    /// Since the statistics began.
    pub inserted: f64,
    pub deleted: f64,
    pub columns: Vec<Column>,
    pub links: Vec<Link>,
    /// For each sampled row, the times that may say when it was made, the likeliest list first.
    #[serde(skip)]
    pub(super) clocks: Vec<Vec<Option<i64>>>,
    /// Whether the first of those is named as such a time.
    #[serde(skip)]
    pub(super) has_births: bool,
}

#[derive(Debug, Default, Deserialize)]
pub struct Column {
    pub name: String,
    pub printed: String,
    /// The type under any domains, such as `int4`.
    pub base: String,
    typmod: i32,
    not_null: bool,
    /// Whether it alone is the primary key.
    pub is_key: bool,
    pub(super) is_indexed: bool,
    pub(super) is_range_key: bool,
    pub is_fixed_size: bool,
    /// By its type or the planner's statistics.
    pub has_few_values: bool,
    /// For each sampled row, if the column was sampled: a number, the last number in a text, or a time.
    #[serde(skip)]
    pub values: Vec<Option<i64>>,
}

/// One column of a foreign key.
#[derive(Debug, Deserialize)]
pub struct Link {
    pub column: String,
    pub parent: u32,
    pub key: String,
    pub(super) is_single: bool,
    /// Whether its rows are deleted with their parents.
    pub deletes: bool,
}

impl Column {
    /// The largest whole number that it holds, if it is made for those.
    pub fn limit(&self) -> Option<i64> {
        match self.base.as_str() {
            "int2" => Some(i16::MAX.into()),
            "int4" => Some(i32::MAX.into()),
            "int8" => Some(i64::MAX),
            "numeric" if self.typmod >= 4 && (self.typmod - 4) & 0x7ff == 0 => {
                Some(10i64.checked_pow((self.typmod as u32 - 4) >> 16)? - 1)
            }
            _ => None,
        }
    }

    pub fn is_time(&self) -> bool {
        ["date", "timestamp", "timestamptz"].contains(&self.base.as_str())
    }

    pub fn sampled(&self) -> impl Iterator<Item = i64> + '_ {
        self.values.iter().flatten().copied()
    }
}

impl Table {
    pub fn column(&self, name: &str) -> Option<&Column> {
        self.columns.iter().find(|column| column.name == name)
    }

    pub fn label_of(&self, column: &Column) -> String {
        format!("{}.{}", self.label, column.name)
    }

    /// Some of its columns as an index has them: `(a, b)`.
    pub fn column_list(&self, names: &[String]) -> String {
        format!("({})", names.iter().filter_map(|name| Some(&self.column(name)?.printed)).join(", "))
    }

    /// The column whose name says that it is the time when a row was made.
    pub(super) fn birth_column(&self) -> Option<&Column> {
        let times = self.columns.iter().filter(|column| column.is_time()).collect_vec();
        let described = times.iter().map(|column| catalog::Column {
            name: column.name.clone(),
            not_null: column.not_null,
            wire_type: WireType::Timestamptz,
            ..catalog::Column::default()
        });
        let table = catalog::Table { columns: described.collect(), ..catalog::Table::default() };
        Some(times[birth_column(&table, &Config::default())?])
    }

    pub(super) fn births(&self) -> impl Iterator<Item = i64> + '_ {
        self.clocks.iter().take(usize::from(self.has_births)).flatten().flatten().copied()
    }

    /// The times and the values of a number that rises with time, each in order. `value` may turn or drop a value.
    pub fn course(&self, column: &Column, value: impl Fn(i64) -> Option<i64>) -> Vec<(i64, f64)> {
        let pairs_with = |clock: &Vec<Option<i64>>| {
            let pairs =
                column.values.iter().zip(clock).filter_map(|(own, time)| Some((value((*own)?)?, (*time)?)));
            pairs.sorted().collect_vec()
        };
        let mut all = self.clocks.iter().map(pairs_with);
        let pairs = all.find(|pairs| agreement(pairs) >= LEAST_AGREEMENT).unwrap_or_default();
        // Sorting each side by itself smooths over the rows that came out of turn.
        let times = pairs.iter().map(|pair| pair.1).sorted();
        times.zip(&pairs).map(|(time, pair)| (time, pair.0 as f64)).collect()
    }

    /// How fast it gains rows, up to `end`. None if it is purged, or if nothing says when its rows were made.
    pub fn growth(&self, end: i64) -> Option<Pace> {
        let key = self.columns.iter().find(|column| column.is_key && column.limit().is_some());
        let times = match key.map(|key| self.course(key, Some)).filter(|course| !course.is_empty()) {
            Some(course) => course.into_iter().map(|point| point.0).collect_vec(),
            None => self.births().sorted().collect(),
        };
        let (lowest, highest) = key.and_then(|key| key.sampled().minmax().into_option()).unwrap_or((0, 0));
        let is_young = times.last()? - times[0] < crate::model::calendar::YEAR / 2;
        let lost_its_start = is_young && lowest > highest.saturating_sub(lowest);
        if lost_its_start || self.deleted > 0.5 * self.inserted.max(self.rows) {
            return None;
        }
        let points = times.iter().enumerate().map(|(rank, &time)| (time, rank as f64)).collect_vec();
        Some(Pace::of(&points, end)?.times(self.rows / times.len() as f64))
    }
}

/// Among rows in the order of a number, the share that are older than the row a tenth of the way further on.
fn agreement(pairs: &[(i64, i64)]) -> f64 {
    let later = pairs.iter().skip((pairs.len() / 10).max(1));
    let differing = pairs.iter().zip(later).filter(|(early, late)| early.0 != late.0 && early.1 != late.1);
    let (agreeing, all) = differing
        .fold((0, 0), |(agreeing, all), (early, late)| (agreeing + u32::from(early.1 < late.1), all + 1));
    f64::from(agreeing) / f64::from(all.max(1))
}
