//! Spreads a copy over a Citus cluster.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use anyhow::{Context, Result, ensure};
use itertools::Itertools;
use regex::Regex;
use serde::{Deserialize, Serialize};
use tokio_postgres::Client;

use super::Site;
use crate::analysis::Analysis;
use crate::analysis::catalog::{Catalog, ColumnId};
use crate::config::Config;
use crate::model::TableId;
use crate::sql::{NAME, literal};
use crate::values::Recipes;

/// The distribution column of each table; one without is a reference table.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Distribution(Vec<Option<ColumnId>>);

pub async fn is_cluster(client: &Client) -> Result<bool> {
    Ok(client.query_opt("select from pg_extension where extname = 'citus'", &[]).await?.is_some())
}

/// The distribution column of each of a Citus source's tables, by oid; none for a reference table.
pub async fn of_source(client: &Client) -> Result<BTreeMap<u32, Option<String>>> {
    let sql = "select logicalrelid::oid, column_to_column_name(logicalrelid, partkey) from pg_dist_partition";
    let rows = if is_cluster(client).await? { client.query(sql, &[]).await? } else { Vec::new() };
    Ok(rows.iter().map(|row| (row.get(0), row.get(1))).collect())
}

impl Distribution {
    /// The config's column; else a Citus source's own; else the tenant column; else the primary key's first.
    pub fn choose(
        analysis: &Analysis,
        recipes: &Recipes,
        config: &Config,
        own: &BTreeMap<u32, Option<String>>,
    ) -> Distribution {
        let (catalog, schema) = (&analysis.catalog, &analysis.source.schema);
        let growing = (0..catalog.tables.len()).filter(|&table| !schema.tables[table].lookup).collect_vec();
        let usable = |table: TableId| {
            let columns = catalog.tables[table].columns.iter();
            columns.positions(|column| column.not_null && column.generated.is_none())
        };
        // The tenant is the key that most tables hold, and that leads some key or link of several columns.
        let origins = |table: TableId| {
            usable(table).map(move |column| (recipes.origins(&catalog.links, (table, column))[0], column))
        };
        let is_shared =
            |table: TableId, column: ColumnId| {
                let (own, name) =
                    (&catalog.tables[table], catalog.tables[table].columns[column].name.to_lowercase());
                catalog.links.iter().any(|link| {
                    link.child == table && link.columns.len() > 1 && link.columns.contains(&column)
                }) || own.primary_key().is_some_and(|key| key.len() > 1 && key[0] == column)
                    && name.contains("tenant")
                    || name == "tenant_id"
            };
        let shared = growing
            .iter()
            .flat_map(|&table| origins(table).filter(move |&(_, column)| is_shared(table, column)));
        let names =
            shared.clone().map(|(origin, _)| &catalog.tables[origin.0].columns[origin.1].name).collect_vec();
        let tenant = shared
            .map(|(origin, _)| origin)
            .counts()
            .into_iter()
            .max_by_key(|&(origin, tables)| (tables, origin));
        let column = |table: TableId| {
            let described = &catalog.tables[table];
            if let Some(name) =
                config.tables.get(&described.label).and_then(|table| table.distribute.as_ref())
            {
                return described.column(name);
            }
            if let Some(name) = own.get(&described.oid) {
                return described.column(name.as_ref()?);
            }
            let by_origin = origins(table)
                .find(|&(origin, _)| Some(origin) == tenant.map(|tenant| tenant.0))
                .map(|found| found.1);
            let by_name = usable(table)
                .find(|&c| described.columns[c].name != "id" && names.contains(&&described.columns[c].name));
            let linked = catalog.links.iter().filter(|link| link.child == table).map(|link| link.columns[0]);
            let fallback = described
                .primary_key()
                .into_iter()
                .flatten()
                .chain(linked)
                .find(|column| usable(table).contains(column));
            by_origin.or(by_name).or(fallback).filter(|_| growing.contains(&table))
        };
        Distribution((0..catalog.tables.len()).map(column).collect())
    }

    pub(super) async fn distribute(
        &self,
        client: &Client,
        catalog: &Catalog,
        names: &[String],
    ) -> Result<()> {
        for ((table, name), column) in catalog.tables.iter().zip(names).zip(&self.0) {
            let sql = match column {
                Some(column) => format!(
                    "select create_distributed_table({}, {})",
                    literal(name),
                    literal(&table.columns[*column].name)
                ),
                None if table.partitioned => continue,
                None => format!("select create_reference_table({})", literal(name)),
            };
            let remedy = || {
                format!(
                    "cannot distribute `{0}`; name a column in the config, as in [tables.\"{0}\"] distribute = \"id\"",
                    table.label
                )
            };
            client.batch_execute(&sql).await.with_context(remedy)?;
        }
        Ok(())
    }
}

