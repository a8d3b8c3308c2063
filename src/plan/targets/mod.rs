//! What a copy should measure: sizes, and a target for each feature from a rule, a profile, history or the user.

pub mod file;
pub mod fit;
pub mod history;
pub mod sizes;
mod user;

use std::collections::BTreeMap;

use anyhow::Result;
use itertools::Itertools;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use crate::config::Config;
use crate::model::{
    Cells, Dataset, FeatureInstances, Profile, Queries, Schema, Sizes, Source, Target, Targets, Triple,
};
use crate::tools::pairwise::{self, queries};
use crate::tools::{self, fanout};

/// Counts at some size, from which targets at another size are made.
#[derive(Clone, Debug, Default)]
pub struct BaseCounts {
    pub rows: BTreeMap<String, f64>,
    /// By tool and instance.
    pub features: BTreeMap<String, BTreeMap<String, Cells>>,
    pub queries: BTreeMap<String, Queries>,
}

/// A target that could not be met as it was.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Repair {
    pub feature: String,
    pub instance: String,
    /// The conditions that it broke.
    pub conditions: Vec<String>,
    /// The sum of the changes to its counts, over the sum of its counts.
    pub moved: f64,
}

/// Measures a dataset in memory, as `measure::measure` does in SQL.
pub fn profile(data: &Dataset, instances: &FeatureInstances) -> Profile {
    let schema = data.schema();
    let mut profile = Profile::default();
    for (id, table) in schema.tables.iter().enumerate() {
        profile.rows.insert(table.name.clone(), data.rows(id).into());
    }
    profile.lookups = lookups(schema);
    for (tool, metric) in tools::metrics(instances) {
        for (name, counts) in metric.instances(schema).into_iter().zip(metric.count(data)) {
            profile.insert(tool, &*metric, name, counts);
        }
    }
    let answer = |triple: &Triple| {
        let pairs = profile.get(pairwise::NAME, &triple.name);
        (triple.name.clone(), queries::count(data, triple, pairs))
    };
    let answers = instances.triples.par_iter().map(answer);
    profile.queries = answers.filter(|(_, values)| *values != [0.0; 4]).collect();
    profile
}

fn lookups(schema: &Schema) -> Vec<String> {
    schema.tables.iter().filter(|table| table.lookup).map(|table| table.name.clone()).collect()
}

impl Targets {
    /// What `profile` measures once its growing tables have `factor` times the rows.
    pub fn proportional(
        profile: &Profile,
        schema: &Schema,
        instances: &FeatureInstances,
        factor: f64,
    ) -> Targets {
        let mut targets = Targets { lookups: profile.lookups.clone(), ..Targets::default() };
        for (table, &rows) in &profile.rows {
            let factor = if profile.lookups.contains(table) { 1.0 } else { factor };
            targets.rows.insert(table.clone(), (rows as f64 * factor).round() as u64);
        }
        for (tool, metric) in tools::metrics(instances) {
            for (instance, name) in metric.instances(schema).into_iter().enumerate() {
                if let Some(counts) = profile.get(tool, &name) {
                    targets.insert(tool, name, metric.replicated(instance, counts, factor, schema));
                }
            }
        }
        for (triple, &values) in &profile.queries {
            targets.queries.insert(triple.clone(), queries::replicated(values, factor));
        }
        targets
    }
}

impl BaseCounts {
    fn get(&self, tool: &str, instance: &str) -> Option<&Cells> {
        self.features.get(tool)?.get(instance)
    }
}

impl From<&Profile> for BaseCounts {
    fn from(profile: &Profile) -> BaseCounts {
        let features = profile.features.iter().map(|(tool, instances)| {
            (
                tool.clone(),
                instances.iter().map(|(name, n)| (name.clone(), Target::scaled(n, 1.0).cells)).collect(),
            )
        });
        BaseCounts {
            rows: profile.rows.iter().map(|(table, &rows)| (table.clone(), rows as f64)).collect(),
            features: features.collect(),
            queries: profile.queries.clone(),
        }
    }
}

fn children(cells: &Cells) -> f64 {
    cells.iter().map(|(cell, parents)| f64::from(cell.0[0]) * parents).sum()
}

