//! Where each integer key and sequence stands, and when it runs out of numbers.

mod steps;

use itertools::Itertools;
use serde::Serialize;

pub use self::steps::StepRows;
use super::Due;
use super::pace::{Pace, days};
use super::survey::{Column, Sequence, Survey, Table};
use crate::analysis::names;
use crate::model::DAY;
use crate::workload::moment::as_date;

/// A mean rate over less time is not believed.
const LEAST_DAYS: f64 = 7.0;
/// A library that takes numbers in blocks leaves up to so many blocks unused, one for each of its processes.
const OPEN_BLOCKS: i64 = 50;
/// Keys without a sequence are counted up if each row has taken fewer numbers than this.
const DENSE: f64 = 2.0;

type Place<'a> = (&'a Table, &'a Column);

#[derive(Clone, Debug, Default, Serialize)]
pub struct Key {
    /// `table.column`, or the name of a sequence that fills none.
    pub column: String,
    /// The last number that is known to be used.
    pub at: i64,
    pub limit: i64,
    /// Whether its sequence could not be read, so that it may stand further on.
    pub unknown: bool,
    /// None where its rate is not known, or it lasts a thousand years.
    #[serde(serialize_with = "as_date")]
    pub runs_out: Option<i64>,
    /// How many times today's rows the steps of a rehearsal have by then.
    pub runs_out_at_size: Option<f64>,
    #[serde(skip)]
    pub due: Option<Due>,
    /// Whether those steps use up its numbers sooner than the source's own pace does.
    #[serde(skip)]
    pub is_dated_by_steps: bool,
    #[serde(skip)]
    pub numbers: Numbers,
    /// The commands that give it more numbers.
    #[serde(skip)]
    pub widening: Vec<String>,
}

/// The numbers that one sequence, or the application, gives to one or more columns. Those that fall are negated.
#[derive(Clone, Debug, Default)]
pub struct Numbers {
    pub at: i64,
    pub pace: Option<Pace>,
    /// What the pace was learnt from, to follow "going by".
    pub basis: &'static str,
    pub has_sequence: bool,
    /// The table whose rows use up the numbers, and how many go for as many new rows as it has today.
    taken_by: Option<(String, f64)>,
}

impl Key {
    pub fn share_used(&self) -> f64 {
        self.at as f64 / self.limit as f64
    }
}

pub(super) fn find(survey: &Survey, sequences: &[Sequence]) -> Vec<Key> {
    let places =
        survey.tables.iter().flat_map(|table| table.columns.iter().map(move |column| (table, column)));
    let is_bare_key = |&(table, column): &Place| {
        let is_link = table.links.iter().any(|link| link.column == column.name);
        let is_filled = || sequences.iter().any(|sequence| sequence.fills(table, column));
        column.is_key && column.limit().is_some() && !is_link && !is_filled()
    };
    let mut bare = places.filter(is_bare_key).collect_vec();

    let mut keys = Vec::new();
    for sequence in sequences {
        let filled = sequence.fills.iter().filter_map(|(oid, name)| {
            let table = survey.table(*oid)?;
            Some((table, table.column(name)?))
        });
        let mut filled = filled.collect_vec();
        if filled.is_empty() {
            filled = bare.extract_if(.., |place| seems_to_feed(sequence, place.1)).collect();
        }
        keys.extend(keys_of(survey, Some(sequence), &filled));
    }
    keys.extend(bare.into_iter().flat_map(|place| keys_of(survey, None, &[place])));
    // Where two sequences or parents bear on a column, the one that ends first counts.
    keys.sort_by_cached_key(|key| (key.column.clone(), key.runs_out.unwrap_or(i64::MAX)));
    keys.dedup_by(|later, earlier| later.column == earlier.column);
    keys
}

/// Whether the application takes a key's numbers from a sequence, as Hibernate does: the two stand together.
fn seems_to_feed(sequence: &Sequence, key: &Column) -> bool {
    let (Some((last, true)), Some(highest)) = (sequence.state, key.sampled().max()) else { return false };
    let slack = (sequence.increment.saturating_mul(OPEN_BLOCKS)).min(last / 2).max(last / 100);
    last > 100 && (last - slack..=last.saturating_add(sequence.increment)).contains(&highest)
}

