//! `aspect compare`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;

use super::common::{OutputArgs, SourceArgs};
use crate::report::page;
use crate::run::{Request, compare};
use crate::workload::{Inputs, Limits};

/// Compare a schema with its copies: their shape, and what happens to your queries
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  aspect compare --schema app --with app_10x --max-error 0.02
  aspect compare --schema app --with app_3x,app_10x --queries slow.sql --html report.html
  aspect compare --db $PRODUCTION --with-db $STAGING --statements 20")]
pub struct Args {
    #[command(flatten)]
    source: SourceArgs,
    /// The copies; several give each query a curve [default with --with-db: the source's name]
    #[arg(long, value_name = "S2,...", value_delimiter = ',', required_unless_present = "with_db")]
    with: Vec<String>,
    /// The database of the copies, if it is another
    #[arg(long, value_name = "URL")]
    with_db: Option<String>,
    /// Expect the source's counts times this [default: the targets of the run that made a copy, else its sizes]
    #[arg(long, value_name = "F", value_parser = crate::text::parse_factor, allow_hyphen_values = true)]
    factor: Option<f64>,
    /// Exit with 1 if a mean error, or a table's size, is off by more than this
    #[arg(long, value_name = "E", value_parser = at_least_zero, allow_hyphen_values = true)]
    max_error: Option<f64>,
    /// A SQL file, in which a `-- name:` line names a query; a pgbench script; or a server log
    #[arg(long, value_name = "FILE", help_heading = "Queries")]
    queries: Option<PathBuf>,
    /// Also take the costliest statements of pg_stat_statements
    #[arg(long, value_name = "N", num_args = 0..=1, default_missing_value = "10", help_heading = "Queries")]
    statements: Option<usize>,
    /// How often each query is timed, after one run that warms it
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..), help_heading = "Queries")]
    runs: u32,
    /// The longest that one run may take
    #[arg(long, value_name = "SECONDS", default_value_t = 30.0, value_parser = at_least_zero, help_heading = "Queries")]
    timeout: f64,
    #[command(flatten)]
    output: OutputArgs,
}

fn at_least_zero(text: &str) -> Result<f64, String> {
    text.parse()
        .ok()
        .filter(|number| (0.0..=1e6).contains(number))
        .ok_or_else(|| "write a number from 0 to 1000000".into())
}

pub async fn run(args: Args, tools: &[crate::Factory]) -> Result<()> {
    let request = Request { factor: args.factor, ..args.source.request()? };
    let timeout = Duration::from_secs_f64(args.timeout);
    let options = compare::Options {
        with: if args.with.is_empty() { vec![request.schemas.join("+")] } else { args.with },
        inputs: Inputs::read(args.queries.as_slice(), args.statements.unwrap_or(0))?,
        limits: Limits { runs: args.runs, patience: timeout, timeout, keeps_rows: true },
    };
    args.output.check()?;
    let comparison =
        compare::compare(&args.source.database.context(args.with_db.as_deref(), tools)?, &request, options)
            .await?;
    args.output.show(&comparison, page::of_comparison)?;
    args.max_error.map_or(Ok(()), |most| comparison.check(most))
}