/// Where Citus refused to declare the constraint that `sql` makes, checks it by a query and says so. Any other
/// failure is returned.
pub(super) async fn check_instead(
    client: &Client,
    sql: Option<String>,
    error: anyhow::Error,
    site: &Site<'_>,
) -> Result<Option<String>> {
    static KEY: LazyLock<Regex> = LazyLock::new(|| {
        let pattern = format!(
            r"^(?:CREATE UNIQUE INDEX ({NAME}) ON (?:ONLY )?({NAME}\.{NAME})|alter table (?:only )?({NAME}\.{NAME}) add constraint ({NAME}) (.*))"
        );
        Regex::new(&pattern).expect("the pattern is valid")
    });
    let code =
        error.downcast_ref::<tokio_postgres::Error>().and_then(|error| error.code()).map(|code| code.code());
    let Some(sql) =
        sql.filter(|_| matches!(code, Some("0A000" | "42704" | "42809" | "42830" | "42P01" | "42P16")))
    else {
        return Err(error);
    };
    // The later steps of a constraint that was left out have nothing to do.
    if sql.contains(" using index ")
        || sql.contains(" validate constraint ")
        || sql.starts_with("alter index")
    {
        return Ok(None);
    }
    let Some(found) = KEY.captures(&sql) else { return Err(error) };
    let part = |a, b| found.get(a).or(found.get(b)).map_or("", |part| part.as_str());
    let (name, relation, definition) = (crate::sql::unquote(part(1, 4)), part(2, 3), part(5, 5));
    let catalog = &site.build.maker.analysis.catalog;
    let faults = if let Some(key) = definition.strip_prefix("FOREIGN KEY (") {
        let (columns, rest) = key.split_once(") REFERENCES ").context("a foreign key is printed so")?;
        let (parent, keys) = rest
            .split_once('(')
            .and_then(|(parent, rest)| Some((parent, rest.split_once(')')?.0)))
            .context("a foreign key is printed so")?;
        let is_set = columns.split(", ").map(|column| format!("{column} is not null")).join(" and ");
        // The offsets make Citus gather both sides, whatever they are distributed by.
        format!(
            "(select distinct {columns} from {relation} where {is_set} offset 0) except (select {keys} from {parent} offset 0)"
        )
    } else {
        let unique =
            catalog.tables.iter().flat_map(|table| &table.uniques).find(|unique| unique.name == name);
        // A partition's share of its table's key is checked with that key.
        let Some(unique) = unique else { return Ok(None) };
        let items = unique.items.iter().filter(|item| item.expression.sql != "tableoid").collect_vec();
        let keys =
            items.iter().enumerate().map(|(n, item)| format!("{} as k{n}", item.expression.sql)).join(", ");
        let predicate = unique.predicate.as_ref().map_or("true", |predicate| &predicate.sql);
        let rows =
            site.renamer.printed(&format!("(select {keys} from {relation} where {predicate} offset 0)"));
        let clash = items
            .iter()
            .enumerate()
            .map(|(n, item)| format!("a.k{n} {} b.k{n}", item.operator))
            .join(" and ");
        if items.iter().all(|item| item.operator == "=") {
            let columns = (0..items.len()).map(|n| format!("k{n}")).join(", ");
            client.batch_execute(&sql.replacen("CREATE UNIQUE INDEX", "CREATE INDEX", 1)).await.ok();
            format!(
                "select 1 from {rows} k where num_nulls({columns}) = 0 or {} group by {columns} having count(*) > 1",
                !unique.nulls_distinct
            )
        } else {
            format!(
                "with r as materialized (select row_number() over () as n, * from {rows} k) select 1 from r a join r b on a.n < b.n and {clash}"
            )
        }
    };
    client.batch_execute("set citus.max_intermediate_result_size = -1").await?;
    let faulty: i64 = client
        .query_one(&format!("select count(*) from ({faults}) faults"), &[])
        .await
        .with_context(|| format!("cannot check {name}"))?
        .get(0);
    ensure!(
        faulty == 0,
        "{faulty} rows of the copy break {name}; give one of its columns a `new_value` in the config"
    );
    Ok(Some(format!("Citus cannot declare the constraint {name}; a query found that it holds")))
}