/// The keys among the columns that share some numbers, and the narrower columns that point at them.
fn keys_of(survey: &Survey, sequence: Option<&Sequence>, filled: &[Place]) -> Vec<Key> {
    let sign = sequence.map_or(1, |sequence| sequence.increment.signum());
    let numbers = Numbers::of(survey, sequence, filled);
    let of_sequence = sequence.map_or(i64::MAX, |sequence| sequence.limit.saturating_mul(sign));
    // A sequence that cycles never ends, but may still outgrow a column.
    let cycles = sequence.is_some_and(|sequence| sequence.cycles);
    let key = |column: String, limit: i64, widening: Vec<String>| {
        let room = limit as f64 - numbers.at as f64;
        let is_used_up = room <= 0.0 && (numbers.has_sequence || numbers.pace.is_some());
        let due = match is_used_up {
            true => Some(Due::exactly(survey.today)),
            false => numbers.pace.and_then(|pace| pace.due(survey.today, room)),
        };
        (!cycles || limit < of_sequence).then(|| Key {
            column,
            at: numbers.at.saturating_mul(sign),
            limit: limit * sign,
            unknown: sequence.is_some_and(|sequence| sequence.state.is_none()),
            runs_out: due.and_then(|due| due.on),
            due,
            numbers: numbers.clone(),
            widening,
            ..Key::default()
        })
    };
    let unbound = sequence.filter(|_| of_sequence < i64::MAX).map(|sequence| {
        let end = if sign > 0 { "MAXVALUE" } else { "MINVALUE" };
        format!("ALTER SEQUENCE {} AS bigint NO {end}", sequence.printed)
    });

    let mut keys = Vec::new();
    if let (Some(sequence), []) = (sequence, filled) {
        keys.extend(key(sequence.label.clone(), of_sequence, Vec::from_iter(unbound.clone())));
    }
    for &(table, column) in filled {
        let limit = column.limit().unwrap_or(i64::MAX).min(of_sequence);
        let links = links_to(survey, (table, column), numbers.at);
        if table.is_own {
            let all = [(table, column)].into_iter().chain(links.iter().copied());
            keys.extend(key(
                table.label_of(column),
                limit,
                all.filter_map(widen).chain(unbound.clone()).collect(),
            ));
        }
        // An `integer` that points at a `bigint` runs out long before that does.
        for (child, link) in links.into_iter().filter(|(child, _)| child.is_own) {
            let narrower = link.limit().filter(|&own| own < limit || !table.is_own);
            let widening = Vec::from_iter(widen((child, link)));
            keys.extend(narrower.and_then(|own| key(child.label_of(link), own, widening)));
        }
    }
    keys
}

/// The commands that give `table.column` more numbers. None if no type is wider.
pub(super) fn widening_of(survey: &Survey, label: &str) -> Option<Vec<String>> {
    let of_key = survey.keys.iter().find(|key| key.column == label).map(|key| key.widening.clone());
    let mut places = survey.own_tables().flat_map(|table| table.columns.iter().map(move |own| (table, own)));
    let alone = || Some(vec![widen(places.find(|(table, column)| table.label_of(column) == label)?)?]);
    of_key.filter(|commands| !commands.is_empty()).or_else(alone)
}

fn widen((table, column): Place) -> Option<String> {
    let command = format!("ALTER TABLE {} ALTER {} TYPE bigint", table.printed, column.printed);
    (column.limit()? < i64::MAX).then_some(command)
}

/// The columns that hold a key's values: through foreign keys, or by their name and values where none is declared.
fn links_to<'a>(survey: &'a Survey, key: Place<'a>, at: i64) -> Vec<Place<'a>> {
    let mut found = vec![key];
    let mut next = 0;
    while let Some(&(parent, key)) = found.get(next) {
        next += 1;
        for child in &survey.tables {
            let declared =
                child.links.iter().filter(|link| link.parent == parent.oid && link.key == key.name);
            let declared = declared.filter_map(|link| child.column(&link.column));
            let undeclared = child.columns.iter().filter(|column| {
                let is_near =
                    || column.sampled().max().is_some_and(|highest| (at / 2..=at).contains(&highest));
                let is_named = || {
                    let name = names::snake(&column.name);
                    names::referent(&name).is_some_and(|thing| names::is_table_of(&parent.name, thing))
                };
                key.is_key
                    && is_near()
                    && is_named()
                    && child.links.iter().all(|link| link.column != column.name)
            });
            for column in declared.chain(undeclared) {
                if !found.iter().any(|known| std::ptr::eq(known.1, column)) {
                    found.push((child, column));
                }
            }
        }
    }
    found.split_off(1)
}

impl Numbers {
    /// Of a column that no sequence is known to fill.
    pub(super) fn of_column(survey: &Survey, place: Place) -> Numbers {
        Numbers::of(survey, None, &[place])
    }

