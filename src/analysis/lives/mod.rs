//! Finds how rows change, end and go. One snapshot shows rows of every age, so it shows how they age.
//!
//! Each finding is mined from the rows. A name only lowers the evidence that is asked for, and the config overrules both.

mod constraints;
mod events;
mod owners;
mod retention;
mod sentences;
mod states;
mod superseding;
mod tallies;
mod touches;

use std::borrow::Cow;
use std::sync::Arc;

use anyhow::{Context, Result};
use itertools::Itertools;
use rayon::prelude::*;

pub use self::constraints::{closing_events, reads_state, rests_on_state};
pub use self::sentences::{describe, retention_sentence};
use super::Analysed;
use super::names::snake;
use super::scan::Digest;
use crate::catalog::{Column, ColumnId, Table};
use crate::config::{ColumnLife, Config, TableConfig};
use crate::history::replay::{Periods, Timeline};
use crate::model::calendar::YEAR;
use crate::model::{DAY, Life, LinkId, NO_VALUE, NULL, Source, TableId};
use crate::spool::ranges::element_type;

/// The share of rows that may go against a finding.
const TOLERANCE: f64 = 0.02;
/// A column with at most so many values may hold a state.
const FEW_VALUES: usize = 12;

/// One table's rows, with all that is known of them.
struct Evidence<'a> {
    analysed: &'a Analysed,
    config: &'a Config,
    timeline: &'a Timeline,
    id: TableId,
    /// The length of the window.
    window: i64,
    /// The columns that nothing else decides.
    free: Vec<ColumnId>,
    /// By column; empty for those that are no times. Times that stand for "never" or "always" count as NULL.
    times: Vec<Cow<'a, [i64]>>,
    life: Life,
}

/// The life of each table. There are none in a source without a history.
pub fn find(analysed: &Analysed, config: &Config) -> Result<Vec<Life>> {
    let source = &analysed.analysis.source;
    let Ok(timeline) = Timeline::of(source) else { return Ok(Vec::new()) };
    let window = Periods::new(&timeline, vec![false; source.rows.len()]).length;
    let now = time_seen(analysed, &timeline)?;
    let mut all: Vec<Evidence> = (0..source.rows.len())
        .into_par_iter()
        .map(|id| Evidence::new(analysed, config, &timeline, id, [window, now]))
        .collect::<Result<_>>()?;
    let ageing =
        timeline.tables(source).filter(|&table| all[table].settings().lives != Some(false)).collect_vec();
    let in_config =
        |table: TableId| format!("in the config's entries for `{}`", source.schema.tables[table].name);

    // Tables are looked at side by side wherever one needs nothing of another.
    let each = |all: &mut [Evidence], find: &(dyn Fn(&mut Evidence) -> Result<()> + Sync)| {
        let tables = all.par_iter_mut().with_max_len(1).filter(|table| ageing.contains(&table.id));
        let outcomes: Vec<_> = tables.map(|table| find(table).with_context(|| in_config(table.id))).collect();
        outcomes.into_iter().collect::<Result<()>>()
    };
    each(&mut all, &|table| {
        table.find_superseding()?;
        table.find_events_and_touches();
        Ok(())
    })?;
    for &table in &ageing {
        all[table].life.retention = retention::find(&all, table).with_context(|| in_config(table))?;
    }
    owners::find(&mut all, &ageing)?;
    let kept_for = |table: TableId| all[table].life.retention.as_ref().map(|own| own.complete);
    let kept = source.schema.links.iter().map(|link| kept_for(link.child)).collect_vec();
    let is_lasting = |&link: &LinkId| source.schema.grows(link) && kept[link].is_none();
    each(&mut all, &|table| {
        table.find_states();
        table.keep_constraints()?;
        table.find_phases();
        table.finish_touches(&kept);
        table.find_tallies(source.schema.links_into(table.id).filter(is_lasting).collect());
        table.check_stated()
    })?;
    Ok(all.into_iter().map(Evidence::into_life).collect())
}

