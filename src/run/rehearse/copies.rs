//! Makes the copy of each step, one at a time, and readies it for measuring.
//!
//! Where the copy is carried on in time, each step is a difference from the last, so that tables age as real ones do.
//! Whatever commits then works in a branch of the database. Otherwise each step's copy is made anew.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Result, ensure};
use itertools::Itertools;
use tokio_postgres::Client;

use super::curve::Curve;
use super::leftovers::Leftovers;
use super::server::RehearsalServer;
use crate::catalog::Catalog;
use crate::connect::Database;
use crate::error::explain;
use crate::model::Source;
use crate::progress::{Progress, Watcher};
use crate::report::Report;
use crate::report::rehearsal::TableSize;
use crate::risks::{Survey, Watch};
use crate::run::scale::{self, Stepwise};
use crate::run::{Context, Request, Tweaking, Until, open};
use crate::workload::session::Site;
use crate::workload::unit::Command;
use crate::workload::{Unit, clock};

pub struct Copies<'a> {
    context: &'a Context,
    server: &'a RehearsalServer,
    pub leftovers: &'a mut Leftovers,
    /// With the name of the current step before each of its own.
    pub progress: Progress,
    /// Set while steps are differences.
    stepwise: Option<Stepwise>,
    /// The commands that define what reads the clock in the copy that is there, from before that was stopped.
    clock_readers: Option<Vec<String>>,
}

/// A copy that is in the server's database now.
pub struct PublishedCopy {
    /// What makes it again.
    pub request: Request,
    pub report: Report,
    pub schemas: Vec<String>,
    pub client: Client,
    database: Database,
    /// Whether that is a branch, which goes with all that is made in it.
    pub is_branch: bool,
    /// Whether something has been committed in it.
    pub is_spent: bool,
}

impl<'a> Copies<'a> {
    pub fn new(
        context: &'a Context,
        server: &'a RehearsalServer,
        leftovers: &'a mut Leftovers,
    ) -> Copies<'a> {
        context.masks.keep_next();
        Copies {
            context,
            server,
            leftovers,
            progress: context.progress.clone(),
            stepwise: None,
            clock_readers: None,
        }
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

    /// Today's copy, and what Aspect reads of it.
    pub async fn today(&mut self, request: &Request) -> Result<(PublishedCopy, Arc<Source>)> {
        let today = as_today(request);
        let made = if self.server.is_clone { None } else { Some(self.make(&today).await?) };
        let context = self.context(&self.server.database, &self.server.database)?;
        let config = for_a_copy(request).config;
        let source =
            open::open_any_size(&context, &Request { config, ..request.clone() }).await?.analysis.source;
        if let Some(made) = made {
            return Ok((made, source));
        }
        let tables = source.schema.tables.iter();
        let report = Report {
            rows: tables
                .clone()
                .zip(&source.rows)
                .map(|(table, &rows)| (table.name.clone(), rows.into()))
                .collect(),
            lookups: tables.filter(|table| table.lookup).map(|table| table.name.clone()).collect(),
            ..Report::default()
        };
        Ok((self.published(&today, report).await?, source))
    }

    /// Plans the future of today's copy, so that steps can be differences. Returns a note if they cannot.
    pub async fn plan_steps(&mut self, goal: &Request, commits: bool) -> Result<Option<String>> {
        let RehearsalServer { database, is_clone, .. } = self.server;
        let reason: String = if !goal.continues() {
            ensure!(
                !is_clone,
                "a clone grows only in time, which takes a history; leave out --clone for a scaled copy"
            );
            return Ok(None);
        } else if commits && !is_clone && !self.server.is_private() {
            "what it commits in --to-db must not reach the next".into()
        } else {
            let context = self.context(database, database)?;
            let goal = for_a_copy(goal);
            match Box::pin(Stepwise::plan(&context, &goal, &self.leftovers.tag, &self.context.source)).await {
                Ok(Some(stepwise)) => {
                    self.stepwise = Some(stepwise);
                    return Ok(None);
                }
                Ok(None) => "tools tweak each copy as a whole".into(),
                Err(error) => explain(&error),
            }
        };
        ensure!(!is_clone, "the clone cannot be grown in steps, since {reason}");
        Ok(Some(format!("Each step's copy was loaded anew and has no dead rows, since {reason}.")))
    }

