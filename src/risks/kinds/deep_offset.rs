//! An OFFSET that reaches the end of its rows grows with them, and each page reads all that it skips.

use serde_json::Value;

use crate::risks::stage::{Case, Stage, children, explained, nodes};
use crate::risks::{Check, Fix, Found, Sighting, Survey};
use crate::sql::tokens::solid;
use crate::text;

/// Skipping so many rows takes about ten milliseconds, and paging up to there reads them hundreds of times.
const DEEP: f64 = 50_000.0;

pub struct DeepOffset;

impl Check for DeepOffset {
    fn kind(&self) -> &'static str {
        "deep_offset"
    }

    fn gist(&self) -> &'static str {
        "skips too many rows for a page"
    }

    fn of_copy<'a>(&self, survey: &'a Survey, stage: &'a Stage<'a>) -> Found<'a, Sighting> {
        Box::pin(async move {
            let has_offset = |case: &&Case| solid(&case.unit.sql()).iter().any(|piece| piece.is("offset"));
            let of_case = |case: &'a Case| {
                let limits =
                    nodes(explained(&case.measured)).into_iter().filter(|node| node["Node Type"] == "Limit");
                limits.filter_map(move |limit| sighting(survey, stage, case, limit))
            };
            Ok(stage.cases.iter().filter(has_offset).flat_map(of_case).collect())
        })
    }
}

fn sighting(survey: &Survey, stage: &Stage, case: &Case, limit: &Value) -> Option<Sighting> {
    let input = children(limit).find(|child| child["Parent Relationship"] == "Outer")?;
    let skipped = input["Actual Rows"].as_f64()? - limit["Actual Rows"].as_f64()?;
    let tables = case.locked.iter().filter_map(|locked| stage.rows.get(survey.label(&locked.table)));
    let (_, growth) = tables.max_by_key(|(rows, _)| *rows)?;
    // The statement keeps today's number here. Whoever pages past the middle goes on to the end, wherever that is.
    let rows_today = input["Plan Rows"].as_f64()? / growth;
    let follows = skipped > rows_today / 2.0;
    let depth = if follows { skipped * growth } else { skipped };
    let evidence = format!(
        "It reads and skips {} rows for one page.{}",
        text::count(depth as u64),
        if follows { " Its OFFSET reaches towards the end of its rows, so it grows with them." } else { "" }
    );
    let advice = "Page by key: ask for the rows after the last one's sort key, in place of an OFFSET.";
    Some(Sighting {
        object: case.unit.name.clone(),
        level: depth / DEEP,
        evidence,
        fix: Fix::new([], advice),
    })
}
