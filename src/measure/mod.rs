//! A schema's sizes, features and Q1 to Q4, computed in SQL that only reads.

pub mod audit;
pub mod columns;
pub mod differences;
pub mod rules;
mod statements;
mod tables;

use std::collections::BTreeMap;

use anyhow::{Context, Result, anyhow};
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio_postgres::{SimpleQueryMessage, SimpleQueryRow};

use self::statements::{Part, Statement};
pub(super) use self::tables::Tables;
use crate::catalog::Catalog;
use crate::connect::Pool;
use crate::model::{Cell, Counts, FeatureInstances, LinkId, Profile, Schema};
use crate::progress::Progress;
use crate::tools::{self, coappear, fanout, linear, pairwise};

/// Measures the tables called `names`: one quoted, qualified name for each table of the catalog.
pub async fn measure(
    pool: &Pool,
    catalog: &Catalog,
    schema: &Schema,
    instances: &FeatureInstances,
    names: &[String],
    progress: &Progress,
) -> Result<Profile> {
    let statements = statements::plan(Tables::on(pool, catalog, names).await?, schema, instances);
    progress.begin("measuring", statements.iter().map(|statement| statement.cost).sum());
    let runs: Vec<_> = statements.iter().map(|statement| run(pool, statement, progress)).collect();
    let parts = stream::iter(runs).buffer_unordered(pool.max_size()).try_concat().await;
    Ok(assemble(parts.context("cannot measure the tables")?.into_iter().collect(), schema, instances))
}

/// Runs `sql` in a read-only transaction of its own, with settings that suit reading whole tables.
pub(super) async fn read_whole(pool: &Pool, sql: &str) -> Result<Vec<SimpleQueryRow>> {
    let settings = include_str!("../../sql/report/measure_settings.sql");
    let messages = pool.get().await?.simple_query(&format!("{settings}{sql}")).await?;
    let rows = messages.into_iter().filter_map(|message| match message {
        SimpleQueryMessage::Row(row) => Some(row),
        _ => None,
    });
    Ok(rows.collect())
}

async fn run(pool: &Pool, statement: &Statement, progress: &Progress) -> Result<Vec<(Part, Counts)>> {
    let mut parts: Vec<_> = statement.parts.iter().map(|part| (part.clone(), Counts::new())).collect();
    for row in read_whole(pool, &statement.sql()).await? {
        let field = |n: usize| row.get(n).unwrap_or_default();
        let cell = Cell::try_from(field(1).to_owned()).map_err(|message| anyhow!(message))?;
        parts[field(0).parse::<usize>()?].1.insert(cell, field(2).parse()?);
    }
    progress.advance(statement.cost);
    Ok(parts)
}

fn assemble(parts: BTreeMap<Part, Counts>, schema: &Schema, instances: &FeatureInstances) -> Profile {
    let total = |part: Part| parts[&part].values().sum::<u64>();
    let stretch = |links: &[LinkId]| match links {
        [link] => total(Part::Fanout(*link)),
        _ => total(Part::Stretch(links.to_vec())),
    };
    let mut profile = Profile::default();
    for (id, table) in schema.tables.iter().enumerate() {
        profile.rows.insert(table.name.clone(), total(Part::Rows(id)));
        profile.lookups.extend(table.lookup.then(|| table.name.clone()));
    }
    let metrics: BTreeMap<_, _> = tools::metrics(instances).into_iter().collect();
    let add = |profile: &mut Profile, tool: &str, name: &str, counts: Counts| {
        profile.insert(tool, &*metrics[tool], name.to_owned(), counts);
    };
    for (tool, (tool_name, metric)) in instances.added.iter().enumerate() {
        for (instance, name) in metric.instances(schema).iter().enumerate() {
            if let Some(counts) = parts.get(&Part::Added { tool, instance }) {
                add(&mut profile, tool_name, name, counts.clone());
            }
        }
    }
    for &link in &instances.fanouts {
        add(&mut profile, fanout::NAME, &schema.links[link].name, parts[&Part::Fanout(link)].clone());
    }
    for chain in &instances.chains {
        let counts = chain.stretches().map(|cell| {
            let rows = stretch(&chain.links[cell.0[0] as usize..cell.0[1] as usize]);
            (cell, rows)
        });
        add(&mut profile, linear::NAME, &chain.name, counts.filter(|&(_, rows)| rows > 0).collect());
    }
    for (position, group) in instances.groups.iter().enumerate() {
        add(&mut profile, coappear::NAME, &group.name, parts[&Part::Coappear(position)].clone());
    }
    for (position, triple) in instances.triples.iter().enumerate() {
        let (mut ordered, mut pairs) = (Counts::new(), 0);
        for (cell, &count) in &parts[&Part::Pairs(position)] {
            *ordered.entry(cell.clone()).or_default() += count;
            if let [x, y] = cell.0[..] {
                *ordered.entry(Cell(vec![y, x])).or_default() += count;
                pairs += count;
            }
        }
        add(&mut profile, pairwise::NAME, &triple.name, ordered);

        let posts = &parts[&Part::Responders { post: triple.post, responder: triple.responder }];
        let few: u64 = posts.iter().filter(|(cell, _)| cell.0[0] <= 10).map(|(_, count)| count).sum();
        let responders: u64 = posts.iter().map(|(cell, count)| u64::from(cell.0[0]) * count).sum();
        let all_posts = total(Part::Rows(schema.links[triple.post].parent)).max(1);
        let authors = stretch(&[triple.post, triple.author]);
        let queries = [authors as f64, few as f64, responders as f64 / all_posts as f64, pairs as f64];
        if queries != [0.0; 4] {
            profile.queries.insert(triple.name.clone(), queries);
        }
    }
    profile
}
