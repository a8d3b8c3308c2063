//! `aspect checkup`.

use std::path::PathBuf;

use anyhow::Result;

use super::common::{DatabaseArgs, names, show};
use crate::report::page;
use crate::run::Until;
use crate::run::checkup::checkup;
use crate::{files, risks};

/// Tell what breaks and when, from the catalog and small samples alone
#[derive(Debug, clap::Args)]
#[command(after_help = "It only reads, and works with an ordinary role and on a standby.

Examples:
  aspect checkup --db $PRODUCTION --schema app
  aspect checkup --schema app --until +5y --fail-within 6mo --markdown checkup.md")]
#[command(mut_arg("jobs", |jobs| jobs.hide(true)))]
pub struct Args {
    #[command(flatten)]
    database: DatabaseArgs,
    /// The schema, or several with commas between
    #[arg(long, value_name = "S", default_value = "public", value_delimiter = ',')]
    schema: Vec<String>,
    /// Look ahead to this date, or for so long
    #[arg(long, value_name = "DATE", default_value = "+2y", value_parser = Until::parse)]
    until: Until,
    /// Exit with 1 if a risk strikes within this time, such as 6mo, or cannot be dated
    #[arg(long, value_name = "TIME", value_parser = parse_length)]
    fail_within: Option<Until>,
    /// Print JSON in place of text
    #[arg(long, help_heading = "Output")]
    json: bool,
    /// Also write the report as one HTML page
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    html: Option<PathBuf>,
    /// Also write the report as Markdown
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    markdown: Option<PathBuf>,
}

/// A length of time, with or without its plus.
pub fn parse_length(text: &str) -> Result<Until, String> {
    Until::parse(&format!("+{}", text.trim().trim_start_matches('+')))
        .map_err(|_| format!("`{text}` is no length of time; write one such as 6mo, 1y or 90d"))
}

pub async fn run(args: Args) -> Result<()> {
    args.html.iter().chain(&args.markdown).try_for_each(|path| files::check_writable(path))?;
    let context = args.database.context(None, &[])?;
    let horizons: Vec<Until> = [args.until].into_iter().chain(args.fail_within).collect();
    let found = checkup(&context, &names(&args.schema), &horizons).await?;
    show(&found, args.json)?;
    if let Some(path) = &args.html {
        files::write(path, &page::of_checkup(&found)?)?;
    }
    if let Some(path) = &args.markdown {
        files::write(path, &found.markdown())?;
    }
    args.fail_within.map_or(Ok(()), |length| risks::gate(&found.risks, length.time(found.today)))
}
