//! Tries what needs no index: extended statistics where the planner misjudges, and more `work_mem` where a step spills.

use std::time::Instant;

use anyhow::Result;
use itertools::Itertools;

use super::trials::{Setup, Trials};
use super::{Advice, Effect, Verdict, candidates, is_worthwhile};
use crate::progress::Progress;
use crate::risks::Survey;
use crate::risks::stage::{explained, nodes};
use crate::risks::survey::Table;
use crate::sql::ident;
use crate::text;
use crate::workload::measurement::Measurement;

/// The sizes of `work_mem` that are tried, in kB, where they are larger than a statement's own.
const WORK_MEM: [u64; 4] = [4 << 10, 16 << 10, 64 << 10, 256 << 10];
/// Spilling is no work in rows or buffers, so memory also helps if it ends a spill and leaves this share of the time.
const FASTER: f64 = 0.67;

pub(super) async fn choose(survey: &Survey, trials: &Trials<'_>, progress: &Progress) -> Result<Vec<Advice>> {
    let units = trials.heavy_units();
    progress.begin("trying statistics and memory", units.len() as u64);
    let mut advice = Vec::new();
    let mut tried = Vec::new();
    for cases in units {
        let misjudged = cases
            .iter()
            .flat_map(|&at| candidates::statistics(survey, &trials.stage.cases[at], &trials.current[at]));
        for (table, columns) in misjudged.collect_vec() {
            if !tried.contains(&(table.oid, columns.clone())) {
                advice.extend(try_statistics(trials, table, &columns).await?);
                tried.push((table.oid, columns));
            }
        }
        if let Some(&at) = cases.iter().rfind(|&&at| lacks_memory(&trials.current[at])) {
            advice.extend(try_memory(trials, at).await?);
        }
        progress.advance(1);
    }
    Ok(advice)
}

async fn try_statistics(trials: &Trials<'_>, table: &Table, columns: &[String]) -> Result<Option<Advice>> {
    let name =
        trials.free_name(&format!("{}_{}", table.name, columns.join("_").replace('"', "")), "stat").await?;
    let columns = columns.join(", ");
    let commands = vec![
        format!("CREATE STATISTICS {}.{} ON {columns} FROM {}", table.schema, ident(&name), table.printed),
        format!("ANALYZE {}", table.printed),
    ];
    let (setup, start) = (Setup { commands, ..Setup::default() }, Instant::now());
    if !trials.accepts(&setup.commands).await? {
        return Ok(None);
    }
    let build_ms = 1000.0 * start.elapsed().as_secs_f64();
    let mut effects = Vec::new();
    for (at, case) in trials.stage.cases.iter().enumerate() {
        if case.locked.iter().any(|locked| locked.table == table.printed) {
            effects.push(Effect::new(case, &trials.current[at], &trials.measure(at, &setup).await?));
        }
    }
    effects.retain(|effect| effect.verdict != Verdict::Neither);
    let text = format!("statistics on {} ({columns})", table.label);
    Ok(is_worthwhile(trials.stage, &effects)
        .then(|| Advice { build_ms, ..Advice::of_migration(trials.stage, setup.commands, text, effects) }))
}

/// Whether a step spills, or a subquery's rows are not hashed since they would not fit.
fn lacks_memory(measured: &Measurement) -> bool {
    let is_list = |node: &&serde_json::Value| {
        node["Parent Relationship"] == "SubPlan" && node["Node Type"] == "Materialize"
    };
    measured.spilled_bytes > 0 || nodes(explained(measured)).iter().any(is_list)
}

async fn try_memory(trials: &Trials<'_>, at: usize) -> Result<Option<Advice>> {
    let (case, without) = (&trials.stage.cases[at], &trials.current[at]);
    let own =
        explained(without).find_map(|plan| text::parse_bytes(plan["work_mem"].as_str()?).ok()).unwrap_or(0);
    for kilobytes in WORK_MEM.into_iter().filter(|kilobytes| kilobytes << 10 > own) {
        let size = format!("{}MB", kilobytes >> 10);
        let setup = Setup { settings: vec![format!("SET work_mem = '{size}'")], ..Setup::default() };
        let with = trials.measure(at, &setup).await?;
        if lacks_memory(&with) {
            continue;
        }
        let mut effect = Effect::new(case, without, &with);
        let fastest = |measured: &Measurement| measured.ms_range.map(|[least, _]| least);
        if fastest(&with).zip(fastest(without)).is_some_and(|(with, without)| with < FASTER * without) {
            effect.verdict = Verdict::Helps;
        }
        let text = format!("{size} of work_mem, in the sessions that run {}", case.unit.name);
        let helps = effect.verdict == Verdict::Helps;
        return Ok(helps.then(|| Advice::new(setup.settings, text, vec![effect])));
    }
    Ok(None)
}