    fn of(survey: &Survey, sequence: Option<&Sequence>, filled: &[Place]) -> Numbers {
        let sign = sequence.map_or(1, |sequence| sequence.increment.signum());
        let turned = |value: i64| value.saturating_mul(sign);
        let values = filled.iter().flat_map(|(_, column)| column.sampled()).map(turned).collect_vec();
        let state = sequence.and_then(|sequence| sequence.state);
        let last = state.map(|(last, is_called)| turned(last).saturating_sub(i64::from(!is_called)));
        // Keys beyond a sequence that is in use were not given by it: they are placeholders, or from before it was
        // moved to the negative numbers. A block that is open may reach one increment further.
        let block = sequence.map_or(0, |sequence| sequence.increment.saturating_abs());
        let reach = last.map(|last| last.saturating_add(block)).filter(|&reach| {
            reach < 0 || 2 * values.iter().filter(|&&value| value <= reach).count() > values.len()
        });
        let own = |value: i64| reach.is_none_or(|reach| value <= reach).then_some(value);
        let highest = values.iter().copied().filter_map(own).max();
        let at = highest.max(last).unwrap_or(0);

        let courses =
            filled.iter().flat_map(|(table, column)| table.course(column, |value| own(turned(value))));
        let (times, numbers): (Vec<i64>, Vec<f64>) = courses.unzip();
        let numbers = numbers.into_iter().sorted_by(f64::total_cmp);
        let course = times.into_iter().sorted().zip(numbers).collect_vec();
        let of_rows = Pace::of(&course, survey.last_birth()).map(|pace| (pace, "the times of its rows"));

        let called = sequence.filter(|_| state.is_some_and(|(_, is_called)| is_called));
        let other = called.and_then(|sequence| {
            let start = turned(sequence.start) as f64;
            match course.last() {
                Some(&(time, number)) if of_rows.is_some() || days(survey.server.now - time) > LEAST_DAYS => {
                    let burnt = at as f64 - number.max(start) - block as f64 * OPEN_BLOCKS as f64;
                    let pace = Pace::rough(mean_rate(burnt, survey.server.now - time))?;
                    Some((pace, "the numbers that were used up since its last row"))
                }
                _ => pace_without_times(survey, at as f64 - start, filled),
            }
        });
        let fastest = [of_rows, other].into_iter().flatten().max_by(|a, b| a.0.rate.total_cmp(&b.0.rate));
        let (pace, basis) = fastest.unzip();
        let taken_by =
            filled.iter().max_by(|a, b| a.0.rows.total_cmp(&b.0.rows)).and_then(|(table, column)| {
                let values = column.sampled().map(turned).filter_map(own).sorted().collect_vec();
                let taken = recent_span(&values)?.max(table.rows);
                // Keys that lie far apart and do not rise with time are drawn, and new ones fall between them.
                let is_counted = sequence.is_some() || pace.is_some() || taken < DENSE * table.rows;
                (is_counted && taken > 0.0).then(|| (table.label.clone(), taken))
            });
        Numbers { at, pace, basis: basis.unwrap_or_default(), has_sequence: sequence.is_some(), taken_by }
    }
}

/// What some ascending values would span if all lay as far apart as the upper half does. One jump does not count.
fn recent_span(values: &[i64]) -> Option<f64> {
    let last = values.len().checked_sub(1)?;
    let tenths = (5..=10).map(|tenth| values[last * tenth / 10]);
    let spans = tenths.tuple_windows().map(|(low, high)| high.abs_diff(low)).sorted().collect_vec();
    Some(10.0 * spans[spans.len() / 2] as f64)
}

fn mean_rate(numbers: f64, length: i64) -> Option<f64> {
    (days(length) >= LEAST_DAYS).then(|| numbers / days(length))
}

/// For a sequence whose rows have no times or are gone, as in a queue that is kept empty.
fn pace_without_times(survey: &Survey, used: f64, filled: &[Place]) -> Option<(Pace, &'static str)> {
    let server = &survey.server;
    let counted = server.now - server.counted_since;
    let inserted: f64 = filled.iter().map(|(table, _)| table.inserted).sum();
    let recent = (server.was_reset && counted > DAY).then(|| inserted / days(counted));
    let lifelong = survey.lifetime.and_then(|(first, last)| mean_rate(used, last - first));
    let basis = match recent > lifelong {
        true => "the inserts that the statistics count",
        false => "its rise over the life of the database",
    };
    Some((Pace::rough(recent.into_iter().chain(lifelong))?, basis))
}
