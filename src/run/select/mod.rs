//! Reads a part of a source: surveys it, chooses rows, and spools them.

mod findings;
mod survey;

use anyhow::{Result, ensure};
use itertools::Itertools;
use tokio_postgres::Client;

use self::survey::{Survey, Surveyed};
use super::Context;
use super::estimate::{Allowance, check_source};
use crate::analysis;
use crate::analysis::finding::Finding;
use crate::catalog::{Catalog, Placement};
use crate::config::Config;
use crate::model::{FeatureInstances, Profile, Row, TableId};
use crate::plan::selection::graph::{Graph, Role};
use crate::plan::selection::{Reason, RowCondition, Selected, Selection, TableSelection};
use crate::source::select::sample::Sampler;
use crate::source::select::{self, Choice, RowLocator, RowSet};
use crate::spool::Spool;
use crate::tools::fanout;

/// So many parents tell a link's fan-outs.
const FANOUT_SAMPLE: usize = 5000;
/// A source of at most so many rows is measured whole for the report.
const MEASURED_WHOLE: u64 = 1_000_000;

/// What a run asks of a source, as far as it decides which rows are read.
pub struct Selecting<'a> {
    pub context: &'a Context,
    /// In the transaction that read the catalog.
    pub client: &'a Client,
    pub config: &'a Config,
    pub selection: &'a Selection,
    pub seed: u64,
    pub keep: Option<&'a [String]>,
    pub empty: &'a [bool],
    pub memory: Allowance,
    /// Whether a report will hold the part against the source's features.
    pub is_compared: bool,
}

/// What the chosen rows cannot tell about the source themselves.
pub struct Part {
    /// With the links that were found.
    pub catalog: Catalog,
    pub lookups: Vec<String>,
    /// The findings whose columns are to be computed anew.
    pub derived: Vec<Finding>,
    pub pinned: Vec<(TableId, Row)>,
    pub selected: Selected,
    /// The source's features, if the part is to be compared with them.
    pub whole: Option<Profile>,
}

