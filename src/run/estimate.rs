//! What a run will take, before it takes it.

use std::collections::BTreeMap;
use std::fmt;

use anyhow::{Result, bail};
use itertools::Itertools;
use serde::Serialize;

use crate::analysis::Analysed;
use crate::catalog::Catalog;
use crate::history::Scaler;
use crate::history::replay::ReplayPlan;
use crate::memory::{self, room};
use crate::model::{Cell, FeatureInstances, Source};
use crate::plan::Plan;
use crate::plan::selection::Selected;
use crate::rows::{ColumnStrategy, Strategies};
use crate::spool::shelf::SHELF_BYTES;
use crate::text;
use crate::tools::{coappear, pairwise};

// Bytes of memory, fitted to the peaks of runs of one to nine million rows.
const PROCESS: f64 = 25e6;
const SOURCE_LINK: f64 = 16.0;
// While the source is analysed.
const SCANNED_VALUE: f64 = 9.0;
const SCANNED_LINK: f64 = 13.0;
/// So much of what the analysis frees may stay with the allocator.
const MOST_RETAINED: f64 = 96e6;
// While a future is planned, and what backtesting it takes on top of that.
const PLANNED_ROW: f64 = 20.0;
const BACKTESTED_ROW: f64 = 40.0;
const BACKTESTED_LINK: f64 = 20.0;
// While the block is tweaked.
const BLOCK_ROW: f64 = 7.0;
const BLOCK_LINK: f64 = 18.0;
const PARENT: f64 = 18.0;
const TUPLE: f64 = 68.0;
/// The rows that are on their way to the server, and their templates.
const LOADING: f64 = 8e6 + SHELF_BYTES as f64;
/// The figures above hold for values up to this long, on average.
const SHORT_VALUE: u64 = 64;
/// How many copies of a row one connection has in flight while it loads.
const ROWS_IN_FLIGHT: u64 = 12;
/// The most that buffers and samples of long values take, beside a whole column of them.
const LONG_BUFFERS: u64 = 48_000_000;

/// What a future's new rows may take where no limit is given. The rest is paged.
const NEW_ROWS: u64 = 128 << 20;

const SMALLER_SOURCE: &str =
    "take a part of it with --share or --where, or leave its largest tables out with --empty";

#[derive(Clone, Debug, Serialize)]
pub struct Estimate {
    pub rows: BTreeMap<String, u64>,
    /// The copy's tables and indexes.
    pub disk_bytes: u64,
    /// The working tables, which go when the run ends.
    pub working_disk_bytes: u64,
    /// The peak of this process.
    pub memory_bytes: u64,
    /// What `--where`, `--share` and `--pin` took of the source.
    pub selection: Option<Selected>,
    /// The peak while the source is analysed, which does not depend on the copy's size.
    #[serde(skip)]
    fixed_bytes: u64,
    /// What the block takes of the peak while it is tweaked.
    #[serde(skip)]
    block_bytes: u64,
    /// For a future, what it takes beyond the work of a dry run.
    #[serde(skip)]
    later_bytes: Option<u64>,
    /// The part of that which is columns of long values, and can be paged.
    #[serde(skip)]
    pageable_bytes: u64,
    /// The most that it takes under its limit, if it pages.
    #[serde(skip)]
    paged_bytes: Option<u64>,
}

