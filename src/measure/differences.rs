//! Where two schemas, or two servers' planner settings, differ.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, ensure};
use itertools::Itertools;
use tokio_postgres::Client;

use crate::catalog::{Catalog, Origin, Table};

/// For each of the source's tables, the copy's. Fails unless the copy has all tables and columns.
pub fn pair<'a>(source: &Catalog, copy: &'a Catalog) -> Result<Vec<&'a Table>> {
    let (mut found, mut lacking) = (Vec::new(), Vec::new());
    for table in &source.tables {
        let schema =
            source.schemas.iter().position(|schema| *schema == table.schema).map(|at| &copy.schemas[at]);
        // A table from another schema may have been copied into any, or be shared.
        let namesakes = copy
            .tables
            .iter()
            .filter(|other| other.name == table.name && schema.is_none_or(|schema| other.schema == *schema));
        match namesakes.max_by_key(|other| other.outside) {
            Some(other) => {
                let missing = table.columns.iter().filter(|column| other.column(&column.name).is_none());
                lacking.extend(missing.map(|column| format!("the column {}.{}", table.label, column.name)));
                found.push(other);
            }
            None => lacking.push(format!("the table {}", table.label)),
        }
    }
    let extra = copy
        .tables
        .iter()
        .filter(|table| !found.iter().any(|other| other.oid == table.oid))
        .map(|table| &table.label)
        .join(", ");
    ensure!(
        lacking.is_empty(),
        "the schemas differ: `{}` lacks {}{}; compare two schemas with the same tables",
        copy.schemas.join(","),
        lacking.join(", "),
        if extra.is_empty() { extra } else { format!(", and alone has {extra}") }
    );
    Ok(found)
}

/// The columns, links, checks and indexes of some tables, in words that leave their schemas out.
pub async fn describe(client: &Client, catalog: &Catalog) -> Result<BTreeSet<String>> {
    let mut facts = BTreeSet::new();
    for table in &catalog.tables {
        facts.insert(format!("the table {}", table.name));
        let not_null = |is: bool| if is { " not null" } else { "" };
        facts.extend(table.columns.iter().map(|c| {
            format!("the column {}.{} {}{}", table.name, c.name, c.type_name, not_null(c.not_null))
        }));
        facts.extend(
            table.checks.iter().map(|check| format!("the check {} on {}", check.expression.sql, table.name)),
        );
    }
    for link in catalog.links.iter().filter(|link| link.origin == Origin::Declared) {
        let (child, parent) = (&catalog.tables[link.child], &catalog.tables[link.parent]);
        facts.insert(format!(
            "the foreign key from {}.{} to {}",
            child.name,
            child.names(&link.columns),
            parent.name
        ));
    }
    let sql = "select format('the %sindex on %s%s', case when indisunique then 'unique ' end, relname, substring(pg_get_indexdef(indexrelid) from ' USING .*'))
               from pg_index join pg_class c on c.oid = indrelid where indrelid = any ($1)";
    let tables = catalog.tables.iter().map(|table| table.oid).collect_vec();
    facts.extend(client.query(sql, &[&tables]).await?.iter().map(|row| row.get::<_, String>(0)));
    let types =
        regex::Regex::new(&format!(r"( |::){}\.({})($|[ ()\[])", crate::sql::NAME, crate::sql::NAME))?;
    let unqualified = |fact: &String| {
        let (kind, rest) = fact.split_at(fact.match_indices(' ').nth(2).map_or(fact.len(), |space| space.0));
        format!(
            "{kind}{}",
            if fact.starts_with("the foreign") { rest.into() } else { types.replace_all(rest, "$1$2$3") }
        )
    };
    Ok(facts.iter().map(unqualified).collect())
}

pub fn of_schemas(source: &BTreeSet<String>, copy: &BTreeSet<String>) -> Vec<String> {
    let only = |side: &str, facts: Vec<&String>| {
        facts.into_iter().map(|fact| format!("only the {side} has {fact}")).collect_vec()
    };
    [only("source", source.difference(copy).collect()), only("copy", copy.difference(source).collect())]
        .concat()
}

pub async fn of_settings(source: &Client, copy: &Client) -> Result<Vec<String>> {
    let read = async |client: &Client| -> Result<BTreeMap<String, String>> {
        Ok(client
            .query(include_str!("../../sql/report/planner_settings.sql"), &[])
            .await?
            .iter()
            .map(|row| (row.get(0), row.get(1)))
            .collect())
    };
    let (source, copy) = (read(source).await?, read(copy).await?);
    let differing = source.iter().filter_map(|(name, original)| {
        Some((name, original, copy.get(name).filter(|&other| other != original)?))
    });
    Ok(differing
        .map(|(name, original, other)| {
            format!("the setting {name} is {original} for the source and {other} for the copy")
        })
        .collect())
}