/// When the source was seen: at its last birth, or at a change shortly after that.
fn time_seen(analysed: &Analysed, timeline: &Timeline) -> Result<i64> {
    // In a quiet database, the last row may be some days old.
    const LAST_ROWS: usize = 20;
    let recent = timeline.times.iter().flat_map(|times| times.iter().rev());
    let recent = recent.filter(|&&time| time <= timeline.last).k_largest(LAST_ROWS);
    let slack = recent.last().map_or(0, |&time| (timeline.last - time) / 4).max(DAY);
    let mut seen = timeline.last;
    for (id, table) in analysed.analysis.catalog.tables.iter().enumerate() {
        for column in table.columns.iter().positions(Column::is_time) {
            let latest = analysed
                .times((id, column))?
                .iter()
                .copied()
                .filter(|&time| time < timeline.last + 5 * YEAR)
                .max();
            seen = latest.filter(|&time| time <= timeline.last + slack).map_or(seen, |time| time.max(seen));
        }
    }
    Ok(seen)
}

impl<'a> Evidence<'a> {
    fn new(
        analysed: &'a Analysed,
        config: &'a Config,
        timeline: &'a Timeline,
        id: TableId,
        [window, now]: [i64; 2],
    ) -> Result<Self> {
        let own = analysed.analysis.source.births[id].as_ref();
        let birth = |(row, &inferred): (usize, &i64)| {
            own.map(|births| births[row])
                .filter(|birth| birth.unsigned_abs() < 900 * YEAR as u64)
                .unwrap_or(inferred)
        };
        let times = &timeline.times[id];
        let births = times.iter().enumerate().map(birth);
        let births = if births.clone().eq(times.iter().copied()) { times.clone() } else { births.collect() };
        let life = Life { now, births, ..Life::default() };
        let mut evidence =
            Evidence { analysed, config, timeline, id, window, free: Vec::new(), times: Vec::new(), life };
        let plausible = |&time: &i64| {
            if (timeline.first - 20 * YEAR..now + 20 * YEAR).contains(&time) { time } else { NO_VALUE }
        };
        for (column, described) in evidence.table().columns.iter().enumerate() {
            let times =
                described.is_time().then(|| analysed.times((id, column))).transpose()?.unwrap_or_default();
            let are_plausible = times.iter().all(|time| plausible(time) == *time);
            evidence.times.push(if are_plausible { times } else { times.iter().map(plausible).collect() });
        }
        // Without a time of its own or of a parent, a row has no age.
        if own.is_some() || !timeline.leaders[id].is_empty() {
            evidence.free =
                (0..evidence.table().columns.len()).filter(|&column| evidence.is_free(column)).collect();
        }
        Ok(evidence)
    }

    fn into_life(self) -> Life {
        let life = self.life;
        let needs_births = life.has_stages() || !life.touches.is_empty() || !life.tallies.is_empty();
        if needs_births || life.retention.is_some() { life } else { Life { births: Arc::default(), ..life } }
    }

    fn is_free(&self, column: ColumnId) -> bool {
        let (analysis, table) = (&self.analysed.analysis, self.table());
        let described = &table.columns[column];
        let is_own = |at: (TableId, ColumnId)| at == (self.id, column);
        // The time of a row's latest child is also an event or a touch.
        let is_derived = analysis.findings.iter().any(|finding| {
            let is_latest_time = finding.reads_children && described.is_time();
            finding.explains.is_some_and(|explained| is_own((finding.table, explained))) && !is_latest_time
        });
        let is_type = analysis
            .catalog
            .links
            .iter()
            .any(|link| link.child == self.id && link.when.as_ref().is_some_and(|when| when.0 == column));
        let holds_keys =
            analysis.catalog.references.iter().any(|reference| is_own((reference.child, reference.column)));
        let settings = self.config.columns.get(&analysis.catalog.column_name(self.id, column));
        let is_set = settings.is_some_and(|own| own.has_target() || own.new_value.is_some());
        let mut items = table.uniques.iter().flat_map(|unique| &unique.items);
        let is_key =
            items.any(|item| item.operator == "=" && table.inputs(&item.expression).contains(&column));
        !(is_derived || is_type || holds_keys || is_set || is_key || described.holds_large_objects)
            && described.generated.is_none()
            && (described.is_time()
                || !described.tells_time()
                || element_type(&described.wire_type).is_some())
            && !table.partition_columns.contains(&column)
            && analysis.time_columns[self.id] != Some(column)
            && self.stated(column) != Some(ColumnLife::Fixed)
    }

