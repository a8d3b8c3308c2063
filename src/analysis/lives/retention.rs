//! Tables whose rows are purged: they stop short at some age, far below that of the database.
//!
//! A table that is only young looks the same. But its keys begin with 1, and its age is seldom a round one.

use anyhow::{Context, Result, ensure};
use itertools::Itertools;

use super::Evidence;
use crate::analysis::names;
use crate::catalog::ColumnId;
use crate::model::{DAY, Expiry, LinkId, NO_VALUE, Retention, TableId};

const HOUR: i64 = DAY / 24;
/// The times for which people keep rows. Months have several lengths.
const ROUND_HOURS: [i64; 5] = [1, 2, 4, 6, 12];
const ROUND_DAYS: [i64; 26] = [
    0, 1, 2, 3, 5, 7, 10, 14, 15, 21, 28, 30, 31, 35, 45, 60, 90, 92, 120, 180, 183, 365, 395, 400, 548, 730,
];
/// Fewer rows than this show no edge.
const LEAST: usize = 20;

/// What a table's counted keys say of rows that are missing.
#[derive(Clone, Copy, PartialEq)]
enum Keys {
    /// There are none, or they may have begun at a round number.
    Silent,
    Complete,
    /// With how many rows were ever made.
    Missing(f64),
}

/// Where some rows stop short.
#[derive(Clone, Copy)]
struct Edge {
    /// The round time for which they are kept, or else the age of the oldest.
    kept: i64,
    is_round: bool,
    /// How far the oldest is from that.
    error: i64,
    /// Whether the rows are so dense, and the error so small, that a table's own age is unlikely to fit as well.
    is_sharp: bool,
}

/// A table's parents have their retention already.
pub(super) fn find(all: &[Evidence], id: TableId) -> Result<Option<Retention>> {
    let table = &all[id];
    let (source, settings) = (table.source(), table.settings());
    if settings.retention.as_deref() == Some("none") {
        return Ok(None);
    }
    let own = match &settings.retention {
        Some(length) => Some(table.stated_expiry(length, settings.retention_from.as_deref())?),
        None => table.expiry(),
    };
    let of_parent = |&link: &LinkId| {
        all[source.schema.links[link].parent].life.retention.as_ref().filter(|_| source.cascades(link))
    };
    let inherited =
        table.timeline.upward(id).iter().filter_map(of_parent).map(|retention| retention.complete).min();
    // Its own rows may have an edge only because their parents have one.
    let own = own.map(|expiry| (table.complete(&expiry), expiry));
    let own = own.filter(|(complete, _)| {
        settings.retention.is_some() || inherited.is_none_or(|inherited| *complete < inherited / 4 * 3)
    });
    let Some(complete) = own.iter().map(|own| own.0).chain(inherited).min() else { return Ok(None) };

    // A row that must have its parent can go with it only if it is made after it.
    let is_needed = |&link: &LinkId| {
        let child = source.schema.links[link].child;
        let is_followed =
            table.timeline.upward(child).contains(&link) && all[child].settings().lives != Some(false);
        !(is_followed && source.cascades(link)
            || source.schema.links[link].optional
            || !table.is_declared(link))
    };
    if let Some(link) = source.schema.links_into(id).find(is_needed) {
        ensure!(
            settings.retention.is_none(),
            "{} needs its rows; take `retention` out",
            source.schema.links[link].name
        );
        return Ok(None);
    }
    let ever_made = if let Keys::Missing(made) = table.keys() { Some(made) } else { None };
    Ok(Some(Retention { complete, expiry: own.map(|own| own.1), ever_made }))
}

