//! Makes the copy of each step, one at a time, and readies it for measuring.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::Result;
use itertools::Itertools;
use tokio_postgres::Client;

use super::leftovers::Leftovers;
use super::server::RehearsalServer;
use crate::analysis::Analysed;
use crate::catalog::Catalog;
use crate::connect::Database;
use crate::progress::{Progress, Watcher};
use crate::report::Report;
use crate::report::rehearsal::TableSize;
use crate::risks::{Survey, Watch};
use crate::run::{Context, Request, Tweaking, open, scale};
use crate::workload::session::Site;
use crate::workload::unit::Command;
use crate::workload::{Unit, clock};

pub struct Copies<'a> {
    context: &'a Context,
    server: &'a RehearsalServer,
    pub leftovers: &'a mut Leftovers,
    /// With the name of the current step before each of its own.
    pub progress: Progress,
}

/// A copy that is in the server's database now.
pub struct PublishedCopy {
    /// What makes it again.
    pub request: Request,
    pub report: Report,
    pub schemas: Vec<String>,
    pub client: Client,
}

impl<'a> Copies<'a> {
    pub fn new(
        context: &'a Context,
        server: &'a RehearsalServer,
        leftovers: &'a mut Leftovers,
    ) -> Copies<'a> {
        context.masks.keep_next();
        Copies { context, server, leftovers, progress: context.progress.clone() }
    }

    pub fn announce(&mut self, step: &str) {
        self.progress = Arc::new(Prefixed { prefix: step.into(), inner: self.context.progress.clone() });
    }

    /// The one reading of the source, where the server has room for a seed.
    pub async fn plant_seed(&self, request: &Request) -> Result<()> {
        if let Some(seed) = &self.server.seed {
            let context = self.context(&self.context.source, &seed.database)?;
            scale::scale(&context, &as_today(request), None).await?;
        }
        Ok(())
    }

    /// Replaces the copy that is there.
    pub async fn make(&mut self, request: &Request) -> Result<PublishedCopy> {
        self.leftovers.clear_copy().await?;
        let (source, own) = match &self.server.seed {
            Some(seed) => (&seed.database, for_a_copy(request)),
            None => (&self.context.source, request.clone()),
        };
        let context = self.context(source, &self.server.database)?;
        let report = scale::scale(&context, &own, Some(&self.leftovers.tag)).await?;
        let client = self.server.database.connect().await?;
        Ok(PublishedCopy {
            request: request.clone(),
            report,
            schemas: self.leftovers.schemas(&client).await?,
            client,
        })
    }

    /// Reads the copy that is there.
    pub async fn analyse(&self, request: &Request) -> Result<Analysed> {
        let context = self.context(&self.server.database, &self.server.database)?;
        let config = for_a_copy(request).config;
        open::open(&context, &Request { config, ..request.clone() }).await
    }

    /// Runs the checkup on the source. Its dates count from `today`, as those of the steps do.
    pub async fn watch(&self, request: &Request, today: Option<i64>) -> Result<Watch> {
        Watch::start(Survey::take(&self.context.source, &request.schemas, today, &self.progress).await?).await
    }

    fn context(&self, source: &Database, target: &Database) -> Result<Context> {
        let Context { jobs, tools, cancel, .. } = self.context;
        let mut context = Context::new(source.clone(), target.clone(), *jobs, self.progress.clone(), tools)?;
        context.cancel = cancel.clone();
        context.masks = self.context.masks.clone();
        Ok(context)
    }

    /// Gives the values in units and commands the masks that they have in the copies. Call it once, after the first copy.
    pub async fn mask(&self, units: &mut [Unit], commands: Vec<&mut Command>) -> Result<()> {
        let Some(mut masker) = self.context.masks.take(&self.context.source) else { return Ok(()) };
        for command in commands {
            masker.mask_command(command).await?;
        }
        masker.mask_all(units).await
    }

    /// Readies a copy for statements.
    pub async fn ready(&self, copy: &PublishedCopy, site: &Site) -> Result<()> {
        self.progress.begin("gathering statistics", 1);
        copy.steady(site).await?;
        match site.now {
            Some(now) => copy.stop_clock(now).await,
            None => Ok(()),
        }
    }
}

