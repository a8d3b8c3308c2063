//! The plan of a subset: every selected row once, as it is.

use anyhow::Result;
use itertools::Itertools;

use super::Plan;
use super::targets::{self, BaseCounts};
use crate::analysis::Analysis;
use crate::config::Config;
use crate::model::{FeatureInstances, Profile, Targets};
use crate::rows::{ColumnStrategy, Strategies};

/// Nothing is tweaked towards its targets. They are the features of `whole`, the source, at the subset's size, and
/// let the report say how the two differ.
pub fn plan(
    analysis: &Analysis,
    instances: &FeatureInstances,
    whole: Option<&Profile>,
) -> Result<(Plan, Strategies)> {
    let source = &analysis.source;
    let rows = source.rows.iter().map(|&rows| f64::from(rows)).collect_vec();
    let counts = whole.map(BaseCounts::from).unwrap_or_default();
    let (targets, _) = targets::generate(&counts, source, instances, &rows, &Config::default())?;
    let plan = Plan {
        block_targets: Targets { rows: targets.rows.clone(), ..Targets::default() },
        targets,
        share: 1.0,
        growth: vec![1.0; rows.len()],
        is_subset: true,
        ..Plan::default()
    };
    let columns = analysis.catalog.tables.iter().map(|table| vec![ColumnStrategy::Copy; table.columns.len()]);
    Ok((plan, Strategies { columns: columns.collect(), ..Strategies::default() }))
}
