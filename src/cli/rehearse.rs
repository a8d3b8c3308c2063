//! `aspect rehearse`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};

use super::checkup::parse_length;
use super::common::{OutputArgs, SourceArgs, TweakingArgs, names, read_profile};
use super::interrupt;
use super::selection::SelectionArgs;
use crate::connect::Database;
use crate::error::Usage;
use crate::files;
use crate::history::Scaler;
use crate::plan::request::sizes;
use crate::report::{advice, page};
use crate::run::rehearse::{Options, rehearse};
use crate::run::{Context, Growth, Request, Until, parse_rows};
use crate::text::{parse_duration, parse_factor};
use crate::tools::Factory;
use crate::workload::Inputs;
use crate::workload::input::read_commands;

/// Grow a copy in steps, run your workload at each, and tell what breaks when
#[derive(Debug, clap::Args)]
#[command(after_help = "Nothing runs on the source, which is only read.

Examples:
  aspect rehearse --db $PRODUCTION --schema app --until +2y --statements 20 --advise --html report.html
  aspect rehearse --schema app --factor 10 --workload postgresql.log --try index.sql
  aspect rehearse --schema app --until +1y --migration to_bigint.sql --to-db $SCRATCH")]
pub struct Args {
    #[command(flatten)]
    source: SourceArgs,
    /// An empty database to work in [default: a private server with the source's planner settings]
    #[arg(long, value_name = "URL")]
    to_db: Option<String>,
    /// A clone of the source that is marked as for `aspect grow`, and is grown in place; it is also the default of --db
    #[arg(long, value_name = "URL", conflicts_with = "to_db")]
    clone: Option<String>,
    /// Tables that the copies have without rows
    #[arg(long, value_name = "T,...", value_delimiter = ',')]
    empty: Vec<String>,
    #[command(flatten)]
    size: SizeArgs,
    #[command(flatten)]
    workload: WorkloadArgs,
    /// Seek indexes, statistics and memory that help the workload, and prove each at the last step
    #[arg(long, help_heading = "Risks and advice")]
    advise: bool,
    /// Exit with 1 if a risk strikes within this time, such as 6mo, or cannot be dated
    #[arg(long, value_name = "TIME", value_parser = parse_length, help_heading = "Risks and advice")]
    fail_within: Option<Until>,
    #[command(flatten)]
    selection: SelectionArgs,
    #[command(flatten)]
    tweaking: TweakingArgs,
    #[command(flatten)]
    output: OutputArgs,
    /// Show the first rows of each result
    #[arg(long, help_heading = "Output")]
    show_rows: bool,
    /// Also write a summary for a pull request's comment
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    markdown: Option<PathBuf>,
    /// Also write a test report, with a test for each statement
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    junit: Option<PathBuf>,
    /// Also write the advice as a migration
    #[arg(long, value_name = "FILE", requires = "advise", help_heading = "Output")]
    write_advice: Option<PathBuf>,
}

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "The last step's size")]
struct SizeArgs {
    /// Grow up to this date, or for so long after the last row, such as +2y
    #[arg(long, value_name = "DATE", value_parser = Until::parse)]
    until: Option<Until>,
    /// How many times the source's rows it has
    #[arg(long, value_name = "F", value_parser = parse_factor, allow_hyphen_values = true)]
    factor: Option<f64>,
    /// The sizes of single tables
    #[arg(long, value_name = "T=N,...", value_delimiter = ',', value_parser = parse_rows)]
    rows: Vec<(String, u64)>,
    /// A profile whose sizes, lookups and features it takes
    #[arg(long, value_name = "FILE")]
    targets: Option<PathBuf>,
    /// How features grow [default: history where the schema has times, else proportional]
    #[arg(long)]
    growth: Option<Growth>,
    /// How rows are made [default: continue when growing by history, else auto]
    #[arg(long)]
    scaler: Option<Scaler>,
    /// The number of sizes, today's among them
    #[arg(long, value_name = "N", default_value_t = 4, value_parser = clap::value_parser!(u32).range(2..=20))]
    steps: u32,
}

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "What runs at each step")]
struct WorkloadArgs {
    /// A SQL file, a pgbench script, or a server log as stderr, csvlog or jsonlog; may be repeated
    #[arg(long, value_name = "FILE")]
    workload: Vec<PathBuf>,
    /// The costliest statements of pg_stat_statements
    #[arg(long, value_name = "N", num_args = 0..=1, default_missing_value = "10")]
    statements: Option<usize>,
    /// The role that the workload runs as [default: the one in the script, the log or the statistics]
    #[arg(long, value_name = "R")]
    role: Option<String>,
    /// A migration to time; the workload runs before and after it, and if either breaks, the exit code is 1
    #[arg(long, value_name = "FILE")]
    migration: Option<PathBuf>,
    /// A SQL file with an index or a SET; the workload runs before and after it
    #[arg(long = "try", value_name = "FILE")]
    fix: Option<PathBuf>,
    /// The time that a statement may take; if this is given, passing it or failing exits with 1 [default: 100ms]
    #[arg(long, value_name = "TIME", value_parser = |text: &str| parse_duration(text, "ms"), allow_hyphen_values = true)]
    budget: Option<Duration>,
    /// Also run the workload's mix from so many connections at once
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=500))]
    clients: Option<u16>,
    /// When a statement of the workload is stopped
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = |text: &str| parse_duration(text, "s"), allow_hyphen_values = true)]
    timeout: Duration,
}

