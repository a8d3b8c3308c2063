//! Finds the times that numbers, texts, arrays and documents hold, and the column that says when a row was made.

mod calendars;
mod forms;
mod parts;

use std::borrow::Cow;

use anyhow::{Result, ensure};
use itertools::Itertools;
use rayon::prelude::*;

pub use self::calendars::calendar_end;
use super::names;
use super::scan::{Digest, Scan};
use crate::catalog::{Catalog, Column, ColumnId, Table, Times, WireType};
use crate::config::Config;
use crate::model::{DAY, NO_VALUE, TableId};
use crate::spool::wire;
use crate::spool::{Spool, times};

/// How many of a table's rows are looked at.
const SAMPLE_ROWS: usize = 500;
/// A column's sample ends at about so many bytes.
const SAMPLE_BYTES: usize = 1 << 20;
/// The columns of one database that say when things happened all end within this time of each other.
const SAME_PRESENT: u64 = 60 * DAY as u64;

/// Some values of one column.
#[derive(Clone, Default)]
struct Sample {
    /// From rows all over the table, the same ones for each column.
    spread: Vec<Option<Vec<u8>>>,
    /// Its first values that are not zero or empty, for a column that is seldom set.
    first: Vec<Vec<u8>>,
}

/// Sets each column's [`Times`]. The catalog has its links by now.
pub fn find(catalog: &mut Catalog, scan: &Scan, spool: &Spool, config: &Config) -> Result<()> {
    let tables = (0..catalog.tables.len()).into_par_iter();
    let samples: Vec<_> =
        tables.map(|id| sample(&catalog.tables[id], id, &scan[id], spool)).collect::<Result<_>>()?;
    let of_table = |(id, samples): (TableId, &Vec<Sample>)| forms::candidates(catalog, id, samples, config);
    let candidates: Vec<_> = samples.par_iter().enumerate().flat_map(of_table).collect();

    // Large numbers are often no times. Where no name says so, they must end when another column's times do.
    let mut presents = candidates
        .iter()
        .filter(|other| other.is_witness)
        .map(|other| (other.at, other.latest))
        .collect_vec();
    for (id, table) in catalog.tables.iter().enumerate() {
        let typed = table.columns.iter().positions(|column| column.wire_type.is_time());
        presents.extend(typed.filter_map(|at| Some(((id, at), scan[id].values(at).max()?))));
    }
    let ends_with_another = |own: &forms::Candidate| {
        presents.iter().any(|&(at, latest)| at != own.at && latest.abs_diff(own.latest) <= SAME_PRESENT)
    };
    let confirmed = candidates.into_iter().filter(|own| own.is_certain || ends_with_another(own));

    catalog
        .tables
        .iter_mut()
        .flat_map(|table| &mut table.columns)
        .for_each(|column| column.times = Times::None);
    for (at, of_column) in &confirmed.chunk_by(|candidate| candidate.at) {
        let table = &mut catalog.tables[at.0];
        table.columns[at.1].times = forms::of_column(of_column.collect(), table.is_keyed_on(at.1));
    }
    for (id, samples) in samples.iter().enumerate() {
        for (column, part) in parts::find(catalog, id, samples) {
            catalog.tables[id].columns[column].times = Times::Part(part);
        }
        check_configured(&catalog.tables[id], scan[id].rows, config)?;
    }
    calendars::keep_prefilled(catalog, scan, spool)
}

