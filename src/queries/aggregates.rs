//! Takes a query's counts, sums and averages apart into factors, each over one table.

use std::ops::ControlFlow;

use anyhow::{Context, Result, bail, ensure};
use itertools::Itertools;
use sqlparser::ast::{
    BinaryOperator, DuplicateTreatment, Expr, Function, FunctionArg, FunctionArgExpr, FunctionArguments,
    Query, Select, SelectItem, Visit, Visitor,
};

use super::names::{self, Meaning, Names, bare};
use super::parse::{self, ShapeReader};
use super::shape::{Aggregate, NodeTerm, Product, Term, TermKind};

/// More amounts than this could overflow the whole numbers in which they are multiplied.
const MAX_AMOUNTS: usize = 3;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Count,
    Sum,
    Average,
}

impl Kind {
    fn of(call: &Function) -> Option<Kind> {
        match names::parts(&call.name).last().filter(|_| call.over.is_none())?.as_str() {
            "count" => Some(Kind::Count),
            "sum" => Some(Kind::Sum),
            "avg" => Some(Kind::Average),
            _ => None,
        }
    }
}

/// The counts, sums and averages anywhere in a select list, apart from those of subqueries.
pub fn calls(select: &Select) -> Vec<Function> {
    let mut finder = CallFinder::default();
    _ = select.projection.visit(&mut finder);
    finder.calls.into_iter().unique().collect()
}

/// For each column of a query's result: whether it grows with the rows, as a count or a sum does, or not, as an
/// average. None for any other column.
pub fn grows_with_rows(sql: &str) -> Vec<Option<bool>> {
    let of_item = |item: &SelectItem| {
        let (SelectItem::UnnamedExpr(expr) | SelectItem::ExprWithAlias { expr, .. }) = item else {
            return None;
        };
        Some(Kind::of(only_call(expr)?)? != Kind::Average)
    };
    let of_query = |query: Query| Some(parse::select(&query).ok()?.projection.iter().map(of_item).collect());
    parse::query(sql).ok().and_then(of_query).unwrap_or_default()
}

/// The call that an expression is, apart from casts and rounding.
fn only_call(expression: &Expr) -> Option<&Function> {
    match bare(expression) {
        Expr::Cast { expr, .. } => only_call(expr),
        Expr::Function(call) if Kind::of(call).is_some() => Some(call),
        Expr::Function(call)
            if ["round", "coalesce"].contains(&names::parts(&call.name).last()?.as_str()) =>
        {
            only_call(argument(call)?)
        }
        _ => None,
    }
}

/// A call's first argument, unless that is `*`.
fn argument(call: &Function) -> Option<&Expr> {
    let FunctionArguments::List(list) = &call.args else { return None };
    match list.args.first()? {
        FunctionArg::Unnamed(FunctionArgExpr::Expr(argument)) => Some(argument),
        _ => None,
    }
}

fn is_distinct(call: &Function) -> bool {
    matches!(&call.args, FunctionArguments::List(list) if list.duplicate_treatment == Some(DuplicateTreatment::Distinct))
}

#[derive(Default)]
struct CallFinder {
    depth: usize,
    calls: Vec<Function>,
}

impl Visitor for CallFinder {
    type Break = ();

    fn pre_visit_query(&mut self, _: &Query) -> ControlFlow<()> {
        self.depth += 1;
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &Query) -> ControlFlow<()> {
        self.depth -= 1;
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expression: &Expr) -> ControlFlow<()> {
        if let Expr::Function(call) = expression
            && self.depth == 0
            && Kind::of(call).is_some()
        {
            self.calls.push(call.clone());
        }
        ControlFlow::Continue(())
    }
}

