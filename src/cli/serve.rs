//! `aspect serve` and `aspect jobs`.

use std::net::SocketAddr;

use anyhow::{Context, Result};

use super::common::{DatabaseArgs, show};
use crate::connect::Database;
use crate::error::Usage;
use crate::service::listing::Listing;
use crate::service::{Worker, health};
use crate::text::parse_bytes;
use crate::tools::Factory;

/// Take jobs from the queue that aspect.submit() fills
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:
  aspect serve --db postgres://aspect@localhost/shop --health 127.0.0.1:8080 --log-format json
  psql shop -c \"select aspect.submit(schema => 'app', into_schema => 'app_10x', factor => 10)\"")]
pub struct Args {
    #[command(flatten)]
    database: DatabaseArgs,
    /// A database that jobs may name as db or to_db
    #[arg(
        long,
        value_name = "NAME=URL",
        env = "ASPECT_ALIASES",
        hide_env_values = true,
        value_delimiter = ';'
    )]
    alias: Vec<String>,
    /// Answer HTTP requests here: 200 while the queue is reachable, else 503
    #[arg(long, value_name = "IP:PORT")]
    health: Option<SocketAddr>,
    /// Only ask the worker at --health, and exit with 0 if it is well
    #[arg(long, requires = "health")]
    probe: bool,
    /// The memory that a job may have, such as 2GB [default: what is free]
    #[arg(long, value_name = "SIZE", value_parser = parse_bytes)]
    memory_limit: Option<u64>,
}

pub async fn run(args: Args, tools: &[Factory]) -> Result<()> {
    if let Some(address) = args.health.filter(|_| args.probe) {
        return health::probe(address).await;
    }
    let alias = |text: &String| {
        let (name, url) = text
            .split_once('=')
            .filter(|(name, _)| !name.contains(':'))
            .context(Usage("write each --alias as NAME=URL".into()))?;
        Ok((name.trim().to_owned(), Database::resolve(Some(url))?))
    };
    let worker = Worker {
        queue: Database::resolve(args.database.db.as_deref())?,
        aliases: args.alias.iter().filter(|text| !text.is_empty()).map(alias).collect::<Result<_>>()?,
        jobs: args.database.jobs(),
        memory_limit: args.memory_limit,
        health: Default::default(),
        tools,
    };
    if let Some(address) = args.health {
        worker.health.serve(address).await?;
    }
    let signalled = super::interrupt::signalled();
    tokio::spawn(async {
        signalled.await;
        tracing::info!("stopping; the next worker goes on with any running job");
        std::process::exit(0);
    });
    worker.serve().await
}

/// Show the queue's jobs, and the runs that can be resumed
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  aspect jobs --db postgres://localhost/shop")]
pub struct JobsArgs {
    /// The database, as psql takes it [default: DATABASE_URL, then the PG* variables]
    #[arg(long, value_name = "URL")]
    db: Option<String>,
    /// Print JSON in place of tables
    #[arg(long)]
    json: bool,
}

pub async fn jobs(args: JobsArgs) -> Result<()> {
    show(&Listing::read(&mut Database::resolve(args.db.as_deref())?.sqlx().await?).await?, args.json)
}
