//! Reads the tables, links and constraints of some schemas.

use anyhow::{Context, Result, bail, ensure};
use itertools::Itertools;
use serde::Deserialize;
use tokio_postgres::Client;
use tokio_postgres::types::Json;

use crate::catalog::{
    Catalog, Check, Column, Expression, Item, Link, Origin, Placement, Role, Table, Term, Unique, WireType,
};
use crate::connect::settings::role_path;
use crate::error::unknown;

#[derive(Deserialize)]
struct RawTable {
    oid: u32,
    schema: String,
    name: String,
    partition_keys: Option<String>,
    bounds: Option<String>,
    is_foreign: bool,
    inherits: Vec<u32>,
    heir_schemas: Vec<String>,
    has_mixed_heirs: bool,
    readable: bool,
    hides_rows: bool,
    heap_bytes: u64,
    index_bytes: u64,
    columns: Vec<RawColumn>,
    uniques: Vec<RawUnique>,
    checks: Vec<(String, String)>,
    links: Vec<(Vec<String>, u32, Vec<String>)>,
}

#[derive(Deserialize)]
struct RawColumn {
    name: String,
    type_name: String,
    base_type: String,
    base: String,
    typmod: i32,
    not_null: bool,
    generated: Option<String>,
    sequence_max: Option<i64>,
    sequence: Option<u32>,
    domain_checks: Vec<String>,
    loose: bool,
    fields: Vec<String>,
}

#[derive(Deserialize)]
struct RawUnique {
    name: String,
    primary: bool,
    of_partition: bool,
    items: Vec<String>,
    operators: Vec<String>,
    predicate: Option<String>,
    nulls_distinct: bool,
}

/// `client` must be in a transaction.
pub async fn read(client: &Client, schemas: &[String]) -> Result<Catalog> {
    let version: i32 =
        client.query_one("select current_setting('server_version_num')::int", &[]).await?.get(0);
    ensure!(version >= 140_000, "the server is older than PostgreSQL 14; restore a dump into a newer one");
    let all = "select nspname::text from pg_namespace where nspname !~ '^(pg_|information_schema$|aspect($|_))' order by 1";
    let known = client.query(all, &[]).await?.iter().map(|row| row.get::<_, String>(0)).collect_vec();
    let rows = client.query(include_str!("../../sql/catalog/tables.sql"), &[&schemas]).await;
    let rows = rows.context("cannot read the catalog")?;
    let mut raw: Vec<RawTable> =
        rows.iter().map(|row| row.try_get(0).map(|Json(table)| table)).try_collect()?;
    if let Some(schema) = schemas.iter().find(|&schema| raw.iter().all(|table| table.schema != *schema)) {
        ensure!(!known.contains(schema), "the schema `{schema}` has no tables; name another with --schema");
        bail!(unknown("schema", schema, known.iter().map(String::as_str)));
    }

    // A parent from elsewhere has the name that it will have in a copy, so that one profile fits both.
    let namesakes = raw.iter().map(|table| table.name.clone()).counts();
    let label = |t: &RawTable| match t.schema == schemas[0]
        || !schemas.contains(&t.schema) && namesakes[&t.name] == 1
    {
        true => t.name.clone(),
        false => format!("{}.{}", t.schema, t.name),
    };
    raw.sort_by_cached_key(label);
    if let Some(table) = raw.iter().find(|table| table.is_foreign) {
        bail!(
            "`{}` has a foreign table as a partition, to which a copy would write; detach it",
            label(table)
        );
    }
    if let Some(table) = raw.iter().find(|table| table.has_mixed_heirs) {
        bail!(
            "the tables that inherit from `{}` are partly in other schemas; add {} to --schema",
            label(table),
            table.heir_schemas.join(", ")
        );
    }
    let tables = raw.iter().map(|raw| table(raw, label(raw), !schemas.contains(&raw.schema))).collect();
    let role_path = role_path(client).await?;
    let mut catalog = Catalog { schemas: schemas.to_vec(), tables, role_path, ..Catalog::default() };
    for (child, (columns, parent, keys)) in
        raw.iter().enumerate().flat_map(|(at, t)| t.links.iter().map(move |l| (at, l)))
    {
        let parent =
            raw.iter().position(|table| table.oid == *parent).context("a link's parent was not read")?;
        let ids = |table: usize, names: &[String]| {
            names.iter().filter_map(|n| catalog.tables[table].column(n)).collect()
        };
        let (columns, keys) = (ids(child, columns), ids(parent, keys));
        catalog.add_link(Link::new(Origin::Declared, (child, columns), (parent, keys)));
    }
    if is_cluster(client).await? {
        place(client, &mut catalog.tables)
            .await
            .context("cannot read the tables' shards; check that the workers are up")?;
    }
    Ok(catalog)
}

