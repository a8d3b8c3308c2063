//! What a tool is, and the tools that Aspect comes with.

pub mod coappear;
pub mod fanout;
mod graph;
pub mod linear;
mod marks;
pub mod pairwise;
pub mod queries;
pub mod responders;
mod sampler;
mod self_responses;
pub mod simple;
pub mod tactics;
mod tally;

use std::sync::Arc;

use anyhow::{Context as _, Result};

pub(crate) use self::graph::LinkGraph;
pub use self::sampler::MoveSampler;
use crate::config::Config;
use crate::model::query::Query;
use crate::model::{
    Cell, Cells, Change, Counts, Dataset, FeatureInstances, FieldId, Metric, Modification, Schema, TableId,
    Target, Targets,
};

/// Makes a tool for one run.
pub type Factory = fn() -> Box<dyn Tool>;

/// The tools in their default order: those that cause many modifications come before those that
/// count rare patterns, which the others would otherwise break.
pub const BUILT_IN: &[Factory] = &[
    || Box::new(simple::Shares::nulls()),
    || Box::new(simple::Shares::frequencies()),
    || Box::new(fanout::Fanout::default()),
    || Box::new(linear::Linear::default()),
    || Box::new(responders::Responders::default()),
    || Box::new(coappear::Coappear::default()),
    || Box::new(pairwise::Pairwise::default()),
    || Box::new(queries::Queries::default()),
];

/// The built-in tools that have a metric, in the order in which their targets are made and shown.
pub const MEASURED: [&str; 4] = [fanout::NAME, linear::NAME, coappear::NAME, pairwise::NAME];

/// The metric of each tool that has one, with the tool's name. A later one's targets may build on an earlier one's.
pub fn metrics(instances: &FeatureInstances) -> Vec<(&str, Arc<dyn Metric + '_>)> {
    let mut metrics: Vec<(&str, Arc<dyn Metric + '_>)> = vec![
        (fanout::NAME, Arc::new(fanout::metric::FanoutMetric(&instances.fanouts))),
        (linear::NAME, Arc::new(linear::metric::LinearMetric(&instances.chains))),
        (coappear::NAME, Arc::new(coappear::metric::CoappearMetric(&instances.groups))),
        (pairwise::NAME, Arc::new(pairwise::metric::PairwiseMetric(&instances.triples))),
    ];
    for (tool, metric) in &instances.added {
        metrics.push((tool, metric.clone()));
    }
    metrics
}

/// The instances of the built-in features, and of those that the `added` tools bring.
pub fn instances(schema: &Schema, config: &Config, added: &[Factory]) -> Result<FeatureInstances> {
    let mut instances = FeatureInstances::of(schema);
    for tool in added.iter().map(|make| make()) {
        let metric = tool.metric(&MetricContext { schema, config });
        let metric =
            metric.with_context(|| format!("the tool `{}` cannot find its instances", tool.name()))?;
        if let Some(metric) = metric {
            instances.added.push((tool.name().into(), metric.into()));
        }
    }
    Ok(instances)
}

/// Refuses a cell of a built-in feature that has not the right `shape`, counts nothing, or is absurdly large.
fn check_cell(cell: &Cell, has_shape: bool, shape: &str) -> Result<(), String> {
    // This bounds the arrays that count a parent's children.
    const MAX_CHILDREN: u32 = 100_000_000;
    let largest = cell.0.iter().copied().max().unwrap_or(0);
    if has_shape && (1..=MAX_CHILDREN).contains(&largest) { Ok(()) } else { Err(shape.into()) }
}

/// Tweaks one feature of a dataset towards a target. A tool knows nothing of the others.
///
/// Given the same seed, a tool must do the same: take random numbers only from the [`MoveSampler`], and
/// keep state only in the [`Feature`].
pub trait Tool: Send + Sync {
    /// The name by which `--tools`, the config and the report know it.
    fn name(&self) -> &str;

    /// How the feature is measured and what it should be at other sizes. With a metric, the feature is in
    /// profiles, forecasts and reports, and the config can set its targets. Without one, the tool works
    /// out its own target.
    fn metric(&self, _context: &MetricContext) -> Result<Option<Box<dyn Metric>>> {
        Ok(None)
    }

    /// The generator: works out the target, once for each run.
    fn generate(&mut self, context: &TargetContext) -> Result<()>;

    /// For a tool without a metric: the name and target of each instance, with the cells of
    /// [`Feature::statistics`]. They are shown beside the counts while a run goes on.
    fn targets(&self) -> Vec<(String, Cells)> {
        Vec::new()
    }

    /// The calculator: counts the feature from nothing, at the start of each batch.
    fn calculate(&self, data: &Dataset) -> Box<dyn Feature>;

