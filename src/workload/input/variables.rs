//! The variables that `\set` gives a script, in psql's way or in pgbench's.

use std::collections::BTreeMap;

use sqlparser::ast::{
    self, BinaryOperator, Expr, FunctionArg, FunctionArgExpr, FunctionArguments, UnaryOperator,
};
use sqlparser::dialect::PostgreSqlDialect;
use sqlparser::parser::Parser;
use sqlparser::tokenizer::Token;

use super::EXAMPLES;
use crate::workload::parameters::Value;
use crate::workload::tokens::solid;

/// What stands for a `:name`.
pub enum Variable {
    Values(Vec<Value>),
    /// Text that psql puts in as it is, such as a table's name.
    Sql(String),
}

/// A variable that cannot be worked out is not here, and so its values are drawn from the data.
#[derive(Default)]
pub struct Variables {
    /// One value for each example.
    numbers: BTreeMap<String, Vec<Number>>,
    texts: BTreeMap<String, String>,
    /// How many random numbers the script has asked for.
    draws: u64,
}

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
}

impl Variables {
    /// Takes in a backslash command. All but `set` are ignored.
    pub fn obey(&mut self, command: &str) {
        let Some(("set", rest)) = command.split_once(char::is_whitespace) else { return };
        let Some((name, value)) = rest.trim().split_once(char::is_whitespace) else { return };
        let value = value.trim();
        let numbers = self.evaluate_all(value);
        self.numbers.remove(name);
        self.texts.remove(name);
        if let Some(numbers) = numbers {
            self.numbers.insert(name.into(), numbers);
        } else if let Some(quoted) = value.strip_prefix('\'').and_then(|rest| rest.strip_suffix('\'')) {
            self.texts.insert(name.into(), quoted.replace("''", "'").replace("\\'", "'"));
        } else if !value.contains(['(', ':', '`']) {
            self.texts.insert(name.into(), value.into());
        }
    }

    pub fn get(&self, name: &str, is_quoted: bool) -> Option<Variable> {
        if let Some(numbers) = self.numbers.get(name) {
            let value = if is_quoted { Value::Text } else { Value::Number };
            return Some(Variable::Values(
                numbers.iter().map(|number| value(number.value.to_string())).collect(),
            ));
        }
        let text = self.texts.get(name)?.clone();
        Some(if is_quoted { Variable::Values(vec![Value::Text(text)]) } else { Variable::Sql(text) })
    }

    fn evaluate_all(&mut self, text: &str) -> Option<Vec<Number>> {
        // psql takes `2024-01-31` as it is written, and no pgbench script subtracts in this way.
        if text.parse::<jiff::civil::Date>().is_ok() && text.contains('-') {
            return None;
        }
        let tokens = solid(text).into_iter().map(|piece| piece.token).filter(|token| *token != Token::Colon);
        let mut parser = Parser::new(&PostgreSqlDialect {}).with_tokens(tokens.collect());
        let expression = parser.parse_expr().ok()?;
        if parser.peek_token().token != Token::EOF {
            return None;
        }
        (0..EXAMPLES).map(|example| self.evaluate(&expression, example)).collect()
    }

    fn evaluate(&mut self, expression: &Expr, example: usize) -> Option<Number> {
        let number = match expression {
            Expr::Value(constant) => {
                let ast::Value::Number(digits, _) = &constant.value else { return None };
                Number { value: digits.parse().ok()?, is_whole: digits.parse::<i64>().is_ok() }
            }
            Expr::Identifier(name) => self.numbers.get(&name.value)?[example],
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
    let value = match operator {
        BinaryOperator::Plus => left.value + right.value,
        BinaryOperator::Minus => left.value - right.value,
        BinaryOperator::Multiply => left.value * right.value,
        BinaryOperator::Divide => left.value / right.value,
        BinaryOperator::Modulo => left.value % right.value,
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

#[cfg(test)]
mod tests {
    use super::*;

    fn values(commands: &[&str]) -> Option<Vec<String>> {
        let mut variables = Variables::default();
        for command in commands {
            variables.obey(command);
        }
        match variables.get("x", false)? {
            Variable::Values(values) => Some(values.iter().map(Value::to_string).collect()),
            Variable::Sql(sql) => Some(vec![sql]),
        }
    }

    #[test]
    fn random_values_stay_in_their_range_and_start_at_its_middle() {
        for function in ["random(1, :n)", "random_zipfian(1, :n, 1.5)", "random_gaussian(1, :n, 3)"] {
            let drawn = values(&["set n 7 / 2 * 33", &format!("set x {function}")]).unwrap();
            assert!(drawn.iter().all(|value| (1..=99).contains(&value.parse::<i32>().unwrap())), "{drawn:?}");
            assert!(drawn.iter().any(|value| *value != drawn[0]));
        }
        assert_eq!(values(&["set x random(1, 99)"]).unwrap()[0], "50");
    }

    #[test]
    fn what_cannot_be_worked_out_is_left_to_the_data() {
        assert_eq!(values(&["set x 1", "set x random(1, 1000 * :scale)"]), None);
        assert_eq!(values(&["set x 2024-01-31"]).unwrap(), ["2024-01-31"]);
    }
}