fn sample(table: &Table, id: TableId, digest: &Digest, spool: &Spool) -> Result<Vec<Sample>> {
    const FIRST: usize = 20;
    let mut samples = vec![Sample::default(); table.columns.len()];
    let mut bytes = vec![0; table.columns.len()];
    let rows = digest.rows as usize;
    let step = rows.div_ceil(SAMPLE_ROWS).max(1);
    // Counting down takes the last row, which is often the latest.
    let spread = (0..rows).rev().step_by(step);
    let blanks = [NO_VALUE, 0, wire::hash(&[])];
    let first = digest
        .columns
        .iter()
        .flat_map(|values| values.iter().positions(|value| !blanks.contains(value)).take(FIRST));
    spool.some_rows(id, spread.chain(first).sorted_unstable().dedup(), |row, fields| {
        let is_taken = (rows - 1 - row).is_multiple_of(step);
        for ((sample, bytes), value) in samples.iter_mut().zip(&mut bytes).zip(fields) {
            let is_wanted =
                sample.first.len() < FIRST && value.is_some_and(|value| value.iter().any(|&byte| byte != 0));
            if *bytes < SAMPLE_BYTES && (is_taken || is_wanted) {
                *bytes += value.map_or(0, <[u8]>::len);
                sample.first.extend(value.filter(|_| is_wanted).map(<[u8]>::to_vec));
                sample.spread.extend(is_taken.then(|| value.map(<[u8]>::to_vec)));
            }
        }
        Ok(())
    })?;
    Ok(samples)
}

fn configured<'a>(table: &Table, config: &'a Config) -> Option<&'a String> {
    config.tables.get(&table.label)?.time.as_ref()
}

fn check_configured(table: &Table, rows: u32, config: &Config) -> Result<()> {
    let Some(column) = configured(table, config).and_then(|name| table.column(name)) else { return Ok(()) };
    let Column { name, times, .. } = &table.columns[column];
    ensure!(
        rows == 0 || table.columns[column].is_time() || matches!(times, Times::Inside(_)),
        "in the config's [tables.\"{}\"]: `{name}` is no date or timestamp, and its values are no epoch times or \
         written dates; name a column that holds times",
        table.label
    );
    Ok(())
}

/// Whether a column's type leaves it open that it holds times.
pub fn may_hold_times(column: &Column) -> bool {
    !matches!(column.wire_type, WireType::Bool | WireType::Uuid | WireType::Label | WireType::Printed)
}

/// The column that the config names; else the one that sounds like a creation time; else the first that does not
/// sound like another time.
pub fn birth_column(table: &Table, config: &Config) -> Option<ColumnId> {
    if let Some(name) = configured(table, config) {
        return table.column(name);
    }
    let rank = |(at, column): (ColumnId, &Column)| {
        let (name, form_rank) = match &column.times {
            Times::None if column.wire_type.is_time() => (&column.name, 0),
            Times::Whole(form) if form.is_always_set => (&column.name, 1 + u8::from(column.is_date())),
            Times::Inside(places) if places[0].1.is_always_set => (
                places[0].0.last().filter(|name| names::is_creation(name) || names::is_plain_time(name))?,
                3,
            ),
            _ => return None,
        };
        let is_usable = column.generated.is_none() && !names::is_other_time(name);
        is_usable.then(|| (form_rank == 3, !names::is_creation(name), form_rank, !column.not_null, at))
    };
    table.columns.iter().enumerate().filter_map(rank).min().map(|rank| rank.4)
}

/// Each row's time in a column of any form, or `NO_VALUE`. For a part of a date, that is the whole time.
pub fn of<'a>(
    catalog: &Catalog,
    scan: &'a Scan,
    spool: &Spool,
    (table, column): (TableId, ColumnId),
) -> Result<Cow<'a, [i64]>> {
    let described = &catalog.tables[table].columns[column];
    match &described.times {
        Times::None => Ok(scan[table].columns[column][..].into()),
        Times::Part(part) => {
            let local = |&time: &i64| if time == NO_VALUE { time } else { time.saturating_add(part.zone) };
            Ok(of(catalog, scan, spool, (table, part.of))?.iter().map(local).collect())
        }
        Times::Whole(_) | Times::Inside(_) => {
            let mut all = Vec::with_capacity(scan[table].rows as usize);
            spool.each_row(table, |mut fields| {
                let time = fields.nth(column).flatten().and_then(|value| times::read(described, value));
                all.push(time.unwrap_or(NO_VALUE));
                Ok(())
            })?;
            Ok(all.into())
        }
    }
}
