//! Columns that repeat a part of another time of their row, such as its year.

use itertools::Itertools;

use super::Sample;
use crate::catalog::{Catalog, Column, ColumnId, DatePart, DateUnit, Notation, Times, WireType};
use crate::model::{DAY, TableId};
use crate::spool::{times, wire};

const PATTERNS: [&str; 26] = [
    "%Y", "%G", "%y", "%-m", "%m", "%B", "%b", "%q", "Q%q", "%-V", "%V", "%-d", "%d", "%-j", "%u", "%w",
    "%A", "%a", "%Y%m", "%Y-%m", "%Y/%m", "%Y%q", "%YQ%q", "%Y-Q%q", "%G%V", "%G-W%V",
];
/// So many rows are looked at first, which rules out nearly every pattern.
const GLANCE: usize = 12;

pub fn find(catalog: &Catalog, id: TableId, samples: &[Sample]) -> Vec<(ColumnId, DatePart)> {
    let table = &catalog.tables[id];
    let is_link = |at: ColumnId| catalog.links.iter().any(|link| link.child == id && link.columns == [at]);
    let open = (0..samples.len()).filter(|&at| may_be_part(&table.columns[at]) && !is_link(at));
    let open = open.map(|at| (at, short_texts(&table.columns[at], &samples[at]))).collect_vec();
    let wholes = table.columns.iter().positions(|column| column.is_time() && !may_be_part(column));

    let mut found = Vec::<(ColumnId, DatePart, f64)>::new();
    for of in wholes.filter(|&of| table.columns[of].generated.is_none()) {
        let time = |value: &Option<Vec<u8>>| times::read(&table.columns[of], value.as_ref()?);
        let times = samples[of].spread.iter().map(time).collect_vec();
        for pattern in PATTERNS {
            let text = |row: usize| Some((row, times::date_text(pattern, times[row]?)?));
            let glance = (0..times.len()).filter_map(text).take(GLANCE).collect_vec();
            for (at, texts) in &open {
                let agrees = |(row, text): &&(usize, String)| {
                    texts.get(*row).is_some_and(|own| own.as_ref() == Some(text))
                };
                if 3 * glance.iter().filter(agrees).count() > glance.len() {
                    let part = DatePart { of, pattern: pattern.into(), zone: 0 };
                    found.extend(fitted(part, &times, texts).map(|(part, share)| (*at, part, share)));
                }
            }
        }
    }
    found.sort_by(|a, b| b.2.total_cmp(&a.2));
    let mut parts =
        found.into_iter().unique_by(|found| found.0).map(|found| (found.0, found.1)).collect_vec();

    // A key on a month without its year has no room for later ones.
    let years = parts.iter().filter(|(_, part)| part.has_year()).map(|part| part.0).collect_vec();
    let is_dated = |at: &ColumnId| {
        years.contains(at) || table.columns[*at].is_time() || table.columns[*at].sequence.is_some()
    };
    parts.retain(|(at, _)| {
        let keys = table.uniques.iter().map(|unique| unique.columns());
        keys.filter(|key| key.contains(at)).all(|key| key.iter().any(is_dated))
    });
    parts
}

fn may_be_part(column: &Column) -> bool {
    let is_plain =
        column.wire_type.is_integer() || matches!(column.wire_type, WireType::Text | WireType::Numeric);
    let is_open = match &column.times {
        Times::Whole(form) => {
            matches!(&form.notation, Notation::Date(pattern) if DateUnit::of(pattern) > DateUnit::Day)
        }
        other => *other == Times::None,
    };
    is_plain && is_open && column.generated.is_none() && column.sequence.is_none()
}

fn short_texts(column: &Column, sample: &Sample) -> Vec<Option<String>> {
    let text = |value: &Option<Vec<u8>>| {
        wire::text(&column.wire_type, value.as_ref().filter(|value| value.len() < 20)?)
    };
    sample.spread.iter().map(text).collect()
}

/// The part in the zone that fits best, with the share of rows that it gives, if chance cannot explain that.
fn fitted(mut part: DatePart, times: &[Option<i64>], texts: &[Option<String>]) -> Option<(DatePart, f64)> {
    let rows =
        times.iter().zip(texts).filter_map(|(&time, text)| Some((time?, text.as_ref()?))).collect_vec();
    let commonest = rows.iter().counts_by(|row| row.1).into_values().max()?;
    if !(part.has_year() || rows.len() >= 10 && 5 * commonest <= 4 * rows.len()) {
        return None;
    }
    let mut best = 0;
    for hours in (-12..=14i64).sorted_by_key(|hours| hours.abs()) {
        let zone = hours * DAY / 24;
        let agrees =
            |row: &&(i64, &String)| times::date_text(&part.pattern, row.0 + zone).as_ref() == Some(row.1);
        let agreeing = rows.iter().filter(agrees).count();
        if agreeing > best {
            (best, part.zone) = (agreeing, zone);
        }
        if best == rows.len() || 3 * best < rows.len() {
            break;
        }
    }
    // Summer time puts some rows on another day.
    let share = best as f64 / rows.len() as f64;
    (share >= 0.95).then_some((part, share))
}
