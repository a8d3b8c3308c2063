//! Where a copy goes, for every command that makes one.

use std::path::PathBuf;

use anyhow::Result;

use super::common::{SourceArgs, names};
use super::interrupt::{self, advise};
use crate::connect::Database;
use crate::publish::file::DumpFile;
use crate::report::Report;
use crate::run::{Context, Estimate, Request, scale};
use crate::tools::Factory;

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Where the copy goes")]
#[command(group = clap::ArgGroup::new("target").required(true).multiple(true).args(["into", "to_db", "to_file"]))]
pub struct TargetArgs {
    /// The copy's schema; for several schemas, a name for each or one prefix
    #[arg(long, value_name = "S2", value_delimiter = ',')]
    into: Vec<String>,
    /// Another database for the copy; the source is then only read
    #[arg(long, value_name = "URL")]
    to_db: Option<String>,
    /// A file of plain SQL for the copy, gzipped if its name ends in .gz; the source is then only read
    #[arg(long, value_name = "FILE", conflicts_with = "to_db")]
    to_file: Option<PathBuf>,
    /// Replace an earlier copy of that name, once the new one is ready
    #[arg(long)]
    replace: bool,
    /// Tables that the copy has without rows
    #[arg(long, value_name = "T,...", value_delimiter = ',')]
    empty: Vec<String>,
}

/// The databases of a run, and the file if the copy goes into one.
pub struct Destination {
    pub context: Context,
    file: Option<DumpFile>,
}

impl TargetArgs {
    pub fn request(&self, source: &SourceArgs) -> Result<Request> {
        Ok(Request {
            into: self.into.clone(),
            replace: self.replace,
            empty: names(&self.empty),
            ..source.request()?
        })
    }

    pub fn open(&self, source: &SourceArgs, tools: &[Factory]) -> Result<Destination> {
        let Some(path) = &self.to_file else {
            return Ok(Destination {
                context: source.database.context(self.to_db.as_deref(), tools)?,
                file: None,
            });
        };
        let database = Database::resolve(source.database.db.as_deref())?;
        let file = DumpFile::open(path, self.replace)?;
        let progress = super::watch::progress();
        let mut context =
            Context::new(database, file.database.clone(), source.database.jobs(), progress, tools)?;
        interrupt::watch(&context);
        // The private server ends with this process, so the watcher must not learn of a run and advise resuming it.
        context.run = Default::default();
        Ok(Destination { context, file: Some(file) })
    }
}

impl Destination {
    pub async fn dry_run(&self, request: &Request) -> Result<Estimate> {
        if let Some(file) = &self.file {
            file.prepare(&self.context.source).await?;
        }
        scale::dry_run(&self.context, request).await
    }

    pub async fn make_copy(&self, request: &Request) -> Result<Report> {
        let context = &self.context;
        let outcome = match &self.file {
            Some(file) => scale::to_file(context, request, file).await,
            None => scale::scale(context, request, None).await,
        };
        advise(context, outcome).await
    }
}
