//! Partitions for the time after the source's last one, in its pattern.

use anyhow::{Context, Result, ensure};
use itertools::Itertools;
use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::Token;

use crate::analysis::Analysed;
use crate::catalog::definitions::SchemaDdl;
use crate::catalog::definitions::partitions::Partition;
use crate::catalog::{Column, ColumnId, DateUnit, Notation, Table, WireType};
use crate::model::calendar::{MonthDay, add_months, day_of, nearest_months, start_of};
use crate::model::{DAY, NO_VALUE, TableId};
use crate::rows::Strategies;
use crate::sql::literal;
use crate::sql::tokens::solid;
use crate::text;

const MOST_PARTITIONS: usize = 5000;
/// The ways in which names hold the first day of their partition, the most exact first.
const DATES_IN_NAMES: [&str; 10] =
    ["%Y_%m_%d", "%Y-%m-%d", "%Y%m%d", "y%Ym%md%d", "%Y_%m", "%Y-%m", "%Y%m", "%Ym%m", "%Y_q%q", "%Yq%q"];

/// A partition that holds the times or numbers from `from` up to `to`.
pub struct Period {
    pub name: String,
    pub from: i64,
    pub to: i64,
}

/// Adds the partitions that new rows need, and returns the tables that got some.
pub fn add(
    ddl: &mut SchemaDdl,
    analysed: &Analysed,
    strategies: &Strategies,
    until: i64,
) -> Result<Vec<TableId>> {
    let mut extended = Vec::new();
    for (id, table) in
        analysed.analysis.catalog.tables.iter().enumerate().filter(|(_, table)| table.partitioned)
    {
        let partitions = ddl.partitions(table.oid);
        let mut cloned = Vec::new();
        // Tables come before their partitions, whose own partitions are then cloned with them.
        let parents = partitions.iter().map(|partition| partition.parent).unique();
        for parent in parents.sorted_by_key(|&parent| parent != table.oid) {
            let siblings = partitions.iter().filter(|partition| partition.parent == parent).collect_vec();
            let Some(column) = time_key(table, &siblings[0].parent_key) else { continue };
            let is_within_time =
                partitions.iter().any(|own| own.oid == parent && cloned.contains(&own.parent));
            let Some((model, last)) =
                last_period(&siblings, &table.columns[column]).filter(|_| !is_within_time)
            else {
                continue;
            };
            cloned.push(parent);
            let Some(latest) = latest_time(analysed, strategies, (id, column), until, last.to)? else {
                continue;
            };
            let periods = std::iter::successors(Some(last.next()), |period| Some(period.next()));
            let periods =
                periods.take_while(|period| period.from <= latest).take(MOST_PARTITIONS + 1).collect_vec();
            ensure!(
                periods.len() <= MOST_PARTITIONS,
                "`{}` would need more than {MOST_PARTITIONS} new partitions; ask for an earlier date",
                table.label
            );
            for period in &periods {
                let bounds = period
                    .bounds(&table.columns[column], &model.bounds)
                    .context("a partition has no date")?;
                ddl.add_partition(model.oid, &period.name, &bounds, period.from - (latest - until))?;
            }
            extended.extend((!periods.is_empty()).then_some(id));
        }
    }
    Ok(extended)
}

/// The latest time that a new row can have in a column. There is none if the column does not move, or if the
/// source's own rows are past the partitions' `end` and so in a default one.
fn latest_time(
    analysed: &Analysed,
    strategies: &Strategies,
    at: (TableId, ColumnId),
    until: i64,
    end: i64,
) -> Result<Option<i64>> {
    let (table, column) = at;
    let origins = strategies.origins(&analysed.analysis.catalog.links, at);
    let Some(habits) = origins.iter().find_map(|&(table, column)| strategies.time_habits(table, column))
    else {
        return Ok(None);
    };
    let values = analysed.times(at)?;
    let times = values.iter().enumerate().filter(|&(_, &time)| !habits.is_constant(time));
    if times.clone().any(|(_, &time)| time >= end) {
        return Ok(None);
    }
    let births = analysed.analysis.source.births[table].as_ref();
    let lead =
        |(row, &time): (usize, &i64)| Some(time - Some(births?[row]).filter(|&birth| birth != NO_VALUE)?);
    // Whole months may take a time a few days further than weeks would.
    let slack = if habits.month_day.is_some() && analysed.analysis.time_columns[table] != Some(column) {
        3 * DAY
    } else {
        0
    };
    Ok(Some(until + times.filter_map(lead).max().unwrap_or(0).max(0) + slack))
}

fn tokens(sql: &str) -> Vec<Token> {
    solid(sql).into_iter().map(|piece| piece.token).collect()
}

/// The column, if a partition key is a range over one time column, or a list of written dates.
fn time_key(table: &Table, key: &str) -> Option<ColumnId> {
    let [Token::Word(strategy), Token::LParen, Token::Word(name), Token::RParen] = &tokens(key)[..] else {
        return None;
    };
    let column = table.column(&name.value)?;
    let is_written = table.columns[column].notation().is_some();
    let is_range = strategy.keyword == Keyword::RANGE && table.columns[column].wire_type.is_time();
    (is_range || is_written && strategy.keyword != Keyword::HASH).then_some(column)
}

