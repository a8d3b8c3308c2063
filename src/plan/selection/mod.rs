//! Which of a source's rows a run takes: `--where`, `--share` and `--pin`.

pub mod graph;

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use sqlparser::tokenizer::Token;

use crate::analysis::configure;
use crate::catalog::Catalog;
use crate::error::Usage;
use crate::model::TableId;
use crate::sql::tokens::solid;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Selection {
    /// Each is `TABLE: CONDITION`, as the user wrote it.
    pub conditions: Vec<String>,
    pub share: Option<f64>,
    pub pins: Vec<String>,
}

/// An SQL condition on the rows of one table, and of those that inherit from it.
#[derive(Clone, Debug, PartialEq)]
pub struct RowCondition {
    pub table: TableId,
    heirs: Vec<TableId>,
    pub sql: String,
}

/// Why a row is in a selection. The first that applies counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Reason {
    /// By a condition or by its hash.
    Chosen,
    Descendant,
    Pinned,
    /// Another row points at it.
    Needed,
    /// Its key is its link to a row of the selection.
    Extension,
    Lookup,
}

/// What a selection took of one table.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct TableSelection {
    /// Estimated for a large table.
    pub source_rows: u64,
    pub reasons: BTreeMap<Reason, u64>,
}

/// What a run has learnt by selecting, for its plan and its report.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Selected {
    pub tables: BTreeMap<String, TableSelection>,
    /// The counts and totals that were worked out anew from the selected rows.
    pub recomputed: Vec<String>,
    /// Whether only the source's fan-outs were measured, on samples.
    pub source_is_sampled: bool,
}

impl Selection {
    /// Whether it leaves rows out. Pins alone do not.
    pub fn narrows(&self) -> bool {
        !self.conditions.is_empty() || self.share.is_some()
    }

    pub fn check(&self) -> Result<()> {
        ensure!(
            self.share.is_none_or(|share| share > 0.0 && share <= 1.0),
            Usage("--share must be above 0 and at most 1, such as 0.01".into())
        );
        Ok(())
    }
}

impl RowCondition {
    /// Reads the values of `--where` or `--pin`.
    pub fn parse_all(catalog: &Catalog, flag: &str, texts: &[String]) -> Result<Vec<RowCondition>> {
        let parse =
            |text: &String| RowCondition::parse(catalog, text).with_context(|| format!("{flag} '{text}'"));
        texts.iter().map(parse).collect()
    }

    pub fn tables(&self) -> impl Iterator<Item = TableId> {
        std::iter::once(self.table).chain(self.heirs.iter().copied())
    }

    pub fn applies_to(&self, table: TableId) -> bool {
        self.tables().any(|own| own == table)
    }

    fn parse(catalog: &Catalog, text: &str) -> Result<RowCondition> {
        // A table's name may have a colon in it, and a condition often has.
        let mut splits = text.match_indices(':').map(|(at, _)| (text[..at].trim(), text[at + 1..].trim()));
        let first = splits.clone().next().filter(|(_, sql)| !sql.is_empty() && !sql.starts_with(':'));
        let (name, sql) = splits
            .find(|(name, _)| table_called(catalog, name).is_some())
            .filter(|(_, sql)| !sql.is_empty())
            .or(first)
            .ok_or_else(|| {
                Usage("write a table, a colon and a condition, such as 'tenants: id = 7'".into())
            })?;
        let table = table_called(catalog, name).map_or_else(|| configure::table(catalog, name), Ok)?;
        let sql = sql.trim_end_matches(';');
        ensure!(
            is_one_expression(sql),
            Usage("give one condition, with its quotes and brackets closed".into())
        );
        Ok(RowCondition { table, heirs: catalog.heirs(table), sql: sql.into() })
    }
}

/// By its name in `inspect`, or as SQL would name it.
fn table_called(catalog: &Catalog, name: &str) -> Option<TableId> {
    let plain = name.replace('"', "");
    let qualified =
        || catalog.tables.iter().position(|table| format!("{}.{}", table.schema, table.name) == plain);
    catalog.table(name).or_else(|| catalog.table(&plain)).or_else(qualified)
}

/// Whether the text stays within the brackets that Aspect's statements put around it.
fn is_one_expression(sql: &str) -> bool {
    let depth = solid(sql).iter().try_fold(0u32, |depth, piece| match piece.token {
        Token::LParen => Some(depth + 1),
        Token::RParen => depth.checked_sub(1),
        Token::SemiColon | Token::EOF => None,
        _ => Some(depth),
    });
    depth == Some(0)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::catalog::Table;

    fn parse(text: &str) -> Option<(TableId, String)> {
        let table = |name: &str| Table {
            schema: "app".into(),
            name: name.into(),
            label: name.into(),
            ..Table::default()
        };
        let catalog = Catalog { tables: vec![table("Orders"), table("a:b")], ..Catalog::default() };
        RowCondition::parse(&catalog, text).ok().map(|condition| (condition.table, condition.sql))
    }

    #[test]
    fn a_condition_follows_its_table() {
        assert_eq!(
            parse("Orders: at::date > '2024-01-01 10:00';"),
            Some((0, "at::date > '2024-01-01 10:00'".into()))
        );
        assert_eq!(parse(" app.\"Orders\":note = ');'"), Some((0, "note = ');'".into())));
        assert_eq!(parse("a:b: true"), Some((1, "true".into())));
    }

    #[test]
    fn anything_else_is_refused() {
        for text in
            ["Orders", "Orders:", "id = 7", "nothing: true", "Orders: true) or (true", "Orders: 1; select 1"]
        {
            assert_eq!(parse(text), None, "{text}");
        }
    }
}
