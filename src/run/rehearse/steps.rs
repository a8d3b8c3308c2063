//! What is done at each size, and in which order.

use std::time::Duration;

use anyhow::Result;

use super::Options;
use super::cases::{Cases, Round, StepCopy};
use super::copies::{Copies, PublishedCopy};
use super::curve::Curve;
use super::roles::Roles;
use super::server::RehearsalServer;
use crate::advice::Advice;
use crate::catalog::Catalog;
use crate::error::explain;
use crate::report::rehearsal::{MigrationReport, Rehearsal, Step};
use crate::risks::Watch;
use crate::risks::stage::Stage;
use crate::run::Request;
use crate::sql::tokens::{replace, solid};
use crate::text;
use crate::workload::control::Control;
use crate::workload::input::Workload;
use crate::workload::kind::Exits;
use crate::workload::measurement::Status;
use crate::workload::migration::Migrator;
use crate::workload::moment::Moment;
use crate::workload::retarget::Moved;
use crate::workload::session::Site;
use crate::workload::unit::Command;
use crate::workload::{Limits, bind_all, clients};

/// How often a unit is timed, unless that takes longer than `PATIENCE`.
const RUNS: u32 = 5;
const PATIENCE: Duration = Duration::from_secs(2);
/// How many more copies are made to narrow cliffs down.
const MAX_PROBES: usize = 3;
/// A cliff between sizes that differ by less than this factor is narrow enough.
const NARROW: f64 = 1.12;
/// A probe only has to show on which side of a cliff it is, so it is stopped after so many budgets.
const PROBE_BUDGETS: u32 = 10;

/// What only the source itself can tell.
pub struct Production {
    pub catalog: Catalog,
    pub workload: Workload,
    pub roles: Roles,
    pub exits: Exits,
}

pub struct Steps<'a> {
    pub(super) copies: Copies<'a>,
    pub(super) server: &'a RehearsalServer,
    pub(super) options: &'a Options,
    production: Production,
    pub(super) curve: Curve,
    pub(super) cases: Cases,
    /// The commands of `--try` that may run, and those of the migration. Their values are masked as the copies' are.
    fix: Vec<Command>,
    migration: Vec<Command>,
    /// The moment of each copy so far, and how far along the curve it is.
    ways: Vec<(Moment, f64)>,
    pub(super) watch: Watch,
    /// None until the last step has given it.
    pub(super) advice: Option<Vec<Advice>>,
    pub(super) rehearsal: Rehearsal,
}

impl<'a> Steps<'a> {
    pub async fn run(
        mut copies: Copies<'a>,
        server: &'a RehearsalServer,
        request: &Request,
        production: Production,
        options: &'a Options,
    ) -> Result<Rehearsal> {
        copies.announce("source");
        copies.plant_seed(request).await?;
        copies.announce(&format!("step 1 of {}", options.steps));
        let (today, source) = copies.today(request).await?;
        let curve = Curve::new(&source, request)?;
        drop(source);
        let loaded_anew = copies.plan_steps(&curve.request_at(1.0), options.commits()).await?;
        let watch = copies.watch(request, curve.today()).await?;
        let mut steps = Steps {
            copies,
            server,
            options,
            production,
            curve,
            cases: Cases::default(),
            fix: options.fix.clone(),
            migration: options.migration.clone(),
            ways: Vec::new(),
            watch,
            advice: None,
            rehearsal: Rehearsal::new(&request.schemas, &server.description, options.budget),
        };

        steps.rehearsal.notes.extend(loaded_anew);
        steps.start(today).await?;
        // A copy that cannot be made leaves the smaller ones worth reporting.
        for step in 2..=options.steps {
            let way = f64::from(step - 1) / f64::from(options.steps - 1);
            steps.copies.announce(&format!("step {step} of {}", options.steps));
            match steps.make_widening_keys(way, step).await {
                Ok(copy) => steps.step(copy, way).await?,
                Err(error) => {
                    steps.rehearsal.stopped =
                        Some(format!("step {step} could not be made: {}", explain(&error)));
                    break;
                }
            }
        }
        if server.is_clone {
            steps.copies.set_clock(None).await?;
        } else {
            steps.narrow_cliffs().await?;
        }
        Ok(steps.finish(request))
    }

