//! Runs a unit several times over, each time for other facts, and undoes each run.

use std::time::{Duration, Instant};

use anyhow::Result;
use tokio_postgres::{Client, Error};

use super::profile::{self, Counters};
use super::{Limits, Measurement, Status};
use crate::workload::control::Control;
use crate::workload::kind::Kind;
use crate::workload::parameters::Values;
use crate::workload::plans::Plan;
use crate::workload::sending::Sender;
use crate::workload::session::{Refusal, Session, limit_time};
use crate::workload::unit::{Statement, Unit};

/// Measuring a statement slows it down, so those runs may take so many times the timeout.
const MEASURING_SLACK: u32 = 3;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pass {
    /// The plans, without running anything.
    Estimate,
    /// As `Time`, and also what no plan shows.
    First,
    /// As a client runs it.
    Time,
    /// EXPLAIN's JSON, with the buffers and the WAL.
    Profile,
    /// EXPLAIN's text.
    Explain,
}

/// One statement of the unit, with what is known of it so far.
pub struct Part {
    pub statement: Statement,
    pub found: Measurement,
    /// The milliseconds of each timed run.
    pub times: Vec<f64>,
    /// Whether it stands for the commit: its deferred checks, and the wait for the disk.
    pub is_commit: bool,
    kind: Kind,
    counted: Counters,
}

impl Part {
    fn new(statement: Statement, is_commit: bool) -> Part {
        let kind = if is_commit { Kind::Utility } else { Kind::of(&statement.sql) };
        let (found, counted) = (Measurement::default(), Counters::default());
        Part { statement, found, times: Vec::new(), is_commit, kind, counted }
    }

    fn is_query(&self) -> bool {
        matches!(self.kind, Kind::Read | Kind::Write)
    }

    fn set_plan(&mut self, explained: serde_json::Value) {
        self.found.tree = Plan::of(&explained);
        self.found.cost = explained["Plan"]["Total Cost"].as_f64();
        self.found.cause = self.found.tree.cause();
        self.found.explained = explained;
    }
}

pub struct Passes<'a> {
    session: &'a Session<'a>,
    unit: &'a Unit,
    values: &'a Values,
    limits: Limits,
    pub parts: Vec<Part>,
    /// The part that ran last.
    pub current: usize,
    /// The timeout in force for it, which the unit's own settings may have lowered.
    pub timeout: Duration,
}

impl<'a> Passes<'a> {
    pub fn new(session: &'a Session<'a>, unit: &'a Unit, values: &'a Values, limits: Limits) -> Passes<'a> {
        // One client alone cannot tell isolation levels apart.
        let statements = unit.statements.iter().filter(|own| Control::of(&own.sql) != Some(Control::Mode));
        let mut parts: Vec<Part> = statements.map(|own| Part::new(own.clone(), false)).collect();
        // Where the server lets nothing be written, a query that runs is a read, whatever its words.
        for part in parts.iter_mut().filter(|part| session.site.is_read_only && part.kind == Kind::Write) {
            part.kind = Kind::Read;
        }
        let checks = "set constraints all immediate".into();
        parts.push(Part::new(Statement { text: "COMMIT".into(), sql: checks, ..Statement::default() }, true));
        Passes { session, unit, values, limits, parts, current: 0, timeout: limits.timeout }
    }

    /// Whether the unit has anything to commit.
    pub fn has_written(&self) -> bool {
        self.parts.iter().any(|part| part.counted.transaction_ids > 0)
    }

    pub async fn run(&mut self, pass: Pass) -> Result<Result<(), Refusal>> {
        let (session, unit) = (self.session, self.unit);
        let is_timed = matches!(pass, Pass::First | Pass::Time);
        let timeout = self.limits.timeout * if is_timed { 1 } else { MEASURING_SLACK };
        let outcome =
            session.attempt(unit, timeout, async |client| self.each_part(client, pass, timeout).await);
        let outcome = outcome.await?;
        if is_timed
            && outcome.is_ok()
            && let Some(commit) = self.parts.last_mut().filter(|commit| commit.counted.waits_for_disk)
            && let Some(ms) = commit.times.last_mut()
        {
            *ms += session.time_a_commit().await?;
        }
        Ok(outcome)
    }

    async fn each_part(&mut self, client: &Client, pass: Pass, timeout: Duration) -> Result<(), Error> {
        let site = self.session.site;
        let mut values = site.values(self.values);
        for at in 0..self.parts.len() {
            if self.parts[at].is_commit && !self.has_written() {
                break;
            }
            self.current = at;
            // An earlier statement may have set a timeout of its own, or none.
            let in_force = limit_time(client, timeout).await?;
            self.timeout = in_force.min(self.limits.timeout);
            let statement = self.parts[at].statement.clone();
            let sender = Sender::new(client, site, self.unit, &statement, &values).await?;
            let (part, limits) = (&mut self.parts[at], self.limits);
            match pass {
                Pass::First | Pass::Time => time(client, part, &sender, &mut values, pass, limits).await?,
                _ if matches!(part.kind, Kind::Setting | Kind::Transaction) => {
                    client.execute(&sender.sql(&values), &[]).await?;
                }
                Pass::Estimate => estimate(client, part, &sender.sql(&values)).await?,
                _ if statement.stores.is_empty() => {
                    examine(client, part, &sender.sql(&values), pass, limits).await?;
                }
                // EXPLAIN returns no row to store, so the statement runs once more in its place.
                _ => {
                    client.batch_execute("savepoint aspect_storing").await?;
                    examine(client, part, &sender.sql(&values), pass, limits).await?;
                    client.batch_execute("rollback to aspect_storing; release aspect_storing").await?;
                    sender.send(client, &mut values).await?;
                }
            }
            sender.close(client).await?;
        }
        Ok(())
    }
}

