//! Some of the new rows as a dataset that tools can tweak.
//!
//! A block holds the source, a run of new rows from each table, and the earlier new rows that those point at. Only
//! the run may change.

use std::ops::Range;
use std::sync::Arc;

use itertools::Itertools;
use rustc_hash::FxHashMap;

use super::{Parent, Replay, ReplayRow};
use crate::history::snapshot::as_source;
use crate::model::{FieldId, Layout, NO_VALUE, NULL, Row, Rule, RuleKind, Source, TableId};
use crate::spool::wire::combine;

/// How far in age, of 256, a tool may move a link.
const AGE_REACH: u8 = 64;

pub struct Block {
    /// By table, in the order of the copy.
    rows: Vec<Vec<ReplayRow>>,
    /// By table: the rows that may change.
    open: Vec<Range<Row>>,
}

impl Replay {
    /// Divides the new rows by time into blocks of about `most`. Each item has a range of slots for each table.
    pub fn runs(&self, most: u64) -> Vec<Vec<Range<usize>>> {
        let tables = 0..self.made.len();
        let total: u64 = tables.clone().map(|table| u64::from(self.made[table].count())).sum();
        let count = total.div_ceil(most).max(1);
        let bound = |table: TableId, block: u64| {
            self.made[table].slot_from((u64::from(self.made[table].count()) * block / count) as u32)
        };
        let run = |block| tables.clone().map(|table| bound(table, block)..bound(table, block + 1)).collect();
        (0..count).map(run).collect()
    }

    /// The source and all new rows.
    pub fn whole(&self) -> Block {
        self.block(&self.runs(u64::MAX)[0])
    }

    pub fn block(&self, run: &[Range<usize>]) -> Block {
        let links = &self.source.schema.links;
        let of_run = |(table, slots): (TableId, &Range<usize>)| {
            slots.clone().flat_map(|slot| self.rows_in(table, slot)).collect_vec()
        };
        let mut rows = run.iter().enumerate().map(of_run).collect_vec();
        let numbers = |table: TableId| {
            u64::from(self.made[table].start(run[table].start))
                ..u64::from(self.made[table].start(run[table].end))
        };

        let mut seen = rustc_hash::FxHashSet::default();
        let mut done = vec![0; links.len()];
        while let Some(link) = (0..links.len()).find(|&link| done[link] < rows[links[link].child].len()) {
            let (child, parents) = (links[link].child, links[link].parent);
            let pointed_at =
                rows[child][done[link]..].iter().filter_map(|&row| self.held(link, child, row).row());
            let is_missing =
                |&row: &ReplayRow| row.period > 0 && !numbers(parents).contains(&self.number(parents, row));
            let missing =
                pointed_at.filter(is_missing).filter(|&row| seen.insert((parents, row))).collect_vec();
            done[link] = rows[child].len();
            rows[parents].extend(missing);
        }

        let mut open = Vec::new();
        for (table, rows) in rows.iter_mut().enumerate() {
            rows.sort_by_cached_key(|&row| self.number(table, row));
            let place = |number| {
                self.source.rows[table] + rows.partition_point(|&row| self.number(table, row) < number) as Row
            };
            open.push(place(numbers(table).start)..place(numbers(table).end));
            rows.splice(0..0, (0..self.source.rows[table]).map(ReplayRow::source));
        }
        Block { rows, open }
    }

    /// Takes over what the tools made of a block's fields.
    pub fn absorb(&mut self, block: &Block, fields: &[Vec<u32>]) {
        let schema = &self.source.schema;
        for (field, values) in fields.iter().enumerate() {
            let table = schema.field_table(field);
            for row in block.open[table].clone() {
                let parent = match (values[row as usize], schema.links.get(field)) {
                    (value, Some(link)) if value != NULL => {
                        Parent::Row(block.rows[link.parent][value as usize])
                    }
                    (value, _) => Parent::of_source(value),
                };
                let number = self.number(table, block.rows[table][row as usize]);
                Arc::make_mut(&mut self.fields[field]).set(number, parent.pack());
            }
        }
    }
}

impl Block {
    /// For each table, the source row that each row is modelled on.
    pub fn templates(&self) -> Vec<Vec<Row>> {
        self.rows.iter().map(|rows| rows.iter().map(|row| row.template).collect()).collect()
    }