impl Estimate {
    /// `scaler` makes the rows that are tweaked, unless they exist.
    pub fn new(
        analysed: &Analysed,
        instances: &FeatureInstances,
        plan: &Plan,
        scaler: Option<Scaler>,
    ) -> Estimate {
        let (catalog, source) = (&analysed.analysis.catalog, &analysed.analysis.source);
        let block = rows_in_memory(plan, source);
        let (held, mut scanned) =
            source_bytes(catalog, &source.rows.iter().map(|&rows| rows.into()).collect_vec());
        let (mut disk, mut growing, mut entries) = (0.0, 0.0, 0.0);
        for (id, table) in catalog.tables.iter().enumerate() {
            let (block, links) = (f64::from(block[id]), source.schema.links_from(id).count() as f64);
            disk += analysed.disk_bytes(id, plan.targets.rows[&table.label]);
            growing += block
                * (BLOCK_ROW + BLOCK_LINK * links + PARENT * source.schema.links_into(id).count() as f64);
            entries += block * (1.0 + links);
        }
        for (tool, share) in [(coappear::NAME, 1.0), (pairwise::NAME, 0.3)] {
            let targets = plan.block_targets.features.get(tool).into_iter().flat_map(BTreeMap::values);
            // Random links give nearly every appearance a tuple of its own.
            let tuples = |(cell, &tuples): (&Cell, &f64)| match scaler {
                Some(Scaler::Rand) => tuples * f64::from(cell.0.iter().sum::<u32>()),
                _ => tuples,
            };
            growing += TUPLE * share * targets.flat_map(|target| &target.cells).map(tuples).sum::<f64>();
        }
        let tops = instances.chains.iter().flat_map(|chain| chain.links.iter().enumerate());
        growing += tops
            .map(|(below, &link)| 4.0 * below as f64 * f64::from(block[source.schema.links[link].parent]))
            .sum::<f64>();
        let tweaked = growing;
        if let Some(replay) = &plan.replay {
            growing += replay_bytes(analysed, replay) + scanned.min(MOST_RETAINED);
            scanned += PLANNED_ROW * source_rows(source);
        }
        Estimate {
            rows: plan.targets.rows.clone(),
            disk_bytes: disk as u64,
            working_disk_bytes: analysed.spool.bytes() + 8 * entries as u64,
            memory_bytes: (held + growing.max(scanned)) as u64,
            selection: None,
            fixed_bytes: (held + scanned) as u64,
            block_bytes: growing as u64,
            later_bytes: plan.replay.as_ref().map(|_| (tweaked + LOADING) as u64),
            pageable_bytes: 0,
            paged_bytes: None,
        }
    }

    /// For a schema that grows in place. Its new rows wait in the working tables until they are inserted.
    pub fn count_only_new_rows(&mut self, analysed: &Analysed) {
        let old = analysed.analysis.source.rows.iter().enumerate();
        let old_bytes: f64 = old.map(|(id, &rows)| analysed.disk_bytes(id, rows.into())).sum();
        self.disk_bytes = self.disk_bytes.saturating_sub(old_bytes as u64);
        self.working_disk_bytes = self.disk_bytes;
    }

    /// For the end of a dry run, which has done most of the work. What it took is a better guide than any formula.
    pub fn with_own_peak(self) -> Estimate {
        let later = match (self.later_bytes, memory::resident()) {
            (Some(later), Some(resident)) => resident + later,
            _ => self.memory_bytes,
        };
        Estimate { memory_bytes: later.min(self.paged_bytes.unwrap_or(u64::MAX)).max(memory::peak()), ..self }
    }

    pub fn with_selection(self, selection: Option<Selected>) -> Estimate {
        Estimate { selection, ..self }
    }

    /// Adds what long values take: the rows that are on their way, and the longest columns that get new values, since
    /// each job has one of those in memory at a time.
    pub fn with_long_values(
        mut self,
        analysed: &Analysed,
        strategies: &Strategies,
        jobs: usize,
    ) -> Result<Estimate> {
        let mut long_columns = Vec::new();
        let mut longest_rows = Vec::new();
        for (id, table) in analysed.analysis.catalog.tables.iter().enumerate() {
            let rows = analysed.spool.rows(id);
            if analysed.spool.bytes_of(id) <= SHORT_VALUE * rows * table.columns.len() as u64 {
                continue;
            }
            let (columns, longest_row) = analysed.widths(id)?;
            longest_rows.push(longest_row);
            let is_varied = |&at: &usize| matches!(strategies.columns[id][at], ColumnStrategy::Vary(_));
            for column in (0..columns.len()).filter(is_varied) {
                long_columns.push(columns[column].saturating_sub(SHORT_VALUE * rows));
            }
        }
        let in_flight = ROWS_IN_FLIGHT * longest_rows.into_iter().k_largest(jobs).sum::<u64>();
        let in_memory: u64 = long_columns.into_iter().k_largest(jobs).sum();
        let bytes = in_memory + in_memory.min(LONG_BUFFERS) + in_flight;
        self.memory_bytes += bytes;
        self.fixed_bytes += bytes;
        self.later_bytes = self.later_bytes.map(|later| later + bytes);
        self.pageable_bytes = bytes - in_flight;
        Ok(self)
    }

