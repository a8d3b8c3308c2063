//! Where the coordinator stands, and what has happened so far. It is committed with every batch.

use std::collections::{BTreeMap, BTreeSet};

use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::PAGE;
use super::state::SearchState;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Schedule {
    pub batches: u32,
    pub rounds: u32,
    pub finishing: bool,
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
    /// None for the scaler's result and for a round on the total.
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
                .map(|(tool, entry)| (entry.name.clone(), state.mean(tool)))
                .collect(),
        });
    }

    /// Takes over what the board noted during a batch, and returns the changed pages of each field.
    pub(super) fn close_batch(&mut self, state: &mut SearchState) -> Vec<Vec<u32>> {
        self.batches += 1;
        let schema = state.data.schema();
        for entry in &state.tools {
            if entry.gave_way > 0 {
                *self.gave_way.entry(entry.name.clone()).or_default() += entry.gave_way;
            }
            for field in entry.wrote.iter().positions(|&wrote| wrote) {
                self.touched.entry(entry.name.clone()).or_default().insert(schema.field_name(field).into());
            }
        }
        self.overlaps.clear();
        for ((tool, touched), reader) in self.touched.iter().cartesian_product(&state.tools) {
            let read = reader.reads.iter().positions(|&reads| reads).map(|field| schema.field_name(field));
            let columns = read.filter(|&name| touched.contains(name)).map(String::from).collect_vec();
            if *tool != reader.name && !columns.is_empty() {
                self.overlaps.push(Overlap { tool: tool.clone(), read_by: reader.name.clone(), columns });
            }
        }
        for fields in (0..schema.field_count()).into_group_map_by(|&field| schema.field_table(field)).values()
        {
            let word = |at: usize| fields.iter().fold(0, |rows, &field| rows | state.changed[field][at]);
            let words = 0..state.changed[fields[0]].len();
            self.rows_modified += words.map(|at| u64::from(word(at).count_ones())).sum::<u64>();
        }
        let pages = state.changed.iter_mut().map(|bits| {
            let pages = bits.chunks(PAGE / 64).positions(|page| page.iter().any(|&word| word != 0));
            let pages = pages.map(|page| page as u32).collect();
            bits.fill(0);
            pages
        });
        pages.collect()
    }
}