    /// Today's step, which also gives parameters their values.
    async fn start(&mut self, today: PublishedCopy) -> Result<()> {
        let Production { workload, roles, .. } = &mut self.production;
        let mut units = std::mem::take(&mut workload.units);
        self.copies.mask(&mut units, self.fix.iter_mut().chain(&mut self.migration).collect()).await?;
        units.iter_mut().for_each(|unit| roles.assign(unit));
        self.ready_fix();
        self.rehearsal.migrations = self.migration.iter().map(|own| MigrationReport::new(&own.sql)).collect();

        let copy = self.step_copy(&today, 0.0);
        if !units.is_empty() || !self.migration.is_empty() {
            self.copies.ready(&today, &copy.site).await?;
        }
        self.cases =
            Cases::new(bind_all(units, &copy.site, &self.production.exits, &self.copies.progress).await?);
        self.measure(today, &copy).await
    }

    /// The fix is tried within one transaction, where an index is built the plain way.
    fn ready_fix(&mut self) {
        for mut command in std::mem::take(&mut self.fix) {
            if let Some(objection) = self.production.exits.objection(&command.sql) {
                let sql = command.sql;
                let note = format!(
                    "`{sql}` of --try was not run, since {objection}. To try a setting, write it with SET."
                );
                self.rehearsal.notes.push(note);
            } else if Control::of(&command.sql).is_none() {
                let word =
                    solid(&command.sql).iter().find(|piece| piece.is("concurrently")).map(|own| own.range());
                command.sql = replace(&command.sql, word.map(|range| (range, String::new())));
                self.rehearsal.tried.push(command.sql.clone());
                self.fix.push(command);
            }
        }
    }

    async fn step(&mut self, published: PublishedCopy, way: f64) -> Result<()> {
        let copy = self.step_copy(&published, way);
        if !self.cases.is_empty() || !self.migration.is_empty() {
            self.copies.ready(&published, &copy.site).await?;
        }
        let report = &published.report;
        self.rehearsal.trust = report.trust.as_ref().map(|trust| trust.sentence());
        self.rehearsal.forecast = report.forecast;
        if way >= 1.0 {
            self.rehearsal.notes.extend(report.notes.iter().map(|note| format!("Note: {note}.")));
        }
        self.measure(published, &copy).await
    }

    fn step_copy(&mut self, published: &PublishedCopy, way: f64) -> StepCopy {
        let (report, today) = (&published.report, self.curve.today());
        let until = report.until.as_deref().and_then(|time| text::parse_time(time).ok()).or(today);
        let rows: u64 = report.rows.values().sum();
        let of_lookups: u64 = report.lookups.iter().filter_map(|table| report.rows.get(table)).sum();
        let rows_today = self.rehearsal.steps.first().map_or(rows, |step| step.moment.rows);
        let size = (rows - of_lookups).max(1) as f64 / rows_today.saturating_sub(of_lookups).max(1) as f64;
        let moment = Moment { size, rows, until };
        self.ways.push((moment, way));

        let catalog = &self.production.catalog;
        let site = Site {
            database: self.server.database.clone(),
            search_path: catalog.search_path(&catalog.schemas),
            moved: Moved::new(),
            now: until,
            ahead: until.zip(today).map_or(0, |(until, today)| until - today),
            is_read_only: false,
            settings: self.server.session_settings.clone(),
        };
        StepCopy { site, moment, table_rows: report.rows.clone() }
    }

    /// What is rolled back comes first. The clients and the migration commit, so each needs the copy for itself.
    async fn measure(&mut self, mut published: PublishedCopy, copy: &StepCopy) -> Result<()> {
        let (progress, limits) = (self.copies.progress.clone(), self.limits());
        let tables = published.sizes(&self.production.catalog).await?;
        let mut step = Step { moment: copy.moment, tables, clients: None };
        if !self.cases.is_empty() {
            self.cases.run(copy, Round::Plain, limits, &progress).await?;
        }
        let stage = self.look_for_risks(&published, copy).await?;
        if !self.cases.is_empty() && !self.fix.is_empty() {
            published.vacuum(&copy.site).await?;
            self.cases.run(copy, Round::Tried(&self.fix), limits, &progress).await?;
        }
        let writes = self.cases.latest().any(|(bound, _, own)| bound.may_write() || own.wal_bytes > 0);
        if self.copies.is_carried_on() && (writes || !self.fix.is_empty()) {
            published.vacuum(&copy.site).await?;
        }
        if let Some(clients) = self.options.clients {
            if writes {
                published = self.copies.for_commits(published, &copy.site).await?;
            }
            progress.begin(&format!("running {clients} clients"), 1);
            let site = published.site(&copy.site);
            published.vacuum(&site).await?;
            let (runnable, left_out) = self.cases.by_outcome();
            let load = clients::run(&site, &runnable, clients, limits.timeout).await?;
            step.clients = Some(clients::Load { left_out, ..load });
            published.is_spent = writes;
        }
        self.rehearsal.steps.push(step);
        if !self.migration.is_empty() {
            published = self.copies.for_commits(published, &copy.site).await?;
            let copy = StepCopy {
                site: published.site(&copy.site),
                moment: copy.moment,
                table_rows: copy.table_rows.clone(),
            };
            published.vacuum(&copy.site).await?;
            self.migrate(&published, &copy, &stage).await?;
        }
        Ok(())
    }

