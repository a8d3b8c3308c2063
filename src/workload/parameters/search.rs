//! Finds values that the server accepts.
//!
//! A parameter's type is often not to be seen, as in `max(day) - $1`. So each has a list of choices, and the server
//! is asked until it accepts the unit.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use itertools::Itertools;
use serde_json::Value as Json;
use tokio_postgres::Client;
use tokio_postgres::error::SqlState;

use super::value::{Filled, fill};
use super::{Binding, Choice};
use crate::workload::input::OWN_MARK;
use crate::workload::kind::Kind;
use crate::workload::session::{Refusal, Session};
use crate::workload::unit::Unit;

/// How often the server is asked about one set of choices.
const MAX_TRIALS: usize = 100;
/// A unit that runs this long with some values has accepted them.
const RUN_TIMEOUT: Duration = Duration::from_millis(300);
/// Whether the types fit must not hang on how fast the server is.
const PARSE_TIMEOUT: Duration = Duration::from_secs(60);

/// What the server did with some values.
#[derive(Default)]
pub struct Outcome {
    pub fault: Option<SqlState>,
    /// The statements that ran and matched no row.
    pub found_nothing: Vec<usize>,
    /// How far it came before the fault: whether it had understood all, to which statement, and past how many parameters.
    progress: (bool, usize, usize),
    /// The parameters of that statement, the nearest to the fault first.
    suspects: Vec<usize>,
}

/// Changes one parameter at a time, for as long as that gets the server further.
pub(super) async fn search(
    session: &Session<'_>,
    unit: &Unit,
    choices: &BTreeMap<usize, Vec<Choice>>,
) -> Result<(Binding, Outcome)> {
    let first = choices.iter().map(|(&number, all)| (number, all[0].clone()));
    let mut binding = Binding { choices: first.collect(), is_unmatched: false };
    let mut outcome = trial(session, unit, &binding).await?;
    let mut trials = 1;
    'improving: while outcome.fault.as_ref().is_some_and(may_be_a_value) {
        for number in outcome.suspects.clone() {
            for choice in &choices[&number][1..] {
                if trials == MAX_TRIALS {
                    break 'improving;
                }
                trials += 1;
                let mut changed = binding.clone();
                changed.choices.insert(number, choice.clone());
                let next = trial(session, unit, &changed).await?;
                if next.fault.is_none() || next.progress > outcome.progress {
                    (binding, outcome) = (changed, next);
                    continue 'improving;
                }
            }
        }
        break;
    }
    Ok((binding, outcome))
}

async fn trial(session: &Session<'_>, unit: &Unit, binding: &Binding) -> Result<Outcome> {
    let values = binding.typical();
    let filled = unit.statements.iter().map(|statement| fill(&statement.sql, &values)).collect_vec();
    // A trial runs within a savepoint, where an isolation level cannot be set.
    let kinds = filled.iter().map(|own| Kind::of(&own.sql)).enumerate();
    let kinds = kinds.filter(|(_, kind)| *kind != Kind::Transaction).collect_vec();

    let mut reached = 0;
    let parse = async |client: &Client| {
        for &(nth, kind) in &kinds {
            reached = nth;
            match kind {
                Kind::Setting => _ = client.execute(&filled[nth].sql, &[]).await?,
                _ => _ = client.prepare(&filled[nth].sql).await?,
            }
        }
        Ok(())
    };
    if let Err(refusal) = session.attempt(unit, PARSE_TIMEOUT, parse).await? {
        return Ok(refused(refusal, false, reached, &filled[reached]));
    }

    let mut found_nothing = Vec::new();
    let run = async |client: &Client| {
        for &(nth, kind) in &kinds {
            reached = nth;
            let sql = session.site.rewrite(&filled[nth].sql);
            if !matches!(kind, Kind::Read | Kind::Write) {
                client.execute(&sql, &[]).await?;
                continue;
            }
            let explain = format!("explain (analyze, timing off, format json) {OWN_MARK} {sql}");
            let plan: Json = client.query_one(&explain, &[]).await?.get(0);
            found_nothing.extend(finds_nothing(&plan[0]["Plan"]).then_some(nth));
        }
        Ok(())
    };
    Ok(match session.attempt(unit, RUN_TIMEOUT, run).await? {
        Err(refusal) if !refusal.is_timeout() => {
            refused(Refusal { position: None, ..refusal }, true, reached, &filled[reached])
        }
        _ => Outcome { found_nothing, ..Outcome::default() },
    })
}

fn refused(refusal: Refusal, was_understood: bool, statement: usize, filled: &Filled) -> Outcome {
    // A fault without a position comes after the whole statement was read.
    let position = refusal.position.unwrap_or(usize::MAX);
    let passed = filled.offsets.iter().filter(|(_, offset)| *offset < position).count();
    let nearest = filled.offsets.iter().sorted_by_key(|(_, offset)| offset.abs_diff(position));
    Outcome {
        progress: (was_understood, statement, passed + usize::from(refusal.position.is_none())),
        suspects: nearest.map(|(number, _)| *number).unique().collect(),
        fault: Some(refusal.code),
        found_nothing: Vec::new(),
    }
}

/// A count gives a row, and a write or a page past the last gives none, whatever they find. So the step below them tells.
fn finds_nothing(step: &Json) -> bool {
    let mut below = step["Plans"].as_array().into_iter().flatten();
    match step["Node Type"].as_str() {
        Some("Aggregate" | "ModifyTable" | "Gather" | "Gather Merge" | "Limit" | "Sort") => {
            below.find(|child| child["Parent Relationship"] == "Outer").is_some_and(finds_nothing)
        }
        _ => step["Actual Rows"].as_f64() == Some(0.0),
    }
}

/// Whether another value could mend an error, as it could not mend a missing table.
fn may_be_a_value(code: &SqlState) -> bool {
    let of_types = [
        SqlState::SYNTAX_ERROR,
        SqlState::UNDEFINED_FUNCTION,
        SqlState::AMBIGUOUS_FUNCTION,
        SqlState::DATATYPE_MISMATCH,
        SqlState::CANNOT_COERCE,
        SqlState::FEATURE_NOT_SUPPORTED,
    ];
    let is_bad_data = code.code().starts_with("22");
    is_bad_data || of_types.contains(code)
}
