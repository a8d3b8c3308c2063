//! Reads workloads and migrations in the forms that people have them in.
//!
//! Scripts and logs both become the calls of a [`client::Client`], which puts them together into transactions.

mod client;
mod log;
mod migration;
mod prepared;
#[cfg(test)]
mod properties;
mod psql;
mod recorded;
mod relevance;
mod script;
mod shape;
mod statistics;

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, ensure};

pub use self::migration::read_commands;
use self::recorded::Recorded;
use self::relevance::Relevance;
pub use self::statistics::OWN_MARK;
use super::unit::Unit;
use crate::{files, text};

const MAX_LOG_BYTES: u64 = 1 << 30;
/// How many of a log's shapes are run, the costliest first.
const LOG_UNITS: usize = 100;
/// How many values are kept for each parameter, so that clients do not all ask for the same row.
pub const EXAMPLES: usize = 16;

#[derive(Debug, Default)]
pub struct Workload {
    pub units: Vec<Unit>,
    /// What was left out, and why.
    pub notes: Vec<String>,
}

/// Files that have been read, but not yet held against the source.
#[derive(Debug, Default)]
pub struct Inputs {
    scripts: Workload,
    logs: Recorded,
    /// How many of the costliest statements of `pg_stat_statements` to add.
    costliest: usize,
}

impl Inputs {
    /// Each file's form is told from its content.
    pub fn read(paths: &[impl AsRef<Path>], costliest: usize) -> Result<Inputs> {
        let mut inputs = Inputs { costliest, ..Inputs::default() };
        for path in paths.iter().map(AsRef::as_ref) {
            inputs.add(path).with_context(|| format!("in the workload {}", path.display()))?;
        }
        Ok(inputs)
    }

    pub fn of_script(text: &str) -> Result<Inputs> {
        let mut inputs = Inputs::default();
        script::read(text, None, &mut inputs.scripts)?;
        Ok(inputs)
    }

    fn add(&mut self, path: &Path) -> Result<()> {
        if path.is_file() {
            return self.add_file(path);
        }
        // A pipe can be read only once, and its start is needed twice.
        let mut pipe = File::open(path).context("cannot read it")?.take(MAX_LOG_BYTES + 1);
        let mut kept = tempfile::NamedTempFile::new()?;
        std::io::copy(&mut pipe, &mut kept).context("cannot read it")?;
        self.add_file(kept.path())
    }

    fn add_file(&mut self, path: &Path) -> Result<()> {
        let Some(format) = log::Format::of(log::open(path)?)? else {
            return script::read(&files::read(path)?, Some(path), &mut self.scripts);
        };
        let limit = text::bytes(MAX_LOG_BYTES);
        ensure!(path.metadata()?.len() <= MAX_LOG_BYTES, "a log may have {limit}; give a part of it");
        log::read(log::open(path)?, format, &mut self.logs)
    }

    /// Adds the source's statistics, and leaves out the recorded statements that are not about its schemas.
    pub async fn finish(self, source: &tokio_postgres::Client, schemas: &[String]) -> Result<Workload> {
        let relevance = Relevance::read(source, schemas).await?;
        let mut workload = self.scripts;
        self.logs.add_to(&mut workload, "the log", &relevance, LOG_UNITS);
        if self.costliest > 0 {
            let recorded = statistics::read(source, &mut workload.notes).await?;
            recorded.add_to(&mut workload, "pg_stat_statements", &relevance, self.costliest);
        }
        Ok(workload)
    }
}
