//! Turns the SQL that PostgreSQL prints for an expression into a [`Term`].

use itertools::Itertools;
use sqlparser::ast::{
    BinaryOperator, DataType, Expr, Function, FunctionArg, FunctionArgExpr, FunctionArguments, UnaryOperator,
    Value,
};
use sqlparser::dialect::PostgreSqlDialect;
use sqlparser::parser::Parser;
use sqlparser::tokenizer::Token;

use super::{ColumnId, Comparison, Expression, Term};
use crate::sql::tokens::{Tokens, back};

/// Deeper terms are opaque, so that a checkpoint stays within the nesting that serde_json reads.
const MAX_DEPTH: usize = 24;

impl Expression {
    /// `names` are the table's columns.
    pub fn parse(sql: &str, names: &[&str]) -> Expression {
        match syntax_tree(sql) {
            Some(tree) => Expression::of(sql, Reader { names }.term(&tree, 0)),
            None => Expression::opaque(sql, names),
        }
    }

    /// An expression of which only the columns are known.
    pub fn opaque(sql: &str, names: &[&str]) -> Expression {
        Expression::of(sql, Reader { names }.opaque(sql))
    }

    fn of(sql: &str, term: Term) -> Expression {
        Expression { sql: sql.into(), columns: term.columns(), term }
    }
}

fn syntax_tree(sql: &str) -> Option<Expr> {
    let mut parser = Parser::new(&PostgreSqlDialect {}).try_with_sql(sql).ok()?;
    let tree = parser.parse_expr().ok()?;
    (parser.peek_token().token == Token::EOF).then_some(tree)
}

struct Reader<'a> {
    names: &'a [&'a str],
}

impl Reader<'_> {
    /// PostgreSQL prints keywords in capitals and quotes any name that has one, so no case is folded here.
    fn column(&self, name: &str, quote: Option<char>) -> Option<ColumnId> {
        let is_keyword = quote.is_none() && name.contains(|letter: char| letter.is_ascii_uppercase());
        self.names.iter().position(|known| !is_keyword && *known == name)
    }

    fn term(&self, tree: &Expr, depth: usize) -> Term {
        if depth > MAX_DEPTH {
            return self.opaque(&tree.to_string());
        }
        let read = |operand: &Expr| self.term(operand, depth + 1);
        match tree {
            Expr::Nested(inner) => self.term(inner, depth),
            Expr::Identifier(name) => match self.column(&name.value, name.quote_style) {
                Some(column) => Term::Column(column),
                None => Term::Opaque(Vec::new()),
            },
            Expr::Value(value) => match &value.value {
                Value::Number(text, _) | Value::SingleQuotedString(text) => Term::Constant(text.clone()),
                Value::Null | Value::Boolean(_) => Term::Keyword,
                _ => Term::Opaque(Vec::new()),
            },
            Expr::Cast { expr, data_type, .. } => match read(expr) {
                constant @ (Term::Constant(_) | Term::Keyword) => constant,
                inner if *data_type == DataType::Text => Term::AsText(inner.into()),
                inner => Term::Computed(vec![inner]),
            },
            Expr::IsNull(inner) | Expr::IsNotNull(inner) => Term::NullTest(vec![read(inner)]),
            Expr::IsDistinctFrom(left, right) => compare(read(left), Comparison::Different, read(right)),
            Expr::UnaryOp { op: UnaryOperator::Not, expr } => Term::Logic(vec![read(expr)]),
            Expr::UnaryOp { expr, .. } | Expr::Collate { expr, .. } => Term::Computed(vec![read(expr)]),
            Expr::BinaryOp { left, op, right } => binary(read(left), op, read(right)),
            Expr::AnyOp { left, right, .. } | Expr::AllOp { left, right, .. } => {
                Term::Computed(vec![read(left), read(right)])
            }
            Expr::Array(array) => Term::Computed(array.elem.iter().map(read).collect()),
            Expr::Case { operand, conditions, else_result, .. } => {
                let branches = conditions.iter().flat_map(|when| [&when.condition, &when.result]);
                let parts = itertools::chain!(operand.as_deref(), branches, else_result.as_deref());
                Term::Computed(parts.map(read).collect())
            }
            Expr::Function(function) => match arguments(function) {
                Some(arguments) if counts_nulls(function) => {
                    Term::NullTest(arguments.into_iter().map(read).collect())
                }
                Some(arguments) => Term::Computed(arguments.into_iter().map(read).collect()),
                None => self.opaque(&tree.to_string()),
            },
            _ => self.opaque(&tree.to_string()),
        }
    }

    /// Every word that may be a column counts as one. Text that has no tokens may read any column.
    fn opaque(&self, sql: &str) -> Term {
        let tokens = Tokens::new(sql);
        if !tokens.is_whole() {
            return Term::Opaque((0..self.names.len()).collect());
        }
        let column = |at: usize| {
            let Token::Word(word) = tokens.get(at) else { return None };
            let is_type_or_member = matches!(tokens.get(back(at, 1)), Token::DoubleColon | Token::Period);
            let is_function_or_schema = matches!(tokens.get(at + 1), Token::LParen | Token::Period);
            self.column(&word.value, word.quote_style)
                .filter(|_| !is_type_or_member && !is_function_or_schema)
        };
        Term::Opaque((0..tokens.count()).filter_map(column).unique().collect())
    }
}