impl ShapeReader<'_> {
    pub fn aggregate(&self, call: &Function, names: &Names, scope: usize) -> Result<Aggregate> {
        let kind = Kind::of(call).context("it has an aggregate other than count, sum and avg")?;
        let mut aggregate = Aggregate { text: call.to_string(), ..Aggregate::default() };
        let total = &mut aggregate.total;
        if let Some(filter) = &call.filter {
            total.terms.push(self.term(filter, TermKind::Filter, scope, names)?);
        }
        match argument(call) {
            Some(argument) if is_distinct(call) => {
                let column = names.column(argument).filter(|_| kind == Kind::Count);
                aggregate.distinct =
                    Some(column.context("it has DISTINCT other than in the count of a key")?);
            }
            Some(argument) if kind == Kind::Count => {
                total.terms.push(is_set(&self.term(argument, TermKind::Amount, scope, names)?));
            }
            Some(argument) => self.multiply(total, argument, names, scope)?,
            None => {}
        }
        let is_amount = |own: &NodeTerm| own.term.kind == TermKind::Amount;
        ensure!(
            total.terms.iter().filter(|own| is_amount(own)).count() <= MAX_AMOUNTS,
            "it multiplies amounts of more than {MAX_AMOUNTS} tables"
        );
        if kind == Kind::Average {
            ensure!(total.scopes.is_empty(), "it takes the average of a subquery's total");
            let terms = total.terms.iter().map(|own| if is_amount(own) { is_set(own) } else { own.clone() });
            aggregate.divisor = Some(Product { terms: terms.collect(), scopes: Vec::new() });
        }
        for product in aggregate.divisor.iter_mut().chain([&mut aggregate.total]) {
            product.terms.iter_mut().for_each(|own| self.guard(own));
        }
        Ok(aggregate)
    }

    /// What an output of a grouped subquery adds up.
    pub fn total_of_subquery(&self, output: &Expr, names: &Names, scope: usize) -> Result<Product> {
        let call =
            only_call(output).context("a subquery in FROM selects more than columns, counts and sums")?;
        let Aggregate { mut total, divisor: None, distinct: None, .. } =
            self.aggregate(call, names, scope)?
        else {
            bail!("a subquery in FROM has an average or a distinct count");
        };
        total.scopes.push(scope);
        Ok(total)
    }

    fn multiply(&self, product: &mut Product, factor: &Expr, names: &Names, scope: usize) -> Result<()> {
        if let Some(Meaning::Total(total)) = names.meaning(factor) {
            ensure!(
                !total.scopes.iter().any(|own| product.scopes.contains(own)),
                "it multiplies two totals of one subquery"
            );
            product.terms.extend(total.terms.iter().cloned());
            product.scopes.extend(&total.scopes);
            return Ok(());
        }
        match (self.term(factor, TermKind::Amount, scope, names), bare(factor)) {
            (Ok(amount), _) if amount.term.sql == "1" => {}
            (Ok(amount), _) => product.terms.push(amount),
            (Err(_), Expr::Cast { expr, .. }) => self.multiply(product, expr, names, scope)?,
            (Err(_), Expr::BinaryOp { left, op: BinaryOperator::Multiply, right }) => {
                self.multiply(product, left, names, scope)?;
                self.multiply(product, right, names, scope)?;
            }
            (Err(reason), _) => return Err(reason),
        }
        Ok(())
    }

    /// Keeps the server from computing a term in rows that the filters so far leave out, where it might divide by zero.
    pub fn guard(&self, NodeTerm { node, term }: &mut NodeTerm) {
        let shares_column = |filter: &&NodeTerm| {
            filter.node == *node && filter.term.columns.iter().any(|column| term.columns.contains(column))
        };
        let guards = self.shape.filters.iter().filter(shares_column).collect_vec();
        if !guards.is_empty() {
            let all = guards.iter().map(|filter| format!("({})", filter.term.sql)).join(" and ");
            term.sql = format!("case when {all} then {} end", term.sql);
            term.columns.extend(guards.iter().flat_map(|filter| &filter.term.columns));
            term.columns = term.columns.iter().copied().sorted().dedup().collect();
        }
    }
}

/// The filter that a term is not NULL.
fn is_set(own: &NodeTerm) -> NodeTerm {
    let sql = format!("({}) is not null", own.term.sql);
    NodeTerm { node: own.node, term: Term { kind: TermKind::Filter, sql, ..own.term.clone() } }
}