impl Evidence<'_> {
    fn is_declared(&self, link: LinkId) -> bool {
        self.analysed.analysis.catalog.links[link].origin == crate::catalog::Origin::Declared
    }

    fn stated_expiry(&self, length: &str, from: Option<&str>) -> Result<Expiry> {
        let span =
            length.parse::<jiff::Span>().and_then(|span| span.to_duration(jiff::civil::date(2001, 4, 1)));
        let usual = span.ok().map(|span| span.as_micros() as i64).filter(|&length| length >= 0);
        let usual = usual.with_context(|| {
            format!("`{length}` is no `retention`; write one such as \"30 days\", or \"none\"")
        })?;
        let column = match from {
            Some(name) => self.table().column(name).filter(|&column| self.is_time(column)),
            None => self.analysed.analysis.time_columns[self.id],
        };
        let column = column
            .context("`retention` counts from a time; name a date or timestamp column in `retention_from`")?;
        Ok(Expiry {
            column,
            times: self.times[column].to_vec(),
            usual,
            kept: vec![usual; self.rows().len()],
            by: None,
        })
    }

    /// For how long after their birth nearly all rows are kept.
    fn complete(&self, expiry: &Expiry) -> i64 {
        let going = self.rows().filter(|&row| expiry.times[row] != NO_VALUE && expiry.kept[row] < i64::MAX);
        let lives = going
            .map(|row| expiry.times[row] - self.life.births[row] + expiry.kept[row])
            .sorted_unstable()
            .collect_vec();
        lives.get(lives.len() / 20).copied().unwrap_or(expiry.usual).max(HOUR)
    }

    /// The time column, and the category if one is needed, that give the sharpest edge.
    fn expiry(&self) -> Option<Expiry> {
        let birth = self.analysed.analysis.time_columns[self.id]?;
        let keys = Some(self.keys()).filter(|&keys| keys != Keys::Complete)?;
        let clocks = [birth]
            .into_iter()
            .chain((0..self.table().columns.len()).filter(|&column| column != birth && self.is_time(column)));
        let clocks = clocks.map(|column| (column, &self.times[column])).collect_vec();
        let categories =
            (0..self.table().columns.len()).filter(|&column| self.has_few_values(column)).map(Some);
        [None].into_iter().chain(categories).find_map(|by| {
            let found = clocks.iter().filter_map(|(column, times)| self.expiry_by(*column, times, by, keys));
            // Of two that fit alike, such as `created_at` and `expires_at`, the first is taken.
            found.min_by_key(|(edge, _)| (!edge.is_round, edge.error)).map(|(_, expiry)| expiry)
        })
    }

    fn expiry_by(
        &self,
        column: ColumnId,
        times: &[i64],
        by: Option<ColumnId>,
        keys: Keys,
    ) -> Option<(Edge, Expiry)> {
        let class = |row: usize| by.map_or(0, |by| self.digest().columns[by][row]);
        let classes = self.rows().filter(|&row| times[row] != NO_VALUE).into_group_map_by(|&row| class(row));
        let edges = classes.iter().filter_map(|(&class, rows)| Some((class, self.edge(times, rows)?)));
        let is_telling = |edge: &Edge| edge.is_round && (edge.is_sharp || self.looks_transient());
        let edges = edges.filter(|(_, edge)| keys != Keys::Silent || is_telling(edge)).collect_vec();
        let (_, usual) = *edges
            .iter()
            .filter(|(class, _)| self.has_lost_rows(&classes[class]))
            .max_by_key(|(class, _)| (classes[class].len(), *class))?;

        let is_past = |row: usize, kept: i64| self.life.now - times[row] > kept + DAY;
        let of_class = |(&class, rows): (&i64, &Vec<usize>)| {
            let is_alike = rows.iter().filter(|&&row| is_past(row, usual.kept)).count() <= rows.len() / 200;
            let own = edges.iter().find(|(own, edge)| *own == class && edge.is_round);
            (class, if is_alike { usual.kept } else { own.map_or(i64::MAX, |(_, edge)| edge.kept) })
        };
        let by_class: rustc_hash::FxHashMap<i64, i64> = classes.iter().map(of_class).collect();
        // A stray row that is older than the rest has been spared so far, and goes on being so.
        let kept = |row: usize| match by_class.get(&class(row)).copied().unwrap_or(usual.kept) {
            kept if kept < i64::MAX && times[row] != NO_VALUE && is_past(row, kept + kept / 4) => i64::MAX,
            kept => kept,
        };
        let expiry = Expiry {
            column,
            times: times.to_vec(),
            usual: usual.kept,
            kept: self.rows().map(kept).collect(),
            by,
        };
        Some((usual, expiry))
    }

    /// Where some rows' times stop short, unless they thin out.
    fn edge(&self, times: &[i64], rows: &[usize]) -> Option<Edge> {
        let times = rows.iter().map(|&row| times[row]).sorted_unstable().collect_vec();
        let near_edge = times.get(times.len() / 200..).filter(|_| times.len() >= LEAST)?;
        // Strays aside, the edge is where the gaps between rows stop being ordinary.
        let (core, newest) = (near_edge[0], times[times.len() - 1]);
        let gap = (newest - core) / near_edge.len() as i64;
        let oldest = times[..times.len() / 200]
            .iter()
            .rev()
            .fold(core, |oldest, &time| if oldest - time <= 20 * gap { time } else { oldest });
        let first_quarter = near_edge.partition_point(|&time| time < oldest + (newest - oldest) / 4);
        let age = self.life.now - oldest;
        if first_quarter * 10 < near_edge.len() || newest == oldest {
            return None;
        }
        // A purge runs now and then, often once a day, and the first row after the edge may come some hours later.
        let early = (6 * gap).max((newest - oldest) / 100);
        let late = ((newest - oldest) / 6).min(DAY + HOUR);
        let round =
            ROUND_HOURS.map(|hours| hours * HOUR).into_iter().chain(ROUND_DAYS.map(|days| days * DAY));
        let round = round
            .filter(|round| (round - early..=round + late).contains(&age))
            .min_by_key(|round| round.abs_diff(age));
        let kept = round.unwrap_or(age);
        let error = (kept - age).abs();
        let resolution = if times.iter().all(|time| time % DAY == 0) { DAY } else { gap };
        let is_sharp = 100 * error.max(resolution) <= newest - oldest;
        (kept >= 0).then_some(Edge { kept, is_round: round.is_some(), error, is_sharp })
    }

    /// Whether the table or one of its times is called what applications purge.
    fn looks_transient(&self) -> bool {
        let table = self.table();
        let expires = |column: ColumnId| self.is_time(column) && self.is_called(column, &["expir"]);
        names::is_transient(&table.name) || (0..table.columns.len()).any(expires)
    }

    /// Whether the table was much thinner before some of its rows begin, although the database was there.
    fn has_lost_rows(&self, rows: &[usize]) -> bool {
        let (births, now) = (&self.life.births, self.life.now);
        let own = rows.iter().map(|&row| births[row]).sorted_unstable().collect_vec();
        let span = now - own[own.len() / 20];
        let older = (now - 2 * span - span / 4).max(self.timeline.first)..now - span - span / 4;
        let rate = |range: std::ops::Range<i64>| {
            births.iter().filter(|birth| range.contains(birth)).count() as f64
                / (range.end - range.start) as f64
        };
        older.end - older.start >= span / 4 && span > 0 && rate(older) <= 0.4 * rate(now - span..now + 1)
    }

    fn keys(&self) -> Keys {
        let table = self.table();
        let is_counted = |&column: &ColumnId| {
            table.columns[column].wire_type.is_integer()
                && !self.analysed.analysis.catalog.is_linked(self.id, column)
        };
        let Some(column) = table.primary_key().into_iter().flatten().filter(is_counted).exactly_one().ok()
        else {
            return Keys::Silent;
        };
        let keys = self.digest().distinct(column);
        let (Some(&least), Some(&greatest)) = (keys.first(), keys.last()) else { return Keys::Silent };
        let newer = &keys[keys.len() / 2..];
        let step = greatest.saturating_sub(newer[0]) as f64 / (newer.len() - 1).max(1) as f64;
        if step > 3.0 || keys.len() < self.rows().len() {
            return Keys::Silent;
        }
        // Counting may have begun at 1000 or 100001.
        let begin = if least % 1000 <= 1 { least } else { 1 };
        let made = greatest.saturating_sub(begin) as f64 / step.max(1.0) + 1.0;
        match made >= 1.2 * keys.len() as f64 {
            true => Keys::Missing(made),
            false if begin <= 1 => Keys::Complete,
            false => Keys::Silent,
        }
    }
}
