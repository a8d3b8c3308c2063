//! A rehearsal's tables, for the terminal and the page alike. Most have a column for each step.

use std::fmt;

use itertools::Itertools;

use super::{CaseReport, CaseStep, MigrationReport, Rehearsal, Step};
use crate::text;
use crate::workload::growth::Growth;
use crate::workload::label;
use crate::workload::measurement::{Measurement, Status};
use crate::workload::migration::Mode;

/// The most tables whose disk is listed, the largest first.
const MAX_TABLES: usize = 15;
/// The most keys that are listed, the fullest first.
const MAX_KEYS: usize = 10;
const VALUE_LETTERS: usize = 40;

pub struct Grid {
    pub header: Vec<String>,
    /// An `l` or an `r` for each column.
    pub align: String,
    pub rows: Vec<Vec<String>>,
}

impl Grid {
    fn new(header: &[&str], align: &str, rows: impl Iterator<Item = Vec<String>>) -> Grid {
        Grid {
            header: header.iter().map(|&name| name.into()).collect(),
            align: align.into(),
            rows: rows.collect(),
        }
    }
}

impl fmt::Display for Grid {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let header = self.header.iter().map(String::as_str).collect_vec();
        write!(f, "{}", text::table(&header, &self.align, self.rows.iter().cloned()))
    }
}

impl CaseStep {
    pub fn values_text(&self) -> String {
        let by_number = self.parameters.iter().sorted_by_key(|(name, _)| name.len());
        by_number
            .map(|(name, value)| format!("{name} = {}", text::shortened(value, VALUE_LETTERS)))
            .join(", ")
    }
}

fn bytes_if_any(bytes: u64) -> String {
    if bytes > 0 { text::bytes(bytes) } else { String::new() }
}

impl Rehearsal {
    /// A name, a cell for each step, and some more columns of words.
    fn by_step(&self, first: &str, more: &[&str], rows: impl Iterator<Item = Vec<String>>) -> Grid {
        let mut sizes = self.steps.iter().map(|step| step.moment.size_text()).collect_vec();
        if !sizes.iter().all_unique() {
            sizes = self.steps.iter().map(|step| step.moment.brief()).collect();
        }
        let header = [first].into_iter().chain(sizes.iter().map(String::as_str)).chain(more.iter().copied());
        Grid::new(
            &header.collect_vec(),
            &format!("l{}{}", "r".repeat(sizes.len()), "l".repeat(more.len())),
            rows,
        )
    }

    pub fn step_grid(&self) -> Grid {
        let row = |step: &Step| {
            let date = step.moment.until.map(text::date).unwrap_or_default();
            let mut row =
                vec![step.moment.size_text(), date, text::count(step.moment.rows), text::bytes(step.bytes())];
            if let Some(load) = &step.clients {
                let p95 = load.p95_ms.map(text::duration).unwrap_or_default();
                row.extend([
                    text::number(load.per_second),
                    p95,
                    load.errors.to_string(),
                    load.left_out.join(", "),
                ]);
            }
            row
        };
        let mut header = vec!["size", "date", "rows", "disk"];
        if self.steps.iter().any(|step| step.clients.is_some()) {
            header.extend(["calls a second", "95th percentile", "errors", "not in the mix"]);
        }
        Grid::new(&header, "llrrrrrl", self.steps.iter().map(row))
    }

    pub fn statement_grid(&self) -> Grid {
        let row = |name: String, steps: Vec<Option<&Measurement>>, growth: Option<Growth>| {
            let times =
                (0..self.steps.len()).map(|at| steps.get(at).copied().flatten().map(Measurement::time_text));
            let wal = bytes_if_any(steps.last().copied().flatten().map_or(0, |last| last.wal_bytes));
            let words = [growth.map_or("", Growth::words).to_owned(), wal];
            [name].into_iter().chain(times.map(Option::unwrap_or_default)).chain(words).collect_vec()
        };
        let whole = |name: &str, case: &CaseReport| {
            row(name.into(), case.steps.iter().map(|step| Some(&step.measured)).collect(), case.growth)
        };
        let mut rows = Vec::new();
        let marked_cases = self.statements.iter().flat_map(|statement| {
            let mark = if statement.matches_no_row { " (matches no row)" } else { "" };
            statement.cases().into_iter().map(move |(name, case)| (name + mark, case))
        });
        for (name, case) in marked_cases {
            rows.push(whole(&name, case));
            for (at, statement) in
                case.steps.iter().take(1).flat_map(|step| &step.measured.statements).enumerate()
            {
                let steps =
                    case.steps.iter().map(|step| step.measured.statements.get(at).map(|own| &own.measured));
                rows.push(row(format!("  · {}", label::of(&statement.sql)), steps.collect(), None));
            }
            rows.extend(case.tried.as_deref().map(|tried| whole("  with --try", tried)));
            rows.extend(case.migrated.as_deref().map(|migrated| whole("  after the migration", migrated)));
        }
        self.by_step("statement", &["its work grows", "WAL"], rows.into_iter())
    }

