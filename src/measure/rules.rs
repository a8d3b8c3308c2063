//! How often a copy breaks what was found in its source, computed in SQL.

use anyhow::{Context, Result};
use futures_util::{StreamExt, stream};
use itertools::Itertools;
use serde::Serialize;

use super::{Tables, read_whole};
use crate::analysis::Analysis;
use crate::analysis::finding::{CopyTables, Finding};
use crate::catalog::Catalog;
use crate::connect::Pool;
use crate::model::TableId;

#[derive(Debug, Serialize)]
pub struct RuleComparison {
    pub rule: String,
    /// The share of rows that break it, in the source and in the copy.
    pub broken: [f64; 2],
}

/// A statement that gives one number, and that number in the source.
pub struct Probe {
    pub name: String,
    pub in_source: f64,
    /// Whether chance cannot explain that number.
    pub is_significant: bool,
    pub sql: String,
}

impl CopyTables for Tables<'_> {
    fn catalog(&self) -> &Catalog {
        self.catalog
    }

    fn relation(&self, table: TableId) -> String {
        Tables::relation(self, table)
    }

    fn joinable(&self, table: TableId, sql: &str) -> String {
        Tables::joinable(self, table, sql)
    }
}

/// `names` are the copy's tables.
pub async fn compare(pool: &Pool, analysis: &Analysis, names: &[String]) -> Result<Vec<RuleComparison>> {
    let tables = Tables::on(pool, &analysis.catalog, names).await?;
    let shares = run(pool, probes(&tables, analysis)).await.into_iter();
    shares
        .map_ok(|(probe, in_copy)| RuleComparison { rule: probe.name, broken: [probe.in_source, in_copy] })
        .collect()
}

/// Each probe with its number in the copy.
pub async fn run(pool: &Pool, probes: Vec<Probe>) -> Vec<Result<(Probe, f64)>> {
    let measure = |probe: Probe| async move {
        let rows =
            read_whole(pool, &probe.sql).await.with_context(|| format!("cannot check \"{}\"", probe.name))?;
        anyhow::Ok((probe, rows[0].get(0).unwrap_or("0").parse()?))
    };
    stream::iter(probes.into_iter().map(measure).collect_vec()).buffered(pool.max_size()).collect().await
}

/// For each finding that SQL can check, the share of rows that break it.
pub fn probes(tables: &Tables, analysis: &Analysis) -> Vec<Probe> {
    let probe = |finding: &Finding| {
        let sql = finding.invariant.check_sql(tables)?;
        let Finding { name, is_significant, .. } = finding;
        Some(Probe {
            name: name.clone(),
            in_source: finding.broken_share(),
            is_significant: *is_significant,
            sql,
        })
    };
    let lasting = analysis.findings.iter().filter(|finding| !finding.passes_with_age(&analysis.source));
    lasting.filter_map(probe).unique_by(|probe| probe.name.clone()).collect()
}
