//! `aspect subset`.

use anyhow::Result;

use super::common::{MeansArgs, OutputArgs, SourceArgs, show};
use super::selection::SelectionArgs;
use super::target::TargetArgs;
use crate::report::page;
use crate::run::{Request, Tweaking};

/// Copy a part of the real rows, each under its own key and parents
#[derive(Debug, clap::Args)]
#[command(group = clap::ArgGroup::new("part").required(true).multiple(true).args(["where", "share", "pin"]))]
#[command(after_help = "Examples:
  aspect subset --schema app --into acme --where 'tenants: id = 7'
  aspect subset --db $REPLICA --to-db $LAPTOP --share 0.01 --pin 'users: is_superuser' --config masks.toml")]
pub struct Args {
    #[command(flatten)]
    source: SourceArgs,
    #[command(flatten)]
    means: MeansArgs,
    /// Do not hold the copy's features against the source's
    #[arg(long)]
    no_report: bool,
    #[command(flatten)]
    selection: SelectionArgs,
    /// Another seed makes --share choose other rows
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    #[command(flatten)]
    target: TargetArgs,
    #[command(flatten)]
    output: OutputArgs,
}

pub async fn run(args: Args) -> Result<()> {
    let request = Request {
        selection: args.selection.selection(),
        is_subset: true,
        tweaking: Tweaking { seed: args.seed, tools: Some(Vec::new()), ..Tweaking::default() },
        report: !args.no_report,
        memory_limit: args.means.memory_limit,
        ..args.target.request(&args.source)?
    };
    args.output.check()?;
    let destination = args.target.open(&args.source, &[])?;
    if args.means.dry_run {
        return show(&destination.dry_run(&request).await?, args.output.json);
    }
    args.output.show(&destination.make_copy(&request).await?, page::of_run)
}
