//! Compares a schema with one or more copies, whoever made them.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context as _, Result};
use futures_util::{StreamExt, TryStreamExt, stream};
use itertools::Itertools;
use tokio_postgres::Client;

use super::open::{Opening, spelled};
use super::{Context, Request, masks};
use crate::analysis::Analysed;
use crate::catalog::{Catalog, Placement, Table};
use crate::config::Config;
use crate::connect::{Database, Pool};
use crate::history::replay::Timeline;
use crate::measure;
use crate::measure::columns::{self, ColumnComparison, Sketch};
use crate::measure::{differences, rules};
use crate::model::{Dataset, FeatureInstances, Profile, Targets};
use crate::plan::targets::{self, BaseCounts};
use crate::publish::state::{self, Made};
use crate::report::Fidelity;
use crate::report::comparison::{Comparison, Copy};
use crate::source::ddl::copy_names;
use crate::source::{catalog, read};
use crate::workload::comparison::{Side, compare_all};
use crate::workload::input::OWN_MARK;
use crate::workload::kind::Exits;
use crate::workload::retarget::Moved;
use crate::workload::session::Site;
use crate::workload::{Inputs, Limits};

pub struct Options {
    /// Each copy's schema; for several source schemas, their prefix.
    pub with: Vec<String>,
    pub inputs: Inputs,
    pub limits: Limits,
}

/// A copy, with its tables in the source's order.
struct Found {
    label: String,
    schemas: Vec<String>,
    tables: Vec<Table>,
    rows: Vec<u64>,
    differences: Vec<String>,
    made: Option<Made>,
    /// That of the run that made it, if that had masks.
    masks: Option<Config>,
}

/// The copies are in the context's target database. `request.factor` is what they are expected to have grown by.
pub async fn compare(context: &Context, request: &Request, options: Options) -> Result<Comparison> {
    let request = &spelled(context, request).await?;
    let (source, target) = (context.source.read().await?, context.target.read().await?);
    let declared = catalog::read(&source, &request.schemas).await?;
    let (facts, settings) =
        (differences::describe(&source, &declared).await?, differences::of_settings(&source, &target).await?);
    let workload = options.inputs.finish(&source, &request.schemas).await?;
    let exits = Exits::read(&source).await?;
    let mut found = Vec::new();
    for label in &options.with {
        found.push(find(&target, &declared, label, &facts).await?);
    }
    let own_rows = count(&source, &declared.tables, &declared.search_path(&declared.schemas)).await?;
    let objects = objects(&source, &request.schemas).await?;
    drop((source, target));

    // Where nobody says which tables are lookups, they are those that kept their size while others did not.
    let kept = (0..own_rows.len())
        .filter(|&table| found.iter().all(|copy| copy.rows[table] == own_rows[table] && own_rows[table] > 0));
    let kept = (found.iter().any(|copy| copy.rows != own_rows))
        .then(|| kept.map(|table| declared.tables[table].label.clone()).collect_vec());
    let of_run = found.iter().find_map(|copy| copy.made.as_ref()).map(|made| made.targets.lookups.clone());
    let keep = request.keep.clone().or(of_run).or(kept);
    let config = Config { columns: BTreeMap::new(), ..request.config.clone() };
    let analysed = Opening::new(&context.source, &request.schemas, &config, keep.as_deref(), &[])
        .await?
        .finish(context)
        .await?;
    let schema = &analysed.analysis.source.schema;
    let instances = crate::tools::instances(schema, &request.config, &context.tools)?;
    let (profile, sketches) = context.compute(|| {
        rayon::join(
            || targets::profile(&Dataset::of_source(&analysed.analysis.source), &instances),
            || sketch_source(&analysed),
        )
    });
    let source =
        Measured { analysed: &analysed, instances: &instances, profile, sketches: sketches?, own_rows };

    // Beside a copy of the future, each side's clock stands at its own last row, as in a rehearsal.
    let until = |copy: &Found| copy.made.as_ref().and_then(|made| made.until);
    let has_future = found.iter().any(|copy| until(copy).is_some());
    let today = has_future
        .then(|| Timeline::of(&analysed.analysis.source).ok())
        .flatten()
        .map(|timeline| timeline.last);
    let side = |label: &str, database: &Database, schemas: &[String], moved: Moved, rows: &[u64]| Side {
        label: label.into(),
        site: Site { now: today, ..Site::read_only(database.clone(), declared.search_path(schemas), moved) },
        size: 1.0,
        rows: declared.tables.iter().map(|table| table.label.clone()).zip(rows.iter().copied()).collect(),
    };
    let own =
        side(&request.schemas.join(","), &context.source, &request.schemas, Moved::new(), &source.own_rows);
    let masked = match found.iter().find_map(|copy| copy.masks.as_ref()) {
        Some(stored) if !request.config.has_masks() => {
            &Request { config: masks::restored(&declared, stored), ..request.clone() }
        }
        _ => request,
    };
    let mut sides = vec![own];
    let mut copies = Vec::new();
    for copy in found {
        let place = |schema: &String| {
            request.schemas.iter().position(|own| own == schema).map(|at| copy.schemas[at].clone())
        };
        let mut moved: BTreeMap<_, _> =
            objects.iter().filter_map(|object| Some((object.clone(), place(&object.0)?))).collect();
        moved.extend(
            declared
                .tables
                .iter()
                .zip(&copy.tables)
                .map(|(own, other)| ((own.schema.clone(), own.name.clone()), other.schema.clone())),
        );
        let mut other = side(&copy.label, &context.target, &copy.schemas, moved, &copy.rows);
        if let Some(until) = until(&copy) {
            other.site.now = Some(until);
            other.site.ahead = until - today.unwrap_or(until);
        }
        let mut copy = source.against(context, copy, request.factor).await?;
        copy.differences.extend(settings.iter().cloned());
        sides.push(Side { size: copy.size, ..other });
        copies.push(copy);
    }

    let masker = match workload.units.is_empty() {
        true => None,
        false => masks::of_earlier_copy(context, masked).await?,
    };
    let compared =
        compare_all(workload.units, &sides, &exits, options.limits, masker, &context.progress).await?;
    Ok(Comparison {
        version: 1,
        source: request.schemas.join(","),
        links: schema.ends(),
        lookups: source.profile.lookups,
        copies,
        queries: compared,
        notes: workload.notes,
    })
}