    fn source(&self) -> &'a Source {
        &self.analysed.analysis.source
    }

    fn table(&self) -> &'a Table {
        &self.analysed.analysis.catalog.tables[self.id]
    }

    fn digest(&self) -> &'a Digest {
        &self.analysed.scan[self.id]
    }

    fn rows(&self) -> std::ops::Range<usize> {
        0..self.life.births.len()
    }

    fn settings(&self) -> TableConfig {
        let catalog = &self.analysed.analysis.catalog;
        let own = self.config.tables.iter().find(|(name, _)| catalog.table(name) == Some(self.id));
        own.map(|(_, settings)| settings.clone()).unwrap_or_default()
    }

    /// What the config says of a column.
    fn stated(&self, column: ColumnId) -> Option<ColumnLife> {
        self.config.columns.get(&self.analysed.analysis.catalog.column_name(self.id, column))?.life
    }

    /// Fails where the config gives a column a life that it has not got.
    fn check_stated(&self) -> Result<()> {
        for (column, described) in self.table().columns.iter().enumerate() {
            let needs = match self.stated(column) {
                None | Some(ColumnLife::Fixed) => continue,
                Some(ColumnLife::State) => "a column of few values",
                Some(ColumnLife::Tally) => "a column of whole numbers without an upper limit",
                Some(_) => "a column of times",
            };
            anyhow::ensure!(
                self.life.ageing(column).is_some(),
                "`{}` cannot have this `life`, which needs {needs} in a table whose rows have a time. No key, check \
                 or other rule may decide the column; take the entry out",
                described.name
            );
        }
        Ok(())
    }

    fn is_time(&self, column: ColumnId) -> bool {
        self.table().columns[column].is_time()
    }

    fn is_date(&self, column: ColumnId) -> bool {
        self.table().columns[column].is_date()
    }

    /// Whether one of the words in a column's name begins with one of these.
    fn is_called(&self, column: ColumnId, words: &[&str]) -> bool {
        snake(&self.table().columns[column].name)
            .split('_')
            .any(|own| words.iter().any(|word| own.starts_with(word)))
    }

    fn has_few_values(&self, column: ColumnId) -> bool {
        let is_few =
            self.digest().dictionaries[column].as_ref().is_some_and(|values| values.len() <= FEW_VALUES);
        is_few && !self.is_time(column) && self.growing_links(column).next().is_none()
    }

    /// The links into growing tables that a column is part of.
    fn growing_links(&self, column: ColumnId) -> impl Iterator<Item = LinkId> {
        let links = &self.analysed.analysis.catalog.links;
        let schema = &self.source().schema;
        schema
            .links_from(self.id)
            .filter(move |&link| schema.grows(link) && links[link].columns.contains(&column))
    }

    /// The links into the table whose children have times of their own.
    fn dated_links(&self) -> Vec<LinkId> {
        let source = self.source();
        let is_dated = |&link: &LinkId| {
            source.schema.grows(link) && source.births[source.schema.links[link].child].is_some()
        };
        source.schema.links_into(self.id).filter(is_dated).collect()
    }

    /// The parent and the birth of each child on such a link.
    fn children(&self, link: LinkId) -> impl Iterator<Item = (usize, i64)> + Clone + use<'a> {
        let source = self.source();
        let births = source.births_of(source.schema.links[link].child).iter();
        let children = source.fields[link]
            .iter()
            .zip(births)
            .filter(|&(&parent, &birth)| parent != NULL && birth != NO_VALUE);
        children.map(|(&parent, &birth)| (parent as usize, birth))
    }

    /// When each row got its latest child on a link.
    fn latest_children(&self, link: LinkId) -> Vec<i64> {
        let mut latest = vec![NO_VALUE; self.rows().len()];
        for (parent, birth) in self.children(link) {
            latest[parent] = latest[parent].max(birth);
        }
        latest
    }
}

/// How many verdicts are true, and of how many.
#[derive(Clone, Copy, Default)]
struct Share {
    hits: usize,
    of: usize,
}

impl Share {
    fn of(verdicts: impl IntoIterator<Item = bool>) -> Share {
        verdicts.into_iter().fold(Share::default(), Share::add)
    }

    fn add(self, verdict: bool) -> Share {
        Share { hits: self.hits + usize::from(verdict), of: self.of + 1 }
    }

    fn value(self) -> f64 {
        self.hits as f64 / self.of.max(1) as f64
    }

    fn is_nearly_all(self) -> bool {
        self.value() >= 1.0 - TOLERANCE
    }

    /// Whether this is under a tenth of the share in other rows, by more than chance.
    fn is_far_below(self, other: Share) -> bool {
        // The chance of no hit at all would be e to the minus this.
        const SURPRISE: f64 = 8.0;
        let surprise = -(1.0 - other.value().min(0.95)).ln() * self.of as f64;
        other.hits >= 3 && surprise >= SURPRISE && self.value() <= other.value() / 10.0
    }
}
