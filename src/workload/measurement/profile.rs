//! Asks the server what one statement does: its plan, and the buffers, WAL and temporary files of all its work.

use itertools::Itertools;
use serde_json::Value;
use tokio_postgres::{Client, Error};

use crate::sql::literal;

const BLOCK_BYTES: u64 = 8192;
const COUNTING: &str = "analyze, buffers, wal, format json";

#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    pub buffers: u64,
    pub wal_bytes: u64,
    pub spilled_bytes: u64,
}

impl Usage {
    /// From a node of a plan, or from its `Planning`.
    fn of(counts: &Value) -> Usage {
        let count = |key: &str| counts[key].as_u64().unwrap_or(0);
        let touched = ["Shared Hit Blocks", "Shared Read Blocks", "Local Hit Blocks", "Local Read Blocks"];
        Usage {
            buffers: touched.into_iter().map(count).sum(),
            wal_bytes: count("WAL Bytes"),
            spilled_bytes: BLOCK_BYTES * count("Temp Written Blocks"),
        }
    }
}

/// What a connection has done that no plan shows.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counters {
    /// Also by functions, policies and triggers. The check of a foreign key without an index reads a whole table.
    pub rows_read: u64,
    /// Of large values, which EXPLAIN does not unpack for the client.
    pub toast_buffers: u64,
    pub transaction_ids: u64,
    pub waits_for_disk: bool,
}

impl Counters {
    pub async fn read(client: &Client) -> Result<Counters, Error> {
        let row = client.query_one(include_str!("../../../sql/workload/counters.sql"), &[]).await?;
        let count = |name: &str| row.get::<_, i64>(name) as u64;
        Ok(Counters {
            rows_read: count("rows_read"),
            toast_buffers: count("toast_buffers"),
            transaction_ids: count("transaction_ids"),
            waits_for_disk: row.get("waits_for_disk"),
        })
    }

    /// What the connection has done since these were read.
    pub async fn since(self, client: &Client) -> Result<Counters, Error> {
        let now = Counters::read(client).await?;
        Ok(Counters {
            rows_read: now.rows_read.saturating_sub(self.rows_read),
            toast_buffers: now.toast_buffers.saturating_sub(self.toast_buffers),
            transaction_ids: now.transaction_ids.saturating_sub(self.transaction_ids),
            waits_for_disk: now.waits_for_disk,
        })
    }
}

/// EXPLAIN's own text.
pub async fn explain(client: &Client, options: &str, sql: &str) -> Result<String, Error> {
    let rows = client.query(&format!("explain ({options}, settings) {sql}"), &[]).await?;
    Ok(rows.iter().map(|row| row.get::<_, &str>(0)).join("\n"))
}

/// The plan that a query would have.
pub async fn estimate(client: &Client, sql: &str) -> Result<Value, Error> {
    let explained = only_item(client, &format!("explain (format json) {sql}")).await?;
    with_work_mem(client, explained).await
}

/// Runs a query that only reads. A clock on every step can make it several times slower, so `is_timed` is a choice.
pub async fn read(client: &Client, sql: &str, is_timed: bool) -> Result<(Value, Usage), Error> {
    let explained = only_item(client, &format!("explain ({COUNTING}, timing {is_timed}) {sql}")).await?;
    let usage = Usage::of(&explained["Plan"]);
    Ok((with_work_mem(client, explained).await?, usage))
}

/// Runs a query that writes. Its usage includes its triggers and cascades.
pub async fn write(client: &Client, sql: &str) -> Result<(Value, Usage), Error> {
    let mut usage = run_within(client, &format!("explain ({COUNTING}) {sql}"), true).await?;
    let explained = only_item(client, "select current_setting('aspect.plan')::json").await?;
    usage.buffers = usage.buffers.saturating_sub(Usage::of(&explained["Planning"]).buffers);
    Ok((with_work_mem(client, explained).await?, usage))
}

/// Runs a command that has no plan, such as `CALL`.
pub async fn command(client: &Client, sql: &str) -> Result<Usage, Error> {
    run_within(client, sql, false).await
}

async fn run_within(client: &Client, sql: &str, is_explain: bool) -> Result<Usage, Error> {
    let outer = format!("explain ({COUNTING}) select pg_temp.aspect_run({}, {is_explain})", literal(sql));
    Ok(Usage::of(&only_item(client, &outer).await?["Plan"]))
}

/// EXPLAIN's JSON is a list, with more than one item only for a table with rules.
async fn only_item(client: &Client, sql: &str) -> Result<Value, Error> {
    let list: Value = client.query_one(sql, &[]).await?.try_get(0)?;
    let mut items = list.as_array().into_iter().flatten();
    Ok(items.rfind(|item| item.is_object()).cloned().unwrap_or_default())
}

async fn with_work_mem(client: &Client, mut explained: Value) -> Result<Value, Error> {
    let work_mem: String = client.query_one("show work_mem", &[]).await?.get(0);
    explained["work_mem"] = work_mem.into();
    Ok(explained)
}
