//! A worker that takes jobs from the queue. A job runs on connections that log in as its submitter; the worker's own
//! touch nothing but the queue.

pub mod health;
pub mod listing;
mod options;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context as _, Result, anyhow, ensure};
use sqlx::PgConnection;
use sqlx::postgres::PgListener;
use tokio_util::sync::CancellationToken;

use self::health::Health;
use self::options::Options;
use crate::connect::Database;
use crate::error::{explain, unknown};
use crate::progress::Watcher;
use crate::publish::state::{self, Run, Stage};
use crate::report::Report;
use crate::run::{Context, Request, scale};
use crate::tools::Factory;
use crate::workload::Inputs;

const LOCKS: i32 = state::LOCKS + 1;
/// A worker that dies sends no notification, so idle ones also look this often.
const POLL: Duration = Duration::from_secs(2);
const HEARTBEAT: Duration = Duration::from_millis(200);
/// A job that kills every worker that takes it is given up.
const MAX_ATTEMPTS: i32 = 5;

pub struct Worker<'a> {
    pub queue: Database,
    /// The other databases that jobs may name.
    pub aliases: BTreeMap<String, Database>,
    pub jobs: usize,
    pub memory_limit: Option<u64>,
    pub tools: &'a [Factory],
    pub health: Health,
}

/// Its number, submitter, options and attempts, whether it is to be cancelled, and the tag of its run.
type Job = (i32, String, String, i32, bool, String);

/// The current step, with the units done and all of them.
#[derive(Default)]
struct Gauge(Mutex<(String, u64, u64)>);

impl Watcher for Gauge {
    fn begin(&self, step: &str, total: u64) {
        *self.0.lock().expect("no holder panics") = (step.into(), 0, total);
    }

    fn advance(&self, units: u64) {
        self.0.lock().expect("no holder panics").1 += units;
    }
}

impl Worker<'_> {
    /// Fails only if the queue cannot be used at the start. Later it waits for the server to come back.
    pub async fn serve(&self) -> Result<()> {
        let mut connection = self.queue.sqlx().await?;
        state::migrate(&mut connection).await?;
        let owns = "select pg_has_role(relowner, 'usage') from pg_class where oid = 'aspect.job'::regclass";
        let owns: bool = sqlx::query_scalar(owns).fetch_one(&mut connection).await?;
        ensure!(owns, "this role does not own the queue; connect as the owner of the schema `aspect`");
        drop(connection);
        loop {
            let Err(error) = self.take_jobs().await;
            self.health.set(false);
            tracing::warn!("lost the queue, trying again: {}", explain(&error));
            tokio::time::sleep(POLL / 2).await;
        }
    }

    async fn take_jobs(&self) -> Result<std::convert::Infallible> {
        let mut listener = PgListener::connect_with(&self.queue.sqlx_pool(1).await?).await?;
        listener.listen("aspect_jobs").await?;
        let mut connection = self.queue.sqlx().await?;
        tracing::info!("waiting for jobs");
        loop {
            let job = sqlx::query_as(include_str!("../../sql/state/claim.sql"))
                .bind(LOCKS)
                .fetch_optional(&mut connection)
                .await?;
            self.health.set(true);
            match job {
                Some(job) => connection = self.work(job, connection).await?,
                None => _ = tokio::time::timeout(POLL, listener.recv()).await.ok().transpose()?,
            }
        }
    }

    /// `connection` holds the job's lock. If it is lost, the job is left as it is for whoever takes it over.
    async fn work(&self, job: Job, connection: PgConnection) -> Result<PgConnection> {
        let (id, submitter, options, attempts, is_cancelled, tag) = job;
        tracing::info!(job = id, submitter, attempts, "job started");
        let (gauge, cancel, done) =
            (Arc::new(Gauge::default()), CancellationToken::new(), CancellationToken::new());
        if is_cancelled {
            cancel.cancel();
        }
        let heart = tokio::spawn(beat(
            connection,
            id,
            gauge.clone(),
            self.health.clone(),
            cancel.clone(),
            done.clone(),
        ));
        let prepared = self.prepare(&submitter, &options, gauge, cancel.clone()).await;
        let outcome = match &prepared {
            Err(error) => Err(anyhow!(explain(error))),
            Ok(_) if attempts > MAX_ATTEMPTS => {
                Err(anyhow!("{MAX_ATTEMPTS} workers were lost on this job; try a smaller size"))
            }
            Ok((context, request)) => tokio::select! {
                biased;
                () = cancel.cancelled() => {
                    tokio::join!(context.source.cancel(), context.target.cancel());
                    Err(anyhow!("cancelled"))
                }
                outcome = run(context, request, &tag) => outcome,
            },
        };
        done.cancel();
        let mut connection = heart.await??;
        // A failure that came with the loss of the queue is no fault of the job's.
        sqlx::query("select").execute(&mut connection).await?;
        let outcome = match (outcome, &prepared) {
            (Err(error), Ok((context, _))) => clear(context, &tag).await.ok().flatten().ok_or(error),
            (outcome, _) => outcome,
        };

        let (state, error) = match &outcome {
            Ok(_) => ("done", None),
            Err(_) if cancel.is_cancelled() => ("cancelled", None),
            Err(error) => ("failed", Some(explain(error))),
        };
        // A config with a `mask_sql` may hold a salt, which must not stay beside the copy.
        let sql = "update aspect.job set state = $2, error = $3, report = $4::text::json, finished_at = now(),
                   options = case when options ->> 'config' ~ 'mask_sql' then options - 'config' else options end,
                   progress = case when $2 = 'done' then 1 else progress end, step = case when $2 <> 'done' then step end where id = $1";
        let report = outcome.ok().map(|report| serde_json::to_string(&report)).transpose()?;
        sqlx::query(sql).bind(id).bind(state).bind(&error).bind(report).execute(&mut connection).await?;
        sqlx::query("select pg_advisory_unlock($1, $2)")
            .bind(LOCKS)
            .bind(id)
            .execute(&mut connection)
            .await?;
        tracing::info!(job = id, state, error, "job ended");
        Ok(connection)
    }

    async fn prepare(
        &self,
        submitter: &str,
        options: &str,
        gauge: Arc<Gauge>,
        cancel: CancellationToken,
    ) -> Result<(Context, Request)> {
        let options = Options::parse(options)?;
        let database = |alias: Option<&String>| match alias {
            None => self.queue.for_role(submitter),
            Some(alias) => match self.aliases.get(alias) {
                Some(database) => database.for_role(submitter),
                None if self.aliases.is_empty() => Err(anyhow!(
                    "there is no alias `{alias}`; the administrator sets aliases with `aspect serve --alias`"
                )),
                None => Err(anyhow!(unknown("alias", alias, self.aliases.keys().map(String::as_str)))),
            },
        };
        let (source, target) =
            (database(options.db.as_ref())?, database(options.to_db.as_ref().or(options.db.as_ref()))?);
        let mut context = Context::new(source, target, self.jobs, gauge, self.tools)?;
        context.cancel = cancel;
        let mut request = Request { memory_limit: self.memory_limit, ..options.request()? };
        if let Some(script) = &options.queries {
            let inputs = Inputs::of_script(script).context("in `match`")?;
            request.queries =
                scale::matching::read_queries(&context.source, &request.schemas, inputs).await?;
        }
        Ok((context, request))
    }
}

