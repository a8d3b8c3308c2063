//! Checks the counts that a user wrote, in the config or in a profile.

use anyhow::{Context, Result, bail, ensure};
use itertools::Itertools;

use crate::config::Config;
use crate::error::unknown;
use crate::model::{Cells, FeatureInstances, Schema};
use crate::tools;

/// The target that the config sets for an instance.
pub fn target<'a>(config: &'a Config, tool: &str, instance: &str) -> Option<&'a Cells> {
    config.targets.get(tool)?.get(instance)
}

pub fn check_config(config: &Config, schema: &Schema, instances: &FeatureInstances) -> Result<()> {
    for (tool, targets) in &config.targets {
        for (name, cells) in targets {
            check(tool, name, cells, schema, instances)
                .with_context(|| format!("in the config's [targets.{tool}.\"{name}\"]"))?;
        }
    }
    Ok(())
}

/// Fails unless a tool has this instance in the schema, and the instance these cells.
pub fn check(
    tool: &str,
    name: &str,
    cells: &Cells,
    schema: &Schema,
    instances: &FeatureInstances,
) -> Result<()> {
    let metrics = tools::metrics(instances);
    let Some((_, metric)) = metrics.iter().find(|(known, _)| *known == tool) else {
        bail!(unknown("feature", tool, metrics.iter().map(|(known, _)| *known)));
    };
    let names = metric.instances(schema);
    let Some(instance) = names.iter().position(|known| known == name) else {
        bail!(unknown(&format!("{tool} instance"), name, names.iter().map(String::as_str)));
    };
    for (cell, count) in cells {
        let text = cell.0.iter().join(",");
        if let Err(shape) = metric.check_cell(instance, cell) {
            bail!("`{text}` is no cell of this instance; write {shape}");
        }
        ensure!(count.is_finite() && *count >= 0.0, "cell `{text}` has the count {count}; write 0 or more");
    }
    Ok(())
}
