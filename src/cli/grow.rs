//! `aspect grow`: the command that carries a clone on in time.

use anyhow::Result;

use super::common::{MeansArgs, OutputArgs, SourceArgs, show};
use super::interrupt::advise;
use crate::plan::request::sizes;
use crate::report::page;
use crate::run::{Request, Tweaking, Until, parse_rows, scale};
use crate::text::parse_factor;
use crate::tools::Factory;

/// Carry a clone's schema on in time, in its own tables
#[derive(Debug, clap::Args)]
#[command(group = clap::ArgGroup::new("size").required(true).multiple(true).args(["until", "factor", "rows"]))]
#[command(
    after_help = "This writes to the schema that it is given, and only in a database that is marked as a clone.

Example:
  psql $CLONE -c 'ALTER DATABASE shop SET aspect.clone = on'
  aspect grow --db $CLONE --schema app --until +1y"
)]
pub struct Args {
    #[command(flatten)]
    source: SourceArgs,
    /// Up to this date, or for so long, such as +2y
    #[arg(long, value_name = "DATE", value_parser = Until::parse, help_heading = "Size")]
    until: Option<Until>,
    /// Up to so many times today's rows
    #[arg(long, value_name = "F", value_parser = parse_factor, allow_hyphen_values = true, help_heading = "Size")]
    factor: Option<f64>,
    /// The sizes of single tables
    #[arg(long, value_name = "T=N,...", value_delimiter = ',', value_parser = parse_rows, help_heading = "Size")]
    rows: Vec<(String, u64)>,
    /// The same seed gives the same rows
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    #[command(flatten)]
    means: MeansArgs,
    /// Do not backtest, and do not check the result
    #[arg(long)]
    no_report: bool,
    #[command(flatten)]
    output: OutputArgs,
}

pub async fn run(args: Args, tools: &[Factory]) -> Result<()> {
    let request = Request {
        in_place: true,
        until: args.until,
        factor: args.factor,
        rows: sizes(args.rows)?,
        tweaking: Tweaking { seed: args.seed, ..Tweaking::default() },
        report: !args.no_report,
        memory_limit: args.means.memory_limit,
        ..args.source.request()?
    };
    args.output.check()?;
    let context = args.source.database.context(None, tools)?;
    if args.means.dry_run {
        return show(&scale::dry_run(&context, &request).await?, args.output.json);
    }
    args.output.show(&advise(&context, scale::scale(&context, &request, None).await).await?, page::of_run)
}