pub async fn is_cluster(client: &Client) -> Result<bool> {
    Ok(client.query_opt("select from pg_extension where extname = 'citus'", &[]).await?.is_some())
}

/// Adds what Citus knows: the coordinator's own tables are empty shells.
async fn place(client: &Client, tables: &mut [Table]) -> Result<()> {
    let oids = tables.iter().map(|table| table.oid).collect_vec();
    for row in client.query(include_str!("../../sql/catalog/citus.sql"), &[&oids]).await? {
        let table =
            tables.iter_mut().find(|table| table.oid == row.get::<_, u32>(0)).context("it was asked for")?;
        table.placement = match row.get::<_, Option<&str>>(1).and_then(|name| table.column(name)) {
            Some(column) => Placement::Distributed(column),
            None if row.get(2) => Placement::Reference,
            None => Placement::Local,
        };
        [table.heap_bytes, table.index_bytes] = [3, 4].map(|at| row.get::<_, i64>(at) as u64);
    }
    Ok(())
}

fn table(raw: &RawTable, label: String, outside: bool) -> Table {
    let names = raw.columns.iter().map(|column| column.name.as_str()).collect_vec();
    let expression = |sql: &str| Expression::parse(sql, &names);
    let column = |raw: &RawColumn| {
        let wire_type = wire_type(raw);
        let modifier = u32::try_from(raw.typmod).ok();
        Column {
            name: raw.name.clone(),
            type_name: raw.type_name.clone(),
            base_type: raw.base_type.clone(),
            limit: match wire_type {
                WireType::Text => modifier.map(|modifier| modifier - 4),
                WireType::Numeric => modifier.map(|m| ((m - 4) >> 16).saturating_sub((m - 4) & 0x7ff)),
                _ => modifier,
            },
            not_null: raw.not_null,
            generated: raw.generated.as_deref().map(expression),
            sequence_max: raw.sequence_max,
            sequence: raw.sequence,
            domain_checks: raw.domain_checks.clone(),
            fields: raw.fields.clone(),
            loose_equality: raw.loose || raw.base == "citext",
            wire_type,
            ..Column::default()
        }
    };
    let unique = |unique: &RawUnique| {
        // An index on one partition keeps only the rows of that partition apart.
        let keys = unique.items.iter().map(String::as_str).chain(unique.of_partition.then_some("tableoid"));
        let items = keys.enumerate().map(|(at, sql)| {
            let expression = expression(sql);
            let plain = matches!(expression.term, Term::Column(_));
            Item { expression, plain, operator: unique.operators.get(at).map_or("=", String::as_str).into() }
        });
        Unique {
            name: unique.name.clone(),
            primary: unique.primary && !unique.of_partition,
            items: items.collect(),
            predicate: unique.predicate.as_deref().map(expression),
            nulls_distinct: unique.nulls_distinct,
        }
    };
    let distinct = raw
        .uniques
        .iter()
        .unique_by(|u| (&u.items, &u.operators, &u.predicate, u.of_partition, u.nulls_distinct));
    Table {
        oid: raw.oid,
        schema: raw.schema.clone(),
        name: raw.name.clone(),
        label,
        outside,
        role: Role::Open,
        readable: raw.readable,
        hides_rows: raw.hides_rows,
        inherits: raw.inherits.clone(),
        has_heirs_elsewhere: !raw.heir_schemas.is_empty(),
        partitioned: raw.partition_keys.is_some(),
        partition_columns: Expression::opaque(raw.partition_keys.as_deref().unwrap_or(""), &names).columns,
        // Only the server evaluates them, and they grow with the number of partitions.
        bounds: raw.bounds.as_deref().map(|sql| Expression::opaque(sql, &names)),
        columns: raw.columns.iter().map(column).collect(),
        uniques: distinct.map(unique).collect(),
        checks: raw
            .checks
            .iter()
            .map(|(name, sql)| Check { name: name.clone(), expression: expression(sql) })
            .collect(),
        heap_bytes: raw.heap_bytes,
        index_bytes: raw.index_bytes,
        placement: Placement::Local,
    }
}

fn wire_type(column: &RawColumn) -> WireType {
    match column.base.as_str() {
        "int2" => WireType::Int2,
        "int4" => WireType::Int4,
        "int8" => WireType::Int8,
        "numeric" => WireType::Numeric,
        "bool" => WireType::Bool,
        "date" => WireType::Date,
        "timestamp" => WireType::Timestamp,
        "timestamptz" => WireType::Timestamptz,
        "uuid" => WireType::Uuid,
        "text" | "varchar" | "bpchar" | "citext" => WireType::Text,
        "enum" => WireType::Label,
        "other" => WireType::Printed,
        _ => WireType::Opaque(column.base_type.clone()),
    }
}
