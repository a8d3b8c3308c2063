//! Transactions queue on one row, such as a counter, however many clients and cores there are.
//!
//! It is observed: one session runs a unit and keeps its locks, and a second runs it with other values.

use std::time::Instant;

use anyhow::Result;
use itertools::Itertools;
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, Error};

use super::USUAL_CLIENTS;
use crate::risks::stage::{Case, Stage, children, send, statements};
use crate::risks::{Check, Fix, Found, Sighting, Survey};
use crate::text;
use crate::workload::parameters::Values;
use crate::workload::session::Session;

/// How many pairs of calls are tried.
const PAIRS: usize = 6;
/// A statement that changes more rows is a batch, which nobody runs beside itself.
const FEW_ROWS: f64 = 5.0;
/// A row is hot when so many clients want it at a time: one has it, and one waits.
const QUEUE: f64 = 2.0;

pub struct HotRow;

/// A call that waited for another.
struct Wait {
    /// As SQL.
    table: String,
    /// The share of the unit's time for which it holds the row.
    held: f64,
    /// Whether the unit goes on to other statements meanwhile.
    goes_on: bool,
}

impl Check for HotRow {
    fn kind(&self) -> &'static str {
        "hot_row"
    }

    fn gist(&self) -> &'static str {
        "has a row that transactions queue on"
    }

    fn of_copy<'a>(&self, survey: &'a Survey, stage: &'a Stage<'a>) -> Found<'a, Sighting> {
        Box::pin(async {
            let mut sightings = Vec::new();
            let writes = |case: &&Case| case.is_quick() && case.writes();
            for case in stage.typical_cases().filter(writes) {
                let sessions = [Session::open(stage.site).await?, Session::open(stage.site).await?];
                let mut waits = Vec::new();
                for pair in 0..PAIRS {
                    let values = [2 * pair, 2 * pair + 1].map(|call| case.binding.for_call(call));
                    waits.extend(collide(stage, case, &sessions, &values).await?);
                }
                for session in sessions {
                    session.close().await?;
                }
                sightings.extend(sighting(survey, stage, case, &waits));
            }
            Ok(sightings)
        })
    }
}

async fn collide(
    stage: &Stage<'_>,
    case: &Case,
    [first, second]: &[Session<'_>; 2],
    values: &[Values; 2],
) -> Result<Option<Wait>> {
    let (unit, timeout) = (&case.unit, stage.limits.timeout);
    let both = first.attempt(unit, timeout, async |holder| {
        let (times, _) = run(holder, stage, case, &values[0]).await;
        let blocked = second.attempt(unit, timeout, async |waiter| {
            waiter.batch_execute("set local lock_timeout = 10").await?;
            Ok(run(waiter, stage, case, &values[1]).await)
        });
        Ok((times, blocked.await))
    });
    let Ok((times, blocked)) = both.await? else { return Ok(None) };
    let Ok((before, Some(error))) = blocked? else { return Ok(None) };
    let Some(table) = waited_on(case, &error) else { return Ok(None) };

    let at = before.len();
    let Some(statement) = statements(unit).nth(at) else { return Ok(None) };
    let own = case.measured.statements.iter().find(|own| own.sql == statement.text);
    let plan = &own.map_or(&case.measured, |own| &own.measured).explained["Plan"];
    let rows = children(plan).filter_map(|input| input["Actual Rows"].as_f64()).fold(0.0, f64::max);
    // One recorded value meets itself, which says nothing about others unless the table has no more rows.
    let has_few_rows =
        case.locked.iter().any(|locked| locked.table == table && locked.bytes <= 8192 && !locked.is_index);
    let is_telling = values[0] != values[1] || values[0].is_empty() || has_few_rows;
    if plan["Operation"] == "Delete" || rows > FEW_ROWS || !is_telling {
        return Ok(None);
    }
    let held = times.iter().skip(at).sum::<f64>() / times.iter().sum::<f64>();
    Ok(Some(Wait { table, held, goes_on: at + 1 < times.len() }))
}

/// The seconds of each statement that ran, and the error that ended them.
async fn run(client: &Client, stage: &Stage<'_>, case: &Case, values: &Values) -> (Vec<f64>, Option<Error>) {
    let mut values = stage.site.values(values);
    let mut times = Vec::new();
    for statement in statements(&case.unit) {
        let start = Instant::now();
        if let Err(error) = send(client, stage.site, &case.unit, statement, &mut values).await {
            return (times, Some(error));
        }
        times.push(start.elapsed().as_secs_f64());
    }
    (times, None)
}

/// The table of the row that a statement gave up on. The error's context starts with a line such as
/// `while updating tuple (0,1) in relation "counters"`. An index there is two inserts of one key.
fn waited_on(case: &Case, error: &Error) -> Option<String> {
    let said = error.as_db_error().filter(|said| *said.code() == SqlState::LOCK_NOT_AVAILABLE)?;
    let line = said.where_()?.lines().next()?;
    let mut tables = case.locked.iter().filter(|locked| !locked.is_index);
    Some(tables.find(|locked| line.contains(&format!("\"{}\"", locked.name)))?.table.clone())
}

fn sighting(survey: &Survey, stage: &Stage, case: &Case, waits: &[Wait]) -> Option<Sighting> {
    let by_table = waits.iter().into_group_map_by(|wait| &wait.table);
    let (table, waits) = by_table.into_iter().max_by_key(|(table, waits)| (waits.len(), *table))?;
    // Nothing says that a lone statement is called from many clients, unless --clients does.
    let clients = stage.clients.or(waits[0].goes_on.then_some(USUAL_CLIENTS))?;
    let time_of = |case: &Case| case.unit.calls.unwrap_or(1) as f64 * case.ms();
    // Reports and batches are not what most clients spend their time in.
    let mix = stage.typical_cases().filter(|other| other.ms() <= stage.budget_ms.max(case.ms()));
    let share_of_mix = time_of(case) / mix.map(time_of).sum::<f64>();
    let held = waits.iter().map(|wait| wait.held).sum::<f64>();
    let held_ms = case.ms() * held / waits.len() as f64;
    let evidence = format!(
        "In {} of {PAIRS} pairs of calls of {}, one waited for the other's row. Each holds it for {}, up to its commit, \
         so it takes at most {} calls a second, however many clients there are.",
        waits.len(),
        case.unit.name,
        text::duration(held_ms),
        text::number((1000.0 / held_ms).round())
    );
    let advice = "Change that row last in the transaction, spread it over several rows, or take numbers from a sequence.";
    Some(Sighting {
        object: survey.label(table).into(),
        level: clients as f64 * share_of_mix * held / PAIRS as f64 / QUEUE,
        evidence,
        fix: Fix::new([], advice),
    })
}
