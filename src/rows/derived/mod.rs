//! Computes the columns whose values follow from others. They read their inputs as the generator writes them, so they
//! hold whichever scaler made the rows. A row that differs from its formula in the source keeps that difference.

mod amounts;
mod child;
mod count;
mod document;
mod labels;
mod tree;

use anyhow::{Context, Result};
use itertools::Itertools;
use rustc_hash::FxHashMap;

use self::amounts::{Places, Totals};
use self::child::Choices;
use self::count::Counts;
use self::document::Document;
use self::tree::TreeValues;
use super::ColumnStrategy;
use super::generator::RowGenerator;
use crate::analysis::derived::{Derived, Formula};
use crate::catalog::{Column, ColumnId, WireType};
use crate::model::{CopyRow, LinkId, NULL, Row, TableId};
use crate::spool::wire::{self, Fields};
use crate::spool::{Values, embedded};

type At = (TableId, ColumnId);

#[derive(Default)]
pub struct DerivedColumns {
    /// The source's values of the columns that formulas read or set.
    inputs: FxHashMap<At, Values>,
    computers: FxHashMap<At, Computer>,
}

enum Computer {
    Repeat(LinkId, ColumnId),
    Product([ColumnId; 2], Places),
    Sum(Totals),
    Count(Counts),
    Child(Choices),
    Document(Document),
    Tree(TreeValues),
}

/// What a formula makes of a row's value.
pub(super) enum Outcome {
    Keep,
    Set(Option<Vec<u8>>),
}

impl RowGenerator {
    /// Prepares each derived column, after those that it reads.
    pub(super) fn prepare_derived(&mut self) -> Result<()> {
        let is_computed = |at: At| self.strategies.columns[at.0][at.1] == ColumnStrategy::Derived;
        let formulas =
            self.analysis.derived.iter().filter(|derived| is_computed((derived.table, derived.column)));
        let (members, formulas): (Vec<Derived>, Vec<Derived>) =
            formulas.cloned().partition(|derived| matches!(derived.formula, Formula::Member { .. }));
        let catalog = &self.analysis.catalog;
        let references = catalog.references.iter().filter(|known| is_computed((known.child, known.column)));
        let documents = members.iter().map(|member| (member.table, member.column));
        let documents = documents
            .chain(references.clone().map(|known| (known.child, known.column)))
            .unique()
            .collect_vec();

        let read = itertools::chain!(
            formulas.iter().map(|derived| (derived.table, derived.column)),
            formulas.iter().chain(&members).flat_map(|derived| derived.inputs(catalog)),
            references.map(|known| (known.parent, known.key)),
        );
        for at in read.unique().collect_vec() {
            self.derived.inputs.insert(at, self.spool.column(at.0, at.1)?);
        }
        for derived in formulas {
            let computer = self
                .computer(&derived)
                .with_context(|| format!("cannot keep the rule \"{}\"", derived.name))?;
            self.derived.computers.insert((derived.table, derived.column), computer);
        }
        for at in documents {
            let document = Document::new(self, at, &members);
            self.derived.computers.extend(document.map(|document| (at, Computer::Document(document))));
        }
        Ok(())
    }

    fn computer(&self, derived: &Derived) -> Result<Computer> {
        let at = (derived.table, derived.column);
        Ok(match &derived.formula {
            &Formula::Repeat { link, column } => Computer::Repeat(link, column),
            &Formula::Product(factors) => Computer::Product(factors, Places::of(self, at)),
            Formula::Sum { link, factors, plus } => {
                Computer::Sum(Totals::new(self, at, *link, factors, *plus)?)
            }
            Formula::Count(counted) => Computer::Count(Counts::new(self, counted)?),
            Formula::Child(chosen) => Computer::Child(Choices::new(self, chosen)?),
            Formula::Tree { link, part } => Computer::Tree(TreeValues::new(self, at, *link, part)?),
            Formula::Member { .. } => unreachable!("the members of a column are computed together"),
        })
    }

