//! A statement locks so many partitions and indexes that its clients fill the lock table, or queue for it.

use crate::risks::stage::{Case, Stage};
use crate::risks::survey::Server;
use crate::risks::{Check, Fix, Found, Sighting, Survey};
use crate::text;

use super::USUAL_CLIENTS;

/// Any join passes the fast path's few slots. It takes about so many locks for the shared table to be what clients
/// wait for.
const MANY_LOCKS: f64 = 200.0;

pub struct LockTable;

impl Check for LockTable {
    fn kind(&self) -> &'static str {
        "lock_table"
    }

    fn gist(&self) -> &'static str {
        "takes too many locks"
    }

    fn of_copy<'a>(&self, survey: &'a Survey, stage: &'a Stage<'a>) -> Found<'a, Sighting> {
        Box::pin(async { Ok(stage.cases.iter().map(|case| sighting(&survey.server, stage, case)).collect()) })
    }
}

/// The locks that a session keeps to itself: 16, and from PostgreSQL 18 on as many as it is expected to take.
fn fast_slots(server: &Server) -> u64 {
    match server.version >= 180_000 {
        true => server.max_locks_per_transaction.next_power_of_two().clamp(16, 16 * 1024),
        false => 16,
    }
}

fn sighting(server: &Server, stage: &Stage, case: &Case) -> Sighting {
    let locks = case.locked.len() as u64;
    let slots = fast_slots(server);
    let shared = locks.saturating_sub(slots);
    let clients = stage.clients.unwrap_or(USUAL_CLIENTS).min(server.max_connections) as u64;
    let room = server.max_locks_per_transaction * (server.max_connections + server.other_lock_holders) as u64;
    let fullness = (clients * shared) as f64 / room as f64;
    // Only short statements take locks often enough to queue for them.
    let is_under_load = stage.clients >= Some(USUAL_CLIENTS) && case.ms() < stage.budget_ms;
    let contention = if is_under_load { shared as f64 / MANY_LOCKS } else { 0.0 };

    let evidence = format!(
        "It locks {} tables, partitions and indexes, of which {slots} fit the fast path. So {clients} clients take \
         {} places in the source's lock table, which has {}.",
        text::count(locks),
        text::count(clients * shared),
        text::count(room)
    );
    let enough = locks.next_power_of_two();
    let helps = enough > server.max_locks_per_transaction && (fullness >= 1.0 || server.version >= 180_000);
    let setting = helps.then(|| format!("ALTER SYSTEM SET max_locks_per_transaction = {enough}"));
    let restart = if helps { " The setting makes room meanwhile, after a restart." } else { "" };
    let advice =
        format!("Give it a condition on the partition key, or have fewer partitions and indexes.{restart}");
    Sighting {
        object: case.unit.name.clone(),
        level: fullness.max(contention),
        evidence,
        fix: Fix::new(setting, advice),
    }
}
