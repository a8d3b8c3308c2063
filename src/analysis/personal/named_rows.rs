//! Tables of names and values, in which a row's name says what a column's would.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use anyhow::Result;
use regex::Regex;

use super::hints::regex;
use crate::analysis::names::{is_settings, is_table_of, referent, snake};
use crate::catalog::{Catalog, ColumnId, Table};
use crate::model::TableId;
use crate::spool::{Spool, wire};

/// A table with more rows does not list the fields of a form.
const MOST_FIELDS: u64 = 5000;

/// The column that says what a row's value is, in a table of names and values.
pub fn naming_column(table: &Table, value: ColumnId) -> Option<ColumnId> {
    static VALUE: LazyLock<Regex> = LazyLock::new(|| regex("(^|_)(value|val)(_(text|string|json))?$"));
    static NAME: LazyLock<Regex> = LazyLock::new(|| {
        regex(
            "(^|_)(key|name|field|attribute|setting|option|var|variable|property|param|parameter|type|kind)(_id)?$",
        )
    });
    let name = |at: ColumnId| snake(&table.columns[at].name);
    let is_setting = name(value) == "data" && (is_settings(&table.name) || table.name.ends_with("vars"));
    if !VALUE.is_match(&name(value)) && !is_setting {
        return None;
    }
    let naming = (0..table.columns.len()).filter(|&at| NAME.is_match(&name(at)));
    let is_vague = |at: ColumnId| name(at).ends_with("type") || name(at).ends_with("kind");
    naming.min_by_key(|&at| (is_vague(at), name(at).ends_with("_id"), at.abs_diff(value)))
}

/// Where the naming column holds the keys of a table of fields, the name that each field has there.
pub fn field_names(
    catalog: &Catalog,
    spool: &Spool,
    (table, naming): (TableId, ColumnId),
) -> Result<BTreeMap<String, String>> {
    let by_link = catalog.links.iter().find(|link| link.child == table && link.columns == [naming]);
    let by_name = || {
        let column = snake(&catalog.tables[table].columns[naming].name);
        let thing = referent(&column)?;
        let fields = catalog.tables.iter().position(|other| is_table_of(&other.name, thing))?;
        Some((fields, *catalog.tables[fields].primary_key()?.first()?))
    };
    let found = by_link.map(|link| (link.parent, link.keys[0])).or_else(by_name);
    let Some((fields, key)) = found.filter(|&(fields, _)| spool.rows(fields) <= MOST_FIELDS) else {
        return Ok(BTreeMap::new());
    };
    let columns = &catalog.tables[fields].columns;
    let is_label =
        |name: &str| ["name", "label", "title", "key", "code"].iter().any(|end| name.ends_with(end));
    let Some(label) = (0..columns.len()).find(|&at| at != key && is_label(&snake(&columns[at].name))) else {
        return Ok(BTreeMap::new());
    };
    let text = |at: ColumnId, bytes: Option<&[u8]>| wire::text(&columns[at].wire_type, bytes?);
    let (keys, labels) = (spool.column(fields, key)?, spool.column(fields, label)?);
    Ok(keys
        .iter()
        .zip(labels.iter())
        .filter_map(|(own, name)| text(key, own).zip(text(label, name)))
        .collect())
}
