//! What the source's columns say about how they may change in a row that is made later.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use itertools::Itertools;

use super::TableHabits;
use crate::analysis::Analysed;
use crate::analysis::scan::Digest;
use crate::analysis::times::calendar_end;
use crate::catalog::{ColumnId, DateUnit, Notation, Origin, Table, Times, WireType};
use crate::history::replay::{Periods, Timeline};
use crate::model::calendar::{self, MonthDay, YEAR};
use crate::model::{DAY, NO_VALUE, NULL, TableId};
use crate::rows::times::TimeHabits;
use crate::spool::ranges::{self, TimeRange};
use crate::spool::{decimal, wire};
use crate::text;

const MINUTE: i64 = 60_000_000;
/// How many rows are looked at for numbers that are computed from each other.
const SAMPLE: usize = 200;

/// A column of times in any form, or of their ranges.
pub struct TimeColumn {
    pub habits: TimeHabits,
    /// For a column that a key reads, each row's time: the first that has its value.
    pub times: Vec<i64>,
    /// For a range, the ends of each row's.
    pub ends: Vec<Option<[i64; 2]>>,
}

/// The time columns of the growing tables.
pub fn time_columns(
    analysed: &Analysed,
    first: i64,
    last: i64,
) -> Result<BTreeMap<(TableId, ColumnId), TimeColumn>> {
    let analysis = &analysed.analysis;
    let mut found = BTreeMap::new();
    for (id, table) in analysis.catalog.tables.iter().enumerate() {
        if analysis.source.schema.tables[id].lookup {
            continue;
        }
        let mut columns = BTreeMap::new();
        for (at, column) in table.columns.iter().enumerate().filter(|(_, column)| column.generated.is_none())
        {
            let mut ends = Vec::new();
            let of_rows = if column.tells_time() {
                analysed.times((id, at))?
            } else if let Some(element) = ranges::element_type(&column.wire_type) {
                let values = analysed.spool.column(id, at)?;
                ends = values.iter().map(|range| TimeRange::read(range?).ends(&element)).collect();
                ends.iter().flatten().flatten().copied().collect()
            } else {
                continue;
            };
            let mut habits =
                habits(table, at, &of_rows, (first, last), analysis.time_columns[id] == Some(at));
            if keeps_to_months(table, &analysed.scan[id], at) {
                habits.month_day = Some(MonthDay::Same);
            }
            let (keyed, unit) = (if table.is_keyed_on(at) { &of_rows[..] } else { &[] }, unit(table, at));
            let times = keyed.iter().map(|&time| start_of_unit(unit, time)).collect();
            columns.insert(at, TimeColumn { habits, times, ends });
        }
        keep_conditions(table, analysis.time_columns[id], &mut columns);
        found.extend(columns.into_iter().map(|(at, column)| ((id, at), column)));
    }
    Ok(found)
}

/// The length of time that one value stands for, in a column of written dates or of their parts.
pub fn unit(table: &Table, at: ColumnId) -> Option<DateUnit> {
    match table.columns[at].notation()? {
        Notation::Date(pattern) => Some(DateUnit::of(&pattern)),
        Notation::Epoch(_) => None,
    }
}

fn start_of_unit(unit: Option<DateUnit>, time: i64) -> i64 {
    let Some(day) = calendar::day_of(time) else { return time };
    let months_before = match unit {
        None | Some(DateUnit::Day) => return time,
        Some(DateUnit::Week) => {
            return calendar::start_of(day) - i64::from(day.weekday().to_monday_zero_offset()) * DAY;
        }
        Some(DateUnit::Month) => 0,
        Some(DateUnit::Quarter) => (day.month() - 1) % 3,
        Some(DateUnit::Year) => day.month() - 1,
    };
    calendar::add_months(calendar::start_of(day.first_of_month()), -i64::from(months_before), MonthDay::Same)
}

/// Whether a column of months or years must move by whole months. A part of another time need not, unless a key
/// has only that to tell rows apart.
fn keeps_to_months(table: &Table, digest: &Digest, at: ColumnId) -> bool {
    let mut keys = table.uniques.iter().map(|unique| unique.columns()).filter(|key| key.contains(&at));
    let identifies = |&other: &ColumnId| other != at && digest.distinct_share(other) > 0.9;
    unit(table, at) >= Some(DateUnit::Month)
        && (table.columns[at].is_time() || keys.any(|key| !key.iter().any(identifies)))
}

