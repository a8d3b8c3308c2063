//! Sizes and targets, and how a copy is divided into plain replicas and the block that is tweaked.

pub mod constraints;
pub mod continued;
pub mod future;
pub mod request;
pub mod selection;
pub mod sequences;
mod spelling;
mod subset;
pub mod targets;
mod temporal;
pub mod trust;
pub mod until;

use std::sync::Arc;

use anyhow::{Context as _, Result, ensure};
use itertools::Itertools;
use serde::{Deserialize, Serialize};

use self::constraints::Mode;
use self::future::SizeRange;
use self::request::{Cut, Request};
use crate::analysis::Analysed;
use crate::error::Usage;
use crate::history::replay::ReplayPlan;
use crate::history::{ScaleRequest, Scaler, check_rex, snapshot};
use crate::model::MAX_ROWS_IN_MEMORY;
use crate::model::query::Query;
use crate::model::{Dataset, FeatureInstances, Layout, Source, Table, TableId, Targets};
use crate::plan::targets::history::{History, check_times, times_of};
use crate::plan::targets::sizes::{self};
use crate::plan::targets::{BaseCounts, Repair};
use crate::rows::Strategies;
use crate::text::count;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Plan {
    /// Of the whole copy.
    pub targets: Targets,
    pub repairs: Vec<Repair>,
    pub replicas: u32,
    /// Of the tweaked block, which is the copy without its plain replicas.
    pub block_targets: Targets,
    /// The tweaked block's share of the copy.
    pub share: f64,
    /// The factor of each table.
    pub growth: Vec<f64>,
    /// The tables whose sizes `--rows` or a profile gives.
    #[serde(default)]
    pub named: Vec<TableId>,
    /// The time of a snapshot.
    pub cut: Option<i64>,
    /// Whether the copy is the rows that were read, as they are.
    pub is_subset: bool,
    pub scaler: Scaler,
    /// Set where the scaler is `continue`.
    pub replay: Option<ReplayPlan>,
    pub range: Option<SizeRange>,
    /// The tools that run where the request names none, unless all do.
    pub default_tools: Option<Vec<String>>,
    /// How many new rows of a copy that is carried on are tweaked at once.
    pub block_rows: u64,
    /// The queries of `--match`. They are not stored, so a run that has any resumes from its source.
    #[serde(skip)]
    pub queries: Arc<[Query]>,
    /// For the report.
    pub notes: Vec<String>,
}

