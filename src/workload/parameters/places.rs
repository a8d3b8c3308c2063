//! Finds out from a statement's syntax what each of its parameters is for.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use itertools::Itertools;
use sqlparser::ast::{
    self, AssignmentTarget, BinaryOperator, DataType, Expr, LimitClause, Query, Select, SetExpr, Statement,
    TableObject, Visit, Visitor,
};

use super::syntax::{
    arguments, bare, concatenated, is_named, is_time, last_part, name_of, parameter, parse, plain_arguments,
    speaks_of_time, tables_in, text_of,
};

/// The functions that make a text search of their last argument.
const SEARCHES: [&str; 4] = ["to_tsquery", "plainto_tsquery", "phraseto_tsquery", "websearch_to_tsquery"];

#[derive(Clone, Debug, PartialEq)]
pub enum Place {
    /// It is compared with a column, or stored in one.
    Meets(Column, Role),
    /// It names a member of the JSON in a column.
    JsonMember(Column, Member),
    Limit,
    /// The limit of a subquery that stands for one value.
    OneRow,
    Offset,
    Interval,
    /// What is added or taken away, which may be a number or an interval.
    Amount,
    /// A unit, a format, a zone or a wildcard, for which this is usual.
    Word(&'static str),
    /// The configuration of a text search.
    Language,
    /// It is cast to a date or a time, or ends a series of them.
    Time,
    /// The other arguments of `generate_series`.
    FirstTime,
    TimeStep,
    FirstNumber,
    LastNumber,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Member {
    /// One that holds further members, as after `->`.
    Object,
    Plain,
    /// As the only item of an array, as after `#>>`.
    InArray,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Equal,
    /// After `<>`, or as the nth item of `NOT IN (...)`.
    Unequal(usize),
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
    /// Whether the parameter meets the column's own value, at most in a cast.
    pub is_itself: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Table {
    /// As it is written.
    pub name: String,
    pub alias: String,
}

/// The places of the parameters that it can tell. A statement that does not parse has none.
pub fn places(sql: &str) -> BTreeMap<usize, Place> {
    let statements = parse(sql);
    let mut visitor = PlaceVisitor { scopes: vec![tables_in(&statements)], places: BTreeMap::new() };
    _ = statements.visit(&mut visitor);
    visitor.places
}

struct PlaceVisitor {
    /// All tables of the statement, and then those of each `SELECT` that the visit is within.
    scopes: Vec<Vec<Table>>,
    places: BTreeMap<usize, Place>,
}

impl Visitor for PlaceVisitor {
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

    fn pre_visit_table_factor(&mut self, factor: &ast::TableFactor) -> ControlFlow<()> {
        if let ast::TableFactor::Table { name, args: Some(list), .. } = factor
            && last_part(name) == "generate_series"
        {
            self.series(&plain_arguments(&list.args));
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expression: &Expr) -> ControlFlow<()> {
        match expression {
            Expr::BinaryOp { left, op, right } => self.operator(left, op, right),
            Expr::IsNotDistinctFrom(left, right) => self.meet(left, right, Role::Equal),
            Expr::IsDistinctFrom(left, right) => self.meet(left, right, Role::Unequal(0)),
            Expr::In { expr, target: ast::InTarget::List(list), negated, .. } => {
                for (nth, item) in list.iter().enumerate() {
                    self.meet(expr, item, if *negated { Role::Unequal(nth) } else { Role::Member(nth) });
                }
            }
            Expr::AnyOp { left, right, .. } => self.any(left, right, Role::Member),
            Expr::AllOp { left, right, .. } => self.any(left, right, Role::Unequal),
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
                self.pattern(expr, pattern);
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
            Expr::Cast { expr, data_type, .. } if is_time(data_type) => self.note(expr, Place::Time),
            Expr::AtTimeZone { time_zone, .. } => self.note(time_zone, Place::Word("UTC")),
            Expr::Function(function) => self.function(&last_part(&function.name), &arguments(function)),
            _ => {}
        }
        ControlFlow::Continue(())
    }
}

impl PlaceVisitor {
    /// An inner expression knows a place better than an outer one, except for these.
    fn note(&mut self, expression: &Expr, place: Place) {
        if let Some(number) = parameter(expression)
            && !matches!(
                self.places.get(&number),
                Some(Place::Meets(..) | Place::JsonMember(..) | Place::OneRow | Place::FirstTime)
            )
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

    fn any(&mut self, subject: &Expr, members: &Expr, role_of_item: fn(usize) -> Role) {
        if let Expr::Array(array) = bare(members) {
            for (nth, item) in array.elem.iter().enumerate() {
                self.meet(subject, item, role_of_item(nth));
            }
        } else if self.column(members).is_some() {
            self.item(members, &text_of(members), subject);
        } else {
            self.meet(subject, members, Role::Members);
        }
    }

    fn function(&mut self, name: &str, arguments: &[&Expr]) {
        match (name, arguments) {
            ("generate_series", _) => self.series(arguments),
            ("date_trunc" | "date_part", [unit, ..]) => self.note(unit, Place::Word("month")),
            ("to_char", [_, format]) => self.note(format, Place::Word("YYYY-MM")),
            ("timezone", [zone, _]) => self.note(zone, Place::Word("UTC")),
            ("json_extract_path_text" | "jsonb_extract_path_text", [document, name]) => {
                self.member(document, name, Member::Plain);
            }
            (_, [language, _]) if name == "to_tsvector" || SEARCHES.contains(&name) => {
                self.note(language, Place::Language);
            }
            _ => {}
        }
    }

    /// `pg_stat_statements` has `$1 || $2 || $3` for `'%' || $1 || '%'`.
    fn pattern(&mut self, subject: &Expr, pattern: &Expr) {
        let parts = concatenated(pattern);
        for (nth, part) in parts.iter().enumerate() {
            let is_wildcard = match parts.len() {
                0 | 1 => false,
                2 => nth == 1 && parameter(parts[0]).is_some(),
                count => nth == 0 || nth == count - 1,
            };
            match is_wildcard {
                true => self.note(part, Place::Word("%")),
                false => self.meet(subject, part, Role::Pattern),
            }
        }
    }

    /// Gives `value` an item of an array that is made from a column.
    fn item(&mut self, of: &Expr, array: &str, value: &Expr) {
        if let Some(column) = self.column(of) {
            let expression = Some(format!("({array})[1]"));
            self.note(value, Place::Meets(Column { expression, is_itself: false, ..column }, Role::Equal));
        }
    }

    fn series(&mut self, arguments: &[&Expr]) {
        let places = match arguments.iter().any(|argument| speaks_of_time(argument)) {
            true => [Place::FirstTime, Place::Time, Place::TimeStep],
            false => [Place::FirstNumber, Place::LastNumber, Place::FirstNumber],
        };
        for (argument, place) in arguments.iter().zip(places) {
            self.note(argument, place);
        }
    }

    fn member(&mut self, document: &Expr, name: &Expr, member: Member) {
        if let Some(column) = self.column(document) {
            self.note(name, Place::JsonMember(column, member));
        }
    }

    fn operator(&mut self, left: &Expr, operator: &BinaryOperator, right: &Expr) {
        use BinaryOperator::*;
        match bare(right) {
            Expr::Array(array) if array.elem.len() == 1 && matches!(operator, AtArrow | PGOverlap) => {
                return self.item(left, &text_of(left), &array.elem[0]);
            }
            Expr::Function(function) if is_named(function, &SEARCHES) => {
                let words = format!("tsvector_to_array({})", text_of(left));
                return arguments(function).last().into_iter().for_each(|word| self.item(left, &words, word));
            }
            _ => {}
        }
        let (of_right, of_left) = match operator {
            Gt | GtEq => (Role::LowerBound, Role::UpperBound),
            Lt | LtEq => (Role::UpperBound, Role::LowerBound),
            NotEq => (Role::Unequal(0), Role::Unequal(0)),
            Arrow => return self.member(left, right, Member::Object),
            LongArrow | Question => return self.member(left, right, Member::Plain),
            HashArrow | HashLongArrow | QuestionAnd | QuestionPipe => {
                return self.member(left, right, Member::InArray);
            }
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
                ..Column::default()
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
        let is_name = |part: &Expr| matches!(part, Expr::Identifier(_) | Expr::CompoundIdentifier(_));
        let is_itself = is_name(bare(expression));
        let expression = (!is_name(expression)).then(|| text_of(expression));
        Some(Column { tables: tables.cloned().collect(), name, position: 0, expression, is_itself })
    }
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
            "Word(\"month\")",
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
