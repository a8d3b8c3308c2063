//! The pages that the workload's quick statements read outgrow `shared_buffers`.

use std::collections::BTreeMap;

use itertools::Itertools;

use crate::risks::stage::{Case, Locked, Stage, explained, nodes};
use crate::risks::{Check, Fix, Found, Sighting, Survey};
use crate::text;

/// A workload that is so many times the cache today lives with that, and nothing is about to change for it.
const LONG_OUTGROWN: f64 = 2.0;

pub struct Cache;

impl Check for Cache {
    fn kind(&self) -> &'static str {
        "cache"
    }

    fn gist(&self) -> &'static str {
        "outgrows the cache"
    }

    fn of_copy<'a>(&self, survey: &'a Survey, stage: &'a Stage<'a>) -> Found<'a, Sighting> {
        Box::pin(async { Ok(Vec::from_iter(sighting(survey, stage))) })
    }
}

fn sighting(survey: &Survey, stage: &Stage) -> Option<Sighting> {
    // A report that runs now and then does not keep its pages in the cache, or need them there.
    let quick = stage.typical_cases().filter(|case| case.ms() < stage.budget_ms);
    let mut by_table = BTreeMap::<&str, f64>::new();
    for relation in quick.flat_map(read_all_over).unique_by(|relation| (&relation.table, &relation.name)) {
        *by_table.entry(survey.label(&relation.table)).or_default() += relation.bytes as f64;
    }
    let growth = |table: &str| stage.rows.get(table).map_or(1.0, |(_, growth)| *growth);
    let bytes: f64 = by_table.values().sum();
    let bytes_today: f64 = by_table.iter().map(|(table, bytes)| bytes / growth(table)).sum();
    let cache = survey.server.shared_buffers as f64;
    let (largest, of_largest) = by_table.into_iter().max_by(|a, b| a.1.total_cmp(&b.1))?;

    let [all, own, room] = [bytes, of_largest, cache].map(|bytes| text::bytes(bytes as u64));
    let megabytes = ((1.25 * bytes) as u64 >> 20).next_power_of_two();
    (bytes_today < LONG_OUTGROWN * cache).then(|| Sighting {
        object: largest.into(),
        level: bytes / cache,
        evidence: format!(
            "The workload reads all over {all} of tables and indexes, {own} of that in {largest}. The source's \
             shared_buffers is {room}."
        ),
        fix: Fix::new(
            [format!("ALTER SYSTEM SET shared_buffers = '{megabytes}MB'")],
            "Give the cache more memory and restart the server, or keep fewer rows.",
        ),
    })
}

/// What a unit scans whole, or looks into with values that may be anywhere.
fn read_all_over(case: &Case) -> Vec<&Locked> {
    let has_many_values = case.binding.for_call(0) != case.binding.for_call(1);
    let mut read = Vec::new();
    for node in nodes(explained(&case.measured)) {
        let (table, index) = (case.relation(&node["Relation Name"]), case.relation(&node["Index Name"]));
        match node["Node Type"].as_str().unwrap_or_default() {
            "Seq Scan" => read.extend(table),
            // A partial index leads to few of its table's rows.
            _ if index.is_some_and(|index| index.is_partial) => read.extend(index),
            _ if !has_many_values => {}
            "Index Only Scan" | "Bitmap Index Scan" if node["Index Cond"].is_string() => read.extend(index),
            "Index Scan" if node["Index Cond"].is_string() => read.extend(table.into_iter().chain(index)),
            "Bitmap Heap Scan" => read.extend(table),
            _ => {}
        }
    }
    read
}
