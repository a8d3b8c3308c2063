//! Small questions about the parts of a parsed statement.

use std::ops::ControlFlow;

use sqlparser::ast::{
    self, BinaryOperator, DataType, Expr, FunctionArg, FunctionArgExpr, FunctionArguments, Ident, ObjectName,
    Select, Statement, TableFactor, Visit, Visitor,
};
use sqlparser::dialect::PostgreSqlDialect;
use sqlparser::parser::Parser;

use super::places::Table;
use super::value::{Value, fill};
use crate::sql::tokens::{Piece, names, replace, solid};
use crate::sql::unquote;

/// The parser takes a string in more places than a parameter, as in `interval $1`, so each becomes this and its number.
const STAND_IN: &str = "aspect parameter ";
/// The words by which an expression shows that it is a time.
const TIME_WORDS: [&str; 8] = [
    "date",
    "timestamp",
    "timestamptz",
    "interval",
    "now",
    "current_date",
    "current_timestamp",
    "date_trunc",
];

/// Empty if it does not parse.
pub fn parse(sql: &str) -> Vec<Statement> {
    let numbers = solid(sql).into_iter().filter_map(|piece| piece.parameter());
    let stand_ins = numbers.map(|number| (number, Value::Text(format!("{STAND_IN}{number}")))).collect();
    Parser::parse_sql(&PostgreSqlDialect {}, &fill(sql, &stand_ins).sql).unwrap_or_default()
}

/// As SQL, with `$n` for its parameters.
pub fn text_of(expression: &Expr) -> String {
    let text = expression.to_string();
    let parameter =
        |piece: &Piece| Some((piece.range(), format!("${}", piece.string()?.strip_prefix(STAND_IN)?)));
    replace(&text, solid(&text).iter().filter_map(parameter))
}

/// Without the brackets and casts around it.
pub fn bare(expression: &Expr) -> &Expr {
    match expression {
        Expr::Nested(inner) | Expr::Cast { expr: inner, .. } => bare(inner),
        _ => expression,
    }
}

/// The parts of `a || b` or `concat(a, b)`. Any other expression is its own only part.
pub fn concatenated(expression: &Expr) -> Vec<&Expr> {
    match bare(expression) {
        Expr::BinaryOp { left, op: BinaryOperator::StringConcat, right } => {
            [concatenated(left), concatenated(right)].concat()
        }
        Expr::Function(function) if is_named(function, &["concat"]) => arguments(function),
        _ => vec![expression],
    }
}

pub fn is_time(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Date | DataType::Timestamp(..))
}

pub fn speaks_of_time(expression: &Expr) -> bool {
    names(&expression.to_string()).iter().any(|name| TIME_WORDS.contains(&name.as_str()))
}

/// The number of the parameter that an expression is, perhaps in a cast, in another case or with a default.
pub fn parameter(expression: &Expr) -> Option<usize> {
    let of_constant = |value: &ast::Value| match value {
        ast::Value::SingleQuotedString(text) => text.strip_prefix(STAND_IN)?.parse().ok(),
        _ => None,
    };
    match bare(expression) {
        Expr::Value(constant) => of_constant(&constant.value),
        Expr::TypedString(typed) => of_constant(&typed.value.value),
        Expr::Function(function) if is_named(function, &["lower", "upper", "coalesce"]) => {
            parameter(arguments(function).first()?)
        }
        _ => None,
    }
}

pub fn is_named(function: &ast::Function, names: &[&str]) -> bool {
    names.contains(&last_part(&function.name).as_str())
}

pub fn arguments(function: &ast::Function) -> Vec<&Expr> {
    let FunctionArguments::List(list) = &function.args else { return Vec::new() };
    plain_arguments(&list.args)
}

pub fn plain_arguments(arguments: &[FunctionArg]) -> Vec<&Expr> {
    let plain = arguments.iter().filter_map(|argument| match argument {
        FunctionArg::Unnamed(FunctionArgExpr::Expr(expression)) => Some(expression),
        _ => None,
    });
    plain.collect()
}

pub fn name_of(identifier: &Ident) -> String {
    unquote(&identifier.to_string())
}

pub fn last_part(name: &ObjectName) -> String {
    name.0.last().and_then(|part| part.as_ident()).map(name_of).unwrap_or_default()
}

pub fn tables_in(node: &impl Visit) -> Vec<Table> {
    struct Tables(Vec<Table>);
    impl Visitor for Tables {
        type Break = ();

        fn pre_visit_table_factor(&mut self, factor: &TableFactor) -> ControlFlow<()> {
            if let TableFactor::Table { name, alias, .. } = factor {
                let alias = alias.as_ref().map_or_else(|| last_part(name), |alias| name_of(&alias.name));
                self.0.push(Table { name: name.to_string(), alias });
            }
            ControlFlow::Continue(())
        }
    }
    let mut tables = Tables(Vec::new());
    _ = node.visit(&mut tables);
    tables.0
}

/// The conditions of a statement's `WHERE` clauses that have neither a parameter nor a subquery.
pub fn fixed_conditions(sql: &str) -> Vec<String> {
    struct Conditions(Vec<String>);
    impl Conditions {
        fn add(&mut self, condition: &Expr) {
            match condition {
                Expr::Nested(inner) => self.add(inner),
                Expr::BinaryOp { left, op: BinaryOperator::And, right } => {
                    self.add(left);
                    self.add(right);
                }
                _ => self.0.push(format!("({})", text_of(condition))),
            }
        }
    }
    impl Visitor for Conditions {
        type Break = ();

        fn pre_visit_select(&mut self, select: &Select) -> ControlFlow<()> {
            select.selection.iter().for_each(|condition| self.add(condition));
            ControlFlow::Continue(())
        }

        fn pre_visit_statement(&mut self, statement: &Statement) -> ControlFlow<()> {
            match statement {
                Statement::Update(update) => {
                    update.selection.iter().for_each(|condition| self.add(condition))
                }
                Statement::Delete(delete) => {
                    delete.selection.iter().for_each(|condition| self.add(condition))
                }
                _ => {}
            }
            ControlFlow::Continue(())
        }
    }
    let mut conditions = Conditions(Vec::new());
    _ = parse(sql).visit(&mut conditions);
    conditions
        .0
        .retain(|own| solid(own).iter().all(|piece| piece.parameter().is_none() && !piece.is("select")));
    conditions.0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fixed_conditions_are_those_that_no_value_changes() {
        let sql =
            "delete from t where (a = $1 and b > 2) and (c or d) and e in (select 1 from u where f is null)";
        assert_eq!(fixed_conditions(sql), ["(b > 2)", "(c OR d)", "(f IS NULL)"]);
    }
}