async fn estimate(client: &Client, part: &mut Part, sql: &str) -> Result<(), Error> {
    if part.is_query() {
        part.set_plan(profile::estimate(client, sql).await?);
        part.found.explain = profile::explain(client, "costs", sql).await?;
    }
    Ok(())
}

async fn time(
    client: &Client,
    part: &mut Part,
    sender: &Sender<'_>,
    values: &mut Values,
    pass: Pass,
    limits: Limits,
) -> Result<(), Error> {
    let mut before = None;
    if pass == Pass::First {
        // The server prepares only a single statement, so no `COMMIT` hidden behind one gets past this.
        client.prepare(&sender.sql(values)).await?;
        before = Some(Counters::read(client).await?);
    }
    let start = Instant::now();
    let answer = sender.send(client, values).await?;
    part.times.push(1000.0 * start.elapsed().as_secs_f64());
    if let Some(before) = before {
        part.counted = before.since(client).await?;
        part.found.status = Status::Ran;
        part.found.result = (limits.keeps_rows && part.is_query()).then_some(answer);
    }
    Ok(())
}

async fn examine(
    client: &Client,
    part: &mut Part,
    sql: &str,
    pass: Pass,
    limits: Limits,
) -> Result<(), Error> {
    if pass == Pass::Explain {
        match part.is_query() {
            true => {
                part.found.explain =
                    profile::explain(client, "analyze, buffers, wal, timing off", sql).await?
            }
            false => _ = client.execute(sql, &[]).await?,
        }
        return Ok(());
    }
    let before = Counters::read(client).await?;
    let usage = if part.is_query() {
        let has_time_to_spare = part.times[0] * 10.0 < 1000.0 * limits.timeout.as_secs_f64();
        let (explained, usage) = match part.kind == Kind::Write {
            true => profile::write(client, sql).await?,
            false => profile::read(client, sql, has_time_to_spare).await?,
        };
        part.set_plan(explained);
        usage
    } else {
        profile::command(client, sql).await?
    };
    let for_the_client = part.counted.toast_buffers.saturating_sub(before.since(client).await?.toast_buffers);
    let found = &mut part.found;
    found.buffers = Some(usage.buffers + for_the_client);
    found.wal_bytes = usage.wal_bytes;
    found.spilled_bytes = usage.spilled_bytes;
    found.rows_handled = Some(found.tree.rows_handled().max(part.counted.rows_read));
    Ok(())
}
