//! When each of the source's rows was made, also in tables that have no time column.

use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use itertools::Itertools;
use rustc_hash::FxHashMap;

use crate::history::order::Ordering;
use crate::model::calendar::WEEK;
use crate::model::{DAY, LinkId, NO_VALUE, NULL, Retention, Row, Source, TableId};
use crate::text;

/// A child that is made within this time of its parent is a part of it, as a line is of an order.
const AT_ONCE: u64 = DAY as u64 / 24;
/// A shorter history has no earlier week to hold the last one against.
const SHORTEST: i64 = 2 * WEEK;
/// A share of the rows is found among about so many.
const MOST_TIMES: usize = 2_000_000;

pub struct Timeline {
    /// When the first and the last row were made, strays aside.
    pub first: i64,
    pub last: i64,
    /// By table and row; empty for a lookup. A row of which nothing is known counts as one of the first.
    pub times: Vec<Arc<[i64]>>,
    /// For each table whose rows are parts of their parents, the links to those. Its rows come as the parents do.
    pub leaders: Vec<Vec<LinkId>>,
    /// By table and row, the link to the parent that it must be copied with; empty where no row has one.
    parts: Vec<Vec<Option<LinkId>>>,
    /// For the tables that are purged.
    pub kept: Vec<Option<Kept>>,
    pub(super) ordering: Ordering,
}

/// What is left of a purged table's past. [`Retention`] has the same fields.
#[derive(Clone, Copy)]
pub struct Kept {
    pub complete: i64,
    pub ever_made: Option<f64>,
}

impl Timeline {
    /// Fails where the source has no history to carry on.
    pub fn of(source: &Source) -> Result<Timeline> {
        let (span, ordering) = rayon::join(|| span(source), || Ordering::of(source));
        let (first, last) = span?;
        let tables = source.rows.len();
        let kept =
            |retention: &Retention| Kept { complete: retention.complete, ever_made: retention.ever_made };
        let mut timeline = Timeline {
            kept: (0..tables).map(|table| source.life(table).retention.as_ref().map(kept)).collect(),
            first,
            last,
            times: vec![Arc::default(); tables],
            leaders: vec![Vec::new(); tables],
            parts: vec![Vec::new(); tables],
            ordering,
        };
        let growing = timeline.tables(source).collect_vec();
        for &table in &growing {
            timeline.date_by_column_or_parents(source, table);
        }
        for &table in growing.iter().rev() {
            timeline.date_by_children(source, table);
        }
        for &table in &growing {
            timeline.date_by_column_or_parents(source, table);
            timeline.date_by_position(source, table);
            timeline.date_parts(source, table);
        }
        Ok(timeline)
    }

    /// The tables that can grow, parents first.
    pub fn tables<'a>(&'a self, source: &'a Source) -> impl Iterator<Item = TableId> + 'a {
        let can_grow = |&table: &TableId| !source.schema.tables[table].lookup && source.rows[table] > 0;
        self.ordering.tables.iter().copied().filter(can_grow)
    }

    /// A table's links to those that come before it, the tightest first.
    pub fn upward(&self, table: TableId) -> &[LinkId] {
        &self.ordering.upward[table]
    }

    /// The database's age at some time, over its age today. No trend reaches back to its very first days.
    pub fn age(&self, time: i64) -> f64 {
        (time.saturating_sub(self.first) as f64 / (self.last - self.first) as f64).max(0.25)
    }

    /// The time by which the tables that keep their rows had this share of them.
    pub fn time_of_share(&self, share: f64) -> i64 {
        let lasting = self.times.iter().zip(&self.kept).filter(|(_, kept)| kept.is_none());
        let step = lasting.clone().map(|(times, _)| times.len()).sum::<usize>() / MOST_TIMES + 1;
        let times = lasting.flat_map(|(times, _)| times.iter().step_by(step));
        let mut times = times.copied().chain([self.last]).collect_vec();
        let at = ((times.len() as f64 * share) as usize).min(times.len() - 1);
        (*times.select_nth_unstable(at).1).min(self.last)
    }

    /// The link to the parent that a row is a part of: the youngest, if there are several.
    pub(super) fn leader(&self, source: &Source, table: TableId, row: Row) -> Option<LinkId> {
        let born = |link: LinkId| Some((self.parent_time(source, link, row)?, link));
        // Among equals the last wins, and the tightest link comes first.
        let parents = self.leaders[table].iter().rev().filter_map(|&link| born(link));
        parents.max_by_key(|parent| parent.0).map(|parent| parent.1)
    }

    /// The link to the parent that a rule ties a row to, so that each copy of the parent has one copy of the row.
    #[inline]
    pub(super) fn part_link(&self, table: TableId, row: Row) -> Option<LinkId> {
        *self.parts[table].get(row as usize)?
    }

    /// A part is in the window if its parent is. Rows that are purged have periods of their own, and are not tied.
    fn date_parts(&mut self, source: &Source, table: TableId) {
        let can_follow = |link: &LinkId| {
            let is_purged =
                self.kept[table].is_some() || self.kept[source.schema.links[*link].parent].is_some();
            self.upward(table).contains(link) && !is_purged
        };
        let parts = source.part_links(table).into_iter().map(|link| link.filter(can_follow)).collect_vec();
        if !parts.is_empty() {
            let time = |(row, link): (Row, &Option<LinkId>)| {
                link.and_then(|link| self.parent_time(source, link, row))
                    .unwrap_or(self.times[table][row as usize])
            };
            self.times[table] = (0..).zip(&parts).map(time).collect();
        }
        self.parts[table] = parts;
    }