/// The request for the source as it is.
pub fn as_today(request: &Request) -> Request {
    Request {
        is_subset: request.selection.narrows(),
        factor: None,
        rows: BTreeMap::new(),
        targets: None,
        growth: None,
        until: None,
        scaler: None,
        keep: request.lookups().map(<[String]>::to_vec),
        tweaking: Tweaking { tools: Some(Vec::new()), ..request.tweaking.clone() },
        report: false,
        ..request.clone()
    }
}

/// The request for a source that is itself a copy, whose rows are chosen and masked already.
fn for_a_copy(request: &Request) -> Request {
    let config = request.config.without_masks();
    Request { selection: Default::default(), is_subset: false, config, ..request.clone() }
}

impl PublishedCopy {
    pub async fn sizes(&self, catalog: &Catalog) -> Result<BTreeMap<String, TableSize>> {
        let names = catalog.tables.iter().map(|table| table.qualified()).collect_vec();
        let rows = self.client.query(include_str!("../../../sql/rehearse/disk.sql"), &[&names]).await?;
        let sizes = catalog.tables.iter().zip(rows).map(|(table, row)| {
            let size = TableSize {
                rows: self.report.rows.get(&table.label).copied().unwrap_or(0),
                bytes: row.get::<_, i64>("bytes") as u64,
                index_bytes: row.get::<_, i64>("index_bytes") as u64,
            };
            (table.label.clone(), size)
        });
        Ok(sizes.collect())
    }

    /// Gives the planner statistics that are the same on every run, and keeps autovacuum from changing them.
    async fn steady(&self, site: &Site) -> Result<()> {
        let commands =
            self.client.query(include_str!("../../../sql/rehearse/steady.sql"), &[&self.schemas]).await?;
        for command in commands {
            // Functions in indexes may need the path.
            let sql = format!("set local search_path = {}; {}", site.search_path, command.get::<_, &str>(0));
            self.client.batch_execute(&sql).await?;
        }
        Ok(())
    }

    /// Makes `now()` give this time in the copy's views, defaults, checks, policies and functions too.
    async fn stop_clock(&self, now: i64) -> Result<()> {
        let sql = include_str!("../../../sql/rehearse/definitions.sql");
        for row in self.client.query(sql, &[&self.schemas]).await? {
            let command: &str = row.get(0);
            let stopped = clock::stop(command, now);
            if stopped != command {
                self.client
                    .batch_execute(&format!("set local check_function_bodies = off; {stopped}"))
                    .await?;
            }
        }
        Ok(())
    }

    /// Clears away dead rows, such as those of writes that were rolled back.
    pub async fn vacuum(&self, site: &Site) -> Result<()> {
        self.on_all_tables(site, "vacuum").await
    }

    /// Gathers the statistics anew.
    pub async fn analyze(&self, site: &Site) -> Result<()> {
        self.on_all_tables(site, "analyze").await?;
        self.steady(site).await
    }

    async fn on_all_tables(&self, site: &Site, command: &str) -> Result<()> {
        // Functions in indexes may need the site's search path.
        let client = site.connect().await?;
        for table in client.query(include_str!("../../../sql/rehearse/tables.sql"), &[&self.schemas]).await? {
            client.batch_execute(&format!("{command} {}", table.get::<_, &str>(0))).await?;
        }
        Ok(())
    }
}

struct Prefixed {
    prefix: String,
    inner: Progress,
}

impl Watcher for Prefixed {
    fn begin(&self, step: &str, total: u64) {
        self.inner.begin(&format!("{}: {step}", self.prefix), total);
    }

    fn advance(&self, units: u64) {
        self.inner.advance(units);
    }
}
