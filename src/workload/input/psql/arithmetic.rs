//! Works out the expressions of pgbench's `\set` and `\if`.

use sqlparser::ast::{
    self, BinaryOperator, Expr, FunctionArg, FunctionArgExpr, FunctionArguments, UnaryOperator,
};
use sqlparser::dialect::PostgreSqlDialect;
use sqlparser::parser::Parser;
use sqlparser::tokenizer::Token;

use super::variables::Variables;
use crate::sql::tokens::solid;
use crate::workload::input::EXAMPLES;

/// A longer text is no expression, and working it out could exhaust the stack.
const MAX_TOKENS: usize = 200;

#[derive(Clone, Copy)]
struct Number {
    value: f64,
    /// Whole numbers divide without a remainder.
    is_whole: bool,
}

impl Number {
    fn whole(value: f64) -> Number {
        Number { value: value.trunc(), is_whole: true }
    }

    fn parse(digits: &str) -> Option<Number> {
        Some(Number { value: digits.parse().ok()?, is_whole: digits.parse::<i64>().is_ok() })
    }

    fn text(self) -> String {
        if self.is_whole { (self.value as i64).to_string() } else { format!("{:?}", self.value) }
    }
}

impl Variables {
    /// One value for each example. What is true is 1, and what is false is 0.
    pub(super) fn compute(&mut self, text: &str) -> Option<Vec<String>> {
        let tokens = solid(text).into_iter().map(|piece| piece.token).filter(|token| *token != Token::Colon);
        let tokens = Some(tokens.collect::<Vec<_>>()).filter(|tokens| tokens.len() <= MAX_TOKENS)?;
        let mut parser = Parser::new(&PostgreSqlDialect {}).with_tokens(tokens);
        let expression = parser.parse_expr().ok()?;
        if parser.peek_token().token != Token::EOF {
            return None;
        }
        (0..EXAMPLES).map(|example| self.evaluate(&expression, example).map(Number::text)).collect()
    }

    fn evaluate(&mut self, expression: &Expr, example: usize) -> Option<Number> {
        let number = match expression {
            Expr::Value(constant) => {
                let ast::Value::Number(digits, _) = &constant.value else { return None };
                Number::parse(digits)?
            }
            Expr::Identifier(name) => Number::parse(self.get(&name.value)?.example(example))?,
            Expr::Nested(inner) => self.evaluate(inner, example)?,
            Expr::UnaryOp { op: UnaryOperator::Minus, expr } => {
                let inner = self.evaluate(expr, example)?;
                Number { value: -inner.value, ..inner }
            }
            Expr::BinaryOp { left, op, right } => {
                calculate(self.evaluate(left, example)?, op, self.evaluate(right, example)?)?
            }
            Expr::Function(function) => self.call(function, example)?,
            _ => return None,
        };
        // Beyond this, a float no longer holds each whole number.
        (number.value.abs() < 9e15).then_some(number)
    }

    fn call(&mut self, function: &ast::Function, example: usize) -> Option<Number> {
        let FunctionArguments::List(list) = &function.args else { return None };
        let mut arguments = Vec::new();
        for argument in &list.args {
            let FunctionArg::Unnamed(FunctionArgExpr::Expr(argument)) = argument else { return None };
            arguments.push(self.evaluate(argument, example)?);
        }
        let by_value = |a: &Number, b: &Number| a.value.total_cmp(&b.value);
        let name = function.name.to_string().to_lowercase();
        match (name.as_str(), &arguments[..]) {
            ("abs", [only]) => Some(Number { value: only.value.abs(), ..*only }),
            ("int", [only]) => Some(Number::whole(only.value)),
            ("double", [only]) => Some(Number { is_whole: false, ..*only }),
            ("least", _) => arguments.into_iter().min_by(by_value),
            ("greatest", _) => arguments.into_iter().max_by(by_value),
            (_, [low, high, shape @ ..]) => {
                let range = high.value - low.value + 1.0;
                let share = skew(&name, self.draw(example), range, shape.first().map(|shape| shape.value))?;
                Some(Number::whole((low.value + share * range).floor().min(high.value)))
            }
            _ => None,
        }
    }

    /// The first example, which is the one that is measured, has the median of each distribution.
    fn draw(&mut self, example: usize) -> f64 {
        self.draws += 1;
        let bits = xxhash_rust::xxh3::xxh3_64(&self.draws.to_le_bytes());
        if example == 0 { 0.5 } else { bits as f64 / u64::MAX as f64 }
    }
}

fn calculate(left: Number, operator: &BinaryOperator, right: Number) -> Option<Number> {
    let truth = |is_true: bool| Some(Number::whole(f64::from(u8::from(is_true))));
    let value = match operator {
        BinaryOperator::Plus => left.value + right.value,
        BinaryOperator::Minus => left.value - right.value,
        BinaryOperator::Multiply => left.value * right.value,
        BinaryOperator::Divide => left.value / right.value,
        BinaryOperator::Modulo => left.value % right.value,
        BinaryOperator::Eq => return truth(left.value == right.value),
        BinaryOperator::NotEq => return truth(left.value != right.value),
        BinaryOperator::Lt => return truth(left.value < right.value),
        BinaryOperator::LtEq => return truth(left.value <= right.value),
        BinaryOperator::Gt => return truth(left.value > right.value),
        BinaryOperator::GtEq => return truth(left.value >= right.value),
        BinaryOperator::And => return truth(left.value != 0.0 && right.value != 0.0),
        BinaryOperator::Or => return truth(left.value != 0.0 || right.value != 0.0),
        _ => return None,
    };
    Some(if left.is_whole && right.is_whole {
        Number::whole(value)
    } else {
        Number { value, is_whole: false }
    })
}

/// Where in its range one of pgbench's distributions has the quantile `uniform`. Close forms stand in for the exact ones.
fn skew(function: &str, uniform: f64, range: f64, shape: Option<f64>) -> Option<f64> {
    let share = match (function, shape) {
        ("random", _) => uniform,
        ("random_exponential", Some(shape)) => -(1.0 - uniform * (1.0 - (-shape).exp())).ln() / shape,
        ("random_gaussian", Some(shape)) => 0.5 + (uniform / (1.0 - uniform)).ln() / 1.7 / (2.0 * shape),
        ("random_zipfian", Some(shape)) => {
            let power = 1.0 - shape.max(1.001);
            ((1.0 + uniform * (range.powf(power) - 1.0)).powf(1.0 / power) - 1.0) / range
        }
        _ => return None,
    };
    Some(share.clamp(0.0, 1.0))
}
