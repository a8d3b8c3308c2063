//! The expressions of checks, indexes and generated columns, as trees that can be asked questions.

use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::ColumnId;

/// SQL over the unqualified columns of one table.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Expression {
    /// As PostgreSQL prints it. It is only ever sent back to a server.
    pub sql: String,
    /// The columns that it names, in their order in the text.
    pub columns: Vec<ColumnId>,
    pub term: Term,
}

/// A node of an expression. Only what planning tells apart has a variant of its own.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Term {
    Column(ColumnId),
    /// A number or a string, without its quotes and its cast.
    Constant(String),
    /// `NULL`, `true` or `false`.
    #[default]
    Keyword,
    /// `a > b` is held as `b < a`.
    Compare(Box<Term>, Comparison, Box<Term>),
    /// `IS NULL`, `IS NOT NULL`, `num_nulls` or `num_nonnulls`.
    NullTest(Vec<Term>),
    And(Vec<Term>),
    /// `OR` or `NOT`.
    Logic(Vec<Term>),
    /// A cast to `text`, which PostgreSQL prints around every `varchar`.
    AsText(Box<Term>),
    /// What `->`, `->>`, `#>` or `#>>` finds in a JSON document under these names.
    Member(Box<Term>, Vec<String>),
    /// Any other operator, function or cast, with its operands.
    Computed(Vec<Term>),
    /// SQL that could not be parsed. It may do anything with these columns.
    Opaque(Vec<ColumnId>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Comparison {
    Less,
    LessOrEqual,
    Equal,
    /// `<>` or `IS DISTINCT FROM`.
    Different,
}

impl Term {
    fn operands(&self) -> Vec<&Term> {
        match self {
            Term::Column(_) | Term::Constant(_) | Term::Keyword | Term::Opaque(_) => Vec::new(),
            Term::Compare(left, _, right) => vec![left, right],
            Term::AsText(inner) | Term::Member(inner, _) => vec![inner],
            Term::NullTest(terms) | Term::And(terms) | Term::Logic(terms) | Term::Computed(terms) => {
                terms.iter().collect()
            }
        }
    }

    /// The columns that the term names.
    pub fn columns(&self) -> Vec<ColumnId> {
        match self {
            Term::Column(column) => vec![*column],
            Term::Opaque(columns) => columns.clone(),
            _ => self.operands().into_iter().flat_map(Term::columns).unique().collect(),
        }
    }

    /// The columns of which the term reads more than whether they are NULL.
    pub fn value_columns(&self) -> Vec<ColumnId> {
        match self {
            Term::Column(_) | Term::Opaque(_) => self.columns(),
            Term::NullTest(terms) => {
                let computed = terms.iter().filter(|term| term.as_column().is_none());
                computed.flat_map(Term::value_columns).unique().collect()
            }
            _ => self.operands().into_iter().flat_map(Term::value_columns).unique().collect(),
        }
    }

    /// The column, if the term is nothing more.
    pub fn as_column(&self) -> Option<ColumnId> {
        match self {
            Term::Column(column) => Some(*column),
            Term::AsText(inner) => inner.as_column(),
            _ => None,
        }
    }

    /// The parts that must all be true for the term to be.
    pub fn conjuncts(&self) -> Vec<&Term> {
        match self {
            Term::And(terms) => terms.iter().flat_map(Term::conjuncts).collect(),
            _ => vec![self],
        }
    }

    /// The conditions that `AND`, `OR` and `NOT` combine into this one.
    pub fn atoms(&self) -> Vec<&Term> {
        match self {
            Term::And(terms) | Term::Logic(terms) => terms.iter().flat_map(Term::atoms).collect(),
            _ => vec![self],
        }
    }

    /// The least whole number that the term lets `column` have, if that is all it says.
    pub fn lower_bound(&self, column: ColumnId) -> Option<i64> {
        let Term::Compare(left, comparison, right) = self else { return None };
        let Term::Constant(bound) = &**left else { return None };
        if **right != Term::Column(column) {
            return None;
        }
        let bound: f64 = bound.parse().ok()?;
        match comparison {
            Comparison::Less => Some(bound.floor() as i64 + 1),
            Comparison::LessOrEqual => Some(bound.ceil() as i64),
            _ => None,
        }
    }

    /// Whether the term only compares columns with each other, or tests them for NULL. It then keeps its truth
    /// when they all move by the same amount.
    pub fn only_compares_columns(&self) -> bool {
        let is_column = |term: &Term| matches!(term, Term::Column(_));
        self.atoms().into_iter().all(|atom| match atom {
            Term::Compare(left, _, right) if is_column(left) && is_column(right) => true,
            other => is_column(other) || other.value_columns().is_empty(),
        })
    }

    /// The paths of the members that the term reads from the JSON in `column`.
    pub fn members(&self, column: ColumnId) -> Vec<&[String]> {
        match self {
            Term::Member(document, path) if document.columns() == [column] => vec![path],
            _ => self.operands().into_iter().flat_map(|term| term.members(column)).collect(),
        }
    }
}