    /// The part of the tweaking algorithm that plans many modifications at once. It runs at the start of
    /// each turn; the coordinator then draws on [`Feature::propose`].
    fn tweak(&self, _turn: &mut dyn Turn) -> Result<()> {
        Ok(())
    }
}

/// A tool's statistics of one dataset. A feature has one or more *instances*, numbered from 0.
pub trait Feature: Send + Sync {
    /// The fields that it reads. It is not asked about changes to others.
    fn fields(&self) -> Vec<FieldId>;

    /// The name and counts of each instance, which the coordinator commits to the side table.
    fn statistics(&self) -> Vec<(String, Counts)>;

    /// How far an instance is from its target; 0 is on target, and 1 is all wrong.
    fn error(&self, instance: usize) -> f64;

    /// The validator: calls `predict` once for each instance that `change` affects, with its error afterwards.
    fn validate(&self, change: &Change, predict: &mut dyn FnMut(usize, f64));

    /// The updater: takes note of a change that is about to be applied.
    fn update(&mut self, change: &Change);

    /// What a change adds to the cost of the instances, which the joint optimisation lowers.
    #[doc(hidden)]
    fn cost(&self, change: &Change) -> f64 {
        let mut rise = 0.0;
        self.validate(change, &mut |instance, error| rise += cost(error) - cost(self.error(instance)));
        // The same error spread over a few cells would cost about this share.
        0.3 * rise
    }

    /// The cost in parts, for a built-in tool whose instances are slow to judge: `aimed` comes first, and the
    /// rest are skipped once `add` returns false. Such a tool may also add harm that its errors do not show.
    #[doc(hidden)]
    fn costs(&self, change: &Change, _aimed: Option<usize>, add: &mut dyn FnMut(f64) -> bool) {
        add(self.cost(change));
    }

    /// How much its error counts when effort is shared out, and when the coordinator asks whether to go on.
    #[doc(hidden)]
    fn stress(&self) -> f64 {
        1.0
    }

    /// The tweaking algorithm: one modification that is likely to lower the error of `instance`.
    /// Several threads call it at once.
    fn propose(&self, _instance: usize, _sampler: &mut MoveSampler) -> Option<Modification> {
        None
    }
}

/// What an error costs in the joint optimisation. It grows faster than the error, so that a count which is far off may disturb one
/// that is met, which is then easy to mend. On the plain sum, the counts that are met block most moves.
#[inline]
pub(crate) fn cost(error: f64) -> f64 {
    150.0 * error * error.sqrt()
}

/// A tool's hold on the coordinator during [`Tool::tweak`].
pub trait Turn {
    /// The dataset as it is now, with random numbers.
    fn scout(&mut self) -> MoveSampler<'_>;

    /// Applies the first of `alternatives` that the validators accept, and says which that was.
    fn submit(&mut self, alternatives: &[Modification]) -> Result<Option<usize>>;
}

/// What [`Tool::metric`] works from.
pub struct MetricContext<'a> {
    schema: &'a Schema,
    config: &'a Config,
}

impl MetricContext<'_> {
    /// The source's schema.
    pub fn schema(&self) -> &Schema {
        self.schema
    }

    /// The config's `[tools.NAME]` table, if it has one.
    pub fn settings<T: serde::de::DeserializeOwned>(&self, name: &str) -> Result<Option<T>> {
        settings(self.config, name)
    }
}

/// What a generator works from.
pub struct TargetContext<'a> {
    pub(crate) source: &'a Dataset,
    pub(crate) rows: &'a [u32],
    pub(crate) instances: &'a FeatureInstances,
    pub(crate) targets: &'a Targets,
    pub(crate) config: &'a Config,
    pub(crate) queries: &'a Arc<[Query]>,
}

impl TargetContext<'_> {
    /// The source's rows.
    pub fn source(&self) -> &Dataset {
        self.source
    }

    /// The number of rows that a table has in the dataset to be tweaked.
    pub fn rows(&self, table: TableId) -> u32 {
        self.rows[table]
    }

    /// The config's `[tools.NAME]` table, if it has one.
    pub fn settings<T: serde::de::DeserializeOwned>(&self, name: &str) -> Result<Option<T>> {
        settings(self.config, name)
    }

    /// The target that a tool's [`Metric`] gave one instance, for the dataset to be tweaked.
    pub fn target(&self, tool: &str, instance: &str) -> Option<&Target> {
        self.targets.get(tool, instance)
    }
}

fn settings<T: serde::de::DeserializeOwned>(config: &Config, tool: &str) -> Result<Option<T>> {
    let settings = config.tools.get(tool).map(T::deserialize).transpose();
    settings.map_err(|error| anyhow::anyhow!("in the config's [tools.{tool}]: {error}"))
}
