//! Where each of the source's schemas goes.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::SchemaDdl;
use crate::error::Usage;

/// The copy's schema for each schema that objects are copied from.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Naming(pub BTreeMap<String, String>);

/// The copy's name for each of `schemas`. One name for several is their prefix.
pub fn copy_names(schemas: &[String], into: &[String]) -> Result<Vec<String>> {
    let names = match into {
        [] => schemas.to_vec(),
        [prefix] if schemas.len() > 1 => schemas.iter().map(|schema| format!("{prefix}_{schema}")).collect(),
        _ => into.to_vec(),
    };
    let usage = |message: String| Usage(message);
    ensure!(
        names.len() == schemas.len() && names.iter().all_unique(),
        usage("give one name for each schema, or one as their prefix".into())
    );
    for name in &names {
        ensure!(
            (1..64).contains(&name.len()),
            usage(format!("`{name}` cannot be a schema's name; give 1 to 63 bytes"))
        );
        let is_reserved = ["aspect", "information_schema"].contains(&name.as_str())
            || ["pg_", "aspect_work_", "aspect_build_"].iter().any(|prefix| name.starts_with(prefix));
        ensure!(!is_reserved, usage(format!("the name `{name}` is reserved; choose another for --into")));
    }
    Ok(names)
}

impl Naming {
    /// Objects from other schemas keep their schema's name. With `--into`, or if the target has a schema of that name
    /// for its own purposes, they join the first schema of the copy, unless their names clash there.
    pub fn new(schemas: &[String], into: &[String], ddl: &SchemaDdl) -> Result<Naming> {
        let names = copy_names(schemas, into)?;
        let mut naming: BTreeMap<String, String> =
            schemas.iter().cloned().zip(names.iter().cloned()).collect();
        let mut taken = ddl.copied(&schemas[0]).collect_vec();
        for other in
            ddl.names.keys().filter(|&other| !schemas.contains(other) && ddl.copied(other).next().is_some())
        {
            let name = if into.is_empty() && !ddl.occupied.contains(other) {
                other.clone()
            } else if ddl.copied(other).any(|name| taken.contains(&name)) {
                copy_names(std::slice::from_ref(other), &[format!("{}_{other}", names[0])])?.remove(0)
            } else {
                taken.extend(ddl.copied(other));
                names[0].clone()
            };
            naming.insert(other.clone(), name);
        }
        Ok(Naming(naming))
    }

    /// The schemas of the copy.
    pub fn targets(&self) -> Vec<String> {
        self.0.values().cloned().sorted().dedup().collect()
    }

    /// The same, with the hidden schemas in which a run builds its copy.
    pub fn building(&self, run: i64) -> Naming {
        let targets = self.targets();
        let hidden = |target: &String| {
            format!("aspect_build_{run}_{}", targets.partition_point(|other| other < target))
        };
        Naming(self.0.iter().map(|(source, target)| (source.clone(), hidden(target))).collect())
    }

    /// The hidden schema to which a run moves what one of the copy's schemas held before.
    pub fn retired(&self, run: i64, number: usize) -> String {
        format!("aspect_build_{run}_{}", self.0.len() + number)
    }
}
