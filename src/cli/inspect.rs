//! `aspect inspect`.

use std::path::PathBuf;

use anyhow::{Result, ensure};

use super::common::{SourceArgs, show};
use super::selection::SelectionArgs;
use crate::analysis::{lives, personal};
use crate::report::Inspection;
use crate::run::Request;
use crate::run::open::{Opening, spelled};

/// Show a schema's tables, links, lookups, rules and features
#[derive(Debug, clap::Args)]
#[command(
    after_help = "Example:\n  aspect inspect --db postgres://localhost/shop --schema app --write-config aspect.toml"
)]
pub struct Args {
    #[command(flatten)]
    source: SourceArgs,
    /// Print JSON in place of tables
    #[arg(long)]
    json: bool,
    /// Write a commented config that masks the columns which look personal
    #[arg(long, value_name = "FILE")]
    write_config: Option<PathBuf>,
    #[command(flatten)]
    selection: SelectionArgs,
}

pub async fn run(args: Args) -> Result<()> {
    if let Some(path) = &args.write_config {
        ensure!(!path.is_file(), "{} already exists; name a new file", path.display());
        crate::files::check_writable(path)?;
    }
    let request = Request { selection: args.selection.selection(), ..args.source.request()? };
    let context = args.source.database.context(None, &[])?;
    let request = spelled(&context, &request).await?;
    let config = request.config.without_masks();
    let mut opening =
        Opening::new(&context.source, &request.schemas, &config, request.lookups(), &[]).await?;
    opening.memory.may_page = true;
    let (analysed, _) = opening.finish_selection(&context, &request).await?;
    let personal = context.compute(|| personal::find(&analysed.analysis.catalog, &analysed.spool))?;
    let lives = context.compute(|| lives::find(&analysed, &config))?;
    let inspection = Inspection::of(&analysed.analysis, &personal, &lives);
    args.write_config.iter().try_for_each(|path| crate::files::write(path, &inspection.starter_config()))?;
    show(&inspection, args.json)
}
