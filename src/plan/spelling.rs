//! Gives the tables that a request names the labels that they have in the catalog, so that later steps compare names
//! as they are. A name that fits no table is left for the step that reports it.

use std::collections::BTreeMap;

use anyhow::{Result, bail};
use itertools::Itertools;

use super::request::Request;
use crate::analysis::masks;
use crate::catalog::Catalog;
use crate::error::Usage;

impl Request {
    pub fn names_tables(&self) -> bool {
        let config = &self.config;
        let has_entries = !config.tables.is_empty() || !config.columns.is_empty();
        has_entries || !self.rows.is_empty() || !self.empty.is_empty() || self.keep.is_some()
    }

    pub fn spelled_as(&self, catalog: &Catalog) -> Result<Request> {
        let mut request = self.clone();
        let table = |name: &str| table_label(catalog, name);
        request.rows = respell("--rows", request.rows, table)?;
        request.empty = with_heirs(catalog, &request.empty);
        request.keep = request.keep.map(|keep| with_heirs(catalog, &keep));
        request.config.tables = respell("the config", request.config.tables, table)?;
        request.config.columns =
            respell("the config", request.config.columns, |name| column_label(catalog, name))?;
        request.config.pass = request.config.pass.iter().map(|name| column_label(catalog, name)).collect();
        masks::complete(catalog, &mut request.config);
        Ok(request)
    }
}

/// Collects entries under their proper names, and refuses two for one name.
pub fn respell<T>(
    place: &str,
    entries: impl IntoIterator<Item = (String, T)>,
    spell: impl Fn(&str) -> String,
) -> Result<BTreeMap<String, T>> {
    let mut spelled = BTreeMap::new();
    for (name, entry) in entries {
        let name = spell(&name);
        if spelled.contains_key(&name) {
            bail!(Usage(format!("{place} names `{name}` twice; keep one of them")));
        }
        spelled.insert(name, entry);
    }
    Ok(spelled)
}

fn table_label(catalog: &Catalog, name: &str) -> String {
    catalog.table(name).map_or(name, |table| &catalog.tables[table].label).into()
}

/// As in SQL, a table stands for those that inherit from it too.
fn with_heirs(catalog: &Catalog, names: &[String]) -> Vec<String> {
    let heirs = names.iter().filter_map(|name| catalog.table(name)).flat_map(|table| catalog.heirs(table));
    let labels = names.iter().map(|name| table_label(catalog, name));
    labels.chain(heirs.map(|heir| catalog.tables[heir].label.clone())).unique().collect()
}

fn column_label(catalog: &Catalog, name: &str) -> String {
    // Any dot may be the one between the table and the column.
    let split_at = |(dot, _)| {
        let table = catalog.table(&name[..dot])?;
        Some((table, catalog.tables[table].column(&name[dot + 1..])?))
    };
    let found = catalog.column(name).or_else(|| name.match_indices('.').find_map(split_at));
    found.map_or_else(|| name.into(), |(table, column)| catalog.column_name(table, column))
}
