//! Reads a workload in the forms that people have it in: scripts, server logs and `pg_stat_statements`.

mod log;
mod recorded;
mod script;
mod statistics;
mod variables;

use std::path::Path;

use anyhow::{Context, Result, ensure};

use self::recorded::Recorded;
pub use self::recorded::Relevance;
pub use self::statistics::OWN_MARK;
use super::unit::{Command, Unit};
use crate::{files, text};

const MAX_LOG_BYTES: u64 = 1 << 30;
/// How many of a log's shapes are run, the costliest first.
const LOG_STATEMENTS: usize = 100;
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
    scripts: Vec<Unit>,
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
        Ok(Inputs { scripts: script::workload(text, 0)?, ..Inputs::default() })
    }

    fn add(&mut self, path: &Path) -> Result<()> {
        match log::Format::of(path)? {
            Some(format) => {
                let limit = text::bytes(MAX_LOG_BYTES);
                ensure!(path.metadata()?.len() <= MAX_LOG_BYTES, "a log may have {limit}; give a part of it");
                log::read(path, format, |call| self.logs.add(call))
            }
            None => {
                let statements = script::workload(&files::read(path)?, self.scripts.len())?;
                self.scripts.extend(statements);
                Ok(())
            }
        }
    }

    /// Adds the source's statistics, and leaves out the recorded statements that are not about its schemas.
    pub async fn finish(self, source: &tokio_postgres::Client, schemas: &[String]) -> Result<Workload> {
        let relevance = Relevance::read(source, schemas).await?;
        let mut workload = Workload { units: self.scripts, notes: Vec::new() };
        self.logs.add_to(&mut workload, "the log", &relevance, LOG_STATEMENTS);
        if self.costliest > 0 {
            let recorded = statistics::read(source, &mut workload.notes).await?;
            recorded.add_to(&mut workload, "pg_stat_statements", &relevance, self.costliest);
        }
        Ok(workload)
    }
}

/// The commands of a migration, or of a fix to try.
pub fn read_commands(path: &Path) -> Result<Vec<Command>> {
    let commands = files::read(path).and_then(|text| script::commands(&text));
    let commands = commands.with_context(|| format!("in {}", path.display()))?;
    Ok(commands.into_iter().map(|sql| Command { sql, ..Command::default() }).collect())
}
