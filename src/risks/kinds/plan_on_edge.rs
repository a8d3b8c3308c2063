//! A plan flips between ordinary runs of ANALYZE, which each read another sample, and one side is far worse.

use std::time::{Duration, Instant};

use anyhow::Result;
use itertools::Itertools;
use serde_json::Value;

use super::far_worse;
use crate::risks::stage::{Case, Stage, explained, shape};
use crate::risks::survey::Table;
use crate::risks::{Check, Fix, Found, Sighting, Survey};
use crate::sql::tokens::names;
use crate::workload::growth::work;
use crate::workload::measurement::Measurement;
use crate::workload::session::Session;

/// How often ANALYZE is run, unless that takes longer than `PATIENCE`, as it does with many partitions.
const ROUNDS: usize = 8;
const PATIENCE: Duration = Duration::from_secs(60);
/// ANALYZE reads so many rows for each unit of `default_statistics_target`, and all of a smaller table.
const ROWS_PER_TARGET: u64 = 300;
/// It reads about a million rows with this one, as it does on the copies.
const FULLER_TARGET: u32 = 3400;

pub struct PlanOnEdge;

/// A plan that some rounds gave.
struct Variant {
    plans: Vec<Value>,
    measured: Measurement,
    rounds: usize,
}

impl Check for PlanOnEdge {
    fn kind(&self) -> &'static str {
        "plan_on_edge"
    }

    fn gist(&self) -> &'static str {
        "may get a far worse plan from any ANALYZE"
    }

    fn of_copy<'a>(&self, survey: &'a Survey, stage: &'a Stage<'a>) -> Found<'a, Sighting> {
        Box::pin(async {
            let is_sampled = |table: &&Table| {
                let rows = stage.rows.get(&table.label).map_or(0, |(rows, _)| *rows);
                rows > ROWS_PER_TARGET * survey.server.statistics_target
            };
            let sampled = |case: &Case| {
                let is_locked =
                    |table: &&Table| case.locked.iter().any(|locked| locked.table == table.printed);
                survey.tables.iter().filter(is_sampled).filter(is_locked).collect_vec()
            };
            // What is slow with the best statistics is reported as that.
            let cases =
                stage.cases.iter().filter(|case| case.is_quick() && !sampled(case).is_empty()).collect_vec();
            let tables =
                cases.iter().flat_map(|case| sampled(case)).map(|table| &table.printed).unique().join(", ");
            if cases.is_empty() {
                return Ok(Vec::new());
            }
            let variants = variants(stage, &cases, &tables, survey.server.statistics_target).await?;
            let sightings =
                cases.iter().zip(&variants).filter_map(|(case, own)| sighting(case, own, &sampled(case)));
            Ok(sightings.collect())
        })
    }
}

/// For each case, the plan that it has with the copy's steady statistics, and then the others that it gets.
async fn variants(
    stage: &Stage<'_>,
    cases: &[&Case],
    tables: &str,
    target: u64,
) -> Result<Vec<Vec<Variant>>> {
    let steady = |case: &&Case| {
        let plans = explained(&case.measured).cloned().collect();
        vec![Variant { plans, measured: case.measured.clone(), rounds: 0 }]
    };
    let mut variants = cases.iter().map(steady).collect_vec();
    // The new statistics go when the session's transaction does.
    let session = Session::open(stage.site).await?;
    session.client.batch_execute(&format!("set local default_statistics_target = {target}")).await?;
    let start = Instant::now();
    for _ in (0..ROUNDS).take_while(|_| start.elapsed() < PATIENCE) {
        session.client.batch_execute(&format!("analyze {tables}")).await?;
        for (case, seen) in cases.iter().zip(&mut variants) {
            let Some(plans) = stage.plans(&session, &case.unit, &case.values).await? else { continue };
            match seen.iter_mut().find(|variant| shape(&variant.plans) == shape(&plans)) {
                Some(variant) => variant.rounds += 1,
                None => {
                    let measured = stage.measure(&session, &case.unit, case).await?;
                    seen.push(Variant { plans, measured, rounds: 1 });
                }
            }
        }
    }
    session.close().await?;
    Ok(variants)
}

fn sighting(case: &Case, variants: &[Variant], tables: &[&Table]) -> Option<Sighting> {
    let weight = |variant: &&Variant| work(&variant.measured).unwrap_or(u64::MAX);
    let worst = variants.iter().filter(|variant| variant.rounds > 0).max_by_key(weight)?;
    let (level, comparison) = far_worse(&worst.measured, &variants.iter().min_by_key(weight)?.measured)?;
    let rounds: usize = variants.iter().map(|variant| variant.rounds).sum();
    let names = names(&case.unit.sql());
    let mut commands = Vec::new();
    for table in tables {
        // The column that asks for the largest sample sets it for the whole table.
        let named = table.columns.iter().filter(|column| names.contains(&column.name));
        let targets = named.map(|column| format!("ALTER {} SET STATISTICS {FULLER_TARGET}", column.printed));
        let targets = targets.collect_vec();
        commands.extend(
            (!targets.is_empty()).then(|| format!("ALTER TABLE {} {}", table.printed, targets.join(", "))),
        );
        commands.push(format!("ANALYZE {}", table.printed));
    }
    Some(Sighting {
        object: case.unit.name.clone(),
        level,
        evidence: format!(
            "After {} of {rounds} runs of ANALYZE it has a plan that {comparison}.",
            worst.rounds
        ),
        fix: Fix::new(commands, "Let ANALYZE read more rows, so that it does not miss the rare values."),
    })
}