async fn find(client: &Client, source: &Catalog, label: &str, facts: &BTreeSet<String>) -> Result<Found> {
    let parts = label.split('+').map(String::from).collect_vec();
    let schemas =
        if source.schemas.len() == 1 { vec![label.to_owned()] } else { copy_names(&source.schemas, &parts)? };
    let own = catalog::read(client, &schemas).await?;
    read::check_access(&own, &vec![false; own.tables.len()])?;
    let tables = differences::pair(source, &own)?.into_iter().cloned().collect_vec();
    let made = state::made(client, &schemas[0]).await?;
    Ok(Found {
        label: label.into(),
        rows: count(client, &tables, &source.search_path(&schemas)).await?,
        differences: differences::of_schemas(facts, &differences::describe(client, &own).await?),
        made: made.filter(|made| made.targets.rows.keys().eq(source.tables.iter().map(|table| &table.label))),
        masks: state::config_of(client, &schemas[0]).await?.filter(Config::has_masks),
        schemas,
        tables,
    })
}

/// The planner needs the search path for the functions in a table's indexes.
async fn count(client: &Client, tables: &[Table], search_path: &str) -> Result<Vec<u64>> {
    client.batch_execute(&format!("savepoint counting; set local search_path = {search_path}")).await?;
    let mut rows = Vec::new();
    for table in tables {
        let counted = client
            .query_one(&format!("select {OWN_MARK} count(*) from {}", table.only(&table.qualified())), &[])
            .await;
        rows.push(counted.with_context(|| format!("cannot read `{}`", table.label))?.get::<_, i64>(0) as u64);
    }
    client.batch_execute("rollback to counting").await?;
    Ok(rows)
}

/// What a query may name in some schemas.
async fn objects(client: &Client, schemas: &[String]) -> Result<Vec<(String, String)>> {
    let sql = "select nspname::text, name::text from pg_namespace n join (select relnamespace, relname from pg_class union
               select pronamespace, proname from pg_proc union select typnamespace, typname from pg_type) o (namespace, name)
               on namespace = n.oid where nspname = any ($1::text[]) and name not in (
                   select (pg_identify_object(classid, objid, 0)).name from pg_depend where deptype = 'e' and classid = 'pg_type'::regclass
                   except select null)";
    Ok(client.query(sql, &[&schemas]).await?.iter().map(|row| (row.get(0), row.get(1))).collect())
}