/// Has each tool resize `base_counts` to `rows`, which may be fractions. The user's targets take the place of
/// the resized ones, and what cannot be met is repaired.
pub fn generate(
    base_counts: &BaseCounts,
    source: &Source,
    instances: &FeatureInstances,
    rows: &[f64],
    config: &Config,
) -> Result<(Targets, Vec<Repair>)> {
    let schema = &source.schema;
    user::check_config(config, schema, instances)?;
    let mut sizes = sizes_of(base_counts, source, rows, config);
    let mut repairs = Vec::new();
    for (tool, metric) in tools::metrics(instances) {
        for (instance, name) in metric.instances(schema).into_iter().enumerate() {
            let asked = match user::target(config, tool, &name) {
                Some(cells) => Some(Target::new(cells.clone())),
                None => metric.target(instance, base_counts.get(tool, &name), &sizes),
            };
            let Some(asked) = asked else { continue };
            let mut target = asked.clone();
            let broken = metric.repair(instance, &mut target, &sizes);
            if !broken.is_empty() {
                repairs.push(Repair {
                    feature: tool.into(),
                    instance: name.clone(),
                    conditions: broken.into_iter().unique().map(String::from).collect(),
                    moved: moved(&asked, &target),
                });
            }
            if !metric.keeps_zeros() {
                target.cells.retain(|_, count| *count > 1e-9);
                if target.cells.is_empty() || target.multiplier <= 0.0 {
                    continue;
                }
            }
            sizes.targets.insert(tool, name, target);
        }
    }
    for triple in &instances.triples {
        if let Some(&base) = base_counts.queries.get(&triple.name) {
            let values = queries::resize(base, triple, &sizes);
            sizes.targets.queries.insert(triple.name.clone(), values);
        }
    }
    let mut targets = sizes.targets;
    for (table, rows) in schema.tables.iter().zip(rows) {
        targets.rows.insert(table.name.clone(), sizes::whole(*rows));
    }
    targets.lookups = lookups(schema);
    Ok((targets, repairs))
}

/// The rows and linked rows that all targets have to agree with.
fn sizes_of<'a>(base_counts: &BaseCounts, source: &'a Source, rows: &[f64], config: &Config) -> Sizes<'a> {
    let schema = &source.schema;
    let base_rows =
        schema.tables.iter().map(|table| base_counts.rows.get(&table.name).copied().unwrap_or(0.0));
    let mut sizes = Sizes {
        source,
        rows: [base_rows.collect(), rows.to_vec()],
        linked: Default::default(),
        targets: Targets::default(),
    };
    for link in &schema.links {
        let old = base_counts.get(fanout::NAME, &link.name).map_or(0.0, children);
        let by_fanout =
            user::target(config, fanout::NAME, &link.name).filter(|_| link.optional).map(children);
        let null_share = config.columns.get(&link.name).and_then(|column| column.null_share);
        let asked = by_fanout.or(null_share.map(|share| rows[link.child] * (1.0 - share)));
        let new = asked.unwrap_or(old * sizes.growth(link.child)).min(rows[link.child]);
        sizes.linked[0].push(old);
        sizes.linked[1].push(if rows[link.parent] > 0.0 { new } else { 0.0 });
    }
    for link in 0..schema.links.len() {
        let room = sizes.most_sharing(&[link]).map_or(f64::MAX, |most| most * sizes.parents(link));
        sizes.linked[1][link] = sizes.linked[1][link].min(room);
    }
    sizes
}