    /// Has the rest of a future's run stay within `limit`. Without one, its memory still does not follow the copy.
    pub fn confine_new_rows(&mut self, limit: Option<u64>) {
        let Some((later, resident)) = self.later_bytes.zip(memory::resident()) else { return };
        // Work on the source and tools must not wait for pages where nobody has asked for that, so they get a wide margin.
        let limit = limit.or(Some(2 * (self.fixed_bytes + later) + NEW_ROWS));
        if memory::work_within(limit).is_ok() {
            self.paged_bytes = room(limit, resident).map(|room| memory::ceiling(room).midpoint(room));
        }
    }

    /// Fails if the run needs more memory than `limit`, or than the machine has free. A future can page all but what
    /// its tools work on.
    pub fn check(&self, limit: Option<u64>, plan: &Plan) -> Result<()> {
        let Some(room) = room(limit, self.fixed_bytes).filter(|&room| room < self.memory_bytes) else {
            return Ok(());
        };
        let unpaged = self.later_bytes.map(|later| PROCESS as u64 + later - self.pageable_bytes);
        let obstacle = match unpaged.map(|unpaged| memory::work_within(limit).map(|()| unpaged)) {
            Some(Ok(unpaged)) if unpaged <= memory::ceiling(room) => return Ok(()),
            Some(Ok(unpaged)) => bail!(
                "tools and the rows that are on their way need about {} of memory that cannot be paged, and the run may use {} for that; \
                 raise --memory-limit, or leave out --targets, --match and --tools",
                text::bytes(unpaged),
                text::bytes(memory::ceiling(room))
            ),
            Some(Err(obstacle)) => format!(". It could page, but {obstacle}"),
            None => String::new(),
        };
        let share = 1.0 - (self.memory_bytes - room) as f64 / self.block_bytes.max(1) as f64;
        let rows = self.rows.values().sum::<u64>() as f64 * plan.share * share;
        let remedy = match rows < 1.0 || room < self.fixed_bytes {
            true => format!("the source alone needs {}, so {SMALLER_SOURCE}", text::bytes(self.fixed_bytes)),
            false => format!(
                "about {} rows would fit. With --factor alone, memory follows the source's size and not the copy's",
                rounded_down(rows)
            ),
        };
        bail!(
            "the run needs about {} of memory, and may use {}; {remedy}{obstacle}",
            text::bytes(self.memory_bytes),
            text::bytes(room)
        )
    }
}

/// Whether there is memory for a backtest, beside the analysis.
pub fn has_room_for_backtest(source: &Source, estimate: &Estimate, limit: Option<u64>) -> bool {
    let links: usize = source.fields.iter().map(Vec::len).sum();
    let bytes = BACKTESTED_ROW * source_rows(source) + BACKTESTED_LINK * links as f64;
    let taken = memory::resident().unwrap_or(estimate.fixed_bytes);
    room(limit, taken).is_none_or(|room| taken + bytes as u64 <= room)
}

fn source_rows(source: &Source) -> f64 {
    source.rows.iter().copied().map(f64::from).sum()
}

/// The memory that a run may have.
#[derive(Clone, Copy, Default)]
pub struct Allowance {
    pub limit: Option<u64>,
    /// Whether the source may be larger than that, as it may for a future. Other scalers jump between its rows.
    pub may_page: bool,
}

/// Has the process stay within its allowance. Fails if the analysis of so many rows of each table cannot.
pub fn check_source(catalog: &Catalog, rows: &[u64], Allowance { limit, may_page }: Allowance) -> Result<()> {
    let (held, scanned) = source_bytes(catalog, rows);
    let obstacle = match memory::work_within(limit) {
        Ok(()) if may_page => return Ok(()),
        Err(obstacle) if may_page => format!(". It could page, but {obstacle}"),
        _ => String::new(),
    };
    let Some(room) = room(limit, 0).filter(|&room| (room as f64) < held + scanned) else { return Ok(()) };
    let share = (room as f64 - PROCESS) / (held + scanned - PROCESS).max(1.0);
    let remedy = match rows.iter().sum::<u64>() as f64 * share {
        fitting @ 1.0.. => {
            format!("a source of about {} rows would fit, so {SMALLER_SOURCE}", rounded_down(fitting))
        }
        _ => format!("no source would fit, since any run needs {}", text::bytes(PROCESS as u64)),
    };
    bail!(
        "the source alone needs about {} of memory, and the run may use {}; {remedy}{obstacle}",
        text::bytes((held + scanned) as u64),
        text::bytes(room)
    )
}

