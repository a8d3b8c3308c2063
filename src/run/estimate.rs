//! What a run will take, before it takes it.

use std::collections::BTreeMap;
use std::fmt;

use anyhow::{Result, ensure};
use serde::Serialize;

use super::open::Opened;
use super::plan::Plan;
use crate::model::{Cell, Kind, Shapes};
use crate::report::text;
use crate::scalers::Scaler;

// Bytes of memory, fitted to the peaks of runs of one to nine million rows.
const PROCESS: f64 = 25e6;
const SOURCE_LINK: f64 = 16.0;
// While the source is analysed.
const SCANNED_VALUE: f64 = 9.0;
const SCANNED_LINK: f64 = 13.0;
// While the part is tweaked.
const PART_ROW: f64 = 7.0;
const PART_LINK: f64 = 18.0;
const PARENT: f64 = 18.0;
const TUPLE: f64 = 68.0;

#[derive(Clone, Debug, Serialize)]
pub struct Estimate {
    pub rows: BTreeMap<String, u64>,
    /// The copy's tables and indexes.
    pub disk_bytes: u64,
    /// The working tables, which go when the run ends.
    pub working_disk_bytes: u64,
    /// The peak of this process.
    pub memory_bytes: u64,
    /// The peak while the source is analysed, which does not depend on the copy's size.
    #[serde(skip)]
    fixed_bytes: u64,
    /// What the part takes of the peak while it is tweaked.
    #[serde(skip)]
    part_bytes: u64,
}

impl Estimate {
    /// `scaler` makes the rows that are tweaked, unless they exist.
    pub fn new(opened: &Opened, shapes: &Shapes, plan: &Plan, scaler: Option<Scaler>) -> Estimate {
        let (catalog, source) = (&opened.analysis.catalog, &opened.analysis.source);
        let part = plan.part_rows(source);
        let (mut disk, mut held, mut scanned, mut growing, mut entries) = (0.0, PROCESS, 0.0, 0.0, 0.0);
        for (id, table) in catalog.tables.iter().enumerate() {
            let (rows, part, links) = (
                f64::from(source.rows[id]),
                f64::from(part[id]),
                source.schema.links_from(id).count() as f64,
            );
            disk += opened.disk_bytes(id, plan.targets.rows[&table.label]);
            held += rows * SOURCE_LINK * links;
            scanned += rows * (SCANNED_VALUE * table.columns.len() as f64 + SCANNED_LINK * links);
            growing +=
                part * (PART_ROW + PART_LINK * links + PARENT * source.schema.links_into(id).count() as f64);
            entries += part * (1.0 + links);
        }
        for (kind, share) in [(Kind::Coappear, 1.0), (Kind::Pairwise, 0.3)] {
            let targets = plan.part.features.get(&kind).into_iter().flat_map(BTreeMap::values);
            // Random links give nearly every appearance a tuple of its own.
            let tuples = |(cell, &tuples): (&Cell, &f64)| match scaler {
                Some(Scaler::Rand) => tuples * f64::from(cell.0.iter().sum::<u32>()),
                _ => tuples,
            };
            growing += TUPLE * share * targets.flat_map(|target| &target.cells).map(tuples).sum::<f64>();
        }
        let tops = shapes.chains.iter().flat_map(|chain| chain.links.iter().enumerate());
        growing += tops
            .map(|(below, &link)| 4.0 * below as f64 * f64::from(part[source.schema.links[link].parent]))
            .sum::<f64>();
        Estimate {
            rows: plan.targets.rows.clone(),
            disk_bytes: disk as u64,
            working_disk_bytes: opened.spool.bytes() + 8 * entries as u64,
            memory_bytes: (held + growing.max(scanned)) as u64,
            fixed_bytes: (held + scanned) as u64,
            part_bytes: growing as u64,
        }
    }

    /// Fails if the run needs more memory than `limit`, or than the machine has free.
    pub fn check(&self, limit: Option<u64>, plan: &Plan) -> Result<()> {
        let Some(room) = limit.into_iter().chain(available().map(|free| free + self.fixed_bytes)).min()
        else {
            return Ok(());
        };
        let over = self.memory_bytes.saturating_sub(room) as f64;
        let share = if room < self.fixed_bytes { 0.0 } else { 1.0 - over / self.part_bytes.max(1) as f64 };
        let rows = self.rows.values().sum::<u64>() as f64 * plan.share * share;
        let remedy = match rows as u64 {
            0 => format!(
                "the source alone needs {}, so leave its largest tables out with --empty",
                text::bytes(self.fixed_bytes)
            ),
            rows => {
                let unit = 10u64.pow(rows.ilog10().saturating_sub(1));
                format!("about {} rows would fit", text::count(rows / unit * unit))
            }
        };
        let (needed, room) = (text::bytes(self.memory_bytes), (text::bytes(room), room));
        ensure!(
            self.memory_bytes <= room.1,
            "the run needs about {needed} of memory, and may use {}; {remedy}. With --factor alone, memory follows the \
             source's size and not the copy's",
            room.0
        );
        Ok(())
    }
}

impl Opened {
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

/// The memory that is free for this process, where the system says.
fn available() -> Option<u64> {
    let number = |path: &str| std::fs::read_to_string(path).ok()?.trim().parse::<u64>().ok();
    let info = std::fs::read_to_string("/proc/meminfo").ok()?;
    let free = info.lines().find_map(|line| {
        line.strip_prefix("MemAvailable:")?.trim().strip_suffix(" kB")?.parse::<u64>().ok()
    })?;
    let limits = ["/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"]
        .into_iter()
        .filter_map(number);
    limits.chain([free * 1024]).min()
}

impl fmt::Display for Estimate {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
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
