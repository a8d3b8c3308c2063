//! Carries a schema on in place from one date to the next, through a future that is planned once.

use std::sync::Arc;

use anyhow::Result;

use super::PATIENCE;
use super::checkpoint::{RunMemory, Scaled};
use super::finish::report;
use super::grow::{lock_and_prepare, start_run};
use super::prepare::Prepared;
use crate::connect::Database;
use crate::history::replay::{Replay, ReplayPlan};
use crate::publish::grow::{Autovacuum, KeyCheck, Stager, record_addresses};
use crate::publish::state::Run;
use crate::report::Report;
use crate::rows::difference::States;
use crate::rows::generator::RowGenerator;
use crate::run::{Context, Request};
use crate::source::ddl::SchemaDdl;
use crate::spool::Spool;
use crate::text;

/// Between its steps it holds no connection, so that its database can be a template. Its run never finishes: whoever
/// gave that its tag discards it.
pub struct Stepwise {
    run: i64,
    plan: ReplayPlan,
    /// The rows at the last date.
    horizon: Arc<Replay>,
    generator: Arc<RowGenerator>,
    ddl: SchemaDdl,
    autovacuum: Vec<Autovacuum>,
    /// The date that the schema has, and its state then. It starts with the source's.
    date: i64,
    state: Option<Arc<Spool>>,
    /// For the last date.
    report: Report,
}

impl Stepwise {
    /// Reads the schema and plans its future. There is none if tools would tweak that, since they aim at one date only.
    /// Tables are vacuumed by the settings of `production`.
    pub async fn plan(
        context: &Context,
        request: &Request,
        tag: &str,
        production: &Database,
    ) -> Result<Option<Stepwise>> {
        let request = &Request { in_place: true, ..request.clone() };
        let mut run = start_run(context, request, Some(tag)).await?;
        let (locked, Prepared { checkpoint, memory, .. }) =
            lock_and_prepare(context, request, &mut run).await?;
        let RunMemory { analysis, spool, data: Scaled::Continued(horizon) } = memory else { return Ok(None) };
        let Some(plan) = checkpoint.plan.replay.clone().filter(|_| !checkpoint.plan.is_tweaked(request))
        else {
            return Ok(None);
        };
        record_addresses(&locked, &analysis.catalog, &run.work_schema()).await?;
        locked.batch_execute("commit").await?;

        let autovacuum = Autovacuum::read(&production.read().await?, &analysis.catalog).await?;
        let (horizon, strategies) = (Arc::new(*horizon), checkpoint.strategies.clone());
        let generator =
            context.compute(|| RowGenerator::new(analysis, strategies, horizon.clone(), spool))?;
        Ok(Some(Stepwise {
            run: run.id,
            plan,
            horizon,
            generator: Arc::new(generator),
            ddl: checkpoint.ddl.clone(),
            autovacuum,
            date: i64::MIN,
            state: None,
            report: report(context, request, checkpoint, &mut run).await?,
        }))
    }

    pub fn last_date(&self) -> i64 {
        self.plan.periods.until
    }

    /// The date by which this share of the new rows is made.
    pub fn date_of(&self, share: f64) -> i64 {
        self.horizon.date_of(share)
    }

    /// Writes what differs at a later date. Foreign keys are checked at the last one, and before only if they must be.
    pub async fn advance(&mut self, context: &Context, date: i64) -> Result<Report> {
        let is_last = date >= self.last_date();
        context.progress.begin("scaling", 1);
        context.compute(|| {
            let rows = if is_last {
                self.horizon.clone()
            } else {
                Arc::new(self.horizon.earlier(&self.plan, date)?)
            };
            Arc::get_mut(&mut self.generator).expect("the last step is over").set_history(rows)
        })?;

        let mut run = Run::open(context.target.sqlx().await?, self.run, PATIENCE).await?;
        let client = context.target.connect().await?;
        client.batch_execute("begin").await?;
        let after =
            (!is_last).then(|| Spool::new(self.generator.spool.tables()).map(Arc::new)).transpose()?;
        let states = States { before: self.state.take(), after: after.clone() };
        context.progress.begin("comparing", 1);
        let differences = context.compute(|| self.generator.differences(&states))?;
        let stager = Stager {
            client: &client,
            database: &context.target,
            generator: &self.generator,
            ddl: &self.ddl,
            dates: self.date..date,
            differences: &differences,
            key_check: match (is_last, &states.before) {
                (false, _) => KeyCheck::Later,
                (true, Some(_)) => KeyCheck::All,
                (true, None) => KeyCheck::Written,
            },
            work_schema: &run.work_schema(),
            progress: &context.progress,
        };
        let report = Report {
            changes: Some(stager.stage(&mut self.autovacuum).await?),
            rows: self.generator.sizes(),
            until: Some(text::time(date)),
            ..self.report.clone()
        };
        run.set("plan", &report).await?;
        client.batch_execute("commit").await?;
        run.advance(&context.target, context.jobs, &context.progress).await?;
        (self.date, self.state) = (date, after);
        Ok(report)
    }
}