    /// The columns after the times are about the last step.
    pub fn migration_grid(&self) -> Grid {
        let row = |migration: &MigrationReport| {
            let mut row = vec![migration.label()];
            row.extend(migration.steps.iter().map(|change| match change.ms {
                Some(ms) => text::duration(ms),
                None if change.status == Status::Failed => "failed".into(),
                None => "not run".into(),
            }));
            let last = migration.steps.last().cloned().unwrap_or_default();
            row.extend([
                migration.lock.map_or("", Mode::name).into(),
                migration.blocks(),
                last.held_ms.map(text::duration).unwrap_or_default(),
                last.rewrites.join(", "),
                bytes_if_any(last.extra_bytes),
            ]);
            row
        };
        let more = ["lock", "blocks", "until its commit", "rewrites", "extra disk"];
        self.by_step("migration", &more, self.migrations.iter().map(row))
    }

    /// The names of the tables, the largest at the last step first.
    pub fn largest_tables(&self) -> impl Iterator<Item = &String> {
        let tables = self.steps.last().into_iter().flat_map(|step| &step.tables);
        tables.sorted_by_key(|(_, size)| std::cmp::Reverse(size.total())).map(|(name, _)| name)
    }

    pub fn disk_grid(&self) -> Grid {
        let row = |table: &String| {
            let sizes = self.steps.iter().map(|step| step.tables[table]);
            let cells =
                sizes.map(|size| format!("{} + {}", text::bytes(size.bytes), text::bytes(size.index_bytes)));
            [table.clone()].into_iter().chain(cells).collect()
        };
        self.by_step("table + its indexes", &[], self.largest_tables().take(MAX_TABLES).map(row))
    }

    pub fn key_grid(&self) -> Grid {
        let fullest = self.keys.iter().sorted_by(|a, b| b.share_used().total_cmp(&a.share_used()));
        let rows = fullest.take(MAX_KEYS).map(|key| {
            let runs_out = match (key.runs_out, key.runs_out_at_size) {
                (Some(time), _) => text::date(time),
                (None, Some(_)) if self.end().until.is_some() => "not in 1,000 years".into(),
                (None, Some(size)) => format!("at {}× the data", text::number(size)),
                (None, None) if key.unknown => "unknown".into(),
                (None, None) => "no growth seen".into(),
            };
            let used = format!("{:.1}%", 100.0 * key.share_used());
            let at = text::number(key.at as f64);
            let at = if key.unknown { format!("unknown, {at} or more") } else { at };
            vec![key.column.clone(), at, used, runs_out]
        });
        Grid::new(&["key", "stands at", "used", "runs out"], "lrrl", rows)
    }

    /// All that was measured of one case, with a row for each step.
    pub fn case_grid(&self, case: &CaseReport) -> Grid {
        let row = |(step, own): (&Step, &CaseStep)| {
            let measured = &own.measured;
            vec![
                step.moment.words(),
                measured.time_text(),
                measured.buffers.map(text::count).unwrap_or_default(),
                measured.rows_handled.map(text::count).unwrap_or_default(),
                bytes_if_any(measured.spilled_bytes),
                bytes_if_any(measured.wal_bytes),
                own.values_text(),
            ]
        };
        let header = ["when", "time", "buffers", "rows handled", "spilled", "WAL", "values"];
        Grid::new(&header, "lrrrrrl", self.steps.iter().zip(&case.steps).map(row))
    }
}
