//! A rehearsal: grows the source in steps away from production, and measures the workload at each.

mod cases;
mod copies;
mod curve;
mod leftovers;
mod risks;
mod roles;
mod server;
mod settings;
mod steps;

use std::time::Duration;

use anyhow::{Context as _, Result, anyhow, ensure};

use self::copies::Copies;
pub use self::copies::as_today;
use self::leftovers::Leftovers;
use self::roles::Roles;
use self::server::RehearsalServer;
use self::steps::{Production, Steps};
use super::open::spelled;
use super::{Context, Request, Until};
use crate::analysis::configure;
use crate::connect::Database;
use crate::error::Usage;
use crate::report::rehearsal::Rehearsal;
use crate::source::catalog;
use crate::workload::Inputs;
use crate::workload::kind::Exits;
use crate::workload::unit::Command;

#[derive(Default)]
pub struct Options {
    /// None for a private server.
    pub to_db: Option<Database>,
    /// A marked clone of the source to work in, in place of either.
    pub clone: Option<Database>,
    /// The number of sizes, today's among them.
    pub steps: u32,
    pub migration: Vec<Command>,
    /// The commands of `--try`.
    pub fix: Vec<Command>,
    /// None where the user gave none, so that no statement fails the run by its time.
    pub budget: Option<Duration>,
    /// The role that the workload runs as.
    pub role: Option<String>,
    pub clients: Option<usize>,
    pub timeout: Duration,
    pub shows_rows: bool,
    /// Whether fixes are sought and proven at the last step.
    pub advises: bool,
    /// A risk within this time fails the run.
    pub fail_within: Option<Until>,
}

impl Options {
    /// Whether something may be committed at each step.
    fn commits(&self) -> bool {
        self.clients.is_some() || !self.migration.is_empty()
    }
}

/// `request` is that of the largest copy. Whatever the outcome, and also when the context is cancelled, nothing is left behind.
pub async fn rehearse(
    context: &Context,
    request: &Request,
    inputs: Inputs,
    options: &Options,
) -> Result<Rehearsal> {
    let request = &spelled(context, request).await?;
    let has_size = request.factor.is_some()
        || request.until.is_some()
        || !request.rows.is_empty()
        || request.targets.is_some();
    ensure!(has_size, Usage("say how far to grow, such as --until +2y or --factor 5".into()));
    ensure!(
        request.factor.is_none_or(|factor| factor >= 1.0) || request.targets.is_some(),
        Usage("a rehearsal grows the source; give a --factor above 1".into())
    );
    let changes_today =
        request.config.has_masks() || request.selection.narrows() || !request.empty.is_empty();
    ensure!(
        !(options.clone.is_some() && changes_today),
        Usage("a clone keeps its rows as they are; leave out --clone to mask, select or empty them".into())
    );

    let source = context.source.read().await?;
    let catalog = catalog::read(&source, &request.schemas).await?;
    configure::listed(&catalog, "--rows", request.rows.keys())?;
    let production = Production {
        workload: inputs.finish(&source, &request.schemas).await?,
        roles: Roles::read(&source, options.role.as_deref()).await?,
        exits: Exits::read(&source).await?,
        catalog,
    };
    let tag = format!("aspect_rehearsal_{}_{}", jiff::Timestamp::now().as_second(), std::process::id());
    let server = match (&options.clone, &options.to_db) {
        (Some(clone), _) => {
            RehearsalServer::of_clone(&source, clone.clone(), &request.schemas, options.commits()).await?
        }
        (None, Some(database)) => {
            RehearsalServer::given(&source, database.clone(), &request.schemas, &tag).await?
        }
        (None, None) => {
            RehearsalServer::private(&source, options.clients.unwrap_or(0) + 4 * context.jobs).await?
        }
    };
    let mut leftovers = Leftovers::watch(&server.database, &source, &tag).await?;
    server.create_seed(&source).await?;
    drop(source);
    tracing::info!("{}", server.description.replace("It ran", "the rehearsal runs"));

    let steps =
        Steps::run(Copies::new(context, &server, &mut leftovers), &server, request, production, options);
    let outcome = context.cancel.run_until_cancelled(Box::pin(steps)).await;
    let outcome =
        outcome.filter(|_| !context.cancel.is_cancelled()).unwrap_or_else(|| Err(anyhow!("interrupted")));

    if context.cancel.is_cancelled() {
        context.source.cancel().await;
    }
    if !server.is_private() {
        context.progress.begin("cleaning up", 1);
        server.cancel().await;
        let failure = "cannot clean up in the rehearsal's database; the next rehearsal there will";
        if let Err(error) = leftovers.clear_all().await.context(failure) {
            tracing::warn!("{}", crate::error::explain(&error));
        }
    }
    outcome
}
