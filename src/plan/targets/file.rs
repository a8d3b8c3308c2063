//! The profile file.

use anyhow::{Context, Result, anyhow, bail, ensure};
use itertools::Itertools;
use serde_json::{Value, json};

use super::{BaseCounts, user};
use crate::model::{FeatureInstances, Profile, Schema};
use crate::tools::{self, fanout};

const FORMAT: &str = "aspect-profile";
const VERSION: u64 = 1;

pub fn to_json(profile: &Profile) -> Value {
    json!({
        "format": FORMAT,
        "version": VERSION,
        "rows": profile.rows,
        "lookups": profile.lookups,
        "features": profile.features,
        "queries": profile.queries,
    })
}

pub fn parse(text: &str) -> Result<Profile> {
    const REMEDY: &str = "`aspect profile --out FILE` writes one";
    let value = serde_json::from_str(text).map_err(|error| anyhow!("it is no JSON: {error}; {REMEDY}"))?;
    let Value::Object(mut fields) = value else { bail!("it is no profile; {REMEDY}") };
    ensure!(fields.remove("format") == Some(FORMAT.into()), "its `format` is not \"{FORMAT}\"; {REMEDY}");
    let version = fields.remove("version").unwrap_or_default();
    ensure!(version.is_number(), "its format `version` is {version}, which is no number; {REMEDY}");
    ensure!(
        version.as_f64() == Some(VERSION as f64),
        "its format `version` is {version} and this Aspect reads version {VERSION}; upgrade Aspect, or profile again"
    );
    serde_path_to_error::deserialize(Value::Object(fields))
        .map_err(|error| anyhow!("at `{}`: {}; correct it, or profile again", error.path(), error.inner()))
}

/// Fails unless a profile is of a schema with these tables and links.
pub fn check(profile: &Profile, schema: &Schema, instances: &FeatureInstances) -> Result<()> {
    let extra = profile.rows.keys().filter(|table| schema.table(table).is_none()).join(", ");
    let lacking =
        schema.tables.iter().map(|table| &table.name).filter(|&t| !profile.rows.contains_key(t)).join(", ");
    let differences = [("only the profile has", extra), ("only the schema has", lacking)];
    let differences =
        differences.iter().filter(|d| !d.1.is_empty()).map(|(side, t)| format!("{side} {t}")).join("; ");
    ensure!(
        differences.is_empty(),
        "the profile's tables do not match the schema's ({differences}); profile a schema with the same tables"
    );
    let metrics = tools::metrics(instances);
    for (tool, of_tool) in BaseCounts::from(profile).features {
        ensure!(
            metrics.iter().any(|(known, _)| *known == tool),
            "the profile has features.{tool}, which no tool of this program measures; use the program and \
             the config that wrote the profile, or remove that entry"
        );
        // Which instances a cap leaves out depends on all links, found ones too. Fan-out has no cap.
        let may_differ =
            !instances.left_out.is_empty() && tools::MEASURED.contains(&&*tool) && tool != fanout::NAME;
        if may_differ {
            continue;
        }
        for (name, cells) in &of_tool {
            user::check(&tool, name, cells, schema, instances).with_context(|| {
                format!("the profile's features.{tool} do not match the schema; give both the same links")
            })?;
        }
    }
    Ok(())
}
