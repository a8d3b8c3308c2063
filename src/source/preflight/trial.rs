//! Asks the source's server whether its constraints would take some values.

use anyhow::{Context, Result};
use itertools::Itertools;

use super::{At, Preflight};
use crate::catalog::{Column, ColumnId, Comparison, Expression, Term, WireType};
use crate::error::explain;
use crate::rows::{ColumnStrategy, Strategies};
use crate::source::read::masked_rows;
use crate::spool::Values;
use crate::sql::{ident, literal};

/// How many values are tried.
const SAMPLE: usize = 200;
/// Of long texts, fewer are tried.
const SAMPLE_BYTES: usize = 1 << 18;

/// An expression that gives each row of a trial one of `values`.
pub fn one_of(values: &[String]) -> String {
    format!(
        "(array[{}]::text[])[1 + row_number() over () % {}]",
        values.iter().map(|v| literal(v)).join(", "),
        values.len().max(1)
    )
}

/// An expression that gives each row of a trial what a `new_value` makes of it for one copy index.
pub fn applied(sql: &str, column: &Column, copy_index: u32) -> String {
    format!("(select (\n{sql}\n) from (select t.{} as value, {copy_index} as copy) x)", ident(&column.name))
}

/// Texts from all over a column, with its longest and its greatest.
pub fn sample(values: &Values) -> Vec<String> {
    let bytes: usize = values.texts().map(str::len).sum();
    let step = values.texts().count().div_ceil(SAMPLE / 2 - 2).max(bytes / SAMPLE_BYTES).max(1);
    let extremes = [values.texts().max_by_key(|text| text.len()), values.texts().max()];
    values.texts().step_by(step).chain(extremes.into_iter().flatten()).map(String::from).collect()
}

/// Whether a condition only holds one column between constants.
fn is_limit(condition: &Expression) -> bool {
    let is_bound = |part: &&Term| match part {
        Term::Compare(left, Comparison::Less | Comparison::LessOrEqual, right) => {
            left.as_column().or(right.as_column()).is_some()
        }
        _ => false,
    };
    condition.columns.len() == 1 && condition.term.conjuncts().iter().all(is_bound)
}

impl Preflight<'_> {
    /// Puts `new` into a column of some source rows, and says which check or partition bound refuses it, if any.
    pub(super) async fn trial(
        &self,
        at: At,
        new: &str,
        strategies: &Strategies,
    ) -> Result<Result<(), String>> {
        let (table, column) = (&self.analysis.catalog.tables[at.0], self.column(at));
        // A comparison of a link with another key is kept by a rule, and would fail if only one of them were new.
        let strategy = |&column: &ColumnId| &strategies.columns[at.0][column];
        let is_link = |strategy: &ColumnStrategy| matches!(strategy, ColumnStrategy::Link(_));
        let is_key = |strategy: &&ColumnStrategy| {
            !matches!(strategy, ColumnStrategy::Copy | ColumnStrategy::Vary(None))
        };
        let applies = |e: &Expression| {
            let keys = e.columns.iter().map(strategy).filter(is_key).collect_vec();
            e.columns.contains(&at.1) && !(keys.len() > 1 && keys.into_iter().any(is_link))
        };
        // A time that moves keeps its weekday and its distance from the others, but may pass a limit.
        let moves = strategies.time_habits(at.0, at.1).is_some();
        let checks = table
            .checks
            .iter()
            .filter(|check| !moves || is_limit(&check.expression))
            .map(|check| (format!("the check {}", check.name), &check.expression));
        let bounds = table.bounds.iter().filter(|_| !(moves && self.with_new_partitions.contains(&at.0)));
        let conditions =
            checks.chain(bounds.map(|bounds| (format!("the partitions of {}", table.label), bounds)));
        let conditions = conditions.filter(|(_, expression)| applies(expression)).collect_vec();
        let is_typed = column.wire_type == WireType::Label || !column.domain_checks.is_empty();
        if self.analysis.source.rows[at.0] == 0
            || conditions.is_empty() && !is_typed && new.starts_with("(array[")
        {
            return Ok(Ok(()));
        }
        let own = ident(&column.name);
        // Columns that a check ties together may each have a `new_value`.
        let others =
            table.columns.iter().enumerate().filter(|&(other, _)| other != at.1).map(|(other, described)| {
                let name = ident(&described.name);
                match (strategy(&at.1), strategy(&other)) {
                    (ColumnStrategy::Sql(_), ColumnStrategy::Sql(sql)) => {
                        format!(
                            ", {}::{} as {name}",
                            applied(sql, described, self.last_copy_index(at.0)),
                            described.type_name
                        )
                    }
                    _ => format!(", {name}"),
                }
            });
        let sql = format!(
            "select count({own}){} from (select ({new})::{} as {own}{} from \
             (select t.* from (select * from {} t where {own} is not null limit {SAMPLE}) t, generate_series(1, {SAMPLE}) limit {}) t) t",
            conditions.iter().map(|(_, e)| format!(", bool_or(not ({}))", e.sql)).format(""),
            column.type_name,
            others.format(""),
            masked_rows(table, self.config),
            2 * SAMPLE,
        );
        Ok(self.ask(&sql).await?.and_then(|row| {
            let refusing = (1..).zip(&conditions).find(|&(n, _)| row.get::<_, Option<bool>>(n) == Some(true));
            refusing.map_or(Ok(()), |(_, (name, _))| Err(format!("{name} would refuse them")))
        }))
    }

    /// Whether the expressions of the column's unique indexes tell two texts apart.
    pub(super) async fn stays_apart(&self, at: At, texts: &[&String]) -> Result<Result<(), String>> {
        let (table, column) = (&self.analysis.catalog.tables[at.0], self.column(at));
        for unique in &table.uniques {
            for item in unique.items.iter().filter(|item| !item.plain && item.expression.columns == [at.1]) {
                let rows =
                    texts.iter().map(|text| format!("({}::{})", literal(text), column.type_name)).join(", ");
                let sql = format!(
                    "select count(distinct ({})::text) from (values {rows}) t ({})",
                    item.expression.sql,
                    ident(&column.name)
                );
                if !self.ask(&sql).await?.is_ok_and(|row| row.get::<_, i64>(0) == texts.len() as i64) {
                    return Ok(Err(format!("{} would not tell them apart", unique.name)));
                }
            }
        }
        Ok(Ok(()))
    }

    /// The row of a query, or the server's objection to it.
    pub(super) async fn ask(&self, sql: &str) -> Result<Result<tokio_postgres::Row, String>> {
        let answer = self.client.query_one(sql, &[]).await;
        // This forgives an error, and lets go of the query's locks.
        self.client
            .batch_execute("rollback to trial")
            .await
            .context("cannot try new values on the source")?;
        match answer {
            Err(error)
                if error
                    .code()
                    .is_some_and(|code| ["22", "23", "25", "42", "P0"].contains(&&code.code()[..2])) =>
            {
                Ok(Err(explain(&error.into())))
            }
            other => Ok(Ok(other.context("cannot try new values on the source")?)),
        }
    }
}
