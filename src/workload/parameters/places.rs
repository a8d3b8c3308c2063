//! Finds out from a statement's syntax what each of its parameters is for.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use itertools::Itertools;
use sqlparser::ast::{
    self, AssignmentTarget, BinaryOperator, DataType, Expr, FunctionArg, FunctionArgExpr, FunctionArguments,
    Ident, LimitClause, ObjectName, Query, Select, SetExpr, Statement, TableFactor, TableObject, Visit,
    Visitor,
};
use sqlparser::dialect::PostgreSqlDialect;
use sqlparser::parser::Parser;

use super::value::{Value, fill};
use crate::sql::unquote;
use crate::workload::tokens::solid;

/// The parser takes a string in more places than a parameter, as in `interval $1`, so each becomes this and its number.
const STAND_IN: &str = "aspect parameter ";

#[derive(Clone, Debug, PartialEq)]
pub enum Place {
    /// It is compared with a column, or stored in one.
    Meets(Column, Role),
    Limit,
    /// The limit of a subquery that stands for one value.
    OneRow,
    Offset,
    Interval,
    /// What is added or taken away, which may be a number or an interval.
    Amount,
    /// The first argument of `date_trunc` and its kin.
    TimeUnit,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Equal,
    /// The nth item of `IN (...)`.
    Member(usize),
    /// The array of `= ANY (...)`.
    Members,
    LowerBound,
    UpperBound,
    Pattern,
    Stored,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Column {
    /// The tables that may have it, the nearest first.
    pub tables: Vec<Table>,
    /// Empty for an `INSERT` without a list of columns, which goes by `position`.
    pub name: String,
    pub position: usize,
    /// An expression over the column, such as `lower(u.email)`, where the parameter meets that.
    pub expression: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Table {
    /// As it is written.
    pub name: String,
    pub alias: String,
}

/// The places of the parameters that it can tell. A statement that does not parse has none.
pub fn places(sql: &str) -> BTreeMap<usize, Place> {
    let numbers = solid(sql).into_iter().filter_map(|piece| piece.parameter());
    let stand_ins = numbers.map(|number| (number, Value::Text(format!("{STAND_IN}{number}")))).collect();
    let statements = Parser::parse_sql(&PostgreSqlDialect {}, &fill(sql, &stand_ins).sql).unwrap_or_default();
    let mut finder = Finder { scopes: vec![tables_in(&statements)], places: BTreeMap::new() };
    _ = statements.visit(&mut finder);
    finder.places
}

struct Finder {
    /// All tables of the statement, and then those of each `SELECT` that the visit is within.
    scopes: Vec<Vec<Table>>,
    places: BTreeMap<usize, Place>,
}

impl Visitor for Finder {
    type Break = ();

    fn pre_visit_statement(&mut self, statement: &Statement) -> ControlFlow<()> {
        match statement {
            Statement::Insert(insert) => self.insert(insert),
            Statement::Update(update) => self.update(update),
            _ => {}
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_query(&mut self, query: &Query) -> ControlFlow<()> {
        if let Some(LimitClause::LimitOffset { limit, offset, .. }) = &query.limit_clause {
            if let Some(limit) = limit {
                self.note(limit, Place::Limit);
            }
            if let Some(offset) = offset {
                self.note(&offset.value, Place::Offset);
            }
        }
        if let Some(quantity) = query.fetch.as_ref().and_then(|fetch| fetch.quantity.as_ref()) {
            self.note(quantity, Place::Limit);
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_select(&mut self, select: &Select) -> ControlFlow<()> {
        self.scopes.push(tables_in(&select.from));
        ControlFlow::Continue(())
    }

    fn post_visit_select(&mut self, _: &Select) -> ControlFlow<()> {
        self.scopes.pop();
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expression: &Expr) -> ControlFlow<()> {
        match expression {
            Expr::BinaryOp { left, op, right } => self.operator(left, op, right),
            Expr::IsNotDistinctFrom(left, right) | Expr::IsDistinctFrom(left, right) => {
                self.meet(left, right, Role::Equal);
            }
            Expr::In { expr, target: ast::InTarget::List(list), .. } => {
                for (nth, item) in list.iter().enumerate() {
                    self.meet(expr, item, Role::Member(nth));
                }
            }
            Expr::AnyOp { left, right, .. } | Expr::AllOp { left, right, .. } => self.any(left, right),
            Expr::Subquery(query) => {
                if let Some(LimitClause::LimitOffset { limit: Some(limit), .. }) = &query.limit_clause {
                    self.note(limit, Place::OneRow);
                }
            }
            Expr::Between { expr, low, high, .. } => {
                self.meet(expr, low, Role::LowerBound);
                self.meet(expr, high, Role::UpperBound);
            }
            Expr::Like { expr, pattern, .. } | Expr::ILike { expr, pattern, .. } => {
                self.meet(expr, pattern, Role::Pattern);
            }
            Expr::Case { operand: Some(operand), conditions, .. } => {
                for (nth, when) in conditions.iter().enumerate() {
                    self.meet(operand, &when.condition, Role::Member(nth));
                }
            }
            Expr::Interval(interval) if interval.leading_field.is_some() => {
                self.note(&interval.value, Place::Amount);
            }
            Expr::Interval(interval) => self.note(&interval.value, Place::Interval),
            Expr::Cast { expr, data_type: DataType::Interval { .. }, .. } => self.note(expr, Place::Interval),
            Expr::Function(function) if is_named(function, &["date_trunc", "date_part"]) => {
                if let Some(unit) = arguments(function).first() {
                    self.note(unit, Place::TimeUnit);
                }
            }
            _ => {}
        }
        ControlFlow::Continue(())
    }
}

impl Finder {
    /// An inner expression knows a place better than an outer one, except for a column and the limit of one row.
    fn note(&mut self, expression: &Expr, place: Place) {
        if let Some(number) = parameter(expression)
            && !matches!(self.places.get(&number), Some(Place::Meets(..) | Place::OneRow))
        {
            self.places.insert(number, place);
        }
    }

    fn meet(&mut self, subject: &Expr, other: &Expr, role: Role) {
        if let (Expr::Tuple(subjects), Expr::Tuple(others)) = (subject, other) {
            for (subject, other) in subjects.iter().zip(others) {
                self.meet(subject, other, role);
            }
        } else if parameter(other).is_some()
            && let Some(column) = self.column(subject)
        {
            self.note(other, Place::Meets(column, role));
        }
    }

    fn any(&mut self, subject: &Expr, members: &Expr) {
        let Expr::Array(array) = members else { return self.meet(subject, members, Role::Members) };
        for (nth, item) in array.elem.iter().enumerate() {
            self.meet(subject, item, Role::Member(nth));
        }
    }

    fn operator(&mut self, left: &Expr, operator: &BinaryOperator, right: &Expr) {
        use BinaryOperator::{
            And, Divide, Gt, GtEq, Lt, LtEq, Minus, Modulo, Multiply, Or, Plus, StringConcat,
        };
        let (of_right, of_left) = match operator {
            Gt | GtEq => (Role::LowerBound, Role::UpperBound),
            Lt | LtEq => (Role::UpperBound, Role::LowerBound),
            Minus | Divide | Modulo => return self.note(right, Place::Amount),
            And | Or | Plus | Multiply | StringConcat => return,
            _ => (Role::Equal, Role::Equal),
        };
        self.meet(left, right, of_right);
        self.meet(right, left, of_left);
    }

    fn insert(&mut self, insert: &ast::Insert) {
        let TableObject::TableName(name) = &insert.table else { return };
        let Some(SetExpr::Values(values)) = insert.source.as_ref().map(|query| &*query.body) else { return };
        for (position, value) in values.rows.iter().flat_map(|row| row.content.iter().enumerate()) {
            let column = Column {
                tables: vec![Table { name: name.to_string(), alias: last_part(name) }],
                name: insert.columns.get(position).map(last_part).unwrap_or_default(),
                position,
                expression: None,
            };
            self.note(value, Place::Meets(column, Role::Stored));
        }
    }

    fn update(&mut self, update: &ast::Update) {
        for assignment in &update.assignments {
            if let AssignmentTarget::ColumnName(name) = &assignment.target {
                let column =
                    Column { tables: tables_in(&update.table), name: last_part(name), ..Column::default() };
                self.note(&assignment.value, Place::Meets(column, Role::Stored));
            }
        }
    }

    /// The column that an expression reads, if it reads just one.
    fn column(&self, expression: &Expr) -> Option<Column> {
        let mut references = Vec::new();
        _ = ast::visit_expressions(expression, |inner| {
            match inner {
                Expr::Identifier(name) => references.push(vec![name_of(name)]),
                Expr::CompoundIdentifier(parts) => references.push(parts.iter().map(name_of).collect()),
                _ => {}
            }
            ControlFlow::<()>::Continue(())
        });
        let mut parts = references.into_iter().dedup().exactly_one().ok()?;
        let name = parts.pop()?;
        let in_reach = self.scopes.iter().rev().flatten();
        // A qualifier may name a subquery, whose column comes from one of the tables after all.
        let tables = in_reach.sorted_by_key(|table| parts.last().is_some_and(|alias| *alias != table.alias));
        let text = expression.to_string();
        let is_plain = matches!(expression, Expr::Identifier(_) | Expr::CompoundIdentifier(_));
        let expression = (!is_plain && !text.contains(STAND_IN)).then_some(text);
        Some(Column { tables: tables.cloned().collect(), name, position: 0, expression })
    }
}

/// The number of the parameter that an expression is, perhaps in a cast or in another case.
fn parameter(expression: &Expr) -> Option<usize> {
    let of_constant = |value: &ast::Value| match value {
        ast::Value::SingleQuotedString(text) => text.strip_prefix(STAND_IN)?.parse().ok(),
        _ => None,
    };
    match expression {
        Expr::Value(constant) => of_constant(&constant.value),
        Expr::TypedString(typed) => of_constant(&typed.value.value),
        Expr::Nested(inner) | Expr::Cast { expr: inner, .. } => parameter(inner),
        Expr::Function(function) if is_named(function, &["lower", "upper"]) => {
            parameter(arguments(function).first()?)
        }
        _ => None,
    }
}

fn is_named(function: &ast::Function, names: &[&str]) -> bool {
    names.contains(&last_part(&function.name).as_str())
}

fn arguments(function: &ast::Function) -> Vec<&Expr> {
    let FunctionArguments::List(list) = &function.args else { return Vec::new() };
    let plain = list.args.iter().filter_map(|argument| match argument {
        FunctionArg::Unnamed(FunctionArgExpr::Expr(expression)) => Some(expression),
        _ => None,
    });
    plain.collect()
}

fn name_of(identifier: &Ident) -> String {
    unquote(&identifier.to_string())
}

fn last_part(name: &ObjectName) -> String {
    name.0.last().and_then(|part| part.as_ident()).map(name_of).unwrap_or_default()
}

fn tables_in(node: &impl Visit) -> Vec<Table> {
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

#[cfg(test)]
mod tests {
    use super::*;

    fn told(sql: &str) -> Vec<String> {
        let tell = |place: Place| match place {
            Place::Meets(column, role) => {
                format!("{}.{} {role:?}", column.tables[0].name, column.expression.unwrap_or(column.name))
            }
            other => format!("{other:?}"),
        };
        places(sql).into_values().map(tell).collect()
    }

    #[test]
    fn each_parameter_finds_its_place() {
        let sql = "select date_trunc($1, at) from users u join app.posts p on p.owner = u.id
            where $2 < p.at and lower(u.email) = lower($3) and at > now() - interval $4
              and u.id not in (select user_id from votes where kind in ($5, $6::int)) and p.day <= date $7 limit $8";
        let expected = [
            "TimeUnit",
            "app.posts.at LowerBound",
            "users.lower(u.email) Equal",
            "Interval",
            "votes.kind Member(0)",
            "votes.kind Member(1)",
            "app.posts.day UpperBound",
            "Limit",
        ];
        assert_eq!(told(sql), expected);
    }

    #[test]
    fn a_subquery_that_stands_for_a_value_is_limited_to_one_row() {
        assert_eq!(told("select (select id from t limit $1) from u limit $2"), ["OneRow", "Limit"]);
    }

    #[test]
    fn written_values_meet_their_columns() {
        assert_eq!(told("insert into t (a, \"B\") values (now(), $1)"), ["t.B Stored"]);
        assert_eq!(told("update t set a = $1 where id = any ($2)"), ["t.a Stored", "t.id Members"]);
    }
}