/// What a process holds of a source with so many rows to its end, and what it holds only during the analysis.
fn source_bytes(catalog: &Catalog, rows: &[u64]) -> (f64, f64) {
    let links: f64 = catalog.links.iter().map(|link| rows[link.child] as f64).sum();
    let values: f64 = catalog
        .tables
        .iter()
        .zip(rows)
        .map(|(table, &rows)| (table.columns.len() as u64 * rows) as f64)
        .sum();
    (PROCESS + SOURCE_LINK * links, SCANNED_VALUE * values + SCANNED_LINK * links)
}

/// To two digits.
fn rounded_down(rows: f64) -> String {
    let unit = 10u64.pow((rows as u64).ilog10().saturating_sub(1));
    text::count(rows as u64 / unit * unit)
}

impl Analysed {
    /// The bytes of each of a table's columns, and of its longest row.
    fn widths(&self, id: usize) -> Result<(Vec<u64>, u64)> {
        let mut columns = vec![0; self.analysis.catalog.tables[id].columns.len()];
        let mut longest_row = self.spool.bytes_of(id) / self.spool.rows(id).max(1);
        self.spool.each_row(id, |fields| {
            longest_row = longest_row.max(fields.0.len() as u64);
            for (bytes, value) in columns.iter_mut().zip(fields) {
                *bytes += value.map_or(0, <[u8]>::len) as u64;
            }
            Ok(())
        })?;
        // What a dry run has left out is most likely of the longest column.
        if let Some(longest) = columns.iter_mut().max() {
            *longest += self.spool.omitted_of(id);
        }
        Ok((columns, longest_row))
    }

    /// A table's size with its indexes at so many rows. The source's own may be bloated, so the size of its values caps it.
    fn disk_bytes(&self, id: usize, rows: u64) -> f64 {
        const PAGE: f64 = 8192.0;
        let (table, old) =
            (&self.analysis.catalog.tables[id], f64::from(self.analysis.source.rows[id].max(1)));
        let width = self.spool.bytes_of(id) as f64 / old - 3.0 * table.columns.len() as f64 + 32.0;
        let heap = (table.heap_bytes as f64 / old).min(width * 1.1);
        let indexes = table.index_bytes as f64 / old * heap / (table.heap_bytes as f64 / old).max(1.0);
        (heap + indexes) * rows as f64 + 4.0 * PAGE
    }
}

impl fmt::Display for Estimate {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        if let Some(selected) = &self.selection {
            writeln!(f, "{selected}\n")?;
        }
        let rows = self.rows.iter().map(|(table, &rows)| vec![table.clone(), text::count(rows)]);
        writeln!(f, "{}\n", text::table(&["table", "rows"], "lr", rows))?;
        writeln!(f, "rows    {}", text::count(self.rows.values().sum()))?;
        writeln!(
            f,
            "disk    {}, and {} more while it runs",
            text::bytes(self.disk_bytes),
            text::bytes(self.working_disk_bytes)
        )?;
        writeln!(f, "memory  {}\nNothing was written.", text::bytes(self.memory_bytes))
    }
}

/// The rows of each table that tools work on at once.
fn rows_in_memory(plan: &Plan, source: &Source) -> Vec<u32> {
    let Some(replay) = &plan.replay else { return plan.rows_of_block(source) };
    if plan.targets.features.is_empty() {
        return vec![0; source.rows.len()];
    }
    let share = (plan.block_rows as f64 / replay.new_rows.iter().sum::<u64>().max(1) as f64).min(1.0);
    // A block is held twice: as its own source, and as the tools change it.
    let rows =
        source.rows.iter().zip(&replay.new_rows).map(|(&old, &new)| f64::from(old) + share * new as f64);
    rows.map(|rows| (1.5 * rows) as u32).collect()
}

/// The source's times, the templates' values and their counts in each period, and the new rows' links.
fn replay_bytes(analysed: &Analysed, replay: &ReplayPlan) -> f64 {
    const WINDOW_SHARE: f64 = 0.3;
    const SOURCE_ROW: f64 = 40.0;
    const NEW_LINK: f64 = 8.0;
    let rows = source_rows(&analysed.analysis.source);
    let counts = 8.0 * rows * f64::from(replay.periods.count());
    let links = analysed.analysis.catalog.links.iter().map(|link| replay.new_rows[link.child]).sum::<u64>();
    SOURCE_ROW * rows
        + WINDOW_SHARE * counts
        + NEW_LINK * links as f64
        + LOADING.min(WINDOW_SHARE * analysed.spool.bytes() as f64)
}
