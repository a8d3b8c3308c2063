//! Arguments and progress.

mod checkup;
mod common;
mod compare;
mod demo;
mod grow;
mod inspect;
mod interrupt;
mod rehearse;
mod scale;
mod selection;
mod serve;
mod shape;
mod subset;
mod target;
mod watch;

use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, Parser};

use crate::error::{Usage, explain};
use crate::tools::Factory;

/// Makes a larger or smaller copy of a PostgreSQL schema that behaves as the real one would at that size.
#[derive(Debug, Parser)]
#[command(
    name = "aspect",
    version,
    after_help = "Examples:
  aspect checkup --db postgres://localhost/shop --schema app
  aspect demo
  aspect rehearse --db postgres://localhost/shop --schema app --until +2y --statements 20 --html report.html
  aspect scale --db postgres://localhost/shop --schema app --into app_10x --factor 10
  aspect compare --db postgres://localhost/shop --schema app --with app_10x --queries slow.sql --html report.html"
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// How log lines on stderr are written
    #[arg(long, global = true, value_name = "FORMAT", default_value = "text", help_heading = "Output")]
    log_format: watch::LogFormat,
}

#[derive(Debug, clap::Subcommand)]
enum Command {
    Checkup(checkup::Args),
    Demo(demo::Args),
    Inspect(inspect::Args),
    Scale(Box<scale::Args>),
    Grow(grow::Args),
    Subset(Box<subset::Args>),
    Rehearse(Box<rehearse::Args>),
    Compare(compare::Args),
    Profile(shape::ProfileArgs),
    Tweak(shape::TweakArgs),
    Snapshot(scale::SnapshotArgs),
    Backtest(shape::BacktestArgs),
    Resume(scale::ResumeArgs),
    Drop(scale::DropArgs),
    Serve(serve::Args),
    Jobs(serve::JobsArgs),
    Bench(demo::BenchArgs),
    /// Print a shell's completion script
    #[command(
        after_help = "Example:\n  aspect completions bash > ~/.local/share/bash-completion/completions/aspect"
    )]
    Completions {
        shell: clap_complete::Shell,
    },
}

/// Runs Aspect's command line on the process's arguments.
pub fn main() -> ExitCode {
    main_with(&[])
}

/// Runs Aspect's command line with further tools, which take their turns after the built-in ones.
pub fn main_with(tools: &[Factory]) -> ExitCode {
    let cli = Cli::parse();
    watch::start_logging(cli.log_format);
    let outcome = tokio::runtime::Runtime::new().map_err(Into::into).and_then(|runtime| {
        let outcome = runtime.block_on(dispatch(cli.command, tools));
        runtime.shutdown_background();
        outcome
    });
    watch::clear();
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            match cli.log_format {
                watch::LogFormat::Json => tracing::error!("{}", explain(&error)),
                watch::LogFormat::Text => eprintln!("error: {}", explain(&error)),
            }
            ExitCode::from(if error.is::<Usage>() { 2 } else { 1 })
        }
    }
}

async fn dispatch(command: Command, tools: &[Factory]) -> Result<()> {
    match command {
        Command::Checkup(args) => checkup::run(args).await,
        Command::Demo(args) => demo::run(args, tools).await,
        Command::Inspect(args) => inspect::run(args).await,
        Command::Scale(args) => scale::run(*args, tools).await,
        Command::Grow(args) => grow::run(args, tools).await,
        Command::Subset(args) => subset::run(*args).await,
        Command::Rehearse(args) => rehearse::run(*args, tools).await,
        Command::Compare(args) => compare::run(args, tools).await,
        Command::Profile(args) => shape::profile(args, tools).await,
        Command::Tweak(args) => shape::tweak(args, tools).await,
        Command::Snapshot(args) => scale::snapshot(args).await,
        Command::Backtest(args) => shape::backtest(args, tools).await,
        Command::Resume(args) => scale::resume(args, tools).await,
        Command::Drop(args) => scale::drop(args).await,
        Command::Serve(args) => serve::run(args, tools).await,
        Command::Jobs(args) => serve::jobs(args).await,
        Command::Bench(args) => demo::bench(args, tools).await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "aspect", &mut script);
            common::print(&String::from_utf8(script)?)
        }
    }
}
