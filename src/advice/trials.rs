//! Builds and drops indexes on the copy, and measures the workload as it is with them.

use std::time::{Duration, Instant};

use anyhow::Result;
use itertools::Itertools;
use tokio_postgres::Client;

use super::candidates::Index;
use super::{Cost, NOTICEABLE};
use crate::risks::stage::{Stage, explained, nodes};
use crate::sql::ident;
use crate::workload::Limits;
use crate::workload::measurement::{Measurement, measure};
use crate::workload::session::{Refusal, Session};

/// Advice is sought for so many units, the heaviest first.
const MOST_UNITS: usize = 20;
/// PostgreSQL's limit on the bytes of a name, less room for `_idx` and a number.
const LONGEST_STEM: usize = 56;

pub struct Trials<'a> {
    pub stage: &'a Stage<'a>,
    /// Its changes are committed, so that the tables can be vacuumed between measurements.
    client: Client,
    pub built: Vec<Built<'a>>,
    /// For each of the stage's cases, its last measurement with those indexes.
    pub current: Vec<Measurement>,
    /// Those that were made for an index.
    extensions: Vec<&'static str>,
}

pub struct Built<'a> {
    pub index: Index<'a>,
    pub name: String,
    /// Its own name and those of its partitions.
    parts: Vec<String>,
    pub bytes: u64,
    pub ms: f64,
}

/// What is done before a measurement, and undone after it.
#[derive(Default)]
pub struct Setup {
    pub commands: Vec<String>,
    pub settings: Vec<String>,
    pub timeout: Option<Duration>,
}

pub fn create_extension(name: &str) -> String {
    format!("CREATE EXTENSION IF NOT EXISTS {name}")
}

impl Built<'_> {
    pub fn drop_sql(&self) -> String {
        format!("drop index {}.{}", self.index.table.schema, ident(&self.name))
    }

    pub fn is_in_plan(&self, measured: &Measurement) -> bool {
        nodes(explained(measured))
            .iter()
            .any(|node| self.parts.iter().any(|name| node["Index Name"] == *name))
    }
}

impl<'a> Trials<'a> {
    pub async fn open(stage: &'a Stage<'a>) -> Result<Trials<'a>> {
        let current = stage.cases.iter().map(|case| case.measured.clone()).collect();
        Ok(Trials {
            stage,
            client: stage.site.connect().await?,
            built: Vec::new(),
            current,
            extensions: Vec::new(),
        })
    }

    pub async fn close(mut self) -> Result<()> {
        while !self.built.is_empty() {
            self.drop_index(0).await?;
        }
        for extension in self.extensions {
            self.client.batch_execute(&format!("drop extension {extension}")).await?;
        }
        Ok(())
    }

    /// The cases of each unit that does enough work to be helped, the heaviest unit first.
    pub fn heavy_units(&self) -> Vec<Vec<usize>> {
        let unit = |at: usize| &self.stage.cases[at].unit;
        let work = |at: usize| Cost::of(&self.current[at]).work;
        let heavy = (0..self.current.len()).filter(|&at| work(at) > NOTICEABLE);
        let heavy = heavy
            .sorted_by_key(|&at| std::cmp::Reverse(work(at).saturating_mul(unit(at).calls.unwrap_or(1))));
        let names = heavy.map(|at| &unit(at).name).unique().take(MOST_UNITS);
        names
            .map(|name| self.stage.cases.iter().positions(|case| case.unit.name == *name).collect())
            .collect()
    }

    /// Does nothing if the server refuses it, as it does an expression that is not immutable.
    pub async fn build(&mut self, index: Index<'a>) -> Result<()> {
        let name = self.free_name(&format!("{}_{}", index.table.name, index.words), "idx").await?;
        if let Some(extension) = index.extension
            && self.client.batch_execute(&format!("create extension {extension}")).await.is_ok()
        {
            self.extensions.push(extension);
        }
        let start = Instant::now();
        let sql = format!("create index {} on {} {}", ident(&name), index.table.printed, index.definition);
        if let Err(error) = self.client.execute(&sql, &[]).await {
            return Refusal::of(error).map(drop);
        }
        let ms = 1000.0 * start.elapsed().as_secs_f64();
        let qualified = format!("{}.{}", index.table.schema, ident(&name));
        let row =
            self.client.query_one(include_str!("../../sql/risks/index_parts.sql"), &[&qualified]).await?;
        self.built.push(Built { index, name, parts: row.get(0), bytes: row.get::<_, i64>(1) as u64, ms });
        Ok(())
    }

    pub async fn drop_index(&mut self, at: usize) -> Result<()> {
        Ok(self.client.batch_execute(&self.built.remove(at).drop_sql()).await?)
    }

    /// A name of plain letters that no relation or statistics object has.
    pub async fn free_name(&self, wish: &str, ending: &str) -> Result<String> {
        let stem = crate::analysis::names::snake(wish);
        let stem = &stem[..stem.floor_char_boundary(LONGEST_STEM)];
        let sql =
            "select from pg_class where relname = $1 union select from pg_statistic_ext where stxname = $1";
        let mut name = format!("{stem}_{ending}");
        let mut number = 0;
        while self.client.query_opt(sql, &[&name]).await?.is_some() {
            number += 1;
            name = format!("{stem}_{ending}{number}");
        }
        Ok(name)
    }

    /// Whether the server runs some commands, which are then undone.
    pub async fn accepts(&self, commands: &[String]) -> Result<bool> {
        let outcome = self.client.batch_execute(&format!("begin; {}", commands.join("; "))).await;
        self.client.batch_execute("rollback").await?;
        Ok(outcome.is_ok())
    }

    /// Measures one case, and then clears away the rows that it wrote, which would weigh on the next.
    pub async fn measure(&self, at: usize, setup: &Setup) -> Result<Measurement> {
        let (case, limits) = (&self.stage.cases[at], self.stage.limits);
        let mut session = Session::open(self.stage.site).await?;
        session.overrides.clone_from(&setup.settings);
        for command in &setup.commands {
            session.client.execute(command, &[]).await?;
        }
        let timeout = setup.timeout.map_or(limits.timeout, |timeout| timeout.min(limits.timeout));
        let limits = Limits { timeout, patience: limits.patience / 8, keeps_rows: false, ..limits };
        // A write may have timed out in a check that its plan does not show.
        let before = Some(&self.current[at]).filter(|_| !self.writes(at));
        let measured = measure(&session, &case.unit, &case.values, limits, before).await?;
        session.close().await?;
        if self.writes(at) {
            let written = case.locked.iter().filter(|locked| locked.is_written).map(|locked| &locked.table);
            self.client.batch_execute(&format!("vacuum {}", written.unique().join(", "))).await?;
        }
        Ok(measured)
    }

    pub fn writes(&self, at: usize) -> bool {
        self.stage.cases[at].writes()
    }
}
