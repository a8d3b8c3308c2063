//! `aspect profile`, `tweak` and `backtest`: the commands about a schema's shape.

use std::path::PathBuf;

use anyhow::Result;

use super::common::{OutputArgs, SourceArgs, TweakingArgs, print, read_profile};
use crate::history::Scaler;
use crate::model::Dataset;
use crate::plan::targets;
use crate::report::page;
use crate::run::{Request, backtest, in_place, open};
use crate::text::parse_bytes;
use crate::tools::Factory;

/// Write a schema's sizes and features to a file that holds no row values
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:
  aspect profile --db $PRODUCTION --out production.json
  aspect scale --db $DEVELOPMENT --into like_production --targets production.json")]
pub struct ProfileArgs {
    #[command(flatten)]
    source: SourceArgs,
    /// The file to write [default: stdout]
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
}

pub async fn profile(args: ProfileArgs, tools: &[Factory]) -> Result<()> {
    args.out.as_deref().map_or(Ok(()), crate::files::check_writable)?;
    let (request, context) = (args.source.request()?, args.source.database.context(None, tools)?);
    let source = open::open(&context, &request).await?.analysis.source;
    let instances = crate::tools::instances(&source.schema, &request.config, tools)?;
    let profile = context.compute(|| targets::profile(&Dataset::of_source(&source), &instances));
    let text = serde_json::to_string_pretty(&targets::file::to_json(&profile))? + "\n";
    args.out.map_or_else(|| print(&text), |path| crate::files::write(&path, &text))
}

/// Change a schema in place until it has the features of a profile
#[derive(Debug, clap::Args)]
#[command(after_help = "This is the one command that writes to the schema that it is given.

Example:
  aspect tweak --schema generated --targets production.json")]
pub struct TweakArgs {
    #[command(flatten)]
    source: SourceArgs,
    /// The profile, which is resized to the schema's tables
    #[arg(long, value_name = "FILE", required_unless_present = "config")]
    targets: Option<PathBuf>,
    /// Refuse a run that needs more memory, such as 2GB [default: what is free]
    #[arg(long, value_name = "SIZE", value_parser = parse_bytes)]
    memory_limit: Option<u64>,
    #[command(flatten)]
    tweaking: TweakingArgs,
    #[command(flatten)]
    output: OutputArgs,
    /// Do not measure the result
    #[arg(long)]
    no_report: bool,
}

pub async fn tweak(args: TweakArgs, tools: &[Factory]) -> Result<()> {
    let (targets, tweaking) = (read_profile(args.targets.as_deref())?, args.tweaking.tweaking());
    let request = Request {
        targets,
        tweaking,
        report: !args.no_report,
        memory_limit: args.memory_limit,
        ..args.source.request()?
    };
    args.output.check()?;
    args.output
        .show(&in_place::tweak(&args.source.database.context(None, tools)?, &request).await?, page::of_run)
}

/// Grow the schema's own past to its present, and show how close that comes
#[derive(Debug, clap::Args)]
#[command(
    after_help = "Nothing is written to the database.\n\nExample:\n  aspect backtest --schema app --sweep"
)]
pub struct BacktestArgs {
    #[command(flatten)]
    source: SourceArgs,
    /// The share of the rows in the early snapshot
    #[arg(long, value_name = "X", default_value_t = 0.5)]
    share: f64,
    /// The shares of the later snapshots [default: halfway to all rows, and all]
    #[arg(long, value_name = "X,...", value_delimiter = ',')]
    to: Vec<f64>,
    /// How rows are made before they are tweaked; `continue` tests only the growing in time
    #[arg(long, default_value = "auto")]
    scaler: Scaler,
    /// Also try every scaler and order of tools, with 1 to 4 iterations
    #[arg(long)]
    sweep: bool,
    #[command(flatten)]
    tweaking: TweakingArgs,
    #[command(flatten)]
    output: OutputArgs,
}

pub async fn backtest(args: BacktestArgs, tools: &[Factory]) -> Result<()> {
    let request =
        Request { scaler: Some(args.scaler), tweaking: args.tweaking.tweaking(), ..args.source.request()? };
    let to = if args.to.is_empty() { vec![(1.0 + args.share) / 2.0, 1.0] } else { args.to };
    args.output.check()?;
    let (context, options) = (
        args.source.database.context(None, tools)?,
        backtest::Options { from: args.share, to, sweep: args.sweep },
    );
    args.output.show(&backtest::backtest(&context, &request, &options).await?, page::of_backtest)
}
