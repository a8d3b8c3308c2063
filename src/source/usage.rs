//! Reads how an application uses its tables: what it indexes, and what its views, functions and statements join.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use anyhow::Result;
use itertools::Itertools;
use sqlparser::ast::{BinaryOperator, Expr, Ident, Statement, TableFactor, Visit, Visitor};
use sqlparser::dialect::PostgreSqlDialect;
use sqlparser::keywords::Keyword;
use sqlparser::parser::Parser;
use sqlparser::tokenizer::{Token, Tokenizer};
use tokio_postgres::Client;
use tokio_postgres::types::ToSql;

use crate::catalog::{Catalog, ColumnId, Usage};
use crate::model::TableId;

/// The tree of a longer statement may be too deep to walk.
const MOST_TOKENS: usize = 3000;
/// So many of the most frequent statements are read.
const MOST_STATEMENTS: usize = 1000;

/// `client` must be in a transaction.
pub async fn read(client: &Client, catalog: &Catalog) -> Result<Usage> {
    let mut usage = Usage::default();
    let tables: BTreeMap<u32, TableId> = catalog.tables.iter().map(|table| table.oid).zip(0..).collect();
    let oids = tables.keys().copied().collect_vec();
    for row in client.query(include_str!("../../sql/catalog/indexed.sql"), &[&oids]).await? {
        let table = tables[&row.get::<_, u32>(0)];
        usage.indexed.extend(catalog.tables[table].column(row.get(1)).map(|column| (table, column)));
    }
    let mut texts =
        optional(client, include_str!("../../sql/catalog/statements.sql"), &[&catalog.schemas]).await?;
    let extension =
        "select extnamespace::regnamespace::text from pg_extension where extname = 'pg_stat_statements'";
    if let Some(schema) = client.query_opt(extension, &[]).await? {
        let frequent = format!(
            "select query from {}.pg_stat_statements
             where dbid = (select oid from pg_database where datname = current_database()) and query is not null
             order by calls desc, query limit {MOST_STATEMENTS}",
            schema.get::<_, &str>(0)
        );
        texts.extend(optional(client, &frequent, &[]).await?);
    }
    for statement in texts.iter().flat_map(|text| statements(text)) {
        for [left, right] in joins(catalog, &statement) {
            usage.joins.entry(left).or_default().insert(right);
            usage.joins.entry(right).or_default().insert(left);
        }
    }
    Ok(usage)
}

/// The texts that a query gives, or none if the server refuses it. Links are found without them too.
async fn optional(client: &Client, sql: &str, parameters: &[&(dyn ToSql + Sync)]) -> Result<Vec<String>> {
    client.batch_execute("savepoint usage").await?;
    let rows = client.query(sql, parameters).await.unwrap_or_default();
    // This also lets go of the locks that printing a view takes.
    client.batch_execute("rollback to usage; release usage").await?;
    Ok(rows.iter().filter_map(|row| row.get(0)).collect())
}

/// The queries in a text, which may be the body of a function.
fn statements(text: &str) -> Vec<Statement> {
    let dialect = PostgreSqlDialect {};
    let tokens = Tokenizer::new(&dialect, text).tokenize().unwrap_or_default();
    let is_any = |token: &Token, keywords: &[Keyword]| matches!(token, Token::Word(word) if keywords.contains(&word.keyword));
    let parse = |tokens: &[Token]| {
        let starts = [Keyword::SELECT, Keyword::WITH, Keyword::UPDATE, Keyword::DELETE];
        let start = tokens.iter().position(|token| is_any(token, &starts))?;
        // Aspect's own statements name a row by its `ctid`. They join what it has guessed, and so prove nothing.
        let is_own = tokens.iter().any(|token| matches!(token, Token::Word(word) if word.value == "ctid"));
        let may_join = tokens.contains(&Token::Eq) && tokens.len() <= MOST_TOKENS && !is_own;
        may_join
            .then(|| Parser::new(&dialect).with_tokens(tokens[start..].to_vec()).parse_statement().ok())?
    };
    tokens.split(|token| *token == Token::SemiColon).filter_map(parse).collect()
}

/// The pairs of columns that a statement sets equal.
fn joins(catalog: &Catalog, statement: &Statement) -> Vec<[(TableId, ColumnId); 2]> {
    let mut seen = Seen::default();
    let _ = statement.visit(&mut seen);
    let resolve = |[alias, column]: &[String; 2]| {
        // An alias that two subqueries give to different tables says nothing.
        let name = seen.tables.get(alias)?.iter().all_equal_value().ok()?;
        let table = catalog.table(name)?;
        Some((table, catalog.tables[table].column(column)?))
    };
    seen.equal.iter().filter_map(|[left, right]| Some([resolve(left)?, resolve(right)?])).collect()
}

#[derive(Default)]
struct Seen {
    /// By alias.
    tables: BTreeMap<String, Vec<String>>,
    /// Each side is an alias and a column.
    equal: Vec<[[String; 2]; 2]>,
}

fn folded(name: &Ident) -> String {
    if name.quote_style.is_some() { name.value.clone() } else { name.value.to_lowercase() }
}

fn column_of(expression: &Expr) -> Option<[String; 2]> {
    match expression {
        Expr::Nested(inner) | Expr::Cast { expr: inner, .. } => column_of(inner),
        Expr::CompoundIdentifier(parts) => parts.last_chunk::<2>().map(|parts| parts.each_ref().map(folded)),
        _ => None,
    }
}

impl Visitor for Seen {
    type Break = ();

    fn pre_visit_table_factor(&mut self, factor: &TableFactor) -> ControlFlow<()> {
        if let TableFactor::Table { name, alias, .. } = factor {
            let parts = name.0.iter().filter_map(|part| part.as_ident()).map(folded).collect_vec();
            let alias = alias.as_ref().map(|alias| folded(&alias.name)).or(parts.last().cloned());
            self.tables.entry(alias.unwrap_or_default()).or_default().push(parts.join("."));
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expression: &Expr) -> ControlFlow<()> {
        if let Expr::BinaryOp { left, op: BinaryOperator::Eq, right } = expression {
            self.equal.extend(column_of(left).zip(column_of(right)).map(<[_; 2]>::from));
        }
        ControlFlow::Continue(())
    }
}