    fn parent_time(&self, source: &Source, link: LinkId, row: Row) -> Option<i64> {
        let parent = source.fields[link][row as usize];
        self.times[source.schema.links[link].parent].get(parent as usize).copied()
    }

    fn date_by_column_or_parents(&mut self, source: &Source, table: TableId) {
        if !self.times[table].is_empty() {
            return;
        }
        let is_dated = |&link: &LinkId| !self.times[source.schema.links[link].parent].is_empty();
        let upward = self.ordering.upward[table].iter().copied().filter(is_dated);
        let births = source.births[table].as_ref();
        self.leaders[table] = match births {
            Some(births) => upward.filter(|&link| self.comes_at_once(source, link, births)).take(1).collect(),
            None => upward.filter(|&link| source.linked(link) > 0).collect(),
        };
        if self.leaders[table].is_empty() && births.is_none_or(|births| !births.contains(&NO_VALUE)) {
            self.times[table] = births.cloned().unwrap_or_default();
            return;
        }
        let time = |row: Row| {
            let of_leader =
                self.leader(source, table, row).and_then(|link| self.parent_time(source, link, row));
            let of_column = births.map(|births| births[row as usize]).filter(|&birth| birth != NO_VALUE);
            of_leader.or(of_column).unwrap_or(self.first)
        };
        self.times[table] = (0..source.rows[table]).map(time).collect();
    }

    fn comes_at_once(&self, source: &Source, link: LinkId, births: &[i64]) -> bool {
        let is_prompt = |&(row, &birth): &(Row, &i64)| {
            self.parent_time(source, link, row).is_some_and(|parent| parent.abs_diff(birth) <= AT_ONCE)
        };
        (0..).zip(births).filter(|child| !is_prompt(child)).nth(births.len() / 50).is_none()
    }

    /// A row dates from its first child, and one without children from the row before it.
    fn date_by_children(&mut self, source: &Source, table: TableId) {
        if !self.times[table].is_empty() {
            return;
        }
        let mut times = vec![i64::MAX; source.rows[table] as usize];
        for link in source.schema.links_into(table) {
            let children = &self.times[source.schema.links[link].child];
            for (&parent, &time) in
                source.fields[link].iter().zip(children.iter()).filter(|child| *child.0 != NULL)
            {
                times[parent as usize] = times[parent as usize].min(time);
            }
        }
        if times.iter().all(|&time| time == i64::MAX) {
            return;
        }
        let mut before = self.first;
        for time in &mut times {
            if *time == i64::MAX {
                *time = before;
            }
            before = *time;
        }
        self.times[table] = times.into();
    }

    /// With nothing else to go by, the rows came evenly and in their physical order.
    fn date_by_position(&mut self, source: &Source, table: TableId) {
        if self.times[table].is_empty() {
            let step = (self.last - self.first) / i64::from(source.rows[table]);
            self.times[table] = (1..=i64::from(source.rows[table])).map(|n| self.first + n * step).collect();
        }
    }
}

/// The first and the last birth. A few rows far outside the rest, such as a test row of 1970, do not count.
fn span(source: &Source) -> Result<(i64, i64)> {
    const REMEDY: &str = "name the columns that say when rows were made in the config, as in [tables.NAME] \
                          time = \"created_at\", or ask for a size with --factor alone";
    let growing = source.births.iter().zip(&source.schema.tables).filter(|(_, table)| !table.lookup);
    let days = days(growing.filter_map(|(births, _)| births.as_deref()));
    if days.is_empty() {
        bail!("no growing table has a usable time column, so there is no history to carry on; {REMEDY}");
    }
    let strays = days.iter().map(|day| day.rows).sum::<usize>() / 100;
    let passes_strays = || {
        let mut rows = 0;
        move |day: &Day| {
            rows += day.rows;
            rows > strays
        }
    };
    let mut low = days.iter().position(passes_strays()).unwrap_or(0);
    let mut high = days.iter().rposition(passes_strays()).unwrap_or(low);
    let gap = ((days[high].last - days[low].first) / 4).max(SHORTEST);
    while low > 0 && days[low].first - days[low - 1].last <= gap {
        low -= 1;
    }
    while high + 1 < days.len() && days[high + 1].first - days[high].last <= gap {
        high += 1;
    }
    let (first, last) = (days[low].first, days[high].last);
    ensure!(
        last - first >= SHORTEST,
        "the source's history, from {} to {}, is too short to carry on, which takes two weeks; {REMEDY}",
        text::time(first),
        text::time(last)
    );
    Ok((first, last))
}

/// The births of one day.
struct Day {
    rows: usize,
    first: i64,
    last: i64,
}

/// The days on which rows were made, ascending.
fn days<'a>(tables: impl Iterator<Item = &'a [i64]>) -> Vec<Day> {
    let mut days = FxHashMap::<i64, Day>::default();
    for times in tables {
        let mut times = times.iter().copied().filter(|time| time.unsigned_abs() < 900 * 365 * DAY as u64);
        let mut next = times.next();
        while let Some(time) = next {
            let day = days.entry(time.div_euclid(DAY)).or_insert(Day { rows: 0, first: time, last: time });
            // The rows that follow are mostly of the same day.
            let start = time - time.rem_euclid(DAY);
            while let Some(time) = next.filter(|time| (start..start + DAY).contains(time)) {
                *day = Day { rows: day.rows + 1, first: day.first.min(time), last: day.last.max(time) };
                next = times.next();
            }
        }
    }
    days.into_values().sorted_unstable_by_key(|day| day.first).collect()
}
