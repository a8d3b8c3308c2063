//! Runs the workload's mix from several connections at once.

use std::time::{Duration, Instant};

use anyhow::Result;
use futures_util::future::try_join_all;
use itertools::Itertools;
use serde::Serialize;
use tokio_postgres::Client;

use super::Prepared;
use super::session::{Refusal, Site};

/// How long the clients start new statements.
const DURATION: Duration = Duration::from_secs(3);
/// Multiples of it fall evenly between 0 and 1, so that even a short run has the mix's shares.
const GOLDEN_RATIO: f64 = 0.618_033_988_749_895;

#[derive(Clone, Debug, Default, Serialize)]
pub struct Load {
    pub clients: usize,
    /// Statements that ended without an error.
    pub per_second: f64,
    pub p95_ms: Option<f64>,
    /// Calls that failed or timed out.
    pub errors: usize,
    /// The names of the statements that are not in the mix, since they do not finish even alone.
    pub left_out: Vec<String>,
}

/// One statement of the mix.
struct Entry {
    /// The share of all calls that it and the entries before it have.
    share_up_to: f64,
    /// A whole transaction for each example of its values.
    transactions: Vec<String>,
}

/// Each statement is called as often as it was recorded, and each call is rolled back.
pub async fn run(site: &Site, statements: &[&Prepared], clients: usize, timeout: Duration) -> Result<Load> {
    if statements.is_empty() {
        return Ok(Load { clients, ..Load::default() });
    }
    let mix = mix(site, statements, timeout);
    let connections = try_join_all((0..clients).map(|_| site.connect())).await?;
    let start = Instant::now();
    let calls =
        connections.iter().enumerate().map(|(nth, client)| call_until(client, &mix, nth, start + DURATION));
    let calls = try_join_all(calls).await?.concat();

    let times = calls.iter().map(|call| call.ms).sorted_by(f64::total_cmp).collect_vec();
    let errors = calls.iter().filter(|call| call.has_failed).count();
    // Clients end at different times, so the rate comes from the time that they were busy.
    let busy_seconds = times.iter().sum::<f64>() / 1000.0 / clients as f64;
    Ok(Load {
        clients,
        per_second: (calls.len() - errors) as f64 / busy_seconds,
        p95_ms: times.get(times.len() * 95 / 100).copied(),
        errors,
        left_out: Vec::new(),
    })
}

fn mix(site: &Site, statements: &[&Prepared], timeout: Duration) -> Vec<Entry> {
    let weight = |prepared: &Prepared| prepared.statement.calls.unwrap_or(1) as f64;
    let total: f64 = statements.iter().map(|prepared| weight(prepared)).sum();
    let limit = format!("set local statement_timeout = {}", timeout.as_millis().max(1));
    let mut share_up_to = 0.0;
    let mut mix = Vec::new();
    for prepared in statements {
        let statement = &prepared.statement;
        let settings: String =
            statement.settings.iter().map(|setting| format!("{}\n;", site.setting(setting))).collect();
        let transaction =
            |values| format!("begin; {settings} {limit}; {}\n; rollback", site.sql(&statement.sql(), values));
        share_up_to += weight(prepared) / total;
        mix.push(Entry {
            share_up_to,
            transactions: prepared.binding.examples().iter().map(transaction).collect(),
        });
    }
    mix
}

#[derive(Clone)]
struct Call {
    ms: f64,
    has_failed: bool,
}

async fn call_until(client: &Client, mix: &[Entry], nth_client: usize, end: Instant) -> Result<Vec<Call>> {
    let mut calls = Vec::new();
    while calls.is_empty() || Instant::now() < end {
        let turn = calls.len() + 1009 * nth_client;
        let share = (turn as f64 * GOLDEN_RATIO).fract();
        let entry = &mix[mix.partition_point(|entry| entry.share_up_to < share).min(mix.len() - 1)];
        let start = Instant::now();
        let outcome = client.batch_execute(&entry.transactions[turn % entry.transactions.len()]).await;
        calls.push(Call { ms: start.elapsed().as_secs_f64() * 1000.0, has_failed: outcome.is_err() });
        if let Err(error) = outcome {
            Refusal::of(error)?;
            client.batch_execute("rollback").await?;
        }
    }
    Ok(calls)
}