fn habits(
    table: &Table,
    at: ColumnId,
    of_rows: &[i64],
    (first, last): (i64, i64),
    is_birth: bool,
) -> TimeHabits {
    let column = &table.columns[at];
    let set = of_rows.iter().copied().filter(|&time| time != NO_VALUE);
    let mut rows = 0;
    let far =
        set.clone().inspect(|_| rows += 1).filter(|&time| time < first - 5 * YEAR || time > last + 5 * YEAR);
    let shared = far.counts().into_iter().filter(|&(_, count)| count >= (rows / 50).max(3));
    let plain =
        TimeHabits { constants: shared.map(|(time, _)| time).sorted().collect(), ..TimeHabits::default() };
    let mut times = set.filter(|&time| !plain.is_constant(time));
    let mut habits = plain.clone();

    let sample = times.clone().step_by(times.clone().count() / 5000 + 1);
    let is_own_time = matches!(column.times, Times::None | Times::Whole(_));
    habits.month_day = calendar::month_day(sample).filter(|_| is_own_time);
    // An exclusion or an index on the day may not tell a microsecond, or may take one for an overlap.
    let items = table.uniques.iter().flat_map(|unique| &unique.items);
    let mut coarse = items.filter(|item| !item.plain || item.operator != "=");
    habits.ticks = matches!(column.wire_type, WireType::Timestamp | WireType::Timestamptz)
        && column.limit.is_none_or(|digits| digits >= 6)
        && habits.month_day.is_none()
        && times.clone().any(|time| time % MINUTE != 0)
        && !coarse.any(|item| table.inputs(&item.expression).contains(&at));
    habits.is_past = !is_birth
        && column.tells_time()
        && habits.month_day.is_none()
        && !table.is_keyed_on(at)
        && times.all(|time| time <= last + DAY);
    habits
}

/// Columns that a check compares move by the same amount.
fn keep_conditions(table: &Table, birth: Option<ColumnId>, columns: &mut BTreeMap<ColumnId, TimeColumn>) {
    for (_, condition) in table.conditions() {
        let mut read = table.value_inputs(&condition.term);
        read.retain(|at| columns.contains_key(at));
        let is_order_after_birth = condition.term.only_compares_columns()
            && read.iter().filter(|&&at| Some(at) != birth).count() < 2;
        let tick_alike = read.iter().map(|at| columns[at].habits.ticks).all_equal();
        for (at, column) in columns.iter_mut() {
            column.habits.is_past &= is_order_after_birth || !read.contains(at);
            column.habits.ticks &= tick_alike;
        }
    }
}

pub fn table_habits(analysed: &Analysed, columns: &BTreeMap<(TableId, ColumnId), TimeColumn>) -> TableHabits {
    let births = &analysed.analysis.time_columns;
    let mut habits = TableHabits { monthly: vec![false; births.len()], ticks: vec![false; births.len()] };
    for (&(table, at), column) in columns {
        habits.monthly[table] |= column.habits.month_day.is_some() && births[table].is_some();
        habits.ticks[table] |= column.habits.ticks && births[table] == Some(at);
    }
    habits
}

/// The columns of growing tables that point at a lookup with a row for each day. Fails where that ends too early.
pub fn calendar_days(analysed: &Analysed, periods: &Periods) -> Result<Vec<(TableId, ColumnId)>> {
    let Analysed { analysis, scan, spool, .. } = analysed;
    let is_lookup = |table: TableId| analysis.source.schema.tables[table].lookup;
    let mut found = Vec::new();
    for link in analysis.catalog.links.iter().filter(|link| is_lookup(link.parent) && !is_lookup(link.child))
    {
        let Some(end) = calendar_end(&analysis.catalog, scan, spool, link)? else { continue };
        let at = (link.child, link.columns[0]);
        let latest = analysed.times(at)?.iter().copied().filter(|&day| day <= end).max();
        let needed = periods.until + latest.map_or(0, |day| day.saturating_sub(periods.last).max(0));
        ensure!(
            needed < end + DAY || link.origin != Origin::Declared,
            "{} needs days up to {}, and `{}` ends on {}; add days to it, or ask for an earlier date",
            link.name,
            text::date(needed),
            analysis.catalog.tables[link.parent].label,
            text::date(end)
        );
        found.push(at);
    }
    Ok(found)
}

/// The columns of amounts that can get new values without breaking a sum, a product or an equality with another.
pub fn free_amounts(analysed: &Analysed, timeline: &Timeline) -> Result<Vec<(TableId, ColumnId)>> {
    let analysis = &analysed.analysis;
    let amounts = (0..analysis.catalog.tables.len()).map(|table| amounts(analysed, table)).collect_vec();
    let mut tied = Vec::new();
    for (table, columns) in amounts.iter().enumerate() {
        tied.extend(computed(&sample(analysed, table, columns)?).into_iter().map(|at| (table, columns[at])));
    }
    for (id, link) in analysis.source.schema.links.iter().enumerate() {
        // An order's total may be made from its lines in a way that only the application knows.
        let is_part = timeline.leaders[link.child].first() == Some(&id);
        for (&own, &other) in amounts[link.child].iter().cartesian_product(&amounts[link.parent]) {
            let pairs = analysed.scan[link.child].columns[own].iter().zip(&analysis.source.fields[id]);
            let pairs = pairs.filter(|&(&value, &parent)| parent != NULL && value != NO_VALUE && value != 0);
            let parents = &analysed.scan[link.parent].columns[other];
            if is_part
                || mostly(pairs.take(SAMPLE).map(|(&value, &parent)| value == parents[parent as usize]))
            {
                tied.extend([(link.child, own), (link.parent, other)]);
            }
        }
    }
    let all =
        amounts.iter().enumerate().flat_map(|(table, columns)| columns.iter().map(move |&at| (table, at)));
    Ok(all.filter(|at| !tied.contains(at)).collect())
}

