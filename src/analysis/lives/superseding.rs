//! Histories such as that of prices, in which each row is current until the next one of its group starts.

use anyhow::{Result, ensure};
use itertools::Itertools;
use rustc_hash::FxHashMap;

use super::{Evidence, Share};
use crate::catalog::{ColumnId, WireType};
use crate::config::ColumnLife;
use crate::model::{DAY, Event, LinkId, NO_VALUE, NULL, Superseding};
use crate::spool::ranges::{TimeRange, element_type};
use crate::spool::wire::combine;

/// Fewer superseded rows than this prove nothing.
const LEAST: usize = 10;
/// How many ways to form groups are tried for each column.
const MOST_GROUPINGS: usize = 12;

/// What may tell groups apart: the parents on some links, and the values of some columns.
#[derive(Clone, Default)]
struct Grouping {
    links: Vec<LinkId>,
    columns: Vec<ColumnId>,
}

impl Evidence<'_> {
    pub(super) fn find_superseding(&mut self) -> Result<()> {
        let Some(birth) = self.analysed.analysis.time_columns[self.id] else { return Ok(()) };
        let is_candidate =
            |&column: &ColumnId| self.stated(column).is_none_or(|life| life == ColumnLife::Superseded);
        // A flag can stand alone only where no time says the same.
        for column in self
            .free
            .iter()
            .copied()
            .filter(is_candidate)
            .sorted_by_key(|&column| self.has_few_values(column))
        {
            let found = match element_type(&self.table().columns[column].wire_type) {
                _ if self.is_time(column) => self.ended_by_next(column),
                Some(element) => self.range_ended_by_next(column, &element)?,
                None => self.flagged_as_last(column, birth),
            };
            ensure!(
                found.is_some() || self.stated(column).is_none(),
                "`{}` is not set where the next row of the same parent starts, so it cannot be `superseded`; take its `life` out",
                self.table().columns[column].name
            );
            if let Some((superseding, event)) = found {
                (self.life.superseding, self.life.events) = (Some(superseding), vec![event]);
                break;
            }
        }
        Ok(())
    }

    /// Those that the unique keys suggest, then each link alone, and then each with another link or a category.
    fn groupings(&self) -> Vec<Grouping> {
        let (table, catalog) = (self.table(), &self.analysed.analysis.catalog);
        let links = self
            .source()
            .schema
            .links_from(self.id)
            .filter(|&link| !self.source().fields[link].contains(&NULL));
        let links = links.filter(|&link| catalog.links[link].parent != self.id).collect_vec();
        let of_key = |columns: Vec<ColumnId>| {
            let within = links
                .iter()
                .copied()
                .filter(|&link| catalog.links[link].columns.iter().all(|column| columns.contains(column)));
            let is_plain = |&column: &ColumnId| {
                !catalog.is_linked(self.id, column)
                    && element_type(&table.columns[column].wire_type).is_none()
            };
            Grouping { links: within.collect(), columns: columns.iter().copied().filter(is_plain).collect() }
        };
        let keys =
            table.uniques.iter().filter(|unique| !table.is_key(&unique.columns()) || unique.items.len() > 1);
        let single = links.iter().map(|&link| Grouping { links: vec![link], columns: Vec::new() });
        let pairs =
            links.iter().copied().combinations(2).map(|links| Grouping { links, columns: Vec::new() });
        let categories = self
            .free
            .iter()
            .copied()
            .filter(|&column| self.has_few_values(column) && !catalog.is_linked(self.id, column));
        let with_category = links
            .iter()
            .cartesian_product(categories.collect_vec())
            .map(|(&link, column)| Grouping { links: vec![link], columns: vec![column] });
        itertools::chain!(keys.map(|unique| of_key(unique.columns())), single, pairs, with_category)
            .take(MOST_GROUPINGS)
            .collect()
    }

    /// The rows in their groups, of which nothing is known yet but the start, and for each row the next.
    fn chains(
        &self,
        grouping: &Grouping,
        start: ColumnId,
        starts: &[i64],
    ) -> (Superseding, Vec<Option<usize>>) {
        let class = |row: usize| {
            grouping
                .columns
                .iter()
                .map(|&column| self.digest().columns[column][row].max(NO_VALUE + 1))
                .fold(0, combine)
        };
        let links = grouping.links.clone();
        let chains = Superseding {
            links,
            classes: self.rows().map(class).collect(),
            start,
            starts: starts.to_vec(),
            ..Superseding::default()
        };
        let mut next = vec![None; starts.len()];
        let mut later = FxHashMap::default();
        for row in self.rows().sorted_by_key(|&row| starts[row]).rev() {
            next[row] = later.insert(self.group_of(&chains, row), row);
        }
        (chains, next)
    }

    fn group_of(&self, superseding: &Superseding, row: usize) -> i64 {
        let parents = superseding.links.iter().map(|&link| i64::from(self.source().fields[link][row]));
        parents.fold(superseding.classes[row], combine)
    }

    /// Whether rows with the same values in a key's columns are always of one group.
    pub(super) fn is_within_groups(&self, superseding: &Superseding, key: &[ColumnId]) -> bool {
        let is_lasting = |&column: &ColumnId| element_type(&self.table().columns[column].wire_type).is_none();
        let lasting = key.iter().copied().filter(is_lasting).collect_vec();
        let mut groups = FxHashMap::default();
        self.rows().all(|row| {
            *groups.entry(self.digest().of(&lasting, row)).or_insert(superseding.classes[row])
                == superseding.classes[row]
        })
    }

    fn ended_by_next(&self, column: ColumnId) -> Option<(Superseding, Event)> {
        let ends = self.times[column].to_vec();
        if !ends.contains(&NO_VALUE) {
            return None;
        }
        let starts = (0..self.table().columns.len()).filter(|&start| start != column && self.is_time(start));
        let mut starts = starts
            .map(|start| (start, self.times[start].to_vec()))
            .filter(|(_, times)| !times.contains(&NO_VALUE));
        starts.find_map(|(start, starts)| self.chained([start, column], &starts, &ends))
    }

    fn range_ended_by_next(
        &self,
        column: ColumnId,
        element: &WireType,
    ) -> Result<Option<(Superseding, Event)>> {
        let values = self.analysed.spool.column(self.id, column)?;
        let ranges: Option<Vec<[i64; 2]>> =
            values.iter().map(|range| TimeRange::read(range?).ends(element)).collect();
        let Some(ranges) = ranges.filter(|ranges| ranges.iter().all(|range| range[0] != i64::MIN)) else {
            return Ok(None);
        };
        let (starts, ends): (Vec<i64>, Vec<i64>) =
            ranges.iter().map(|&[start, end]| (start, if end == i64::MAX { NO_VALUE } else { end })).unzip();
        Ok(self
            .chained([column; 2], &starts, &ends)
            .filter(|(superseding, _)| superseding.offset == 0 && ends.contains(&NO_VALUE)))
    }

    fn chained(
        &self,
        [start, end]: [ColumnId; 2],
        starts: &[i64],
        ends: &[i64],
    ) -> Option<(Superseding, Event)> {
        if !self.meet_somewhere(starts, ends) {
            return None;
        }
        self.groupings().iter().find_map(|grouping| {
            let (chains, next) = self.chains(grouping, start, starts);
            let offsets = self
                .rows()
                .filter_map(|row| Some(ends[row].saturating_sub(starts[next[row]?])))
                .sorted_unstable()
                .collect_vec();
            let offset = *offsets.get(offsets.len() / 2).filter(|offset| (-DAY..=0).contains(*offset))?;
            // An application may read the clock once for each of the two rows.
            let same = Share::of(offsets.iter().map(|other| other.abs_diff(offset) <= 1_000_000));
            let ends_alone = self.rows().map(|row| next[row].is_none() && ends[row] != NO_VALUE).collect();
            let event = Event { column: Some(end), times: ends.to_vec(), ..Event::default() };
            (same.of >= LEAST && same.value() >= 0.95)
                .then_some((Superseding { offset, ends_alone, ..chains }, event))
        })
    }

    /// A quick test, which spares most columns the sorting: whether some ends lie just before starts at all.
    fn meet_somewhere(&self, starts: &[i64], ends: &[i64]) -> bool {
        const SAMPLE: usize = 30;
        let sample = ends.iter().filter(|&&end| end != NO_VALUE).take(SAMPLE);
        let meets = |&end: &i64| {
            starts
                .iter()
                .any(|&start| [0, DAY].iter().any(|offset| start.abs_diff(end + offset) <= 1_000_000))
        };
        Share::of(sample.map(meets)).value() >= 0.5
    }

    /// A column of two values, one of which only the last row of each group has.
    fn flagged_as_last(&self, column: ColumnId, birth: ColumnId) -> Option<(Superseding, Event)> {
        let values = &self.digest().columns[column];
        let known = self.digest().dictionaries[column].as_ref().filter(|_| self.has_few_values(column))?;
        if known.len() + usize::from(values.contains(&NO_VALUE)) != 2 || self.times[birth].contains(&NO_VALUE)
        {
            return None;
        }
        let starts = self.times[birth].to_vec();
        let current = values[starts.iter().position_max()?];
        let current_rows = values.iter().filter(|&&value| value == current).count();
        let source = self.source();
        // There are as many current rows as groups, which are cheap to count where a link forms them.
        let may_fit = |grouping: &&Grouping| match grouping.links[..] {
            [link] if grouping.columns.is_empty() => {
                source.degrees(link).iter().filter(|&&rows| rows > 0).count() == current_rows
            }
            _ => self.table().uniques.iter().any(|unique| unique.predicate.is_some()),
        };
        self.groupings().iter().filter(may_fit).find_map(|grouping| {
            let (chains, next) = self.chains(grouping, birth, &starts);
            let is_flag = self.rows().all(|row| next[row].is_none() == (values[row] == current));
            let times = next.iter().map(|next| next.map_or(NO_VALUE, |next| starts[next])).collect();
            let chains = Superseding { ends_alone: vec![false; next.len()], ..chains };
            (is_flag && next.iter().flatten().count() >= LEAST)
                .then(|| (chains, Event { times, ..Event::default() }))
        })
    }
}
