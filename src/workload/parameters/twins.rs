//! Finds the parameters that must equal another part of their statement.
//!
//! An expression of `GROUP BY` is written again in the select list, and the server holds the two against each other.
//! `pg_stat_statements` turns the constants of one of them into parameters, or those of both into different ones.

use std::collections::BTreeMap;

use super::value::Value;
use crate::sql::tokens::{Piece, items, until};

/// The words that end the list of a `GROUP BY` or `ORDER BY`, and those that end one of its expressions.
const LIST_ENDS: [&str; 10] =
    ["having", "window", "order", "limit", "offset", "fetch", "for", "union", "intersect", "except"];
const ITEM_ENDS: [&str; 4] = ["asc", "desc", "nulls", "using"];

#[derive(Clone, Debug, PartialEq)]
pub enum Twin {
    Constant(Value),
    /// One with a lower number.
    Parameter(usize),
}

pub fn twins(pieces: &[Piece]) -> BTreeMap<usize, Twin> {
    let lists = (1..pieces.len()).filter_map(|at| match &pieces[at - 1..] {
        [_, by, list @ ..] if by.is("by") => Some(until(list, &LIST_ENDS)),
        [distinct, on, _, list @ ..] if distinct.is("distinct") && on.is("on") => Some(until(list, &[])),
        _ => None,
    });
    let expressions = lists.flat_map(items).map(|item| until(item, &ITEM_ENDS));
    let mut found = BTreeMap::new();
    for expression in expressions.filter(|expression| expression.len() > 1) {
        for other in pieces.windows(expression.len()) {
            if expression.iter().zip(other).all(|(a, b)| is_same(a, b) || twin_of(a, b).is_some()) {
                found.extend(expression.iter().zip(other).filter_map(|(a, b)| twin_of(a, b)));
            }
        }
    }
    found
}

fn is_same(a: &Piece, b: &Piece) -> bool {
    a.text == b.text || a.name().is_some_and(|name| Some(name) == b.name())
}

fn twin_of(a: &Piece, b: &Piece) -> Option<(usize, Twin)> {
    match (a.parameter(), b.parameter()) {
        (Some(a), Some(b)) => (a != b).then(|| (a.max(b), Twin::Parameter(a.min(b)))),
        (Some(number), None) => Some((number, Twin::Constant(Value::of_word_or_constant(b)?))),
        (None, Some(number)) => Some((number, Twin::Constant(Value::of_word_or_constant(a)?))),
        (None, None) => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sql::tokens::solid;

    #[test]
    fn only_a_whole_repeated_expression_is_a_twin() {
        let sql = "select coalesce(a, $1), f($2, b), a > $3 from t where c = $4 or c = 5
                   group by COALESCE(a, 'x'), f($5, b) order by a > 2 desc limit 1";
        let expected = [
            (1, Twin::Constant(Value::text("x"))),
            (3, Twin::Constant(Value::number(2))),
            (5, Twin::Parameter(2)),
        ];
        assert_eq!(twins(&solid(sql)), expected.into());
    }
}