impl Plan {
    /// Also adds the constraints' rules to the source. `is_additive` says that all tools' features add up over replicas.
    pub fn new(
        analysed: &mut Analysed,
        instances: &FeatureInstances,
        request: &Request,
        is_additive: bool,
    ) -> Result<(Plan, Strategies)> {
        temporal::check(analysed)?;
        if request.is_subset {
            return subset::plan(&analysed.analysis, instances, analysed.whole.as_ref());
        }
        if let Some(cut) = request.cut {
            return Plan::snapshot(analysed, request, cut);
        }
        if request.continues()
            && let Some(planned) = Plan::continued(analysed, instances, request)?
        {
            return Ok(planned);
        }
        let scaler = request.scaler.unwrap_or_default();
        let (mut rows, base_counts) = sizes_and_counts(&analysed.analysis.source, instances, request)?;
        let growth = rows
            .iter()
            .zip(&analysed.analysis.source.rows)
            .map(|(new, &old)| new / f64::from(old.max(1)))
            .collect_vec();
        let strategies = decide(analysed, request, &growth)?;
        let source = &analysed.analysis.source;
        let mut notes = targets::fit::fit(source, &mut rows, &request.rows);
        if request.until.is_some() {
            notes.push("a table is to be smaller than it is, so this is a scaled copy: its rows have the source's times".into());
        }
        let whole = rows.iter().map(|&rows| sizes::whole(rows)).collect_vec();
        sizes::check(source, &whole)?;
        if scaler == Scaler::Rex {
            check_rex(source, &whole)?;
            ensure!(
                sizes::allows_replicas(source),
                "a unique key forbids repeating some rows; use --scaler auto"
            );
        }

        let is_plain = request.rows.is_empty()
            && request.targets.is_none()
            && !request.is_by_history()
            && request.until.is_none()
            && request.queries.iter().all(|query| query.target.is_none())
            && request.config.targets.is_empty();
        let is_plain = is_plain && !request.config.columns.values().any(|column| column.has_target());
        let repeats = is_plain
            && is_additive
            && [Scaler::Auto, Scaler::Rex].contains(&scaler)
            && sizes::allows_replicas(source)
            && (scaler == Scaler::Rex || !needs_single_rows(source, &whole));
        let factor = request.factor.filter(|_| repeats).unwrap_or(1.0);
        let replicas = (factor as u32).saturating_sub(1);
        let plain = |table: usize| {
            if source.schema.tables[table].lookup {
                0.0
            } else {
                f64::from(replicas) * f64::from(source.rows[table])
            }
        };
        let block_sizes = rows.iter().enumerate().map(|(table, rows)| rows - plain(table)).collect_vec();
        if let Some(table) = block_sizes.iter().position(|&rows| rows > MAX_ROWS_IN_MEMORY as f64) {
            let (name, most) = (&source.schema.tables[table].name, count(MAX_ROWS_IN_MEMORY));
            return Err(Usage(format!(
                "`{name}` would have more than {most} rows to tweak; ask for fewer, or use --factor alone"
            ))
            .into());
        }
        let is_named = |table: &Table| request.targets.is_some() || request.rows.contains_key(&table.name);
        let (targets, repairs) = targets::generate(&base_counts, source, instances, &rows, &request.config)?;
        let block_targets = if replicas == 0 {
            targets.clone()
        } else {
            targets::generate(&base_counts, source, instances, &block_sizes, &request.config)?.0
        };
        Ok((
            Plan {
                targets,
                repairs,
                replicas,
                block_targets,
                share: 1.0 - f64::from(replicas) / factor,
                growth,
                named: source.schema.tables.iter().positions(is_named).collect(),
                scaler,
                notes,
                ..Plan::default()
            },
            strategies,
        ))
    }

    fn snapshot(analysed: &mut Analysed, request: &Request, cut: Cut) -> Result<(Plan, Strategies)> {
        let source = &analysed.analysis.source;
        check_times(source)?;
        let cut = match cut {
            Cut::At(time) => time,
            Cut::Share(share) => times_of(source, &[share])?[0],
        };
        let growth = vec![1.0; source.rows.len()];
        let strategies = decide(analysed, request, &growth)?;
        let source = &analysed.analysis.source;
        let rows = source
            .schema
            .tables
            .iter()
            .zip(snapshot::at(source, cut).templates)
            .map(|(t, rows)| (t.name.clone(), rows.len() as u64));
        let targets = Targets { rows: rows.collect(), ..Targets::default() };
        Ok((
            Plan {
                block_targets: targets.clone(),
                targets,
                share: 1.0,
                growth,
                cut: Some(cut),
                default_tools: Some(Vec::new()),
                ..Plan::default()
            },
            strategies,
        ))
    }

    /// Takes over the sizes that the tables got. Parts follow their parents, and rows that fit nowhere are left out.
    pub fn adopt_sizes(&mut self, sizes: impl IntoIterator<Item = (String, u64)>) {
        let mut changes = Vec::new();
        for (name, size) in sizes {
            if let Some(planned) =
                self.targets.rows.insert(name.clone(), size).filter(|&planned| planned != size)
            {
                changes.push(format!("`{name}` has {} rows in place of {}", count(size), count(planned)));
            }
        }
        if !changes.is_empty() {
            self.notes.push(format!("so that the source's rules hold, {}", changes.join(", ")));
        }
    }

    pub fn rows_of_block(&self, source: &Source) -> Vec<u32> {
        source.schema.tables.iter().map(|table| self.block_targets.rows[&table.name] as u32).collect()
    }