    pub(super) fn derive(&self, at: At, row: CopyRow, old: Option<&[u8]>) -> Outcome {
        let outcome = match self.derived.computers.get(&at) {
            Some(&Computer::Repeat(link, column)) => self.repeat(at, link, column, row),
            Some(Computer::Product(factors, places)) => places.product(self, at, factors, row),
            Some(Computer::Sum(totals)) => totals.value(self, at, row),
            Some(Computer::Count(counts)) => counts.value(self, at, row),
            Some(Computer::Child(choices)) => choices.value(self, at, row),
            Some(Computer::Document(document)) => {
                old.and_then(|old| document.value(self, row, old)).map(|new| Outcome::Set(Some(new)))
            }
            Some(Computer::Tree(values)) => values.value(self, at, row),
            None => None,
        };
        match outcome {
            Some(Outcome::Set(new)) if fits(self.column(at), new.as_deref()) => Outcome::Set(new),
            _ => Outcome::Keep,
        }
    }

    /// Fails if values were read from a temporary file that failed.
    pub(super) fn check_derived(&self) -> Result<()> {
        self.derived.computers.values().try_for_each(|computer| match computer {
            Computer::Sum(totals) => totals.sums.check(),
            Computer::Count(counts) => counts.counter.children.check(),
            Computer::Child(choices) => choices.picked.check(),
            _ => Ok(()),
        })
    }

    fn repeat(&self, at: At, link: LinkId, column: ColumnId, row: CopyRow) -> Option<Outcome> {
        let original = (self.analysis.catalog.links[link].parent, column);
        let digest = |at: At, row: Row| wire::digest(self.column(at), self.old(at, row));
        let agreed = match self.source_parent(link, row.template) {
            Some(parent) => digest(at, row.template) == digest(original, parent),
            None => true,
        };
        let parent = self.written_parent(link, row).filter(|_| agreed)?;
        Some(Outcome::Set(self.new_value(original, parent)))
    }

    fn column(&self, (table, column): At) -> &Column {
        &self.analysis.catalog.tables[table].columns[column]
    }

    fn parent(&self, link: LinkId, row: CopyRow) -> Option<CopyRow> {
        self.copy.parent(link, row)
    }

    /// The same, unless the link is itself computed as one of the row's children.
    fn written_parent(&self, link: LinkId, row: CopyRow) -> Option<CopyRow> {
        let described = &self.analysis.catalog.links[link];
        let at = described.columns.first().map(|&column| (described.child, column));
        match at.and_then(|at| Some((at, self.derived.computers.get(&at)?))) {
            Some((at, Computer::Child(choices))) => choices.pointed_at(self, link, at, row),
            _ => self.parent(link, row),
        }
    }

    fn source_parent(&self, link: LinkId, row: Row) -> Option<Row> {
        Some(self.analysis.source.fields[link][row as usize]).filter(|&parent| parent != NULL)
    }

    /// A source row's value in a column that a formula reads or sets.
    fn old(&self, at: At, row: Row) -> Option<&[u8]> {
        self.derived.inputs[&at].get(row as usize)
    }

    fn old_text(&self, at: At, row: Row) -> Option<String> {
        embedded::text(self.column(at), self.old(at, row)?)
    }

    /// The value that a row of the copy has in such a column.
    fn new_value(&self, at: At, row: CopyRow) -> Option<Vec<u8>> {
        self.new_value_as(at, row, &self.column(at).wire_type)
    }

    fn new_value_as(&self, at: At, row: CopyRow, wire_type: &WireType) -> Option<Vec<u8>> {
        let mut field = Vec::new();
        self.write(at, row, self.old(at, row.template), wire_type, &mut field);
        Fields(&field).next()?.map(<[u8]>::to_vec)
    }

    fn new_text(&self, at: At, row: CopyRow) -> Option<String> {
        embedded::text(self.column(at), &self.new_value(at, row)?)
    }
}

/// Whether a column's type takes a value.
fn fits(column: &Column, value: Option<&[u8]>) -> bool {
    match (value, column.limit) {
        (None, _) => !column.not_null,
        (Some(text), Some(limit)) if column.wire_type == WireType::Text => {
            String::from_utf8_lossy(text).chars().count() <= limit as usize
        }
        _ => true,
    }
}
