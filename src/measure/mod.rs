//! A schema's sizes, features and Q1 to Q4, computed in SQL that only reads.

pub mod audit;
pub mod columns;
pub mod differences;
pub mod queries;
pub mod rules;
mod tables;

use std::cmp::Reverse;

use anyhow::{Context, Result, anyhow};
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio_postgres::{SimpleQueryMessage, SimpleQueryRow};

pub(super) use self::tables::Tables;
use crate::catalog::Catalog;
use crate::connect::Pool;
use crate::model::counting::{Counted, CountingPlan, LinkSql, Part, Statement};
use crate::model::{Cell, Counts, FeatureInstances, Profile, Schema};
use crate::progress::Progress;
use crate::tools::{self, pairwise};

/// Measures the tables called `names`: one quoted, qualified name for each table of the catalog.
pub async fn measure(
    pool: &Pool,
    catalog: &Catalog,
    schema: &Schema,
    instances: &FeatureInstances,
    names: &[String],
    progress: &Progress,
) -> Result<Profile> {
    let statements = plan(Tables::on(pool, catalog, names).await?, schema, instances);
    progress.begin("measuring", statements.iter().map(|statement| statement.cost).sum());
    let runs: Vec<_> = statements.iter().map(|statement| run(pool, statement, progress)).collect();
    let parts = stream::iter(runs).buffer_unordered(pool.max_size()).try_concat().await;
    let counted = Counted(parts.context("cannot measure the tables")?.into_iter().collect());
    Ok(assemble(&counted, schema, instances))
}

/// The statements for all sizes and instances, longest first.
fn plan(tables: Tables, schema: &Schema, instances: &FeatureInstances) -> Vec<Statement> {
    let mut plan = CountingPlan::new(&tables, schema);
    for table in 0..schema.tables.len() {
        plan.add(tables.weight(table)).count(Part::rows(table), &[], &tables.relation(table));
    }
    for (tool, metric) in tools::metrics(instances) {
        metric.plan_counting(tool, &mut plan);
    }
    plan.statements.sort_by_key(|statement| Reverse(statement.cost));
    plan.statements
}

/// Runs `sql` in a read-only transaction of its own, with settings that suit reading whole tables.
pub(super) async fn read_whole(pool: &Pool, sql: &str) -> Result<Vec<SimpleQueryRow>> {
    let settings = include_str!("../../sql/report/measure_settings.sql");
    let messages = pool.get().await?.simple_query(&format!("{settings}{sql}")).await?;
    let rows = messages.into_iter().filter_map(|message| match message {
        SimpleQueryMessage::Row(row) => Some(row),
        _ => None,
    });
    Ok(rows.collect())
}

async fn run(pool: &Pool, statement: &Statement, progress: &Progress) -> Result<Vec<(Part, Counts)>> {
    let mut parts: Vec<_> = statement.parts.iter().map(|part| (part.clone(), Counts::new())).collect();
    for row in read_whole(pool, &statement.sql()).await? {
        let field = |n: usize| row.get(n).unwrap_or_default();
        let cell = Cell::try_from(field(1).to_owned()).map_err(|message| anyhow!(message))?;
        parts[field(0).parse::<usize>()?].1.insert(cell, field(2).parse()?);
    }
    progress.advance(statement.cost);
    Ok(parts)
}

fn assemble(counted: &Counted, schema: &Schema, instances: &FeatureInstances) -> Profile {
    let mut profile = Profile::default();
    for (id, table) in schema.tables.iter().enumerate() {
        profile.rows.insert(table.name.clone(), counted.total(&Part::rows(id)));
        profile.lookups.extend(table.lookup.then(|| table.name.clone()));
    }
    for (tool, metric) in tools::metrics(instances) {
        for (instance, name) in metric.instances(schema).into_iter().enumerate() {
            if let Some(counts) = metric.counted(tool, instance, counted) {
                profile.insert(tool, &*metric, name, counts);
            }
        }
    }
    for (instance, triple) in instances.triples.iter().enumerate() {
        let queries = pairwise::sql::queries(counted, schema, instance, triple);
        if queries != [0.0; 4] {
            profile.queries.insert(triple.name.clone(), queries);
        }
    }
    profile
}
