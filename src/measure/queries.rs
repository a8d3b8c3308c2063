//! Runs the queries of `--match` on a copy, and holds their answers against what was wanted.

use anyhow::{Context, Result};
use futures_util::{StreamExt, TryStreamExt, stream};
use itertools::Itertools;
use serde::{Deserialize, Serialize};

use crate::catalog::Catalog;
use crate::connect::Pool;
use crate::queries::Expectation;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MatchedQuery {
    pub name: String,
    /// Whether a `-- target:` line stated its answer.
    pub has_target: bool,
    pub answers: Vec<MatchedAnswer>,
    /// Of the scaler's rows, before any tool ran.
    pub error_before: Option<f64>,
    /// The mean of its answers' errors.
    pub error: f64,
}

/// One aggregate. With several groups, a count or sum is their total, and an average their weighted mean.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MatchedAnswer {
    pub aggregate: String,
    pub wanted: f64,
    pub actual: f64,
    /// The misses of all groups, over what was wanted.
    pub error: f64,
}

/// `schemas` has the copy's schema for each of the catalog's tables.
pub async fn measure(
    pool: &Pool,
    catalog: &Catalog,
    schemas: &[&str],
    expected: &[Expectation],
) -> Result<Vec<MatchedQuery>> {
    let mut all = Vec::new();
    for query in expected {
        all.push(measure_one(pool, query.sql(catalog, schemas)?, query));
    }
    stream::iter(all).buffered(pool.max_size()).try_collect().await
}

async fn measure_one(pool: &Pool, sql: String, expected: &Expectation) -> Result<MatchedQuery> {
    let rows = pool.get().await?.query(&sql, &[]).await;
    let rows = rows.with_context(|| format!("cannot run the query \"{}\" on the copy", expected.name))?;
    let label_columns = expected.label_columns();
    let find_group = expected.group_finder();
    let groups = rows
        .iter()
        .map(|row| find_group(&(0..label_columns).map(|at| row.get(at)).collect_vec()))
        .collect_vec();

    let mut answers = Vec::new();
    for (column, (aggregate, goal)) in (label_columns..).zip(&expected.goals) {
        let mut values = vec![0.0; goal.wanted.len()];
        // What is in groups that the source lacks is all missed, but an average has no weight there.
        let mut stray = 0.0;
        for (row, group) in rows.iter().zip(&groups) {
            let value = row.get::<_, Option<f64>>(column).unwrap_or(0.0);
            match group {
                Some(group) => values[*group] = value,
                None if goal.is_average => {}
                None => stray += value,
            }
        }
        answers.push(MatchedAnswer {
            aggregate: aggregate.clone(),
            wanted: goal.overall(&goal.wanted),
            actual: goal.overall(&values) + stray,
            error: goal.error(&values) + stray.abs() / goal.scale(),
        });
    }
    Ok(MatchedQuery {
        name: expected.name.clone(),
        has_target: expected.has_target,
        error_before: expected.error_before,
        error: answers.iter().map(|answer| answer.error).sum::<f64>() / answers.len() as f64,
        answers,
    })
}
