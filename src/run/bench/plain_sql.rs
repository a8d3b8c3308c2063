//! The copy that a DBA would make by hand: `INSERT ... SELECT` with shifted keys, then keys, indexes and
//! `VACUUM ANALYZE`, on one connection.

use std::collections::BTreeMap;

use anyhow::Result;
use itertools::Itertools;

use crate::catalog::WireType;
use crate::catalog::definitions::{Kind, Section};
use crate::plan::constraints;
use crate::rows::ColumnStrategy;
use crate::run::open::Opening;
use crate::run::{Context, Request};
use crate::source::ddl::{Naming, Renamer, SchemaDdl};
use crate::sql::{ident, qualified};

/// Its statements, and the schemas that they make. It has as many whole replicas as the factor holds.
pub async fn statements(context: &Context, request: &Request) -> Result<(Vec<String>, Vec<String>)> {
    let opening =
        Opening::new(&context.source, &request.schemas, &request.config, request.lookups(), &[]).await?;
    let ddl =
        SchemaDdl::read(&opening.snapshot.client, &opening.catalog, None, &request.config.allow_outside)
            .await?;
    let mut analysed = opening.finish(context).await?;
    let growth = vec![1.0; analysed.scan.len()];
    let strategies = constraints::decide(
        &analysed.analysis,
        &analysed.scan,
        &request.config,
        &growth,
        constraints::Mode::Copy,
    )?
    .adopt(&mut analysed.analysis);
    let (catalog, schema) = (&analysed.analysis.catalog, &analysed.analysis.source.schema);
    let naming = Naming::new(&request.schemas, &request.into, &ddl)?;
    let renamer = Renamer { ddl: &ddl, naming: &naming, extensions: &BTreeMap::new() };
    let section = |section: Section| {
        let statements =
            ddl.section(section).filter(|statement| !matches!(statement.kind, Kind::Policy { .. }));
        statements.map(|statement| renamer.statement(statement, &renamer))
    };

    let path = catalog.search_path(&naming.targets());
    let mut sql = vec![format!(
        "set maintenance_work_mem = '512MB'; set work_mem = '256MB'; set check_function_bodies = off; set search_path = {path}"
    )];
    sql.extend(naming.targets().iter().map(|schema| format!("create schema {}", ident(schema))));
    sql.extend(section(Section::BeforeRows));
    let names =
        catalog.tables.iter().map(|table| qualified(&naming.0[&table.schema], &table.name)).collect_vec();
    for (id, table) in catalog.tables.iter().enumerate() {
        let stored = table.columns.iter().enumerate().filter(|(_, column)| column.generated.is_none());
        let values = stored.clone().map(|(at, column)| {
            let ((from, key), own) =
                (strategies.origins(&catalog.links, (id, at))[0], format!("t.{}", ident(&column.name)));
            let value = match (&strategies.columns[from][key], &column.wire_type) {
                (ColumnStrategy::Vary(Some(_)), WireType::Uuid) => format!("md5({own} || '-' || k)"),
                (ColumnStrategy::Vary(Some(_)), WireType::Text) => format!("{own} || '-' || k"),
                (ColumnStrategy::Vary(Some(_)), wire_type) if wire_type.is_integer() => {
                    format!("{own} + k * {}", analysed.scan[from].values(key).max().unwrap_or(0) + 2)
                }
                (_, WireType::Label | WireType::Printed) => format!("{own}::text"),
                _ => own,
            };
            format!("({value})::{}", renamer.printed(&column.base_type))
        });
        let last =
            if schema.tables[id].lookup { 0 } else { (request.factor.unwrap_or(1.0) as u64).max(1) - 1 };
        sql.push(format!(
            "insert into {} ({}) overriding system value select {} from generate_series(0, {last}) k, {} t",
            names[id],
            stored.map(|(_, column)| ident(&column.name)).format(", "),
            values.format(", "),
            table.only(&table.qualified())
        ));
    }
    sql.extend([Section::Indexes, Section::Keys, Section::Validations].into_iter().flat_map(section));
    sql.extend(names.iter().map(|name| format!("vacuum analyze {name}")));
    Ok((sql, naming.targets()))
}
