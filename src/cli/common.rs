//! Arguments and output that several commands share.

use std::fmt::Display;
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result};
use serde::Serialize;

use crate::config::Config;
use crate::connect::Database;
use crate::model::Profile;
use crate::run::{Context, Request, Tweaking, parse_tools};
use crate::tools::Factory;

#[derive(Debug, clap::Args)]
pub struct DatabaseArgs {
    /// The database, as psql takes it [default: DATABASE_URL, then the PG* variables]
    #[arg(long, value_name = "URL")]
    pub db: Option<String>,
    /// Connections and threads to work with [default: the number of cores, at most 8]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=256))]
    jobs: Option<u16>,
}

/// Which schema a command reads.
#[derive(Debug, clap::Args)]
pub struct SourceArgs {
    #[command(flatten)]
    pub database: DatabaseArgs,
    /// The schema, or several with commas between
    #[arg(long, value_name = "S", default_value = "public", value_delimiter = ',')]
    pub schema: Vec<String>,
    /// The lookup tables, which keep their rows, in place of the detected ones ('' for none)
    #[arg(long, value_name = "T,...", value_delimiter = ',')]
    keep: Option<Vec<String>>,
    /// Further lookup tables, beside the detected or listed ones
    #[arg(long, value_name = "T,...", value_delimiter = ',')]
    also_keep: Vec<String>,
    /// A TOML file with links, masks and targets
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Tweaking")]
pub struct TweakingArgs {
    /// The tools in the order of their turns, or `none` [default: nulls,frequencies,fanout,linear,responders,coappear,pairwise]
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    tools: Option<Vec<String>>,
    /// How often each tool has its turn [default: until errors stop falling]
    #[arg(long, value_name = "N")]
    iterations: Option<u32>,
    /// The error up to which a tool lets later ones change its feature
    #[arg(long, value_name = "E", default_value_t = 0.05, allow_negative_numbers = true)]
    threshold: f64,
    /// Stop after the tools' turns, without the rounds on the sum of all errors
    #[arg(long)]
    no_finish: bool,
    /// The same seed gives the same rows
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
}

#[derive(Debug, clap::Args)]
pub struct MeansArgs {
    /// Estimate rows, disk and memory, and write nothing
    #[arg(long)]
    pub dry_run: bool,
    /// The memory that the run may have, such as 2GB. A future pages the rest to TMPDIR; another run that needs more
    /// is refused [default: what is free]
    #[arg(long, value_name = "SIZE", value_parser = crate::text::parse_bytes)]
    pub memory_limit: Option<u64>,
}

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Output")]
pub struct OutputArgs {
    /// Print JSON in place of tables
    #[arg(long)]
    pub json: bool,
    /// Also write the report as one HTML page
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Also print how the tools worked together, and each repair of a target
    #[arg(long)]
    verbose: bool,
}

impl DatabaseArgs {
    pub fn jobs(&self) -> usize {
        self.jobs.map_or_else(default_jobs, usize::from)
    }

    /// `to_db` is the target, where that is not the source.
    pub fn context(&self, to_db: Option<&str>, tools: &[Factory]) -> Result<Context> {
        let source = Database::resolve(self.db.as_deref())?;
        let target = to_db.map_or(Ok(source.clone()), |url| Database::resolve(Some(url)))?;
        let context = Context::new(source, target, self.jobs(), super::watch::progress(), tools)?;
        super::interrupt::watch(&context);
        Ok(context)
    }
}

pub fn default_jobs() -> usize {
    std::thread::available_parallelism().map_or(2, |cores| cores.get().min(8))
}

/// The names in a list, which may be empty.
pub fn names(list: &[String]) -> Vec<String> {
    itertools::Itertools::unique(
        list.iter().map(|name| name.trim().to_owned()).filter(|name| !name.is_empty()),
    )
    .collect()
}

impl SourceArgs {
    pub fn request(&self) -> Result<Request> {
        let mut config = self.config.as_deref().map_or_else(|| Ok(Config::default()), Config::read)?;
        config.also_keep(names(&self.also_keep));
        Ok(Request {
            schemas: names(&self.schema),
            keep: self.keep.as_deref().map(names),
            config,
            ..Request::default()
        })
    }
}

impl TweakingArgs {
    pub fn tweaking(&self) -> Tweaking {
        let tools = self.tools.as_deref().map(names).map(parse_tools);
        Tweaking {
            tools,
            iterations: self.iterations,
            threshold: self.threshold,
            finish: !self.no_finish,
            seed: self.seed,
        }
    }
}

impl OutputArgs {
    /// Fails before any work if the page could not be written.
    pub fn check(&self) -> Result<()> {
        self.html.as_deref().map_or(Ok(()), crate::files::check_writable)
    }

    pub fn show<T: Display + Serialize>(
        &self,
        result: &T,
        page: impl FnOnce(&T) -> Result<String>,
    ) -> Result<()> {
        if self.verbose && !self.json {
            print(&format!("{result:#}"))?;
        } else {
            show(result, self.json)?;
        }
        self.html.as_deref().map_or(Ok(()), |path| crate::files::write_private(path, &page(result)?))
    }
}

pub fn read_profile(path: Option<&Path>) -> Result<Option<Profile>> {
    let read = |path| {
        crate::plan::targets::file::parse(&crate::files::read(path)?)
            .with_context(|| format!("in the profile {}", path.display()))
    };
    path.map(read).transpose()
}

pub fn show(result: &(impl Display + Serialize), as_json: bool) -> Result<()> {
    print(&if as_json { serde_json::to_string_pretty(result)? } else { result.to_string() })
}

/// Prints a result. A closed pipe is no error.
pub fn print(text: &str) -> Result<()> {
    super::watch::clear();
    match writeln!(std::io::stdout(), "{}", text.trim_end()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}
