//! `aspect demo` and `aspect bench`: the commands that bring their own data.

use std::fmt;
use std::time::Duration;

use anyhow::Result;
use serde::Serialize;

use super::common::{DatabaseArgs, OutputArgs, SourceArgs, default_jobs, print, show};
use crate::connect::Database;
use crate::connect::server::Server;
use crate::report::rehearsal::Rehearsal;
use crate::report::{Report, page};
use crate::run::bench::{Bencher, Measure};
use crate::run::{Context, Growth, Request, Until, rehearse, scale};
use crate::tools::Factory;
use crate::workload::Inputs;
use crate::workload::unit::Command;

/// Grow a generated social site on a private PostgreSQL, and rehearse its next two years
#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  aspect demo --keep-server --html demo.html")]
pub struct Args {
    /// Leave the server running, and print its URL
    #[arg(long, alias = "keep")]
    keep_server: bool,
    /// The size of the site
    #[arg(long, value_name = "N", default_value_t = 2000, value_parser = clap::value_parser!(u32).range(20..=10_000_000))]
    users: u32,
    /// How many times its rows the copy has
    #[arg(long, value_name = "F", value_parser = crate::text::parse_factor, default_value_t = 1.5, allow_hyphen_values = true)]
    factor: f64,
    #[command(flatten)]
    output: OutputArgs,
}

/// A private server with the site in the schema `site`.
async fn private_site(users: u32) -> Result<(Server, Database)> {
    tracing::info!("starting a private PostgreSQL and generating a social site");
    let server = Server::start("")?;
    let database = Database::private(&server.url("postgres"))?;
    crate::demo::create(&database.connect().await?, "site", users).await?;
    Ok((server, database))
}

/// What the demo shows: the report of its copy, and then a rehearsal.
#[derive(Serialize)]
struct Demo {
    #[serde(flatten)]
    copy: Report,
    rehearsal: Rehearsal,
}

impl fmt::Display for Demo {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}\n\nA rehearsal of five times the data in two years:\n\n{}", self.copy, self.rehearsal)?;
        let Some((risk, advice)) = self.rehearsal.first_mended_risk() else { return Ok(()) };
        let today = self.rehearsal.today;
        writeln!(f, "\nA risk:\n  {}\n  {}", risk.title(today), risk.evidence)?;
        writeln!(
            f,
            "\nIts fix, as built and measured on the last copy:\n  {}",
            advice.lines(today).join("\n  ")
        )?;
        advice.sql.lines().try_for_each(|line| writeln!(f, "    {line}"))
    }
}

async fn rehearse_site(context: &Context) -> Result<Rehearsal> {
    let request = Request {
        schemas: vec!["site".into()],
        factor: Some(5.0),
        until: Some(Until::After { months: 24, days: 0 }),
        ..Request::default()
    };
    let options = rehearse::Options {
        to_db: None,
        clone: None,
        steps: 4,
        migration: vec![Command {
            sql: "alter table comments alter score type bigint".into(),
            ..Command::default()
        }],
        fix: Vec::new(),
        budget: None,
        role: None,
        clients: None,
        timeout: Duration::from_secs(2),
        shows_rows: false,
        advises: true,
        fail_within: None,
    };
    let inputs = Inputs::of_script(include_str!("../../sql/demo_workload.sql"))?;
    rehearse::rehearse(context, &request, inputs, &options).await
}

pub async fn run(args: Args, tools: &[Factory]) -> Result<()> {
    let request = Request {
        schemas: vec!["site".into()],
        into: vec!["site_scaled".into()],
        factor: Some(args.factor),
        growth: Some(Growth::History),
        ..Request::default()
    };
    request.check()?;
    args.output.check()?;
    let (server, database) = private_site(args.users).await?;
    let context = Context::new(database.clone(), database, default_jobs(), super::watch::progress(), tools)?;
    let copy = scale::scale(&context, &request, None).await?;
    let demo = Demo { copy, rehearsal: rehearse_site(&context).await? };
    args.output.show(&demo, |demo| page::of_rehearsal(&demo.rehearsal))?;
    if args.keep_server {
        let (url, stop) = (server.url("postgres"), server.keep()?);
        let text = format!(
            "\nThe server keeps running, with the schemas site and site_scaled:\n  {url}\nTo stop and remove it:\n  {stop}"
        );
        if args.output.json { eprintln!("{text}") } else { print(&text)? }
    }
    Ok(())
}

/// Time a copy against plain INSERT ... SELECT, growing against a copy, or the steps of a rehearsal
#[derive(Debug, clap::Args)]
#[command(
    after_help = "Without --db and --schema it uses a private server and generated data. It drops the copies that it makes.

Examples:
  aspect bench
  aspect bench --db postgres://localhost/shop --schema app --factor 10.5
  aspect bench --db postgres://localhost/shop --schema app --measure grow --until +3mo"
)]
#[command(mut_arg("schema", |schema| schema.default_value(None)))]
pub struct BenchArgs {
    #[command(flatten)]
    source: SourceArgs,
    /// Another database for Aspect's copy
    #[arg(long, value_name = "URL")]
    to_db: Option<String>,
    /// What is timed, and against what
    #[arg(long, default_value = "copy", requires_if("grow", "until"))]
    measure: Measure,
    /// How many times the source's rows the copies have [default: 10, unless there is an --until]
    #[arg(long, value_name = "F", value_parser = crate::text::parse_factor, allow_hyphen_values = true)]
    factor: Option<f64>,
    /// The date that the copies are carried on to, such as +3mo
    #[arg(long, value_name = "DATE", value_parser = Until::parse)]
    until: Option<Until>,
    /// The memory that a run may have, such as 2GB [default: what is free]
    #[arg(long, value_name = "SIZE", value_parser = crate::text::parse_bytes)]
    memory_limit: Option<u64>,
    /// What a rehearsal runs at each step; may be repeated
    #[arg(long, value_name = "FILE")]
    workload: Vec<std::path::PathBuf>,
    /// How often each is timed
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..=100))]
    runs: u32,
    /// The size of the generated site
    #[arg(long, value_name = "N", default_value_t = 10_000, value_parser = clap::value_parser!(u32).range(20..=10_000_000))]
    users: u32,
    /// Print JSON in place of tables
    #[arg(long)]
    json: bool,
}

pub async fn bench(args: BenchArgs, tools: &[Factory]) -> Result<()> {
    let mut request = Request {
        factor: args.factor.or(args.until.is_none().then_some(10.0)),
        until: args.until,
        memory_limit: args.memory_limit,
        ..args.source.request()?
    };
    let DatabaseArgs { db, .. } = &args.source.database;
    let private =
        if db.is_none() && request.schemas.is_empty() { Some(private_site(args.users).await?) } else { None };
    if request.schemas.is_empty() {
        request.schemas.push(if private.is_some() { "site" } else { "public" }.into());
    }
    let source = private
        .as_ref()
        .map_or_else(|| Database::resolve(db.as_deref()), |(_, database)| Ok(database.clone()))?;
    let target = args.to_db.as_deref().map_or(Ok(source.clone()), |url| Database::resolve(Some(url)))?;
    let progress = super::watch::progress();
    let fresh =
        || Context::new(source.clone(), target.clone(), args.source.database.jobs(), progress.clone(), tools);
    let bencher = Bencher { fresh: &fresh, measure: args.measure, workload: &args.workload };
    show(&bencher.run(request, args.runs).await?, args.json)
}
