//! What the names in a query stand for.

use std::collections::BTreeSet;
use std::ops::ControlFlow;

use anyhow::{Result, bail};
use itertools::Itertools;
use sqlparser::ast::{Expr, Ident, ObjectName, Query, VisitMut, VisitorMut};

use super::shape::{NodeColumn, Product, Shape};
use crate::catalog::Catalog;
use crate::model::TableId;

/// A table or a subquery in a FROM clause.
#[derive(Clone)]
pub struct Relation {
    pub alias: String,
    pub columns: Vec<(String, Meaning)>,
}

#[derive(Clone)]
pub enum Meaning {
    Column(NodeColumn),
    /// The count or sum of a grouped subquery.
    Total(Product),
}

/// The relations that an expression can see, those of the innermost query first.
#[derive(Clone, Default)]
pub struct Names(pub Vec<Relation>);

/// An expression that reads at most one node.
pub struct OverOneNode {
    pub node: Option<usize>,
    /// With bare column names.
    pub sql: String,
    pub columns: Vec<usize>,
}

pub fn name(ident: &Ident) -> String {
    if ident.quote_style.is_some() { ident.value.clone() } else { ident.value.to_lowercase() }
}

pub fn parts(object: &ObjectName) -> Vec<String> {
    object.0.iter().filter_map(|part| part.as_ident()).map(name).collect()
}

/// The table that a query means by a name, under a search path of the run's schemas.
pub fn table(catalog: &Catalog, object: &ObjectName) -> Option<TableId> {
    let find = |schema: &String, name: &String| {
        catalog.tables.iter().position(|table| table.schema == *schema && table.name == *name)
    };
    match &parts(object)[..] {
        [.., schema, name] => find(schema, name),
        [name] => catalog.schemas.iter().chain(&catalog.role_path).find_map(|schema| find(schema, name)),
        [] => None,
    }
}

/// An expression without the brackets around it.
pub fn bare(expression: &Expr) -> &Expr {
    match expression {
        Expr::Nested(inner) => bare(inner),
        other => other,
    }
}

impl Relation {
    pub fn column(&self, wanted: &str) -> Option<&Meaning> {
        self.columns.iter().find(|(name, _)| name == wanted).map(|(_, meaning)| meaning)
    }
}

impl Names {
    /// What an expression means, if it is just a name.
    pub fn meaning(&self, expression: &Expr) -> Option<&Meaning> {
        let (alias, column) = match bare(expression) {
            Expr::Identifier(column) => (None, column),
            Expr::CompoundIdentifier(parts) => (Some(name(parts.iter().nth_back(1)?)), parts.last()?),
            _ => return None,
        };
        let mut relations =
            self.0.iter().filter(|own| alias.as_ref().is_none_or(|alias| *alias == own.alias));
        relations.find_map(|relation| relation.column(&name(column)))
    }

    pub fn column(&self, expression: &Expr) -> Option<NodeColumn> {
        match self.meaning(expression)? {
            Meaning::Column(column) => Some(*column),
            Meaning::Total(_) => None,
        }
    }

    /// Fails for an expression that reads several nodes, or a subquery's total.
    pub fn over_one_node(&self, expression: &Expr, shape: &Shape, catalog: &Catalog) -> Result<OverOneNode> {
        let mut expression = expression.clone();
        let mut finder = ColumnRewriter { names: self, shape, catalog, depth: 0, read: BTreeSet::new() };
        if expression.visit(&mut finder).is_break() {
            bail!("it computes with a subquery's total, which can only be multiplied and summed");
        }
        let nodes = finder.read.iter().map(|&(node, _)| node).dedup().collect_vec();
        if nodes.len() > 1 {
            let mut tables = nodes.iter().map(|&node| &catalog.tables[shape.uses[node].table].label);
            bail!("one of its expressions reads both {}, and is no join along a link", tables.join(" and "));
        }
        let columns = finder.read.iter().map(|&(_, column)| column).collect();
        Ok(OverOneNode { node: nodes.first().copied(), sql: expression.to_string(), columns })
    }
}

/// Gives each column its bare name, and notes it. Subqueries stay as they are, for the server to judge.
struct ColumnRewriter<'a> {
    names: &'a Names,
    shape: &'a Shape,
    catalog: &'a Catalog,
    depth: usize,
    read: BTreeSet<(usize, usize)>,
}

impl VisitorMut for ColumnRewriter<'_> {
    type Break = ();

    fn pre_visit_query(&mut self, _: &mut Query) -> ControlFlow<()> {
        self.depth += 1;
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &mut Query) -> ControlFlow<()> {
        self.depth -= 1;
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expression: &mut Expr) -> ControlFlow<()> {
        if self.depth > 0 || matches!(expression, Expr::Nested(_)) {
            return ControlFlow::Continue(());
        }
        match self.names.meaning(expression) {
            Some(&Meaning::Column(NodeColumn { node, column })) => {
                let table = &self.catalog.tables[self.shape.uses[node].table];
                *expression = Expr::Identifier(Ident::with_quote('"', &table.columns[column].name));
                self.read.insert((node, column));
            }
            Some(Meaning::Total(_)) => return ControlFlow::Break(()),
            None => {}
        }
        ControlFlow::Continue(())
    }
}
