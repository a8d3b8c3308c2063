//! Times Aspect against what a DBA would write by hand: `INSERT ... SELECT` with shifted keys, then keys,
//! indexes and `VACUUM ANALYZE`, on one connection.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Instant;

use anyhow::{Context as _, Result};
use itertools::Itertools;
use nix::sys::resource::{UsageWho, getrusage};
use serde::Serialize;

use super::open::{Opening, spelled};
use super::{Context, Request, scale};
use crate::catalog::WireType;
use crate::catalog::definitions::{Kind, Section};
use crate::plan::constraints;
use crate::progress::Step;
use crate::rows::ColumnStrategy;
use crate::source::ddl::{Naming, Renamer, SchemaDdl};
use crate::sql::{ident, qualified};
use crate::text;

#[derive(Debug, Default, Serialize)]
pub struct Bench {
    pub version: u32,
    pub rows: u64,
    pub aspect_seconds: Vec<f64>,
    /// The baseline makes as many whole replicas as the factor holds.
    pub baseline_seconds: Vec<f64>,
    /// Of the medians.
    pub ratio: f64,
    /// Of Aspect's median run.
    pub steps: Vec<Step>,
    /// Of its first run.
    pub peak_memory_bytes: u64,
}

/// Runs both `runs` times, in turn. `fresh` gives each of Aspect's runs a clock of its own.
pub async fn bench(fresh: impl Fn() -> Result<Context>, mut request: Request, runs: u32) -> Result<Bench> {
    let (context, name) = (fresh()?, format!("aspect_bench_{}", std::process::id()));
    (request.into, request.report) = (vec![name], false);
    let request = spelled(&context, &request).await?;
    let (source, target) = (context.source.connect().await?, context.target.connect().await?);
    let drop = |schemas: &[String]| {
        schemas.iter().map(|schema| format!("drop schema if exists {} cascade;", ident(schema))).join("")
    };

    let (mut bench, mut steps, mut plain) = (Bench { version: 1, ..Bench::default() }, Vec::new(), None);
    for _ in 0..runs {
        let start = Instant::now();
        let report = scale::scale(&fresh()?, &request, None).await?;
        bench.aspect_seconds.push(start.elapsed().as_secs_f64());
        let made = target.query_one("select copy from aspect.run where id = $1", &[&report.run]).await?;
        target.batch_execute(&drop(&made.get::<_, Vec<String>>(0))).await?;
        let forget =
            "with copies as (delete from aspect.copy where run = $1) delete from aspect.run where id = $1";
        target.execute(forget, &[&report.run]).await?;
        bench.rows = report.rows.values().sum();
        steps.push(report.steps);

        let (statements, schemas) = match &plain {
            Some(plain) => plain,
            None => {
                // The allocator keeps some of each run's memory, so only the first has a peak of its own.
                bench.peak_memory_bytes = peak_memory()?;
                plain.insert(baseline(&context, &request).await?)
            }
        };
        context.progress.begin("baseline", 1);
        let start = Instant::now();
        let done = async {
            for sql in statements {
                source.batch_execute(sql).await?;
            }
            anyhow::Ok(start.elapsed().as_secs_f64())
        };
        let done = done.await;
        source.batch_execute(&drop(schemas)).await?;
        bench.baseline_seconds.push(done.context(
            "plain SQL cannot copy this schema, so there is no baseline; time `aspect scale` alone",
        )?);
    }
    let middle = |times: &[f64]| {
        (0..times.len()).sorted_by(|&a, &b| times[a].total_cmp(&times[b])).nth(times.len() / 2).unwrap_or(0)
    };
    let (own, plain) = (middle(&bench.aspect_seconds), middle(&bench.baseline_seconds));
    Ok(Bench {
        ratio: bench.aspect_seconds[own] / bench.baseline_seconds[plain],
        steps: steps.swap_remove(own),
        ..bench
    })
}

fn peak_memory() -> Result<u64> {
    let peak = getrusage(UsageWho::RUSAGE_SELF)?.max_rss() as u64;
    Ok(if cfg!(target_os = "macos") { peak } else { peak * 1024 })
}

/// The baseline's statements, and the schemas that they make.
async fn baseline(context: &Context, request: &Request) -> Result<(Vec<String>, Vec<String>)> {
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

impl fmt::Display for Bench {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let times = |times: &[f64]| times.iter().map(|seconds| format!("{seconds:.1}")).join(", ");
        writeln!(f, "rows         {}", text::count(self.rows))?;
        writeln!(
            f,
            "Aspect       {} s\nplain SQL    {} s",
            times(&self.aspect_seconds),
            times(&self.baseline_seconds)
        )?;
        writeln!(
            f,
            "ratio        {:.2}\npeak memory  {}\n",
            self.ratio,
            text::bytes(self.peak_memory_bytes)
        )?;
        let steps = self.steps.iter().map(|step| vec![step.step.clone(), format!("{:.2}", step.seconds)]);
        f.write_str(&text::table(&["step", "seconds"], "lr", steps))
    }
}