impl Args {
    fn request(&self) -> Result<Request> {
        Ok(Request {
            until: self.size.until,
            factor: self.size.factor,
            rows: sizes(self.size.rows.clone())?,
            targets: read_profile(self.size.targets.as_deref())?,
            growth: self.size.growth,
            scaler: self.size.scaler,
            selection: self.selection.selection(),
            empty: names(&self.empty),
            tweaking: self.tweaking.tweaking(),
            ..self.source.request()?
        })
    }

    fn options(&self) -> Result<Options> {
        let WorkloadArgs { workload, statements, role, migration, fix, budget, clients, timeout } =
            &self.workload;
        let has_workload = !workload.is_empty() || statements.is_some();
        ensure!(
            has_workload || fix.is_none() && clients.is_none() && role.is_none() && !self.advise,
            Usage(
                "--try, --advise, --clients and --role need statements to run; add --workload FILE or --statements N"
                    .into()
            )
        );
        let commands = |path: &Option<PathBuf>| path.as_deref().map_or(Ok(Vec::new()), read_commands);
        Ok(Options {
            to_db: self.to_db.as_deref().map(|url| Database::resolve(Some(url))).transpose()?,
            clone: self.clone.as_deref().map(|url| Database::resolve(Some(url))).transpose()?,
            steps: self.size.steps,
            migration: commands(migration)?,
            fix: commands(fix)?,
            budget: *budget,
            role: role.clone(),
            clients: clients.map(usize::from),
            timeout: *timeout,
            shows_rows: self.show_rows,
            advises: self.advise,
            fail_within: self.fail_within,
        })
    }
}

pub async fn run(args: Args, tools: &[Factory]) -> Result<()> {
    let request = args.request()?;
    let options = args.options()?;
    args.output.check()?;
    let paths = [&args.markdown, &args.junit, &args.write_advice];
    paths.into_iter().flatten().try_for_each(|path| files::check_writable(path))?;
    let inputs = Inputs::read(&args.workload.workload, args.workload.statements.unwrap_or(0))?;
    let source = Database::resolve(args.source.database.db.as_deref().or(args.clone.as_deref()))?;
    let context =
        Context::new(source.clone(), source, args.source.database.jobs(), super::watch::progress(), tools)?;
    cancel_on_signal(&context);

    let rehearsal = rehearse(&context, &request, inputs, &options).await?;
    args.output.show(&rehearsal, page::of_rehearsal)?;
    if let Some(path) = &args.markdown {
        files::write_private(path, &rehearsal.markdown())?;
    }
    if let Some(path) = &args.junit {
        files::write_private(path, &rehearsal.junit()?)?;
    }
    if let Some((path, all)) = args.write_advice.as_ref().zip(rehearsal.advice.as_ref()) {
        let sql =
            advice::migration_file(all).unwrap_or_else(|| "-- No change to the schema is advised.".into());
        files::write(path, &(sql + "\n"))?;
    }
    rehearsal.check()
}

/// The first Ctrl-C lets the rehearsal clean up. A second one ends the process at once.
fn cancel_on_signal(context: &Context) {
    let cancel = context.cancel.clone();
    let first = interrupt::signalled();
    tokio::spawn(async move {
        first.await;
        cancel.cancel();
        interrupt::signalled().await;
        std::process::exit(1);
    });
}
