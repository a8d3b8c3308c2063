//! Takes a query's FROM, WHERE and GROUP BY apart.

use anyhow::{Context, Result, bail, ensure};
use itertools::Itertools;
use sqlparser::ast::{
    BinaryOperator, Expr, GroupByExpr, InTarget, JoinConstraint, JoinOperator, Query, Select, SelectItem,
    SetExpr, Statement, TableFactor, TableWithJoins, UnaryOperator,
};
use sqlparser::dialect::PostgreSqlDialect;
use sqlparser::parser::Parser;

use super::aggregates;
use super::names::{self, Meaning, Names, Relation, bare, name};
use super::shape::{NodeColumn, NodeTerm, Scope, Shape, TableUse, Term, TermKind};
use crate::catalog::Catalog;

/// Fails with the reason why a query cannot be matched.
pub fn parse(sql: &str, catalog: &Catalog) -> Result<Shape> {
    let query = query(sql)?;
    let select = select(&query)?;
    let calls = aggregates::calls(select);
    ensure!(!calls.is_empty(), "it has no count, sum or avg");

    let mut reader =
        ShapeReader { catalog, shape: Shape { scopes: vec![Scope::default()], ..Shape::default() } };
    let names = reader.rows(select, 0, &Names::default())?;
    let mut outputs = reader.groups(select, &names)?;
    for call in calls {
        let aggregate = reader.aggregate(&call, &names, 0)?;
        reader.shape.aggregates.push(aggregate);
        outputs.push(format!("({call})::float8"));
    }
    // HAVING and LIMIT only choose among the groups, so they come right where all groups do.
    let filter = select.selection.as_ref().map_or("true".into(), Expr::to_string);
    let mut sql =
        format!("select {} from {} where {filter}", outputs.join(", "), select.from.iter().format(", "));
    if !reader.shape.groups.is_empty() {
        sql += &format!(" group by {}", (1..=reader.shape.groups.len()).format(", "));
    }
    Ok(Shape { measuring_sql: sql, ..reader.shape })
}

pub fn query(sql: &str) -> Result<Query> {
    let statements = Parser::parse_sql(&PostgreSqlDialect {}, sql).ok().context("Aspect cannot parse it")?;
    match statements.into_iter().exactly_one() {
        Ok(Statement::Query(query)) => Ok(*query),
        _ => bail!("it is not a single SELECT"),
    }
}

pub fn select(query: &Query) -> Result<&Select> {
    ensure!(query.with.is_none(), "it has a WITH clause; write that as a join or a subquery");
    match &*query.body {
        SetExpr::Select(select) => Ok(select),
        SetExpr::Query(inner) => select(inner),
        _ => bail!("it is not a plain SELECT; give each part of a UNION as a query of its own"),
    }
}

/// The SELECT of a subquery, all of whose rows must count.
fn subquery(query: &Query) -> Result<&Select> {
    let select = select(query)?;
    let is_cut = query.limit_clause.is_some() || query.fetch.is_some() || select.having.is_some();
    ensure!(!is_cut, "a subquery has LIMIT or HAVING");
    Ok(select)
}

/// The expression and the name of each item of a select list.
fn items(select: &Select) -> impl Iterator<Item = (&Expr, Option<String>)> {
    select.projection.iter().filter_map(|item| match item {
        SelectItem::ExprWithAlias { expr, alias } => Some((expr, Some(name(alias)))),
        SelectItem::UnnamedExpr(expr) => Some(match expr {
            Expr::Identifier(column) => (expr, Some(name(column))),
            Expr::CompoundIdentifier(parts) => (expr, parts.last().map(name)),
            Expr::Function(call) => (expr, names::parts(&call.name).pop()),
            _ => (expr, None),
        }),
        _ => None,
    })
}

/// What a SELECT groups by, with each position and output name replaced by its expression.
fn grouping<'a>(select: &'a Select, names: &Names) -> Result<Vec<&'a Expr>> {
    let GroupByExpr::Expressions(keys, _) = &select.group_by else { bail!("it has GROUP BY ALL") };
    let expression = |key: &'a Expr| match key {
        Expr::Rollup(_) | Expr::Cube(_) | Expr::GroupingSets(_) => bail!("it has grouping sets"),
        Expr::Value(position) => {
            let item =
                position.to_string().parse::<usize>().ok().and_then(|n| items(select).nth(n.checked_sub(1)?));
            Ok(item.context("it groups by a constant")?.0)
        }
        Expr::Identifier(output) if names.meaning(key).is_none() => {
            Ok(items(select).find(|item| item.1 == Some(name(output))).map_or(key, |item| item.0))
        }
        _ => Ok(key),
    };
    keys.iter().map(expression).collect()
}