impl Selecting<'_> {
    /// Fills `spool`.
    pub async fn read(&self, declared: &Catalog, spool: &Spool) -> Result<Part> {
        let Selecting { context, client, config, .. } = *self;
        ensure!(
            declared.tables.iter().all(|table| table.placement == Placement::Local),
            "--where and --share cannot choose among the shards of a Citus cluster; use --factor"
        );
        context.progress.begin("sampling", 1);
        let locator = RowLocator { client, catalog: declared };
        let choice = Choice::check(locator, self.selection, self.seed).await?;
        let mut sampler = Sampler::new(locator, self.empty).await?;
        let Surveyed { catalog, lookups: detected, spool: sampled, large } =
            Survey { context, sampler: &sampler, config }.links_and_lookups().await?;
        let locator = RowLocator { client, catalog: &catalog };
        sampler.locator = locator;
        let mut graph = self.graph(&catalog, &detected, &choice.conditions);
        let is_whole = graph.roles.iter().map(|&role| role == Role::Whole).collect_vec();
        let lookups = is_whole.iter().positions(|&is_whole| is_whole);
        let lookups = lookups.map(|table| catalog.tables[table].label.clone()).collect_vec();

        let findings = Survey { context, sampler: &sampler, config }
            .findings(&graph, &lookups, &sampled, &large)
            .await?;
        for need in findings.iter().flat_map(|finding| &finding.needs) {
            graph.add_need(&catalog, need, !choice.conditions.is_empty());
        }
        let derived = findings::changed_by_selecting(findings);

        context.progress.begin("selecting", 1);
        let taken = choice.rows(&sampler, &graph).await?;
        let size = |table: TableId| {
            if is_whole[table] { sampler.rows[table] } else { taken[table].rows().len() as u64 }
        };
        let sizes = (0..taken.len()).map(size).collect_vec();
        check_source(&catalog, &sizes, self.memory)?;

        context.progress.begin("reading", sizes.iter().sum());
        for (table, set) in taken.iter().enumerate() {
            select::spool_rows(locator, config, table, (!is_whole[table]).then(|| set.rows()), spool).await?;
            context.progress.advance(sizes[table]);
        }
        let pinned = choice.pinned_positions(locator, Some(&taken)).await?;
        let selected = Selected {
            tables: tables(&sampler, &is_whole, &taken, spool).collect(),
            recomputed: derived.iter().map(|finding| finding.name.clone()).collect(),
            source_is_sampled: sampler.rows.iter().sum::<u64>() > MEASURED_WHOLE,
        };
        let whole = match self.is_compared {
            true => Some(self.measure(&sampler, &graph, &is_whole, selected.source_is_sampled).await?),
            false => None,
        };
        Ok(Part { catalog, lookups, derived, pinned, selected, whole })
    }

    /// A table that a condition chooses from is no lookup, and neither are those beneath it, unless `--keep` says so.
    fn graph(&self, catalog: &Catalog, detected: &[bool], conditions: &[RowCondition]) -> Graph {
        let links = Graph::new(vec![Role::Selected; detected.len()], select::edges(catalog));
        let beneath =
            conditions.iter().flat_map(RowCondition::tables).map(|table| links.beneath(table)).collect_vec();
        let listed = self.keep.map(|keep| analysis::listed(catalog, keep));
        let role = |table: TableId| {
            let is_kept = self.keep.is_some_and(|keep| keep.contains(&catalog.tables[table].label));
            let is_lookup = listed.as_deref().unwrap_or(detected)[table];
            match is_kept || is_lookup && !beneath.iter().any(|beneath| beneath[table]) {
                _ if self.empty[table] => Role::Empty,
                true => Role::Whole,
                false => Role::Selected,
            }
        };
        Graph::new((0..detected.len()).map(role).collect(), links.edges.clone())
    }

    /// The source's features: all of them, or those fan-outs that samples tell.
    async fn measure(
        &self,
        sampler: &Sampler<'_>,
        graph: &Graph,
        lookups: &[bool],
        by_samples: bool,
    ) -> Result<Profile> {
        let Selecting { context, .. } = *self;
        let catalog = sampler.locator.catalog;
        let schema = analysis::schema(catalog, lookups);
        let instances = FeatureInstances::of(&schema);
        // Tables that are left empty may be closed to this role.
        if !by_samples && !self.empty.contains(&true) {
            let names = catalog.tables.iter().map(|table| table.qualified()).collect_vec();
            let pool = context.source.readers(context.jobs, "pg_catalog").await?;
            return crate::measure::measure(&pool, catalog, &schema, &instances, &names, &context.progress)
                .await;
        }
        context.progress.begin("measuring", 1);
        let rows = catalog.tables.iter().map(|table| table.label.clone()).zip(sampler.rows.clone()).collect();
        let mut profile = Profile { rows, ..Profile::default() };
        for edge in &graph.edges {
            if let Some(link) = edge.link.filter(|link| instances.fanouts.contains(link)) {
                let fanouts = profile.features.entry(fanout::NAME.into()).or_default();
                fanouts.insert(catalog.links[link].name.clone(), sampler.fanout(edge, FANOUT_SAMPLE).await?);
            }
        }
        Ok(profile)
    }
}

fn tables(
    sampler: &Sampler,
    is_whole: &[bool],
    taken: &[RowSet],
    spool: &Spool,
) -> impl Iterator<Item = (String, TableSelection)> {
    sampler.locator.catalog.tables.iter().enumerate().map(move |(id, table)| {
        let counted = taken[id].reasons().counts().into_iter().map(|(reason, rows)| (reason, rows as u64));
        let reasons = counted.chain(is_whole[id].then(|| (Reason::Lookup, spool.rows(id)))).collect();
        (table.label.clone(), TableSelection { source_rows: sampler.rows[id].max(spool.rows(id)), reasons })
    })
}
