//! Where the coordinator stands, and what has happened so far. It is committed with every batch.

use std::collections::{BTreeMap, BTreeSet};

use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::PAGE;
use super::state::SearchState;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Schedule {
    pub batches: u32,
    /// The rounds of the joint optimisation so far, and whether it has begun.
    pub rounds: u32,
    #[serde(rename = "finishing")]
    pub is_joint: bool,
    pub done: bool,
    /// The errors at the start, and after each turn and round.
    pub turns: Vec<TurnRecord>,
    /// A row counts once for each batch that changed it.
    pub rows_modified: u64,
    /// How many modifications were accepted over each tool's objection.
    pub gave_way: BTreeMap<String, u64>,
    /// The columns that each tool changed.
    pub touched: BTreeMap<String, BTreeSet<String>>,
    pub overlaps: Vec<Overlap>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TurnRecord {
    /// 0 is the scaler's result.
    pub iteration: u32,
    /// None for the scaler's result and for a round of the joint optimisation.
    pub tool: Option<String>,
    /// The mean error of each tool.
    pub errors: BTreeMap<String, f64>,
}

/// Columns that one tool changed and another reads.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Overlap {
    pub tool: String,
    pub read_by: String,
    pub columns: Vec<String>,
}

impl Schedule {
    pub(super) fn start(state: &SearchState) -> Schedule {
        let mut schedule = Schedule { done: state.total() <= 0.0, ..Schedule::default() };
        schedule.record(state, None);
        schedule.turns[0].iteration = 0;
        schedule
    }

    pub(super) fn record(&mut self, state: &SearchState, tool: Option<usize>) {
        self.turns.push(TurnRecord {
            iteration: self.batches + 1,
            tool: tool.map(|tool| state.tools[tool].name.clone()),
            errors: (0..)
                .zip(&state.tools)
                .map(|(position, tool)| (tool.name.clone(), state.mean(position)))
                .collect(),
        });
    }

    /// Takes over what was noted during a batch, and returns the changed pages of each field.
    pub(super) fn close_batch(&mut self, state: &mut SearchState) -> Vec<Vec<u32>> {
        self.batches += 1;
        let schema = state.data.schema();
        for tool in &state.tools {
            if tool.gave_way > 0 {
                *self.gave_way.entry(tool.name.clone()).or_default() += tool.gave_way;
            }
            for field in tool.wrote.iter().positions(|&wrote| wrote) {
                self.touched.entry(tool.name.clone()).or_default().insert(schema.field_name(field).into());
            }
        }
        self.overlaps = self.find_overlaps(state);
        self.rows_modified += changed_rows(state);
        let pages = state.changed.iter().map(|bits| changed_pages(bits)).collect();
        for bits in &mut state.changed {
            bits.fill(0);
        }
        pages
    }

    fn find_overlaps(&self, state: &SearchState) -> Vec<Overlap> {
        let schema = state.data.schema();
        let mut overlaps = Vec::new();
        for ((tool, touched), reader) in self.touched.iter().cartesian_product(&state.tools) {
            let read = reader.reads.iter().positions(|&reads| reads).map(|field| schema.field_name(field));
            let columns = read.filter(|&name| touched.contains(name)).map(String::from).collect_vec();
            if *tool != reader.name && !columns.is_empty() {
                overlaps.push(Overlap { tool: tool.clone(), read_by: reader.name.clone(), columns });
            }
        }
        overlaps
    }
}

/// The rows in which any field changed during this batch.
fn changed_rows(state: &SearchState) -> u64 {
    let schema = state.data.schema();
    let by_table = (0..schema.field_count()).into_group_map_by(|&field| schema.field_table(field));
    let mut rows = 0;
    for fields in by_table.values() {
        for word in 0..state.changed[fields[0]].len() {
            let in_any_field = fields.iter().fold(0, |bits, &field| bits | state.changed[field][word]);
            rows += u64::from(in_any_field.count_ones());
        }
    }
    rows
}

fn changed_pages(bits: &[u64]) -> Vec<u32> {
    let pages = bits.chunks(PAGE / 64).positions(|page| page.iter().any(|&word| word != 0));
    pages.map(|page| page as u32).collect()
}