pub struct ShapeReader<'a> {
    pub catalog: &'a Catalog,
    pub shape: Shape,
}

impl ShapeReader<'_> {
    /// Reads FROM and WHERE into `scope`, and returns the names that the rest of the SELECT sees.
    fn rows(&mut self, select: &Select, scope: usize, outer: &Names) -> Result<Names> {
        ensure!(!select.from.is_empty(), "it has a SELECT without a table");
        let mut relations = Vec::new();
        let mut conditions = select.selection.iter().collect_vec();
        for joined in &select.from {
            self.joins(joined, scope, &mut relations, &mut conditions)?;
        }
        let names = Names([relations, outer.0.clone()].concat());
        for condition in conditions {
            self.condition(condition, scope, &names)?;
        }
        Ok(names)
    }

    fn joins<'q>(
        &mut self,
        joined: &'q TableWithJoins,
        scope: usize,
        relations: &mut Vec<Relation>,
        conditions: &mut Vec<&'q Expr>,
    ) -> Result<()> {
        use JoinOperator::{CrossJoin, Inner, Join};
        let left = relations.len();
        self.relation(&joined.relation, scope, relations, conditions)?;
        for join in &joined.joins {
            let right = relations.len();
            self.relation(&join.relation, scope, relations, conditions)?;
            let (Join(constraint) | Inner(constraint) | CrossJoin(constraint)) = &join.join_operator else {
                bail!("it has an outer join; write that with JOIN, EXISTS or NOT EXISTS");
            };
            match constraint {
                JoinConstraint::On(condition) => conditions.push(condition),
                JoinConstraint::Using(columns) => {
                    for column in columns.iter().flat_map(names::parts) {
                        let find = |side: &[Relation]| match side.iter().find_map(|own| own.column(&column)) {
                            Some(Meaning::Column(found)) => Ok(*found),
                            _ => bail!("a table lacks the column `{column}` of USING"),
                        };
                        self.shape
                            .equalities
                            .push([find(&relations[left..right])?, find(&relations[right..])?]);
                    }
                }
                JoinConstraint::None => {}
                _ => bail!("it has a NATURAL JOIN; name the columns with ON"),
            }
        }
        Ok(())
    }

    fn relation<'q>(
        &mut self,
        factor: &'q TableFactor,
        scope: usize,
        relations: &mut Vec<Relation>,
        conditions: &mut Vec<&'q Expr>,
    ) -> Result<()> {
        let (alias, columns) = match factor {
            TableFactor::NestedJoin { table_with_joins, alias: None } => {
                return self.joins(table_with_joins, scope, relations, conditions);
            }
            TableFactor::Table { name: written, alias, args: None, sample: None, .. } => {
                let table = names::table(self.catalog, written)
                    .with_context(|| format!("`{written}` is not a table of the source"))?;
                let node = self.shape.uses.len();
                self.shape.uses.push(TableUse { table, scope });
                let table = &self.catalog.tables[table];
                let columns = table.columns.iter().enumerate();
                let columns = columns
                    .map(|(column, own)| (own.name.clone(), Meaning::Column(NodeColumn { node, column })));
                (alias.as_ref().map_or(table.name.clone(), |alias| name(&alias.name)), columns.collect())
            }
            TableFactor::Derived { lateral: false, subquery: query, alias, .. } => {
                let alias = alias.as_ref().map(|alias| name(&alias.name)).unwrap_or_default();
                (alias, self.derived(subquery(query)?, scope)?)
            }
            _ => bail!("it reads from something other than a table or a plain subquery"),
        };
        relations.push(Relation { alias, columns });
        Ok(())
    }

    /// The columns of a subquery in FROM. One that is grouped by the columns that it is joined on has a scope of its own.
    fn derived(&mut self, select: &Select, outer: usize) -> Result<Vec<(String, Meaning)>> {
        let has_groups = !matches!(&select.group_by, GroupByExpr::Expressions(keys, _) if keys.is_empty());
        ensure!(select.distinct.is_none(), "a subquery in FROM has DISTINCT; write that with EXISTS");
        ensure!(
            has_groups || aggregates::calls(select).is_empty(),
            "a subquery in FROM has an aggregate without GROUP BY"
        );
        let scope = if has_groups { self.open_scope(outer, false) } else { outer };
        let names = self.rows(select, scope, &Names::default())?;
        for key in grouping(select, &names)? {
            let key = names.column(key).context("a subquery groups by more than plain columns")?;
            self.shape.subquery_keys.push(key);
        }
        let mut columns = Vec::new();
        if select.projection.iter().any(|item| matches!(item, SelectItem::Wildcard(_))) {
            columns.extend(names.0.iter().flat_map(|relation| relation.columns.clone()));
        }
        for (expression, name) in items(select) {
            let meaning = match names.meaning(expression) {
                Some(meaning) => meaning.clone(),
                None => Meaning::Total(self.total_of_subquery(expression, &names, scope)?),
            };
            columns.extend(name.map(|name| (name, meaning)));
        }
        Ok(columns)
    }

    fn open_scope(&mut self, outer: usize, is_negated: bool) -> usize {
        self.shape.scopes.push(Scope { outer: Some(outer), is_negated });
        self.shape.scopes.len() - 1
    }

    fn condition(&mut self, condition: &Expr, scope: usize, names: &Names) -> Result<()> {
        match bare(condition) {
            Expr::BinaryOp { left, op: BinaryOperator::And, right } => {
                self.condition(left, scope, names)?;
                return self.condition(right, scope, names);
            }
            Expr::BinaryOp { left, op: BinaryOperator::Eq, right } => {
                if let Some((a, b)) =
                    names.column(left).zip(names.column(right)).filter(|(a, b)| a.node != b.node)
                {
                    self.shape.equalities.push([a, b]);
                    return Ok(());
                }
            }
            Expr::Exists { subquery, negated } => return self.exists(subquery, *negated, scope, names),
            Expr::UnaryOp { op: UnaryOperator::Not, expr } => {
                if let Expr::Exists { subquery, negated } = bare(expr) {
                    return self.exists(subquery, !negated, scope, names);
                }
            }
            Expr::In { expr, target: InTarget::Subquery(subquery), negated, .. } => {
                if let Some(column) = names.column(expr) {
                    return self.is_among(column, subquery, *negated, scope, names);
                }
            }
            Expr::Value(constant) if constant.to_string() == "true" => return Ok(()),
            _ => {}
        }
        let mut filter = self.term(condition, TermKind::Filter, scope, names)?;
        self.guard(&mut filter);
        self.shape.filters.push(filter);
        Ok(())
    }

    fn exists(&mut self, query: &Query, is_negated: bool, outer: usize, names: &Names) -> Result<()> {
        let select = select(query)?;
        let has_aggregate = select.having.is_some() || !aggregates::calls(select).is_empty();
        ensure!(!has_aggregate, "an EXISTS has an aggregate");
        let scope = self.open_scope(outer, is_negated);
        self.rows(select, scope, names).map(drop)
    }

    fn is_among(
        &mut self,
        column: NodeColumn,
        query: &Query,
        is_negated: bool,
        outer: usize,
        names: &Names,
    ) -> Result<()> {
        let select = subquery(query)?;
        let scope = self.open_scope(outer, is_negated);
        let inner = self.rows(select, scope, names)?;
        let listed = items(select).next().and_then(|(expression, _)| inner.column(expression));
        let listed = listed.context("the subquery of an IN selects more than a plain column")?;
        let may_be_null = |own: NodeColumn| {
            !self.catalog.tables[self.shape.uses[own.node].table].columns[own.column].not_null
        };
        ensure!(
            !is_negated || !may_be_null(column) && !may_be_null(listed),
            "it has NOT IN on a column that may be NULL; write that with NOT EXISTS"
        );
        self.shape.equalities.push([column, listed]);
        Ok(())
    }

    /// An expression over one node of `scope`. A constant goes with the scope's first node.
    pub fn term(&self, expression: &Expr, kind: TermKind, scope: usize, names: &Names) -> Result<NodeTerm> {
        let read = names.over_one_node(expression, &self.shape, self.catalog)?;
        let first = self.shape.uses.iter().position(|own| own.scope == scope);
        let node = read.node.or(first).filter(|&node| self.shape.uses[node].scope == scope);
        let node = node.context("one of its expressions reads a row of another SELECT")?;
        let table = self.shape.uses[node].table;
        Ok(NodeTerm { node, term: Term { table, kind, sql: read.sql, columns: read.columns } })
    }

    /// Adds one term for each node that the query groups by, and returns SQL for their labels.
    fn groups(&mut self, select: &Select, names: &Names) -> Result<Vec<String>> {
        let mut by_node = std::collections::BTreeMap::<usize, Vec<Expr>>::new();
        for key in grouping(select, names)? {
            by_node.entry(self.term(key, TermKind::Group, 0, names)?.node).or_default().push(key.clone());
        }
        let mut labels = Vec::new();
        for keys in by_node.into_values() {
            let mut group = self.term(&Expr::Tuple(keys.clone()), TermKind::Group, 0, names)?;
            group.term.sql.insert_str(0, "row");
            self.shape.groups.push(group);
            labels.push(format!("row{}::text", Expr::Tuple(keys)));
        }
        Ok(labels)
    }
}
