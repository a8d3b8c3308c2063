//! The parts of a query, before it is known which of its equalities are links.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::catalog::ColumnId;
use crate::model::TableId;
use crate::model::joins::Weights;

#[derive(Clone, Debug, Default)]
pub struct Shape {
    /// Each use of a table, which is called a *node*. The first is in the outermost scope.
    pub uses: Vec<TableUse>,
    /// The query itself, and then its subqueries, each after the one around it.
    pub scopes: Vec<Scope>,
    pub equalities: Vec<[NodeColumn; 2]>,
    /// What the subqueries in FROM group by. They must be joined on all of it.
    pub subquery_keys: Vec<NodeColumn>,
    pub filters: Vec<NodeTerm>,
    /// One for each node that it groups by.
    pub groups: Vec<NodeTerm>,
    pub aggregates: Vec<Aggregate>,
    /// A query for the label of each of the `groups`, and then each aggregate.
    pub measuring_sql: String,
}

#[derive(Clone, Copy, Debug)]
pub struct TableUse {
    pub table: TableId,
    pub scope: usize,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Scope {
    pub outer: Option<usize>,
    /// Whether the outer row must have no match in it, as against some.
    pub is_negated: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NodeColumn {
    pub node: usize,
    pub column: ColumnId,
}

#[derive(Clone, Debug)]
pub struct NodeTerm {
    pub node: usize,
    pub term: Term,
}

/// An expression over the bare column names of one table.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Term {
    pub table: TableId,
    pub kind: TermKind,
    pub sql: String,
    /// Those that decide its value, ascending.
    pub columns: Vec<ColumnId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum TermKind {
    Filter,
    Amount,
    Group,
}

#[derive(Clone, Debug, Default)]
pub struct Aggregate {
    /// As the user wrote it.
    pub text: String,
    /// What is multiplied for each joined row, and added up. A count has only filters.
    pub total: Product,
    /// What an average is divided by.
    pub divisor: Option<Product>,
    /// The column of `count(distinct …)`.
    pub distinct: Option<NodeColumn>,
}

#[derive(Clone, Debug, Default)]
pub struct Product {
    pub terms: Vec<NodeTerm>,
    /// The grouped subqueries whose own totals are factors. Of the others it only matters that they have a row.
    pub scopes: Vec<usize>,
}

/// What a term gives for each source row.
#[derive(Clone, Debug)]
pub enum Values {
    /// `unit` is the amount that 1 stands for.
    Numbers { weights: Weights, unit: f64 },
    /// Each row's position in `labels`.
    Groups { of_rows: Arc<[u32]>, labels: Vec<String> },
}

/// The values of each term, or why it has none.
pub type TermValues = BTreeMap<Term, Result<Values, String>>;

impl Shape {
    pub fn terms(&self) -> impl Iterator<Item = &Term> {
        let products = self.aggregates.iter().flat_map(|own| own.divisor.iter().chain([&own.total]));
        let terms = products.flat_map(|product| &product.terms);
        terms.chain(&self.filters).chain(&self.groups).map(|own| &own.term)
    }
}

impl Values {
    /// Whole numbers of ordinary size stay as they are, and others keep nine digits of the largest.
    pub fn of_amounts(amounts: &[f64]) -> Result<Values, String> {
        const LARGEST: f64 = (1 << 30) as f64;
        if amounts.iter().any(|amount| !amount.is_finite()) {
            return Err("it adds up NaN or infinity; filter those rows out".into());
        }
        let largest = amounts.iter().fold(0.0, |largest, amount| amount.abs().max(largest));
        let are_whole = amounts.iter().all(|amount| amount.fract() == 0.0);
        let unit = if are_whole && largest <= LARGEST { 1.0 } else { largest / LARGEST };
        Ok(Values::Numbers {
            weights: amounts.iter().map(|amount| (amount / unit).round() as i32).collect(),
            unit,
        })
    }
}
