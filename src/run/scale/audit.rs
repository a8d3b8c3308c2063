//! Checks a copy while it is still hidden, and refuses one that breaks what always held in its source.

use anyhow::Result;
use itertools::Itertools;

use crate::analysis::Analysis;
use crate::analysis::references::quoted;
use crate::history::Scaler;
use crate::measure::audit::{Breach, audit};
use crate::run::{Context, Request};
use crate::source::ddl::Naming;
use crate::sql::qualified;

/// Running again would end the same way, so the run is dropped.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Unsound(String);

/// What is worse than in the source, in the tables that `naming` leads to.
pub async fn breaches(context: &Context, analysis: &Analysis, naming: &Naming) -> Result<Vec<Breach>> {
    context.progress.begin("checking rules", 1);
    let catalog = &analysis.catalog;
    let names =
        catalog.tables.iter().map(|table| qualified(&naming.0[&table.schema], &table.name)).collect_vec();
    let pool = context.target.readers(context.jobs, &catalog.search_path(&naming.targets())).await?;
    audit(&pool, analysis, &names).await
}

/// Returns a warning for each breach that is no reason to refuse.
pub async fn check(
    context: &Context,
    request: &Request,
    analysis: &Analysis,
    hidden: &Naming,
) -> Result<Vec<String>> {
    let breaches = breaches(context, analysis, hidden).await?;
    let is_fatal = |breach: &&Breach| breach.is_certain && !request.config.waive.contains(&breach.name);
    let fatal = breaches.iter().filter(is_fatal).collect_vec();
    if fatal.is_empty() || asks_for_other_links(request) {
        return Ok(breaches.into_iter().map(|breach| breach.words).collect());
    }
    Err(Unsound(format!(
        "the copy was not published, since an application may not work on it:\n{}\nAsk for other sizes, or to publish \
         it all the same, put into the config: waive = [{}]",
        fatal.iter().map(|breach| format!("  {}", breach.words)).join("\n"),
        fatal.iter().map(|breach| quoted(&breach.name)).unique().join(", "),
    ))
    .into())
}

/// Whether the user has put something else before the source's rules: targets, a scaler that is there to be compared
/// with, or the source as it was at an earlier time.
fn asks_for_other_links(request: &Request) -> bool {
    let is_baseline = matches!(request.scaler, Some(Scaler::Dscaler | Scaler::Rand | Scaler::Rex));
    is_baseline || request.has_own_targets() || request.cut.is_some()
}
