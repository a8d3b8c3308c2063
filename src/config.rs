//! The `--config` file.

mod lives;
mod masks;

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail};
use serde::{Deserialize, Serialize};

pub use self::lives::ColumnLife;
pub use self::masks::{Mask, matches};
use crate::model::Cell;

const VERSION: i64 = 1;

/// What a user can say about a schema. Columns are named `table.column`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    /// The format's version; 1 where it is left out.
    pub version: Option<u32>,
    pub tables: BTreeMap<String, TableConfig>,
    pub columns: BTreeMap<String, ColumnConfig>,
    /// Whether a column must be masked or in `pass`.
    pub strict: bool,
    /// The columns that may be copied as they are.
    pub pass: Vec<String>,
    /// The functions, views and tables that may act outside a copy, as `schema.name`.
    pub allow_outside: Vec<String>,
    /// Links that no foreign key declares.
    pub links: Vec<LinkConfig>,
    /// Links and rules that Aspect finds and should not use, named as `inspect` names them.
    pub ignore: Vec<String>,
    /// Links and rules that a copy may break without being refused.
    pub waive: Vec<String>,
    /// Counts for the whole copy, by tool, instance and cell.
    pub targets: BTreeMap<String, BTreeMap<String, BTreeMap<Cell, f64>>>,
    /// Settings of tools from other crates, by tool name.
    pub tools: BTreeMap<String, serde_json::Value>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct TableConfig {
    /// The column that says when a row was made.
    pub time: Option<String>,
    /// The column by which Citus distributes the table.
    pub distribute: Option<String>,
    /// Whether it is a lookup, in place of what Aspect finds.
    pub keep: Option<bool>,
    /// Whether its rows change, end and go in a copy of the future.
    pub lives: Option<bool>,
    /// How long its rows are kept, such as `30 days`, or `none` if they stay.
    pub retention: Option<String>,
    /// The column from which that time counts; the one that says when a row was made where this is left out.
    pub retention_from: Option<String>,
    /// The link to the parent that gets such rows for as long as it lives, or `none`.
    pub owner: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ColumnConfig {
    /// A preset that replaces the column's values.
    pub mask: Option<Mask>,
    /// Presets for the members of a document, an hstore or a composite value, by name or by a path with dots.
    pub members: BTreeMap<String, Mask>,
    /// In a table of names and values, the column whose value counts as the name of a member.
    pub named_by: Option<String>,
    /// A SQL condition over the source row. Where it is false, the mask leaves the value.
    pub when: Option<String>,
    /// A SQL expression over the source row that replaces the column's values.
    pub mask_sql: Option<String>,
    /// A SQL expression over `value` and the copy index `copy` that makes the values of further copies of a row.
    pub new_value: Option<String>,
    /// How it changes as its row grows older, in place of what Aspect finds.
    pub life: Option<ColumnLife>,
    /// The share of NULLs that the copy should have.
    pub null_share: Option<f64>,
    /// The share of each value among those that are not NULL. Other values divide what is left.
    pub frequencies: BTreeMap<String, f64>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct LinkConfig {
    pub table: String,
    pub columns: Vec<String>,
    /// For a JSON column, the names that lead to the member with the keys.
    #[serde(default)]
    pub member: Vec<String>,
    /// The parent table; a polymorphic link has `type_column` and `parents` in its place.
    pub parent: Option<String>,
    /// The parent's columns; its primary key where this is left out.
    #[serde(default)]
    pub keys: Vec<String>,
    pub type_column: Option<String>,
    /// The parent table for each value of `type_column`.
    #[serde(default)]
    pub parents: BTreeMap<String, String>,
}

impl ColumnConfig {
    /// Whether a tool is to set the shares of its values.
    pub fn has_target(&self) -> bool {
        self.null_share.is_some() || !self.frequencies.is_empty()
    }
}

impl Config {
    /// What `--also-keep` is short for.
    pub fn also_keep(&mut self, tables: Vec<String>) {
        for table in tables {
            self.tables.entry(table).or_default().keep = Some(true);
        }
    }

    pub fn read(path: &Path) -> Result<Config> {
        Config::parse(&crate::files::read(path)?).with_context(|| format!("in the config {}", path.display()))
    }

    pub fn parse(text: &str) -> Result<Config> {
        let describe = |error: toml::de::Error| {
            let before = &text[..error.span().map_or(0, |span| span.start)];
            let line = before.matches('\n').count();
            let quoted = text.lines().nth(line).unwrap_or_default().trim();
            anyhow!(
                "line {} (`{quoted}`): {}; docs/config.md lists the entries",
                line + 1,
                error.message().trim()
            )
        };
        // Another version may have other entries, so its number is the fault to name.
        let version = text.parse::<toml::Table>().map_err(describe)?.remove("version");
        if let Some(version) =
            version.and_then(|version| version.as_integer()).filter(|&version| version != VERSION)
        {
            bail!(
                "its format `version` is {version} and this Aspect reads version {VERSION}; upgrade Aspect"
            );
        }
        toml::from_str(text).map_err(describe)
    }
}
