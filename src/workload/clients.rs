//! Runs the workload's mix from several connections at once. The calls commit, so the copy is not as it was after them.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use anyhow::Result;
use futures_util::future::try_join_all;
use itertools::Itertools;
use serde::Serialize;
use tokio_postgres::{Client, Error};

use super::BoundUnit;
use super::parameters::Values;
use super::sending::Sender;
use super::session::{Refusal, Site, limit_time};
use super::unit::Unit;

/// How long the clients start new calls.
const DURATION: Duration = Duration::from_secs(3);
/// Multiples of it fall evenly between 0 and 1, so that even a short run has the mix's shares.
const GOLDEN_RATIO: f64 = 0.618_033_988_749_895;

#[derive(Clone, Debug, Default, Serialize)]
pub struct Load {
    pub clients: usize,
    /// Transactions, and statements outside any, that ended without an error.
    pub per_second: f64,
    pub p95_ms: Option<f64>,
    /// Calls that failed or timed out.
    pub errors: usize,
    /// What the server said to the first failed call of each statement, by name.
    pub first_errors: BTreeMap<String, String>,
    /// The names of the statements that are not in the mix, since they do not finish even alone.
    pub left_out: Vec<String>,
}

/// One unit of the mix.
struct Entry<'a> {
    bound: &'a BoundUnit,
    /// The share of all calls that it and the entries before it have.
    share_up_to: f64,
    /// How often any client has called it.
    calls: AtomicUsize,
}

struct Call {
    entry: usize,
    ms: f64,
    error: Option<String>,
}

/// Each unit is called as often as it was recorded.
pub async fn run(site: &Site, units: &[&BoundUnit], clients: usize, timeout: Duration) -> Result<Load> {
    if units.is_empty() {
        return Ok(Load { clients, ..Load::default() });
    }
    let mix = mix(units);
    let connections = try_join_all((0..clients).map(|_| site.connect())).await?;
    let end = Instant::now() + DURATION;
    let callers = connections.into_iter().enumerate().map(|(nth, client)| {
        let caller = Caller { site, client, timeout, entry: None, senders: BTreeMap::new() };
        caller.call_until(&mix, nth, end)
    });
    let calls = try_join_all(callers).await?.into_iter().flatten().collect_vec();

    let times = calls.iter().map(|call| call.ms).sorted_by(f64::total_cmp).collect_vec();
    let failed = calls.iter().filter_map(|call| Some((&units[call.entry].unit.name, call.error.as_ref()?)));
    let errors = failed.clone().count();
    // Clients end at different times, so the rate comes from the time that they were busy.
    let busy_seconds = times.iter().sum::<f64>() / 1000.0 / clients as f64;
    Ok(Load {
        clients,
        per_second: (calls.len() - errors) as f64 / busy_seconds,
        p95_ms: times.get(times.len() * 95 / 100).copied(),
        errors,
        first_errors: failed.rev().map(|(name, error)| (name.clone(), error.clone())).collect(),
        left_out: Vec::new(),
    })
}

fn mix<'a>(units: &[&'a BoundUnit]) -> Vec<Entry<'a>> {
    let weight = |bound: &BoundUnit| bound.unit.calls.unwrap_or(1) as f64;
    let total: f64 = units.iter().map(|bound| weight(bound)).sum();
    let mut share_up_to = 0.0;
    let entry = |&bound: &&'a BoundUnit| {
        share_up_to += weight(bound) / total;
        Entry { bound, share_up_to, calls: AtomicUsize::new(0) }
    };
    units.iter().map(entry).collect()
}

/// One of the clients.
struct Caller<'a> {
    site: &'a Site,
    client: Client,
    timeout: Duration,
    /// The commands that gave the session its present role and settings.
    entry: Option<Vec<String>>,
    /// The statements of each entry that it has called, prepared if the application prepares them.
    senders: BTreeMap<usize, Vec<Sender<'a>>>,
}

impl<'a> Caller<'a> {
    async fn call_until(mut self, mix: &[Entry<'a>], nth_client: usize, end: Instant) -> Result<Vec<Call>> {
        let mut calls = Vec::new();
        while calls.is_empty() || Instant::now() < end {
            let share = ((calls.len() + 1009 * nth_client) as f64 * GOLDEN_RATIO).fract();
            let entry = mix.partition_point(|entry| entry.share_up_to < share).min(mix.len() - 1);
            let BoundUnit { unit, binding, .. } = mix[entry].bound;
            let nth_call = mix[entry].calls.fetch_add(1, Ordering::Relaxed);
            let values = self.site.values(&binding.for_call(nth_call));
            self.enter(unit).await?;
            self.prepare(entry, unit, &values).await?;

            let start = Instant::now();
            let outcome = self.call(&self.senders[&entry], values).await;
            let ms = 1000.0 * start.elapsed().as_secs_f64();
            let error = outcome.err().map(Refusal::of).transpose()?.map(|refusal| refusal.message);
            if error.is_some() {
                self.client.batch_execute("rollback").await?;
            }
            calls.push(Call { entry, ms, error });
        }
        Ok(calls)
    }

    async fn enter(&mut self, unit: &Unit) -> Result<(), Error> {
        let commands = self.site.entry(unit, &[]);
        if self.entry.as_ref() == Some(&commands) {
            return Ok(());
        }
        self.site.reset(&self.client).await?;
        for command in &commands {
            self.client.execute(command, &[]).await?;
        }
        let ms = limit_time(&self.client, self.timeout).await?.as_millis();
        self.client.batch_execute(&format!("set statement_timeout = {ms}")).await?;
        self.entry = Some(commands);
        Ok(())
    }

    async fn prepare(&mut self, entry: usize, unit: &'a Unit, values: &Values) -> Result<(), Error> {
        if self.senders.contains_key(&entry) {
            return Ok(());
        }
        self.client.batch_execute("begin").await?;
        let mut senders = Vec::new();
        for statement in &unit.statements {
            senders.push(Sender::new(&self.client, self.site, unit, statement, values).await?);
        }
        self.senders.insert(entry, senders);
        self.client.batch_execute("commit").await
    }

    async fn call(&self, senders: &[Sender<'_>], mut values: Values) -> Result<(), Error> {
        if let [only] = senders {
            return only.send(&self.client, &mut values).await.map(drop);
        }
        self.client.batch_execute("begin").await?;
        for sender in senders {
            sender.send(&self.client, &mut values).await?;
        }
        self.client.batch_execute("commit").await
    }
}
