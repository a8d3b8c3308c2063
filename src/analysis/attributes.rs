//! Numbers the values of the plain columns for which the config sets a target.

use anyhow::{Context, Result, ensure};
use rustc_hash::FxHashMap;

use crate::catalog::{Catalog, ColumnId};
use crate::config::{ColumnConfig, Config};
use crate::model::{Attribute, NULL, Source, TableId};
use crate::spool::Spool;
use crate::spool::wire;

/// Adds the attributes to `source`, and returns the column and the values of each.
pub fn add(
    catalog: &Catalog,
    spool: &Spool,
    config: &Config,
    source: &mut Source,
) -> Result<Vec<(ColumnId, Vec<Vec<u8>>)>> {
    let mut added = Vec::new();
    for (name, own) in
        config.columns.iter().filter(|(_, own)| own.null_share.is_some() || !own.frequencies.is_empty())
    {
        // The share of NULLs in a link is part of its fan-out.
        if source.schema.field(name).is_some() && own.frequencies.is_empty() {
            continue;
        }
        let at = catalog.column(name).context("the config was checked")?;
        let values = number(catalog, spool, at, name, own, source);
        added.push((at.1, values.with_context(|| format!("in the config's [columns.\"{name}\"]"))?));
    }
    Ok(added)
}

fn number(
    catalog: &Catalog,
    spool: &Spool,
    (id, at): (TableId, ColumnId),
    name: &str,
    own: &ColumnConfig,
    source: &mut Source,
) -> Result<Vec<Vec<u8>>> {
    let (table, column) = (&catalog.tables[id], &catalog.tables[id].columns[at]);
    let in_link = catalog.links.iter().any(|link| {
        link.child == id
            && (link.columns.contains(&at) || link.when.as_ref().is_some_and(|when| when.0 == at))
    });
    ensure!(!in_link, "the column is part of a link; set the link's counts under [targets.fanout]");
    let ties = |&(_, e): &(&str, _)| table.inputs(e).contains(&at) && table.inputs(e).len() > 1;
    let in_predicate =
        table.uniques.iter().flat_map(|unique| &unique.predicate).any(|e| table.inputs(e).contains(&at));
    let is_keyed = table.is_keyed_on(at) || table.partition_columns.contains(&at) || in_predicate;
    ensure!(
        !is_keyed && !table.conditions().any(|condition| ties(&condition)),
        "a key or a constraint ties the column to other values, so they cannot be moved; set them with `mask_sql`"
    );
    let (mut values, mut texts, mut numbers) = (Vec::new(), Vec::new(), FxHashMap::default());
    let mut number = |bytes: &[u8], text: Option<&String>| {
        *numbers.entry(wire::digest(column, Some(bytes))).or_insert_with(|| {
            values.push(bytes.to_vec());
            texts.push(text.cloned().or_else(|| wire::text(&column.wire_type, bytes)).unwrap_or_default());
            values.len() as u32 - 1
        })
    };
    for text in own.frequencies.keys() {
        let bytes = wire::parse(&column.wire_type, text).with_context(|| {
            format!(
                "`{text}` is no {}; `frequencies` takes values of a text, enum, integer or boolean column",
                column.type_name
            )
        })?;
        number(&bytes, Some(text));
    }
    source.fields.push(
        spool.column(id, at)?.iter().map(|value| value.map_or(NULL, |bytes| number(bytes, None))).collect(),
    );
    source.schema.attributes.push(Attribute {
        name: name.into(),
        table: id,
        values: texts,
        optional: !column.not_null,
    });
    Ok(values)
}