    /// Runs the migration, and then the workload again, unless the migration has failed at this step or an earlier one.
    async fn migrate(&mut self, published: &PublishedCopy, copy: &StepCopy, stage: &Stage<'_>) -> Result<()> {
        let (progress, limits, exits) = (self.copies.progress.clone(), self.limits(), &self.production.exits);
        progress.begin("migrating", self.migration.len() as u64);
        let mut migrator = Migrator::open(&copy.site, &published.schemas, exits).await?;
        for command in &self.migration {
            let outcome = migrator.run(command).await;
            if !published.is_branch {
                self.copies.leftovers.add(std::mem::take(&mut migrator.made)).await?;
            }
            outcome?;
            progress.advance(1);
        }
        let changes = migrator.finish(&self.production.roles.default_privileges).await?;
        let commands = self.migration.iter().map(|command| command.sql.as_str());
        self.watch.look_at_migration(stage, &commands.zip(&changes).collect::<Vec<_>>());
        for (report, change) in self.rehearsal.migrations.iter_mut().zip(changes) {
            report.add(change);
        }
        if self.cases.is_empty() || self.rehearsal.migrations.iter().any(|own| own.status == Status::Failed) {
            return Ok(());
        }
        // In production autovacuum would soon have done this.
        published.vacuum(&copy.site).await?;
        published.analyze(&copy.site).await?;
        if self.rehearsal.steps.len() == 1 {
            self.cases.bind_migrated(&copy.site, exits, &progress).await?;
        }
        self.cases.run(copy, Round::Migrated, limits, &progress).await
    }

    /// Halves the way between the two sizes around a cliff.
    async fn narrow_cliffs(&mut self) -> Result<()> {
        let budget = self.options.budget.unwrap_or(Rehearsal::DEFAULT_BUDGET);
        let timeout = (budget * PROBE_BUDGETS).max(PATIENCE).min(self.options.timeout);
        let limits = Limits { timeout, ..self.limits() };
        for _ in 0..MAX_PROBES {
            let Some((before, after)) = self.cases.widest_cliff().filter(|(a, b)| b.size / a.size > NARROW)
            else {
                break;
            };
            let way_to =
                |moment| self.ways.iter().find(|(own, _)| *own == moment).map_or(0.0, |(_, way)| *way);
            let way = way_to(before).midpoint(way_to(after));
            self.copies.announce("narrowing a cliff");
            let Ok(published) = self.copies.make(&self.curve.request_at(way)).await else { break };
            let copy = self.step_copy(&published, way);
            self.copies.ready(&published, &copy.site).await?;
            self.cases.run(&copy, Round::Probe, limits, &self.copies.progress).await?;
        }
        Ok(())
    }

    pub(super) fn limits(&self) -> Limits {
        Limits {
            runs: RUNS,
            patience: PATIENCE,
            timeout: self.options.timeout,
            keeps_rows: self.options.shows_rows,
        }
    }

    fn finish(mut self, request: &Request) -> Rehearsal {
        self.rehearsal.statements = self.cases.reports(self.rehearsal.budget_ms);
        self.rehearsal.migrations.retain(MigrationReport::is_listed);
        self.report_risks(request);
        let Steps { mut rehearsal, production, curve, .. } = self;
        rehearsal.failures = rehearsal.find_failures();

        let without_dates = curve
            .without_dates
            .map(|why| format!("The steps have no dates, and are sites side by side: {why}."));
        // A part of a table says nothing of the room that all of it needs.
        let bloat = if request.selection.narrows() {
            Vec::new()
        } else {
            rehearsal.steps[0].bloat_of(&production.catalog)
        };
        let single = self.cases.caveats().into_iter().chain(without_dates).collect();
        let notes = [production.workload.notes, single, bloat, self.server.notes.clone()];
        rehearsal.notes.splice(0..0, notes.concat());
        rehearsal
    }
}
