//! Finds the columns whose values follow from others, so that a copy can compute them anew.

mod counts;
mod latest;
mod members;
mod repeats;
mod routes;
mod sums;
mod tree;

use std::cmp::Ordering;

use anyhow::Result;
use itertools::Itertools;
use rayon::prelude::*;

pub use self::counts::{CountedRows, Filter, Wanted};
pub use self::routes::Route;
pub use self::tree::{Label, PathForm, TreePart};
use super::Analysis;
use super::rules::TOLERANCE;
use super::scan::Scan;
use crate::catalog::{Catalog, ColumnId, Table};
use crate::model::{LinkId, Source, TableId};
use crate::spool::Spool;

type At = (TableId, ColumnId);

/// A column, or a member of one, that a formula gives for nearly all of the source's rows.
#[derive(Clone, Debug)]
pub struct Derived {
    pub name: String,
    pub table: TableId,
    pub column: ColumnId,
    pub formula: Formula,
    /// How many source rows differ from the formula, and of how many it says something.
    pub broken: u32,
    pub of: u32,
    /// Whether a copy computes it. It cannot where a constraint might refuse the result.
    pub is_computed: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Formula {
    /// This column of the row's parent.
    Repeat {
        link: LinkId,
        column: ColumnId,
    },
    /// The product of two columns of the row.
    Product([ColumnId; 2]),
    /// The sum over the row's children of one of their columns or the product of two, plus a column of its own.
    Sum {
        link: LinkId,
        factors: Vec<ColumnId>,
        plus: Option<ColumnId>,
    },
    Count(CountedRows),
    Child(ChosenChild),
    /// The JSON member at `path` is this column of the row that `route` leads to.
    Member {
        path: Vec<String>,
        route: Route,
        column: ColumnId,
    },
    Tree {
        link: LinkId,
        part: TreePart,
    },
}

/// A column of one of the row's own children or grandchildren.
#[derive(Clone, Debug, PartialEq)]
pub struct ChosenChild {
    /// From the child to the row.
    pub route: Route,
    /// The child's columns by which the latest is the greatest.
    pub order: Vec<ColumnId>,
    pub value: ColumnId,
    /// The link that the column is, if it points at the child.
    pub pointer: Option<LinkId>,
    pub pick: Pick,
}

/// Which of a row's children a column is about.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Pick {
    /// Where that one is no longer the row's own, the latest stands in.
    Any,
    Earliest,
    Latest,
}

impl Pick {
    /// Whether a child takes the place of the best so far, given how it compares with that.
    pub fn prefers(self, order: Ordering) -> bool {
        if self == Pick::Earliest { order.is_lt() } else { order.is_ge() }
    }
}

struct Finder<'a> {
    analysis: &'a Analysis,
    catalog: &'a Catalog,
    source: &'a Source,
    scan: &'a Scan,
    spool: &'a Spool,
    /// For each table, the columns that are no key, link, counter or attribute.
    plain: &'a [Vec<ColumnId>],
    /// Those from every growing table.
    routes: Vec<Route>,
}

/// The derived columns, each after those that it is computed from.
pub fn find(
    analysis: &Analysis,
    scan: &Scan,
    spool: &Spool,
    plain: &[Vec<ColumnId>],
) -> Result<Vec<Derived>> {
    let (catalog, source) = (&analysis.catalog, &*analysis.source);
    let finder = Finder { analysis, catalog, source, scan, spool, plain, routes: Vec::new() };
    let growing = (0..scan.len()).filter(|&table| !source.schema.tables[table].lookup);
    let finder = Finder { routes: growing.flat_map(|table| finder.routes_from(table)).collect(), ..finder };
    let of_table = |table: TableId| -> Result<Vec<Derived>> {
        let kinds = [
            finder.tree_columns(table)?,
            finder.chosen_children(table),
            finder.counts(table),
            finder.sums(table)?,
            finder.products(table)?,
            finder.repeats(table),
        ];
        // A column has one formula: the first that can be computed.
        let found = kinds.into_iter().flatten().sorted_by_key(|derived| !derived.is_computed);
        let mut found = found.unique_by(|derived| derived.column).collect_vec();
        found.extend(finder.members(table)?);
        Ok(found)
    };
    let found: Vec<Vec<Derived>> = (0..scan.len()).into_par_iter().map(of_table).collect::<Result<_>>()?;
    Ok(in_order(&analysis.catalog, found.concat()))
}

