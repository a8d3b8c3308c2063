//! The last range partition ends, by time or by number, and inserts fail.

use anyhow::Result;
use itertools::Itertools;
use serde::Deserialize;

use crate::model::DAY;
use crate::model::calendar::YEAR;
use crate::plan::future::partitions::{Period, range_of};
use crate::risks::fix::LOCK_TIMEOUT;
use crate::risks::keys::Numbers;
use crate::risks::survey::{Column, Table};
use crate::risks::{Check, Due, Fix, Found, Risk, Survey};
use crate::sql::{ident, literal};
use crate::text;

/// A table whose partitions ended longer ago, or whose newest value is so much older than other tables', is an archive.
const ARCHIVED: i64 = YEAR / 4;
/// Partitions that were made so many transactions apart were not made in one sitting.
const APART: i64 = 1000;
/// The fix makes partitions for a year, but no more than so many.
const MOST_NEW: usize = 12;
/// The seconds from 1970 to 2000.
const UNIX_2000: i64 = 946_684_800;

pub struct PartitionRunsOut;

/// A partitioned table, at any level.
#[derive(Deserialize)]
struct Parent {
    oid: u32,
    printed: String,
    is_range: bool,
    /// The first of its key. None for an expression.
    column: Option<String>,
    key_length: u32,
    partitions: Vec<Partition>,
}

#[derive(Deserialize)]
struct Partition {
    oid: u32,
    name: String,
    schema: String,
    bounds: String,
    /// The transactions since it was attached.
    age: i64,
}

/// The first value for which there is no partition, and the partition before it.
#[derive(Clone, Copy)]
struct End<'a> {
    value: i64,
    parent: &'a Parent,
    last: &'a Partition,
}

/// The ranges of one table over one column.
struct Ranges<'a> {
    survey: &'a Survey,
    parents: &'a [Parent],
    table: &'a Table,
    column: Option<&'a Column>,
    is_time: bool,
}

impl Check for PartitionRunsOut {
    fn kind(&self) -> &'static str {
        "partition_runs_out"
    }

    fn gist(&self) -> &'static str {
        "runs out of partitions"
    }

    fn of_source<'a>(&self, survey: &'a Survey) -> Found<'a, Risk> {
        Box::pin(async {
            let parents =
                survey.ask_of_tables::<Parent>(include_str!("../../../sql/risks/partitions.sql")).await?;
            let managed = managed_by_partman(survey).await?;
            let mut risks = Vec::new();
            for table in survey.own_tables().filter(|table| table.is_partitioned) {
                let ranges = parents.iter().filter(|own| own.is_range && table.members.contains(&own.oid));
                for parent in ranges.unique_by(|parent| &parent.column) {
                    let column = parent.column.as_deref().and_then(|name| table.column(name));
                    // Nothing says how an expression rises, unless it is a time, which goes with the clock.
                    let is_time = column.is_none_or(Column::is_time);
                    let ranges = Ranges { survey, parents: &parents, table, column, is_time };
                    risks.extend(ranges.risk(managed.contains(&table.oid)));
                }
            }
            Ok(risks)
        })
    }
}

async fn managed_by_partman(survey: &Survey) -> Result<Vec<u32>> {
    let sql =
        "select to_json(extnamespace::regnamespace::text) from pg_extension where extname = 'pg_partman'";
    let Some(schema) = survey.ask::<String>(sql, &[]).await?.pop() else { return Ok(Vec::new()) };
    let sql = format!(
        "select to_json(c.oid::bigint) from {schema}.part_config, pg_class c join pg_namespace n on n.oid = relnamespace
         where parent_table = nspname || '.' || relname"
    );
    Ok(survey.unless_refused("pg_partman's tables", survey.ask(&sql, &[]).await)?.unwrap_or_default())
}

impl<'a> Ranges<'a> {
    fn risk(&self, is_managed: bool) -> Option<Risk> {
        let (end, now, due, evidence) = if self.is_time { self.by_time()? } else { self.by_number()? };
        let (from, _) = self.bounds(end.last)?;
        // A job that works keeps at least one partition ready.
        if from > now && (is_managed || self.are_made_in_turn(end.parent)) {
            let note = format!("{} gets new partitions as it goes, and has some ready.", self.table.label);
            self.survey.notes.borrow_mut().push(note);
            return None;
        }
        let commands = self.next_partitions(end, from);
        let timeout = commands.first().map(|_| LOCK_TIMEOUT.to_owned());
        let advice = "Make the next partitions, and have a job or pg_partman keep making them.";
        Some(Risk {
            kind: PartitionRunsOut.kind(),
            object: self.table.label.clone(),
            due,
            evidence: format!(
                "No partition follows {}, and there is no default one. {evidence}",
                end.last.name
            ),
            fix: Fix::new(timeout.into_iter().chain(commands), advice),
        })
    }

    /// The end, the value of new rows today, when they get there, and a sentence on that.
    fn by_time(&self) -> Option<(End<'a>, i64, Due, String)> {
        let today = self.survey.today;
        let newest = self.column.and_then(|column| column.sampled().max());
        if newest.is_some_and(|newest| newest < self.survey.last_birth() - ARCHIVED) {
            return None;
        }
        // A time such as an expiry runs ahead of the clock.
        let lead = newest.map_or(0, |newest| (newest - today).max(0));
        let end = self.end(self.table.oid, today + lead)?;
        let evidence = format!("It ends at {} UTC.", text::time(end.value));
        let latest = end.value.max(today);
        let due = Due { latest: Some(latest), ..Due::exactly((end.value - lead).max(today)) };
        (end.value > today - ARCHIVED).then_some((end, today + lead, due, evidence))
    }

