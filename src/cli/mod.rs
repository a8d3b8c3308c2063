//! Arguments and progress.

mod common;
mod compare;
mod demo;
mod inspect;
mod jobs;
mod serve;
mod watch;

use std::process::ExitCode;

use clap::Parser;

use crate::error::{Usage, explain};

/// Makes a larger or smaller copy of a PostgreSQL schema that behaves as the real one would at that size.
#[derive(Debug, Parser)]
#[command(name = "aspect", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// How log lines on stderr are written
    #[arg(long, global = true, value_name = "FORMAT", default_value = "text")]
    log_format: watch::LogFormat,
}

#[derive(Debug, clap::Subcommand)]
enum Command {
    Demo(demo::Args),
    Inspect(inspect::Args),
    Compare(compare::Args),
    Serve(serve::Args),
    Jobs(jobs::Args),
}

/// Runs the command line.
#[tokio::main]
pub async fn main() -> ExitCode {
    let cli = Cli::parse();
    watch::start_logging(cli.log_format);
    let outcome = match cli.command {
        Command::Demo(args) => demo::run(args).await,
        Command::Inspect(args) => inspect::run(args).await,
        Command::Compare(args) => compare::run(args).await,
        Command::Serve(args) => serve::run(args).await,
        Command::Jobs(args) => jobs::run(args).await,
    };
    watch::clear();
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {}", explain(&error));
            ExitCode::from(if error.is::<Usage>() { 2 } else { 1 })
        }
    }
}
