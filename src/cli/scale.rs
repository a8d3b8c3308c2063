//! `aspect scale`, `snapshot`, `resume` and `drop`: the commands that make a copy.

use std::path::PathBuf;

use anyhow::{Context as _, Result, ensure};

use super::common::{
    DatabaseArgs, MeansArgs, OutputArgs, SourceArgs, TweakingArgs, print, read_profile, show,
};
use super::interrupt::advise;
use super::selection::SelectionArgs;
use super::target::TargetArgs;
use crate::history::Scaler;
use crate::plan::request::sizes;
use crate::publish::state::{Run, Stage};
use crate::report::page;
use crate::run::scale::matching::read_queries;
use crate::run::{Context, Cut, Growth, Request, Until, parse_rows, scale};
use crate::text::{parse_factor, parse_time};
use crate::tools::Factory;
use crate::workload::Inputs;

/// Make a larger or smaller copy of a schema
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  aspect scale --schema app --into later --until +2y --factor 5
  aspect scale --db postgres://localhost/shop --schema app --into app_10x --factor 10
  aspect scale --db $PRODUCTION --to-db $STAGING --factor 0.1 --config masks.toml
  aspect scale --schema app --into busy --rows comments=5000000")]
pub struct Args {
    #[command(flatten)]
    source: SourceArgs,
    /// How many times the source's rows the copy has [default: 1]
    #[arg(long, value_name = "F", value_parser = parse_factor, allow_hyphen_values = true, help_heading = "Size and shape")]
    factor: Option<f64>,
    /// The sizes of single tables
    #[arg(long, value_name = "T=N,...", value_delimiter = ',', value_parser = parse_rows, help_heading = "Size and shape")]
    rows: Vec<(String, u64)>,
    /// A profile whose sizes, lookups and features the copy takes
    #[arg(long, value_name = "FILE", help_heading = "Size and shape")]
    targets: Option<PathBuf>,
    /// Queries whose answers the copy is to give, in any form of workload
    #[arg(long = "match", value_name = "FILE", help_heading = "Size and shape")]
    queries: Option<PathBuf>,
    /// Carry the source on in time up to this date, or for so long, such as +2y
    #[arg(long, value_name = "DATE", value_parser = Until::parse, help_heading = "Size and shape")]
    until: Option<Until>,
    /// How features grow [default: history with --until, else proportional]
    #[arg(long, help_heading = "Size and shape")]
    growth: Option<Growth>,
    /// How rows are made before they are tweaked [default: continue when growing by history, else auto]
    #[arg(long, help_heading = "Size and shape")]
    scaler: Option<Scaler>,
    /// Number all whole-number keys anew and without gaps, those of the source's rows too
    #[arg(long, help_heading = "Size and shape")]
    renumber: bool,
    #[command(flatten)]
    selection: SelectionArgs,
    #[command(flatten)]
    target: TargetArgs,
    #[command(flatten)]
    tweaking: TweakingArgs,
    #[command(flatten)]
    output: OutputArgs,
    #[command(flatten)]
    means: MeansArgs,
    /// Do not measure the copy
    #[arg(long)]
    no_report: bool,
}

pub async fn run(args: Args, tools: &[Factory]) -> Result<()> {
    let mut request = Request {
        factor: args.factor,
        rows: sizes(args.rows)?,
        targets: read_profile(args.targets.as_deref())?,
        until: args.until,
        growth: args.growth,
        scaler: args.scaler,
        renumber: args.renumber,
        tweaking: args.tweaking.tweaking(),
        selection: args.selection.selection(),
        report: !args.no_report,
        memory_limit: args.means.memory_limit,
        ..args.target.request(&args.source)?
    };
    args.output.check()?;
    let inputs = args.queries.map(|path| Inputs::read(&[path], 0)).transpose()?;
    let destination = args.target.open(&args.source, tools)?;
    if let Some(inputs) = inputs {
        request.queries = read_queries(&destination.context.source, &request.schemas, inputs).await?;
    }
    if args.means.dry_run {
        return show(&destination.dry_run(&request).await?, args.output.json);
    }
    args.output.show(&destination.make_copy(&request).await?, page::of_run)
}

/// Copy a schema as it stood at some time
#[derive(Debug, clap::Args)]
#[command(group = clap::ArgGroup::new("cut").required(true).args(["at", "share"]))]
#[command(after_help = "Example:\n  aspect snapshot --schema app --into app_2024 --at 2024-12-31")]
pub struct SnapshotArgs {
    #[command(flatten)]
    source: SourceArgs,
    /// Keep the rows made by this time
    #[arg(long, value_name = "DATE", value_parser = parse_time)]
    at: Option<i64>,
    /// Keep the oldest rows, about this share of all
    #[arg(long, value_name = "X", allow_negative_numbers = true)]
    share: Option<f64>,
    /// Print JSON in place of text
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: TargetArgs,
}

pub async fn snapshot(args: SnapshotArgs) -> Result<()> {
    let request = Request {
        cut: args.at.map(Cut::At).or(args.share.map(Cut::Share)),
        report: false,
        ..args.target.request(&args.source)?
    };
    show(&args.target.open(&args.source, &[])?.make_copy(&request).await?, args.json)
}

/// Where a run is recorded.
#[derive(Debug, clap::Args)]
struct RunArgs {
    #[command(flatten)]
    database: DatabaseArgs,
    /// The run's target database, if it had one
    #[arg(long, value_name = "URL")]
    to_db: Option<String>,
}

impl RunArgs {
    async fn open(&self, run: Option<i64>, tools: &[Factory]) -> Result<(Context, Run)> {
        let context = self.database.context(self.to_db.as_deref(), tools)?;
        let mut connection = context.target.sqlx().await?;
        let which = run.map_or("unfinished run".into(), |run| format!("run {run}"));
        let missing =
            format!("this role has no {which} in this database; for a run with --to-db, give that too");
        let id = Run::find(&mut connection, run, None).await?.context(missing)?;
        Ok((context, Run::open(connection, id, scale::PATIENCE).await?))
    }
}

/// Continue a run that was interrupted
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  aspect resume --db postgres://localhost/shop")]
pub struct ResumeArgs {
    /// The run's number [default: the last unfinished one]
    run: Option<i64>,
    #[command(flatten)]
    place: RunArgs,
    #[command(flatten)]
    output: OutputArgs,
}

pub async fn resume(args: ResumeArgs, tools: &[Factory]) -> Result<()> {
    args.output.check()?;
    let (context, run) = args.place.open(args.run, tools).await?;
    args.output.show(&advise(&context, scale::resume(&context, run).await).await?, page::of_run)
}

/// Clear what an unfinished run left
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  aspect drop 7 --db postgres://localhost/shop")]
pub struct DropArgs {
    /// The run's number; `aspect jobs` lists the unfinished ones
    run: i64,
    #[command(flatten)]
    place: RunArgs,
}

pub async fn drop(args: DropArgs) -> Result<()> {
    let (_, run) = args.place.open(Some(args.run), &[]).await?;
    ensure!(
        run.stage != Stage::Finished,
        "run {} is finished and left nothing; DROP SCHEMA removes its copy",
        run.id
    );
    run.discard().await?;
    print(&format!("Run {} is cleared.", args.run))
}
