//! The targets that the config sets.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail, ensure};
use itertools::Itertools;

use crate::config::Config;
use crate::error::unknown;
use crate::model::{Cell, Cells, FeatureInstances, Kind, Schema};

/// The most children that a target may give one parent, which bounds the arrays that count them.
const MAX_CHILDREN: u32 = 100_000_000;

pub fn targets(
    config: &Config,
    schema: &Schema,
    instances: &FeatureInstances,
) -> Result<BTreeMap<(Kind, String), Cells>> {
    let mut targets = BTreeMap::new();
    for (&kind, of_kind) in &config.targets {
        for (name, cells) in of_kind {
            check(kind, name, cells, schema, instances)
                .with_context(|| format!("in the config's [targets.{}.\"{name}\"]", kind.name()))?;
            targets.insert((kind, name.clone()), cells.clone());
        }
    }
    Ok(targets)
}

/// Fails unless the schema has this instance, and the instance these cells.
pub fn check(
    kind: Kind,
    name: &str,
    cells: &Cells,
    schema: &Schema,
    instances: &FeatureInstances,
) -> Result<()> {
    // Each instance with the number of its links or members.
    let known: Vec<(&str, usize)> = match kind {
        Kind::Fanout => instances.fanouts.iter().map(|&link| (&*schema.links[link].name, 1)).collect(),
        Kind::Linear => instances.chains.iter().map(|chain| (&*chain.name, chain.links.len())).collect(),
        Kind::Coappear => instances.groups.iter().map(|group| (&*group.name, group.members.len())).collect(),
        Kind::Pairwise => instances.triples.iter().map(|triple| (&*triple.name, 2)).collect(),
    };
    let Some(&(_, width)) = known.iter().find(|known| known.0 == name) else {
        bail!(unknown(&format!("{} instance", kind.name()), name, known.iter().map(|known| known.0)));
    };
    for (Cell(cell), count) in cells {
        let counts_something = cell.iter().any(|&n| n > 0) && cell.iter().all(|&n| n <= MAX_CHILDREN);
        let (fits, shape) = match kind {
            Kind::Fanout => (cell.len() == 1, "one number of children, from 1".into()),
            Kind::Linear => (
                matches!(cell[..], [i, j] if i < j && j as usize <= width),
                format!("\"i,j\" with i < j <= {width}"),
            ),
            Kind::Coappear => {
                (cell.len() == width, format!("{width} numbers, one for each member, not all 0"))
            }
            Kind::Pairwise => (cell.len() <= 2, "\"x,y\" for pairs or \"x\" for oneself, not all 0".into()),
        };
        let cell = cell.iter().join(",");
        ensure!(fits && counts_something, "`{cell}` is no cell of this instance; write {shape}");
        ensure!(count.is_finite() && *count >= 0.0, "cell `{cell}` has the count {count}; write 0 or more");
    }
    Ok(())
}