    /// The copy of the next step, which is `way` along the curve.
    pub async fn next(&mut self, curve: &Curve, way: f64) -> Result<PublishedCopy> {
        let request = curve.request_at(way);
        let Some(mut stepwise) = self.stepwise.take() else { return self.make(&request).await };
        let date = match request.until {
            _ if way >= 1.0 => stepwise.last_date(),
            Some(Until::At(date)) => date,
            _ => stepwise.date_of(curve.share_of_new_rows(way)),
        };
        let context = self.context(&self.server.database, &self.server.database)?;
        // A check such as `created_at <= now()` must let the new rows in.
        self.set_clock(Some(date)).await?;
        match Box::pin(stepwise.advance(&context, date)).await {
            Ok(report) => {
                self.stepwise = Some(stepwise);
                self.published(&request, report).await
            }
            Err(error) if self.server.is_clone => Err(error),
            Err(error) => {
                tracing::warn!("from here on each step's copy is loaded anew: {}", explain(&error));
                drop(stepwise);
                self.make(&request).await
            }
        }
    }

    /// The same rows in a place where something may be committed. `site` is that of the step.
    pub async fn for_commits(&mut self, copy: PublishedCopy, site: &Site) -> Result<PublishedCopy> {
        if self.stepwise.is_some() && (copy.is_spent || !copy.is_branch) {
            self.progress.begin("branching", 1);
            drop(copy.client);
            let database = self.leftovers.branch().await?;
            let client = database.connect().await?;
            return Ok(PublishedCopy { client, database, is_branch: true, is_spent: false, ..copy });
        }
        if !copy.is_spent {
            return Ok(copy);
        }
        let copy = self.make(&copy.request).await?;
        self.ready(&copy, site).await?;
        Ok(copy)
    }

    /// Whether the copy that is there is also the start of the next.
    pub fn is_carried_on(&self) -> bool {
        self.stepwise.is_some()
    }

    /// Replaces the copy that is there.
    pub async fn make(&mut self, request: &Request) -> Result<PublishedCopy> {
        ensure!(!self.server.is_clone, "a clone cannot go back to an earlier date");
        (self.stepwise, self.clock_readers) = (None, None);
        self.leftovers.clear_copy().await?;
        let (source, own) = match &self.server.seed {
            Some(seed) => (&seed.database, for_a_copy(request)),
            None => (&self.context.source, request.clone()),
        };
        let context = self.context(source, &self.server.database)?;
        let report = scale::scale(&context, &own, Some(&self.leftovers.tag)).await?;
        self.published(request, report).await
    }

    async fn published(&self, request: &Request, report: Report) -> Result<PublishedCopy> {
        let database = self.server.database.clone();
        let client = database.connect().await?;
        let schemas = if self.server.is_clone {
            request.schemas.clone()
        } else {
            self.leftovers.schemas(&client).await?
        };
        Ok(PublishedCopy {
            request: request.clone(),
            report,
            schemas,
            client,
            database,
            is_branch: false,
            is_spent: false,
        })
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
    pub async fn ready(&mut self, copy: &PublishedCopy, site: &Site) -> Result<()> {
        self.progress.begin("gathering statistics", 1);
        copy.steady(site).await?;
        if let (Some(now), None) = (site.now, &self.clock_readers) {
            let sql = include_str!("../../../sql/rehearse/definitions.sql");
            let commands = copy.client.query(sql, &[&copy.schemas]).await?.into_iter().map(|row| row.get(0));
            self.clock_readers =
                Some(commands.filter(|command: &String| clock::stop(command, now) != *command).collect());
            self.set_clock(Some(now)).await?;
        }
        Ok(())
    }

    /// Makes `now()` give this time in the copy's views, defaults, checks, policies and functions too, or else the
    /// server's again.
    pub async fn set_clock(&self, now: Option<i64>) -> Result<()> {
        let client = self.server.database.connect().await?;
        for command in self.clock_readers.iter().flatten() {
            let command = now.map_or_else(|| command.clone(), |now| clock::stop(command, now));
            client.batch_execute(&format!("set local check_function_bodies = off; {command}")).await?;
        }
        Ok(())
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
    /// A step's site, in this copy's database.
    pub fn site(&self, site: &Site) -> Site {
        Site { database: self.database.clone(), ..site.clone() }
    }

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