/// A table's numbers that are no keys or references.
fn amounts(analysed: &Analysed, id: TableId) -> Vec<ColumnId> {
    const MOST: usize = 32;
    let catalog = &analysed.analysis.catalog;
    let table = &catalog.tables[id];
    let is_amount = |&at: &ColumnId| {
        let column = &table.columns[at];
        let name = column.name.to_lowercase();
        decimal::is_decimal(&column.wire_type)
            && column.generated.is_none()
            && !column.tells_time()
            && !table.is_keyed_on(at)
            && !name.ends_with("id")
            && !name.ends_with("_by")
            && !catalog.links.iter().any(|link| link.child == id && link.columns.contains(&at))
    };
    (0..table.columns.len()).filter(is_amount).take(MOST).collect()
}

/// Some values of each column, from the same rows. NULL counts as 0.
fn sample(analysed: &Analysed, table: TableId, columns: &[ColumnId]) -> Result<Vec<Vec<f64>>> {
    let mut sample = vec![Vec::new(); columns.len()];
    let Some(chunk) = analysed.spool.chunks(table).next().transpose()? else { return Ok(sample) };
    let described = &analysed.analysis.catalog.tables[table].columns;
    for fields in wire::Rows(&chunk).take(SAMPLE) {
        let fields = fields.collect_vec();
        for (values, &at) in sample.iter_mut().zip(columns) {
            let number = fields[at].and_then(|bytes| decimal::read(&described[at].wire_type, bytes, 4));
            values.push(number.unwrap_or(0) as f64 / 1e4);
        }
    }
    Ok(sample)
}

/// The columns that take part in a sum or a product within the row, or that are multiples of each other.
fn computed(columns: &[Vec<f64>]) -> Vec<usize> {
    let is_near = |a: f64, b: f64| (a - b).abs() <= 0.011;
    let mut tied = Vec::new();
    for [a, b] in (0..columns.len()).array_combinations() {
        let rows = (0..columns[a].len())
            .filter(|&row| columns[a][row] != 0.0 && columns[b][row] != 0.0)
            .collect_vec();
        let holds = |test: &dyn Fn(f64, f64, usize) -> bool| {
            mostly(rows.iter().map(|&row| test(columns[a][row], columns[b][row], row)))
        };
        let Some(&largest) =
            rows.iter().max_by(|&&x, &&y| columns[a][x].abs().total_cmp(&columns[a][y].abs()))
        else {
            continue;
        };
        let factor = columns[b][largest] / columns[a][largest];
        if holds(&|a, b, _| is_near(a * factor, b)) {
            tied.extend([a, b]);
        }
        for c in (0..columns.len()).filter(|c| ![a, b].contains(c)) {
            if holds(&|a, b, row| is_near(a + b, columns[c][row]))
                || holds(&|a, b, row| is_near(a * b, columns[c][row]))
            {
                tied.extend([a, b, c]);
            }
        }
    }
    tied
}

/// Whether nine in ten are true, of at least ten.
fn mostly(verdicts: impl Iterator<Item = bool>) -> bool {
    let (true_ones, all) =
        verdicts.fold((0, 0), |(true_ones, all), verdict| (true_ones + usize::from(verdict), all + 1));
    all >= 10 && true_ones * 10 >= all * 9
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn products_and_multiples_tie_their_columns() {
        let column = |value: fn(f64) -> f64| (1..40).map(|n| value(n.into())).collect_vec();
        let quantity = column(|n| 1.0 + n % 5.0);
        let price = column(|n| 3.25 + n);
        let unrelated = column(|n| n * n % 17.0 + 1.0);
        let total = column(|n| (1.0 + n % 5.0) * (3.25 + n));
        let tax = column(|n| (19.0 * (3.25 + n)).round() / 100.0);
        assert_eq!(computed(&[quantity, price.clone(), unrelated.clone(), total]), [0, 1, 3]);
        assert_eq!(computed(&[unrelated, price, tax]), [1, 2]);
    }
}