/// Goes on with the job's run if an earlier worker began one.
async fn run(context: &Context, request: &Request, tag: &str) -> Result<Report> {
    let remedy =
        "a job logs in as its submitter, so that role needs LOGIN and an entry in the worker's password file";
    let mut connection = context.target.sqlx().await.context(remedy)?;
    match Run::find(&mut connection, None, Some(tag)).await? {
        Some(id) => scale::resume(context, Run::open(connection, id, 6 * scale::PATIENCE).await?).await,
        None => {
            drop(connection);
            scale::scale(context, request, Some(tag)).await
        }
    }
}

/// Removes what a failed or cancelled job left. A run that got to its end after all gives its report.
async fn clear(context: &Context, tag: &str) -> Result<Option<Report>> {
    let mut connection = context.target.sqlx().await?;
    let Some(id) = Run::find(&mut connection, None, Some(tag)).await? else { return Ok(None) };
    let mut run = Run::open(connection, id, scale::PATIENCE).await?;
    if run.stage == Stage::Finished { run.get("report").await } else { run.discard().await.map(|()| None) }
}

/// Shows a job's progress until it is `done`, and cancels it on request or when the queue is lost.
async fn beat(
    mut connection: PgConnection,
    id: i32,
    gauge: Arc<Gauge>,
    health: Health,
    cancel: CancellationToken,
    done: CancellationToken,
) -> Result<PgConnection> {
    while tokio::time::timeout(HEARTBEAT, done.cancelled()).await.is_err() {
        let (step, units, total) = gauge.0.lock().expect("no holder panics").clone();
        let sql = "update aspect.job set step = nullif($2, ''), progress = $3 where id = $1 returning cancel_requested";
        let query =
            sqlx::query_scalar(sql).bind(id).bind(step).bind((units as f32 / total.max(1) as f32).min(1.0));
        let is_cancelled = query.fetch_one(&mut connection).await;
        if !matches!(is_cancelled, Ok(false)) {
            cancel.cancel();
        }
        is_cancelled?;
        health.set(true);
    }
    Ok(connection)
}
