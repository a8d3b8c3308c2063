//! What is done at each size, and in which order.

use std::time::Duration;

use anyhow::Result;
use itertools::Itertools;

use super::Options;
use super::cases::{Cases, Round, Scene};
use super::copies::{Copies, Copy, as_today};
use super::curve::Curve;
use super::venue::Venue;
use crate::catalog::Catalog;
use crate::error::explain;
use crate::report::rehearsal::{MigrationReport, Rehearsal, Step};
use crate::run::Request;
use crate::text;
use crate::workload::input::Workload;
use crate::workload::keys::{self, Sequence};
use crate::workload::kind::{Exits, Kind};
use crate::workload::migration::{self, Migrator};
use crate::workload::moment::Moment;
use crate::workload::session::Site;
use crate::workload::tokens::Moved;
use crate::workload::{self, Limits, clients};

/// How often a statement is timed, unless that takes longer than `PATIENCE`.
const RUNS: u32 = 3;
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
    pub sequences: Vec<Sequence>,
    pub exits: Exits,
}

pub struct Steps<'a> {
    copies: Copies<'a>,
    venue: &'a Venue,
    options: &'a Options,
    production: Production,
    curve: Curve,
    cases: Cases,
    /// The commands of `--try` that may run.
    fix: Vec<String>,
    /// The size of each copy so far, and how far along the curve it is.
    ways: Vec<(f64, f64)>,
    rehearsal: Rehearsal,
}

impl<'a> Steps<'a> {
    pub async fn run(
        mut copies: Copies<'a>,
        venue: &'a Venue,
        request: &Request,
        production: Production,
        options: &'a Options,
    ) -> Result<Rehearsal> {
        copies.announce("source");
        copies.plant_seed(request).await?;
        copies.announce(&format!("step 1 of {}", options.steps));
        let today = copies.make(&as_today(request)).await?;
        let curve = Curve::new(&copies.analyse(request).await?.analysis.source, request)?;
        let rehearsal = Rehearsal::new(&request.schemas, &venue.description, options.budget);
        let mut steps = Steps {
            copies,
            venue,
            options,
            production,
            curve,
            cases: Cases::default(),
            fix: Vec::new(),
            ways: Vec::new(),
            rehearsal,
        };

        steps.start(&today).await?;
        // A copy that cannot be made, as when a key runs out, leaves the smaller ones worth reporting.
        for step in 2..=options.steps {
            let way = f64::from(step - 1) / f64::from(options.steps - 1);
            steps.copies.announce(&format!("step {step} of {}", options.steps));
            match steps.copies.make(&steps.curve.request_at(way)).await {
                Ok(copy) => steps.step(&copy, way).await?,
                Err(error) => {
                    steps.rehearsal.stopped =
                        Some(format!("step {step} could not be made: {}", explain(&error)));
                    break;
                }
            }
        }
        steps.narrow_cliffs().await?;
        Ok(steps.finish(request))
    }

    /// Today's step, which also gives parameters their values and finds where the keys stand.
    async fn start(&mut self, today: &Copy) -> Result<()> {
        let Production { catalog, sequences, exits, .. } = &self.production;
        self.rehearsal.keys = keys::read(&today.client, catalog, sequences).await?;
        for command in migration::statements(&self.options.fix) {
            match exits.objection(&command) {
                Some(objection) => self.rehearsal.notes.push(format!(
                    "`{command}` of --try was not run, since {objection}. To try a setting, write it with SET."
                )),
                // The fix is tried within a transaction, where an index is built the plain way.
                None => self.fix.push(migration::without_word(&command, "concurrently")),
            }
        }
        self.rehearsal.tried = self.fix.clone();
        self.rehearsal.migrations =
            migration::statements(&self.options.migration).into_iter().map(MigrationReport::new).collect();

        let mut statements = std::mem::take(&mut self.production.workload.units);
        self.copies.mask(&mut statements).await?;
        let scene = self.scene(today, 0.0, !statements.is_empty()).await?;
        let prepared =
            workload::prepare(statements, &scene.site, &self.production.exits, &self.copies.progress).await?;
        self.cases = Cases::new(prepared);
        self.measure(today, &scene).await
    }

    async fn step(&mut self, copy: &Copy, way: f64) -> Result<()> {
        let scene = self.scene(copy, way, !self.cases.is_empty()).await?;
        self.rehearsal.trust = copy.report.trust.as_ref().map(|trust| trust.sentence());
        self.rehearsal.forecast = copy.report.forecast;
        if way >= 1.0 {
            self.rehearsal.notes.extend(copy.report.notes.iter().map(|note| format!("Note: {note}.")));
        }
        self.measure(copy, &scene).await
    }