fn sketch_source(analysed: &Analysed) -> Result<Vec<Vec<Sketch>>> {
    let sketch = |(id, table)| {
        let mut sketches = Vec::new();
        columns::add(&mut sketches, table, &[]);
        analysed
            .spool
            .chunks(id)
            .try_for_each(|rows| rows.map(|rows| columns::add(&mut sketches, table, &rows)))?;
        Ok(sketches)
    };
    analysed.analysis.catalog.tables.iter().enumerate().map(sketch).collect()
}

struct Measured<'a> {
    analysed: &'a Analysed,
    instances: &'a FeatureInstances,
    profile: Profile,
    sketches: Vec<Vec<Sketch>>,
    own_rows: Vec<u64>,
}

impl Measured<'_> {
    async fn against(&self, context: &Context, copy: Found, factor: Option<f64>) -> Result<Copy> {
        let (analysis, schema) = (&self.analysed.analysis, &self.analysed.analysis.source.schema);
        let turns = copy.made.as_ref().map(|made| made.turns.clone()).unwrap_or_default();
        let (expected, targets) = match (factor, copy.made) {
            (Some(factor), _) => {
                ("factor", Targets::proportional(&self.profile, schema, self.instances, factor))
            }
            (None, Some(made)) => ("run", made.targets),
            (None, None) => {
                let rows = copy.rows.iter().map(|&rows| rows as f64).collect_vec();
                (
                    "sizes",
                    targets::generate(
                        &BaseCounts::from(&self.profile),
                        &analysis.source,
                        self.instances,
                        &rows,
                        &Config::default(),
                    )?
                    .0,
                )
            }
        };
        let names = copy.tables.iter().map(Table::qualified).collect_vec();
        let pool = context.target.readers(context.jobs, &analysis.catalog.search_path(&copy.schemas)).await?;
        let profile =
            measure::measure(&pool, &analysis.catalog, schema, self.instances, &names, &context.progress)
                .await?;
        context.progress.begin("measuring columns and rules", 1);
        let (columns, rules) =
            tokio::try_join!(self.columns(&pool, &copy.tables), rules::compare(&pool, analysis, &names))?;
        let growing = |rows: &[u64]| {
            rows.iter()
                .zip(&schema.tables)
                .filter(|(_, table)| !table.lookup)
                .map(|(rows, _)| rows)
                .sum::<u64>()
                .max(1) as f64
        };
        let (size, fidelity) = (
            growing(&copy.rows) / growing(&self.own_rows),
            Fidelity::by_metrics(&targets, &profile, self.instances),
        );
        Ok(Copy {
            schema: copy.label,
            size,
            expected,
            differences: copy.differences,
            fidelity,
            turns,
            columns,
            rules,
        })
    }

    async fn columns(&self, pool: &Pool, tables: &[Table]) -> Result<Vec<ColumnComparison>> {
        let catalog = &self.analysed.analysis.catalog;
        let of_table = async |(id, table): (usize, &Table)| {
            let plain = Table { uniques: Vec::new(), placement: Placement::Local, ..table.clone() };
            let mut sketches = Vec::new();
            read::copy_out(&*pool.get().await?, &plain, &Config::default(), |rows| {
                columns::add(&mut sketches, table, rows);
                Ok(())
            })
            .await?;
            let own = &catalog.tables[id];
            let is_key = |at| {
                own.is_key(&[at])
                    || catalog.links.iter().any(|link| link.child == id && link.columns.contains(&at))
            };
            let compare = |at: usize| {
                Some(self.sketches[id][at].compare(
                    &sketches[table.column(&own.columns[at].name)?],
                    catalog.column_name(id, at),
                    is_key(at),
                ))
            };
            anyhow::Ok((0..own.columns.len()).filter_map(compare).collect_vec())
        };
        stream::iter(tables.iter().enumerate().map(of_table)).buffered(pool.max_size()).try_concat().await
    }
}