fn compare(left: Term, comparison: Comparison, right: Term) -> Term {
    Term::Compare(left.into(), comparison, right.into())
}

fn binary(left: Term, operator: &BinaryOperator, right: Term) -> Term {
    use BinaryOperator::*;
    match (operator, &right) {
        (And, _) => Term::And(vec![left, right]),
        (Or, _) => Term::Logic(vec![left, right]),
        (Lt, _) => compare(left, Comparison::Less, right),
        (LtEq, _) => compare(left, Comparison::LessOrEqual, right),
        (Gt, _) => compare(right, Comparison::Less, left),
        (GtEq, _) => compare(right, Comparison::LessOrEqual, left),
        (Eq, _) => compare(left, Comparison::Equal, right),
        (NotEq, _) => compare(left, Comparison::Different, right),
        (Arrow | LongArrow, Term::Constant(name)) => member(left, vec![name.clone()]),
        // A path with quotes in it would need the whole syntax of arrays.
        (HashArrow | HashLongArrow, Term::Constant(path)) if !path.contains('"') => {
            member(left, path.trim_matches(['{', '}']).split(',').map(String::from).collect())
        }
        _ => Term::Computed(vec![left, right]),
    }
}

fn member(document: Term, path: Vec<String>) -> Term {
    match document {
        Term::Member(outer, start) => Term::Member(outer, [start, path].concat()),
        _ => Term::Member(document.into(), path),
    }
}

fn counts_nulls(function: &Function) -> bool {
    matches!(function.name.to_string().as_str(), "num_nulls" | "num_nonnulls")
}

/// The arguments of a plain call.
fn arguments(function: &Function) -> Option<Vec<&Expr>> {
    let FunctionArguments::List(list) = &function.args else { return None };
    let plain = list.args.iter().map(|argument| match argument {
        FunctionArg::Unnamed(FunctionArgExpr::Expr(value)) => Some(value),
        _ => None,
    });
    plain.collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(sql: &str) -> Expression {
        Expression::parse(sql, &["line", "date", "E\"x", "doc", "text"])
    }

    #[test]
    fn a_comparison_reads_the_same_from_either_side() {
        assert_eq!(parse("(3 >= line)").term, parse("(line <= 3)").term);
        assert_eq!(parse("(3 >= line)").term.lower_bound(0), None);
        assert_eq!(parse("(0 < line)").term.lower_bound(0), Some(1));
        assert_eq!(parse("(line >= '-1'::integer)").term.lower_bound(0), Some(-1));
    }

    #[test]
    fn constants_types_and_functions_are_no_columns() {
        let sql = r#"((lower("E""x") <> 'line'::text) AND (s.doc(date) IS NULL) AND (date(now()) > now()))"#;
        assert_eq!(parse(sql).columns, [2, 1]);
        assert_eq!(Expression::opaque(sql, &["line", "date", "E\"x", "doc", "text"]).columns, [2, 1]);
    }

    #[test]
    fn a_test_for_null_reads_no_value() {
        let check = parse("((num_nonnulls(line, date) = 1) OR (doc IS NULL) OR (lower(text) IS NULL))");
        assert_eq!(check.term.value_columns(), [4]);
    }

    #[test]
    fn members_have_their_whole_path() {
        for sql in ["lower(((doc -> 'a'::text) ->> 'b'::text))", "(doc #>> '{a,b}'::text[])"] {
            assert_eq!(parse(sql).term.members(3), [["a", "b"]]);
        }
    }

    #[test]
    fn what_cannot_be_parsed_may_do_anything_with_its_columns() {
        let check = parse("((line IS NULL) AND (date IS SOMETHING NEW))");
        assert_eq!(check.term, Term::Opaque(vec![0, 1]));
        assert_eq!(check.term.value_columns(), [0, 1]);
    }

    #[test]
    fn a_deep_expression_survives_a_checkpoint() {
        let stored = serde_json::to_string(&parse(&format!("line{}", " + date".repeat(200)))).unwrap();
        assert_eq!(serde_json::from_str::<Expression>(&stored).unwrap().columns, [0, 1]);
    }
}