    /// Readies a copy for statements.
    async fn scene(&mut self, copy: &Copy, way: f64, has_statements: bool) -> Result<Scene> {
        let today = self.curve.today();
        let until = copy.report.until.as_deref().and_then(|time| text::parse_time(time).ok()).or(today);
        let rows: u64 = copy.report.rows.values().sum();
        let of_lookups: u64 =
            copy.report.lookups.iter().filter_map(|table| copy.report.rows.get(table)).sum();
        let rows_today = self.rehearsal.steps.first().map_or(rows, |step| step.moment.rows);
        let size = (rows - of_lookups).max(1) as f64 / rows_today.saturating_sub(of_lookups).max(1) as f64;
        self.ways.push((size, way));

        let catalog = &self.production.catalog;
        let site = Site {
            database: self.venue.database.clone(),
            search_path: catalog.search_path(&catalog.schemas),
            moved: Moved::new(),
            now: until,
            ahead: until.zip(today).map_or(0, |(until, today)| until - today),
            is_read_only: false,
        };
        if has_statements {
            self.copies.progress.begin("gathering statistics", 1);
            copy.steady(&site.search_path).await?;
            if let Some(now) = until {
                copy.stop_clock(now).await?;
            }
        }
        Ok(Scene { site, moment: Moment { size, rows, until }, table_rows: copy.report.rows.clone() })
    }

    /// What changes the copy least comes first. The migration comes last, since it alone is not undone.
    async fn measure(&mut self, copy: &Copy, scene: &Scene) -> Result<()> {
        let catalog = &self.production.catalog;
        let progress = self.copies.progress.clone();
        let limits = self.limits();
        let mut step = Step { moment: scene.moment, tables: copy.sizes(catalog).await?, clients: None };
        if !self.cases.is_empty() {
            self.cases.run(scene, Round::Plain, &[], limits, &progress).await?;
        }
        if !self.cases.is_empty() && !self.fix.is_empty() {
            copy.vacuum(catalog).await?;
            self.cases.run(scene, Round::Tried, &self.fix, limits, &progress).await?;
        }
        if let Some(clients) = self.options.clients {
            progress.begin(&format!("running {clients} clients"), 1);
            copy.vacuum(catalog).await?;
            let (runnable, left_out) = self.cases.by_outcome();
            let load = clients::run(&scene.site, &runnable, clients, limits.timeout).await?;
            step.clients = Some(clients::Load { left_out, ..load });
        }
        self.rehearsal.steps.push(step);
        if !self.rehearsal.migrations.is_empty() {
            copy.vacuum(catalog).await?;
            self.migrate(copy, &scene.site).await?;
        }
        Ok(())
    }

    async fn migrate(&mut self, copy: &Copy, site: &Site) -> Result<()> {
        self.copies.progress.begin("migrating", self.rehearsal.migrations.len() as u64);
        let mut migrator = Migrator::open(site, &copy.schemas, &self.production.exits).await?;
        for report in &mut self.rehearsal.migrations {
            let change = migrator.run(&report.sql).await;
            self.copies.leftovers.add(std::mem::take(&mut migrator.made)).await?;
            report.add(change?);
            self.copies.progress.advance(1);
        }
        Ok(())
    }

    /// Halves the way between the two sizes around a cliff.
    async fn narrow_cliffs(&mut self) -> Result<()> {
        let timeout = (self.options.budget * PROBE_BUDGETS).max(PATIENCE).min(self.options.timeout);
        let limits = Limits { timeout, ..self.limits() };
        for _ in 0..MAX_PROBES {
            let Some((before, after)) = self.cases.widest_cliff().filter(|(a, b)| b.size / a.size > NARROW)
            else {
                break;
            };
            let way_to = |moment: Moment| {
                self.ways.iter().find(|(size, _)| *size == moment.size).map_or(0.0, |(_, way)| *way)
            };
            let way = way_to(before).midpoint(way_to(after));
            self.copies.announce("narrowing a cliff");
            let Ok(copy) = self.copies.make(&self.curve.request_at(way)).await else { break };
            let scene = self.scene(&copy, way, true).await?;
            self.cases.run(&scene, Round::Probe, &[], limits, &self.copies.progress).await?;
        }
        Ok(())
    }

    fn limits(&self) -> Limits {
        Limits {
            runs: RUNS,
            patience: PATIENCE,
            timeout: self.options.timeout,
            keeps_rows: self.options.shows_rows,
        }
    }

    fn finish(self, request: &Request) -> Rehearsal {
        let Steps { mut rehearsal, production, curve, .. } = self;
        rehearsal.statements = self.cases.reports(rehearsal.budget_ms);
        rehearsal
            .migrations
            .retain(|report| Kind::of(&report.sql) != Kind::Setting || report.error().is_some());

        let mut moments = rehearsal.steps.iter().map(|step| (step.moment, step.table_rows())).collect_vec();
        if let [(today, _)] = moments[..] {
            moments.extend(curve.soon(today));
        }
        for key in &mut rehearsal.keys {
            key.forecast(&moments);
        }

        let without_dates = curve
            .without_dates
            .map(|why| format!("The steps have no dates, and are sites side by side: {why}."));
        // A part of a table says nothing of the room that all of it needs.
        let bloat = if request.selection.narrows() {
            Vec::new()
        } else {
            rehearsal.steps[0].bloat_of(&production.catalog)
        };
        let notes =
            [production.workload.notes, Vec::from_iter(without_dates), bloat, self.venue.notes.clone()];
        rehearsal.notes.splice(0..0, notes.concat());
        rehearsal
    }
}