/// The two ends of a range partition in the first column of its key, without quotes. None for any other partition.
pub fn range_of(bounds: &str) -> Option<[String; 2]> {
    let tokens = tokens(bounds);
    let after = |keyword: Keyword| {
        let at =
            tokens.iter().position(|token| matches!(token, Token::Word(word) if word.keyword == keyword))?;
        match tokens.get(at + 2)? {
            Token::SingleQuotedString(text) => Some(text.clone()),
            other => Some(other.to_string()),
        }
    };
    Some([after(Keyword::FROM)?, after(Keyword::TO)?])
}

/// The value of a list partition that has only one.
fn listed(bounds: &str) -> Option<String> {
    match &tokens(bounds)[..] {
        [_, _, _, Token::LParen, Token::SingleQuotedString(text) | Token::Number(text, _), Token::RParen] => {
            Some(text.clone())
        }
        _ => None,
    }
}

/// The last partition, unless one takes all later times.
fn last_period<'a>(siblings: &[&'a Partition], column: &Column) -> Option<(&'a Partition, Period)> {
    let notation = column.notation();
    let read = |text: &str| {
        notation.as_ref().map_or_else(|| text::parse_time(text).ok(), |notation| notation.read(text))
    };
    let mut periods = Vec::new();
    for &partition in siblings {
        let (from, to) = match (range_of(&partition.bounds), listed(&partition.bounds), &notation) {
            (Some([from, to]), ..) => (read(&from), read(&to)?),
            (None, Some(value), Some(Notation::Date(pattern))) => {
                let from = read(&value)?;
                let to = match DateUnit::of(pattern) {
                    DateUnit::Year => add_months(from, 12, MonthDay::Same),
                    DateUnit::Month => add_months(from, 1, MonthDay::Same),
                    _ => from + DAY,
                };
                (Some(from), to)
            }
            _ => continue,
        };
        periods.extend(from.map(|from| (partition, Period { name: partition.name.clone(), from, to })));
    }
    periods.into_iter().max_by_key(|(_, period)| period.to)
}

impl Period {
    /// The next range of as many numbers, if they exist.
    pub fn next_numbers(&self) -> Option<Period> {
        let to = self.to.checked_add(self.to.checked_sub(self.from)?)?;
        let name = raised(&self.name).unwrap_or_else(|| format!("{}_1", self.name));
        Some(Period { name, from: self.to, to })
    }

    pub fn next(&self) -> Period {
        // A bound at a local midnight lies some hours off the day's start in UTC.
        let midnight = |time: i64| (time + DAY / 2).div_euclid(DAY) * DAY;
        let starts_month = |time: i64| {
            day_of(midnight(time)).is_some_and(|day| start_of(day.first_of_month()) == midnight(time))
        };
        let length = self.to - self.from;
        let to = if length > 27 * DAY && starts_month(self.from) && starts_month(self.to) {
            add_months(midnight(self.to), nearest_months(length), MonthDay::Same) + self.to
                - midnight(self.to)
        } else {
            self.to + if length > DAY / 2 { midnight(length) } else { length }
        };
        Period { name: next_name(&self.name, midnight(self.from), midnight(self.to)), from: self.to, to }
    }

    /// In the form of the bounds `like`, of another partition on this column.
    fn bounds(&self, column: &Column, like: &str) -> Option<String> {
        let zone = if column.wire_type == WireType::Timestamptz { "+00" } else { "" };
        let written = |time: i64, like: &str| match column.notation() {
            Some(notation) => notation.write(time, like).map(|text| literal(&text)),
            None => Some(format!("'{}{zone}'", text::time(time))),
        };
        Some(match range_of(like) {
            Some([_, end]) => {
                format!("FOR VALUES FROM ({}) TO ({})", written(self.from, &end)?, written(self.to, &end)?)
            }
            None => format!("FOR VALUES IN ({})", written(self.from, &listed(like)?)?),
        })
    }
}

/// The name with the date `new` in place of `old`; or else with its last number raised.
fn next_name(name: &str, old: i64, new: i64) -> String {
    let written = |time: i64, format: &str| {
        day_of(time).map(|day| day.strftime(format).to_string()).unwrap_or_default()
    };
    for format in DATES_IN_NAMES.into_iter().chain(["%Y"]) {
        let (old, new) = (written(old, format), written(new, format));
        if name.contains(&old) && old != new {
            return name.replacen(&old, &new, 1);
        }
    }
    raised(name).unwrap_or_else(|| format!("{name}_{}", written(new, "%Y%m%d")))
}

/// The name with the number at its end raised by one.
fn raised(name: &str) -> Option<String> {
    let stem = name.trim_end_matches(|letter: char| letter.is_ascii_digit());
    let number = name[stem.len()..].parse::<u64>().ok()?;
    Some(format!("{stem}{:0width$}", number + 1, width = name.len() - stem.len()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_next_partition_has_the_last_ones_length_and_pattern() {
        let next = |name: &str, from: &str, to: &str| {
            let [from, to] = [from, to].map(|time| text::parse_time(time).unwrap());
            let next = Period { name: name.into(), from, to }.next();
            format!("{} {}", next.name, text::time(next.to))
        };
        assert_eq!(next("log_p2024_12", "2024-12-01", "2025-01-01"), "log_p2025_01 2025-02-01 00:00:00");
        assert_eq!(next("log_2024q4", "2024-10-01", "2025-01-01"), "log_2025q1 2025-04-01 00:00:00");
        assert_eq!(
            next("log_y2024m01", "2023-12-31 23:00:00+00", "2024-01-31 23:00:00+00"),
            "log_y2024m02 2024-02-29 23:00:00"
        );
        assert_eq!(next("week_09", "2024-03-04", "2024-03-11"), "week_10 2024-03-18 00:00:00");
    }
}