    pub fn scale(&self, source: &Arc<Source>, seed: u64) -> Result<Dataset> {
        if self.is_subset {
            return Ok(Dataset::of_source(source));
        }
        if let Some(cut) = self.cut {
            return Ok(Dataset::new(source.clone(), snapshot::at(source, cut)));
        }
        let order = ScaleRequest {
            source,
            rows: &self.rows_of_block(source),
            named: &self.named,
            targets: &self.block_targets,
            replicas: self.replicas,
            queries: &self.queries,
        };
        self.scaler.scale(&order, seed)
    }

    /// Adds the constraints' rules to a source that was analysed again, as making the plan did.
    pub fn restore_rules(&self, analysed: &mut Analysed, request: &Request) -> Result<()> {
        match &self.replay {
            Some(replay) => {
                continued::decide_later(analysed, &request.config, &self.growth, &replay.periods)?
            }
            None => decide(analysed, request, &self.growth)?,
        };
        Ok(())
    }

    /// The time of the copy's last new row, if new rows get new times.
    pub fn until(&self) -> Option<i64> {
        self.replay.as_ref().map(|replay| replay.periods.until)
    }

    /// A layout without its lists.
    pub fn frame(&self) -> Layout {
        Layout { replicas: self.replicas, ..Layout::default() }
    }
}

/// Whether a copy does without plain replicas, each of which would have a root of its own. It is then held in memory
/// whole, so a very large one does not, and its report says so.
fn needs_single_rows(source: &Source, rows: &[u64]) -> bool {
    const MOST_ROWS: u64 = 10_000_000;
    rows.iter().sum::<u64>() <= MOST_ROWS
        && (0..rows.len()).any(|table| !source.single_rows(table).is_empty())
}

/// Decides how a scaled copy keeps its constraints, and adds their rules to the source.
fn decide(analysed: &mut Analysed, request: &Request, growth: &[f64]) -> Result<Strategies> {
    let mode = if request.renumber { Mode::Renumbered } else { Mode::Copy };
    let plan = constraints::decide(&analysed.analysis, &analysed.scan, &request.config, growth, mode)?;
    Ok(plan.adopt(&mut analysed.analysis))
}

/// The size of each table in the profile of `--targets`, if the request has one and it fits the source.
fn profile_rows(
    source: &Source,
    instances: &FeatureInstances,
    request: &Request,
) -> Result<Option<Vec<f64>>> {
    let Some(profile) = &request.targets else { return Ok(None) };
    targets::file::check(profile, &source.schema, instances).context("--targets")?;
    let rows = source.schema.tables.iter().map(|table| profile.rows[&table.name] as f64).collect_vec();
    for (id, table) in source.schema.tables.iter().enumerate() {
        ensure!(
            rows[id] == 0.0 || source.rows[id] > 0 || table.lookup || request.empty.contains(&table.name),
            "the profile has rows in `{}`, and the source none to model them on; put some there, or add it to --empty",
            table.name
        );
    }
    Ok(Some(rows))
}

fn sizes_and_counts(
    source: &Arc<Source>,
    instances: &FeatureInstances,
    request: &Request,
) -> Result<(Vec<f64>, BaseCounts)> {
    let source_rows = source.rows.iter().map(|&rows| f64::from(rows)).collect_vec();
    let has_times = request.is_by_history() || request.until.is_some();
    let history = has_times.then(|| History::of(source, instances)).transpose()?;
    let until = history.as_ref().map(|history| request.end(history.last())).transpose()?.flatten();
    let base = match (profile_rows(source, instances, request)?, &history, until) {
        (Some(rows), ..) => rows,
        (None, Some(history), Some(until)) if request.factor.is_none() => history.rows_at(until),
        _ => source_rows.clone(),
    };
    let rows = sizes::plan(source, &base, request.factor, &request.rows)?;
    let base_counts = match (&request.targets, &history) {
        (Some(profile), _) => BaseCounts::from(profile),
        (None, Some(history)) if request.is_by_history() => history.forecast(&rows),
        _ => BaseCounts::from(&targets::profile(&Dataset::of_source(source), instances)),
    };
    Ok((rows, base_counts))
}