fn moved(from: &Target, to: &Target) -> f64 {
    let cells = from.cells.keys().chain(to.cells.keys()).unique();
    let changed: f64 = cells.map(|cell| (from.get(cell) - to.get(cell)).abs()).sum();
    changed / from.cells.values().sum::<f64>().max(1.0) + (to.multiplier / from.multiplier - 1.0).abs()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::history::{ScaleRequest, Scaler};
    use crate::model::{Cell, Random};
    use crate::report::Fidelity;
    use crate::testing::{cases, linked, random_source};

    proptest! {
        #![proptest_config(cases(64))]

        #[test]
        fn proportional_targets_need_no_repair_and_replicas_meet_them(seed: u64, times in 1..5u32) {
            let source = &random_source(&mut Random::new(seed, "test"));
            let (instances, rows) = (FeatureInstances::of(&source.schema), source.rows.iter().map(|rows| rows * times).collect_vec());
            let base_counts = BaseCounts::from(&profile(&Dataset::of_source(source), &instances));
            let (targets, repairs) = generate(&base_counts, source, &instances, &rows.iter().map(|&n| n.into()).collect_vec(), &Config::default()).unwrap();
            prop_assert_eq!(repairs, []);
            for scaler in [Scaler::Auto, Scaler::Rex] {
                let data = scaler.scale(&ScaleRequest { source, rows: &rows, targets: &targets, named: &[], replicas: 0, queries: &[] }, seed).unwrap();
                let means = Fidelity::by_metrics(&targets, &profile(&data, &instances), &instances).means();
                prop_assert!(means.values().all(|&error| error < 1e-9), "{:?}: {:?}", scaler, means);
            }
        }

        #[test]
        fn every_scaler_gives_exact_sizes_and_valid_links(seed: u64) {
            let random = &mut Random::new(seed, "test");
            let source = &random_source(random);
            let (instances, rows) = (FeatureInstances::of(&source.schema), source.rows.iter().map(|&rows| 1 + random.below(4 * rows)).collect_vec());
            let base_counts = BaseCounts::from(&profile(&Dataset::of_source(source), &instances));
            let (targets, _) = generate(&base_counts, source, &instances, &rows.iter().map(|&n| n.into()).collect_vec(), &Config::default()).unwrap();
            for scaler in [Scaler::Auto, Scaler::Dscaler, Scaler::Rand] {
                let data = scaler.scale(&ScaleRequest { source, rows: &rows, targets: &targets, named: &[], replicas: 0, queries: &[] }, seed).unwrap();
                prop_assert_eq!((0..rows.len()).map(|table| data.rows(table)).collect_vec(), &rows[..]);
                for (id, link) in source.schema.links.iter().enumerate() {
                    prop_assert!(data.column(id).iter().all(|&parent| parent < rows[link.parent] || link.optional && parent == crate::model::NULL));
                }
            }
        }
    }

    #[test]
    fn infeasible_targets_are_repaired_to_the_papers_conditions() {
        let source = &linked(&[4, 10, 30], &[(1, 0), (2, 1), (2, 0)], false, &mut Random::new(1, "test"));
        let instances = FeatureInstances::of(&source.schema);
        let base_counts = BaseCounts::from(&profile(&Dataset::of_source(source), &instances));
        let check = |tool: &str, name: &str, cells: &[(&[u32], f64)], conditions: &[&str]| {
            let cells = cells.iter().map(|(cell, count)| (Cell(cell.to_vec()), *count)).collect();
            let config = Config {
                targets: [(tool.into(), [(name.into(), cells)].into())].into(),
                ..Config::default()
            };
            let (mut targets, repairs) =
                generate(&base_counts, source, &instances, &[4.0, 10.0, 30.0], &config).unwrap();
            let repair = repairs.iter().find(|repair| repair.instance == name).unwrap();
            assert_eq!(repair.conditions, conditions);
            assert!(repair.moved > 0.0);
            targets.features.remove(tool).unwrap().remove(name).unwrap()
        };
        let (chain, triple) = ("t2.l1 > t1.l0", "t2.l1, t2.l2, t1.l0");
        let linear =
            check("linear", chain, &[(&[0, 1], 2.0), (&[1, 2], 50.0), (&[0, 2], 9.0)], &["L1", "L2"]);
        assert_eq!(linear.cells.into_values().collect_vec(), [2.0, 2.0, 4.0]);
        check("linear", chain, &[(&[0, 1], 9.0), (&[1, 2], 2.0), (&[0, 2], 4.0)], &["L3"]);
        check("linear", chain, &[(&[0, 1], 10.0), (&[1, 2], 4.0), (&[0, 2], 1.0)], &["L4"]);
        let coappear = check("coappear", "t0 x t1", &[(&[2], 5.0)], &["C1"]);
        assert_eq!(coappear.cells.into_values().collect_vec(), [20.0, 5.0]);
        let pairwise =
            check("pairwise", triple, &[(&[3, 0], 40.0), (&[1], 9.0)], &["P1", "SP1", "P3", "P2 and SP2"]);
        assert!(
            (pairwise.cells.iter().map(|(cell, n)| f64::from(cell.0[0]) * n).sum::<f64>() - 30.0).abs()
                < 1e-6
        );
        assert!(
            (check(
                "fanout",
                "t2.l1",
                &[(&[1], 25.0)],
                &["more parents than the table has rows", "another number of children than there are"]
            )
            .children()
                - 30.0)
                .abs()
                < 1e-6
        );
    }
}