    /// The block as a source of its own, whose rules also keep the tools from the closed rows and from the ages.
    pub fn source(&self, data: &Replay) -> Arc<Source> {
        let fields = (0..data.fields.len()).map(|field| self.field(data, field)).collect();
        let mut source =
            as_source(&data.source, Layout { templates: self.templates(), fields, ..Layout::default() });
        for (table, births) in source.births.iter_mut().enumerate() {
            if let Some(births) = births {
                *births =
                    self.rows[table].iter().map(|&row| data.birth(table, row).unwrap_or(NO_VALUE)).collect();
            }
        }
        let is_whole =
            (0..self.rows.len()).all(|table| self.open[table].len() == data.made[table].count() as usize);
        let mut further = Vec::new();
        for rule in &mut source.rules {
            // The source's exceptions are all in its own rows.
            rule.broken = 0;
            if !self.adapt(rule) || !is_whole && reads_other_rows(rule) {
                let frozen = rule.kind.paths().concat().into_iter().map(|link| RuleKind::Frozen { link });
                further.extend(frozen.map(|kind| Rule::declared(&rule.name, rule.table, kind)));
            }
        }
        source.rules.retain(|rule| !matches!(rule.kind, RuleKind::Family { .. }));
        // A tool knows nothing of when a parent ends or goes.
        for (link, described) in data.source.schema.links.iter().enumerate() {
            let life = data.source.life(described.parent);
            if life.ends_of(link) != 0 || life.retention.is_some() || data.source.is_purged(described.child) {
                further.push(Rule::declared("rows end and go", described.child, RuleKind::Frozen { link }));
            }
        }
        source.rules.extend(further);
        for field in 0..data.fields.len() {
            let table = source.schema.field_table(field);
            let kind = RuleKind::Settled { field, open: self.open[table].clone() };
            source.rules.push(Rule::declared("the source's rows stay as they are", table, kind));
        }
        for link in (0..source.schema.links.len()).filter(|&link| source.schema.grows(link)) {
            let described = &source.schema.links[link];
            let kind =
                RuleKind::SimilarAge { link, ages: self.ages(data, described.parent), reach: AGE_REACH };
            source.rules.push(Rule::declared("old and new rows meet as they did", described.child, kind));
        }
        Arc::new(source)
    }

    /// Ranks a table's rows by their times, from 0 to 255.
    fn ages(&self, data: &Replay, table: TableId) -> Vec<u8> {
        let rows = &self.rows[table];
        let time = |row: ReplayRow| {
            data.timeline.times[table][row.template as usize].saturating_add(data.shift_of(table, row).length)
        };
        let mut ages = vec![0; rows.len()];
        for (rank, row) in (0..rows.len()).sorted_by_cached_key(|&row| time(rows[row])).enumerate() {
            ages[row] = (rank * 256 / rows.len()) as u8;
        }
        ages
    }

    fn field(&self, data: &Replay, field: FieldId) -> Vec<u32> {
        let schema = &data.source.schema;
        let table = schema.field_table(field);
        let places: FxHashMap<ReplayRow, Row> = match schema.links.get(field) {
            Some(link) => {
                let new = (0..).zip(&self.rows[link.parent]).skip(data.source.rows[link.parent] as usize);
                new.map(|(place, &row)| (row, place)).collect()
            }
            None => FxHashMap::default(),
        };
        let value = |&row: &ReplayRow| match data.held(field, table, row).row() {
            Some(parent) if parent.period == 0 => parent.template,
            Some(parent) => places.get(&parent).copied().unwrap_or(NULL),
            None => NULL,
        };
        self.rows[table].iter().map(value).collect()
    }

    /// Makes a rule speak of the block's rows in place of their templates. Returns whether the guards can keep it.
    fn adapt(&self, rule: &mut Rule) -> bool {
        let rows = &self.rows[rule.table];
        match &mut rule.kind {
            RuleKind::Unique(unique) if unique.times.is_some() => {
                unique.classes = vec![NO_VALUE; rows.len()];
                false
            }
            RuleKind::Unique(unique) if unique.per_copy => {
                unique.classes.resize(rows.len(), 0);
                for (class, &row) in unique.classes.iter_mut().zip(rows) {
                    *class = combine(*class, Parent::Row(ReplayRow { template: 0, ..row }).pack() as i64);
                }
                true
            }
            RuleKind::Compare { relation, .. } => !relation.is_order(),
            RuleKind::Family { .. } => false,
            _ => true,
        }
    }
}

/// Whether a change in one block could break the rule in another.
fn reads_other_rows(rule: &Rule) -> bool {
    let has_long_path = rule.kind.paths().iter().any(|path| path.len() > 1);
    has_long_path || matches!(rule.kind, RuleKind::Unique(_) | RuleKind::Acyclic { .. })
}