/// Puts each formula after those of its inputs. Of formulas that need each other, the least telling is dropped: a
/// payment that repeats its order's total also sums up to it.
fn in_order(catalog: &Catalog, mut waiting: Vec<Derived>) -> Vec<Derived> {
    let mut ordered = Vec::new();
    while !waiting.is_empty() {
        let input_of = |at: usize| {
            let inputs = if waiting[at].is_computed { waiting[at].inputs(catalog) } else { Vec::new() };
            waiting
                .iter()
                .position(|other| other.is_computed && inputs.contains(&(other.table, other.column)))
        };
        let mut trail = vec![0];
        let cycle = loop {
            let Some(next) = input_of(trail[trail.len() - 1]) else { break None };
            match trail.iter().position(|&seen| seen == next) {
                Some(start) => break Some(start),
                None => trail.push(next),
            }
        };
        match cycle {
            Some(start) => {
                let is_repeat = |&&at: &&usize| matches!(waiting[at].formula, Formula::Repeat { .. });
                waiting.remove(*trail[start..].iter().find(is_repeat).unwrap_or(&trail[start]));
            }
            None => ordered.push(waiting.remove(trail[trail.len() - 1])),
        }
    }
    ordered
}

impl Derived {
    /// The columns that its formula reads.
    pub fn inputs(&self, catalog: &Catalog) -> Vec<At> {
        let own = |column: ColumnId| (self.table, column);
        match &self.formula {
            Formula::Repeat { link, column } => vec![(catalog.links[*link].parent, *column)],
            Formula::Product(factors) => factors.map(own).into(),
            Formula::Sum { link, factors, plus } => factors
                .iter()
                .map(|&factor| (catalog.links[*link].child, factor))
                .chain(plus.map(own))
                .collect(),
            Formula::Count(counted) => {
                counted.only.iter().map(|only| (counted.route.from, only.column)).collect()
            }
            Formula::Child(chosen) => chosen
                .order
                .iter()
                .chain([&chosen.value])
                .map(|&column| (chosen.route.from, column))
                .collect(),
            Formula::Member { route, column, .. } => vec![(route.to, *column)],
            Formula::Tree { part, .. } => part.inputs().into_iter().map(own).collect(),
        }
    }
}

impl Finder<'_> {
    fn table(&self, table: TableId) -> &Table {
        &self.catalog.tables[table]
    }

    /// Whether nothing but its checks limits what a column may be set to.
    fn is_free(&self, (table, column): At) -> bool {
        let table = self.table(table);
        table.columns[column].generated.is_none()
            && table.columns[column].domain_checks.is_empty()
            && !table.is_keyed_on(column)
            && !table.partition_columns.contains(&column)
    }

    /// Whether a column may be set to any number from `least` on.
    fn takes_from(&self, at: At, least: i64) -> bool {
        self.is_free(at) && self.table(at.0).least_allowed(at.1).is_some_and(|allowed| allowed <= least)
    }

    /// The formula as a finding, if it holds. Each verdict says whether it does for one row; `words` follow the
    /// column's name.
    fn judged(
        &self,
        at: At,
        words: String,
        formula: Formula,
        verdicts: impl Iterator<Item = bool>,
    ) -> Option<Derived> {
        let (broken, of) = verdicts.fold((0, 0), |(broken, of), holds| (broken + u32::from(!holds), of + 1));
        let name = format!("{}{words}", self.catalog.column_name(at.0, at.1));
        let derived = Derived { name, table: at.0, column: at.1, formula, broken, of, is_computed: true };
        (of > 0 && f64::from(broken) <= TOLERANCE * f64::from(of)).then_some(derived)
    }
}
