//! Arguments and output that several commands share.

use std::io::{ErrorKind, Write};
use std::path::PathBuf;

use anyhow::Result;

use crate::config::Config;

/// Which schema a command reads.
#[derive(Debug, clap::Args)]
pub struct SourceArgs {
    /// The database, as psql takes it [default: DATABASE_URL, then the PG* variables]
    #[arg(long, value_name = "URL")]
    pub db: Option<String>,
    /// The schema, or several with commas between
    #[arg(long, value_name = "S", default_value = "public", value_delimiter = ',')]
    pub schema: Vec<String>,
    /// The lookup tables, which keep their rows, in place of the detected ones ('' for none)
    #[arg(long, value_name = "T,...", value_delimiter = ',')]
    keep: Option<Vec<String>>,
    /// A TOML file with links, masks and targets
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Connections and threads to work with [default: the number of cores, at most 8]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=256))]
    jobs: Option<u16>,
}

impl SourceArgs {
    pub fn keep(&self) -> Option<Vec<String>> {
        self.keep.as_ref().map(|tables| tables.iter().filter(|table| !table.is_empty()).cloned().collect())
    }

    pub fn config(&self) -> Result<Config> {
        self.config.as_deref().map_or_else(|| Ok(Config::default()), Config::read)
    }

    pub fn jobs(&self) -> usize {
        self.jobs.map_or_else(default_jobs, usize::from)
    }
}

pub fn default_jobs() -> usize {
    std::thread::available_parallelism().map_or(2, |cores| cores.get().min(8))
}

/// Prints a result. A closed pipe is no error.
pub fn print(text: &str) -> Result<()> {
    super::watch::clear();
    match writeln!(std::io::stdout(), "{}", text.trim_end()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

pub fn print_json(value: &impl serde::Serialize) -> Result<()> {
    print(&serde_json::to_string_pretty(value)?)
}