    fn by_number(&self) -> Option<(End<'a>, i64, Due, String)> {
        let (survey, column) = (self.survey, self.column?);
        let link = self.table.links.iter().find(|link| link.column == column.name);
        let parents_key =
            link.and_then(|link| Some(format!("{}.{}", survey.table(link.parent)?.label, link.key)));
        let label = parents_key.unwrap_or_else(|| self.table.label_of(column));
        let numbers = match survey.keys.iter().find(|key| key.column == label) {
            Some(key) => key.numbers.clone(),
            None => Numbers::of_column(survey, (self.table, column)),
        };
        let end = self.end(self.table.oid, numbers.at)?;
        let room = end.value as f64 - numbers.at as f64;
        let [ends, stands] = [end.value, numbers.at].map(|number| text::number(number as f64));
        let mut evidence = format!("It ends at {ends}, and {label} stands at {stands}.");
        // A number that stands where the clock does is a Unix time, in seconds or a part of them.
        let as_time =
            |number: i64, unit: i64| number.saturating_mul(unit).saturating_sub(UNIX_2000 * 1_000_000);
        let is_unit = |unit: &i64| as_time(numbers.at, *unit).abs_diff(survey.today) < 7 * DAY as u64;
        let unit = [1_000_000, 1000, 1].into_iter().find(is_unit).filter(|_| !numbers.has_sequence);
        let due = match (unit, numbers.pace) {
            (Some(unit), _) => Due::exactly(as_time(end.value, unit).max(survey.today)),
            (None, Some(pace)) => {
                evidence +=
                    &format!(" It rises by {} a day, going by {}.", text::number(pace.rate), numbers.basis);
                pace.due(survey.today, room)?
            }
            (None, None) => {
                let is_in_last = numbers.at >= self.bounds(end.last)?.0.midpoint(end.value);
                (numbers.has_sequence && is_in_last).then(Due::default)?
            }
        };
        Some((end, numbers.at, due, evidence))
    }

    fn bounds(&self, partition: &Partition) -> Option<(i64, i64)> {
        let value = |text: &str| match text {
            "MINVALUE" | "-infinity" => Some(i64::MIN),
            "MAXVALUE" | "infinity" => Some(i64::MAX),
            _ if self.is_time => text::parse_time(text).ok().filter(|_| text.contains('-')),
            _ => text.parse().ok(),
        };
        let [from, to] = range_of(&partition.bounds)?;
        Some((value(&from)?, value(&to)?))
    }

    /// Where the partitions under `oid` first fail a value that rises from `from`. None if they never do.
    fn end(&self, oid: u32, from: i64) -> Option<End<'a>> {
        let parent = self.parents.iter().find(|parent| parent.oid == oid)?;
        if !parent.is_range || parent.column.as_ref() != self.column.map(|column| &column.name) {
            let ends = parent.partitions.iter().filter_map(|partition| self.end(partition.oid, from));
            let ends = ends.sorted_by_key(|end| end.value).collect_vec();
            // Rows go to all of a list or hash, but only to the newest of another range.
            let first_open = ends.iter().find(|end| end.value > from).filter(|_| !parent.is_range);
            let is_whole = ends.len() == parent.partitions.len() || !parent.is_range;
            return first_open.or(ends.last()).copied().filter(|_| is_whole);
        }
        let ranges = parent.partitions.iter().filter_map(|own| Some((self.bounds(own)?, own)));
        let mut end = None;
        for ((lower, upper), last) in ranges.sorted_by_key(|(bounds, _)| *bounds) {
            let reached = end.map_or(from, |end: End| end.value.max(from));
            if lower > reached {
                break;
            }
            let within = (upper > reached).then(|| self.end(last.oid, reached)).flatten();
            if within.is_some_and(|within| within.value < upper) {
                return within;
            }
            end = Some(End { value: upper, parent, last });
        }
        let has_default = parent.partitions.iter().any(|partition| partition.bounds == "DEFAULT");
        end.filter(|end| end.value < i64::MAX && !has_default)
    }

    /// Whether each of the last partitions was made long after the one before it.
    fn are_made_in_turn(&self, parent: &Parent) -> bool {
        let ages = parent.partitions.iter().map(|partition| partition.age).sorted().take(4).collect_vec();
        ages.len() == 4 && ages.windows(2).all(|pair| pair[1] - pair[0] > APART)
    }

    /// Partitions of the last one's length, which begins at `from`, up to the next one that is there.
    fn next_partitions(&self, End { value, parent, last }: End, from: i64) -> Vec<String> {
        if from == i64::MIN || parent.key_length > 1 {
            return Vec::new();
        }
        let starts = parent.partitions.iter().filter_map(|own| Some(self.bounds(own)?.0));
        let next_start = starts.filter(|&start| start > value).min().unwrap_or(i64::MAX);
        let period = Period { name: last.name.clone(), from, to: value };
        let following = |period: &Period| match self.is_time {
            true => Some(period.next()),
            false => period.next_numbers(),
        };
        let periods = std::iter::successors(following(&period), following).take(MOST_NEW);
        let periods = periods
            .take_while(|period| period.from < next_start && (!self.is_time || period.from < value + YEAR));
        let written = |value: i64| match self.is_time {
            true => literal(&format!("{}+00", text::time(value))),
            false => value.to_string(),
        };
        let create = |period: Period| {
            let (name, from, to) =
                (ident(&period.name), written(period.from), written(period.to.min(next_start)));
            format!(
                "CREATE TABLE {}.{name} PARTITION OF {} FOR VALUES FROM ({from}) TO ({to})",
                last.schema, parent.printed
            )
        };
        periods.map(create).collect()
    }
}
