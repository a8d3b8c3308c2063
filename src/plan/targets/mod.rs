//! What a copy should measure: sizes, and a target for each feature from a rule, a profile, history or the user.

pub mod file;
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
    Cells, Dataset, FeatureInstances, Kind, Profile, Queries, Sizes, Source, Target, Targets,
};
use crate::tools::{coappear, fanout, linear, pairwise};

/// Counts at some size, from which targets at another size are made.
#[derive(Clone, Debug, Default)]
pub struct BaseCounts {
    pub rows: BTreeMap<String, f64>,
    pub features: BTreeMap<Kind, BTreeMap<String, Cells>>,
    pub queries: BTreeMap<String, Queries>,
}

/// A target that could not be met as it was.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Repair {
    pub feature: Kind,
    pub instance: String,
    /// The conditions that it broke.
    pub conditions: Vec<String>,
    /// The sum of the changes to its counts, over the sum of its counts.
    pub moved: f64,
}

/// Measures a dataset in memory, as `report::measure` does in SQL.
pub fn profile(data: &Dataset, instances: &FeatureInstances) -> Profile {
    let schema = data.schema();
    let mut profile = Profile::default();
    for (id, table) in schema.tables.iter().enumerate() {
        profile.rows.insert(table.name.clone(), data.rows(id).into());
        profile.lookups.extend(table.lookup.then(|| table.name.clone()));
    }
    let groups: Vec<_> = instances.groups.par_iter().map(|group| coappear::count(data, group)).collect();
    let (pairs, queries): (Vec<_>, Vec<_>) =
        instances.triples.par_iter().map(|t| pairwise::count(data, t)).unzip();
    let counts = itertools::chain!(
        instances.fanouts.iter().map(|&link| (
            Kind::Fanout,
            &schema.links[link].name,
            fanout::count(data, link)
        )),
        instances.chains.iter().zip(linear::count(data, instances)).map(|(c, counts)| (
            Kind::Linear,
            &c.name,
            counts
        )),
        instances.groups.iter().zip(groups).map(|(group, counts)| (Kind::Coappear, &group.name, counts)),
        instances.triples.iter().zip(pairs).map(|(triple, counts)| (Kind::Pairwise, &triple.name, counts)),
    );
    for (kind, name, counts) in counts.filter(|(kind, _, counts)| *kind == Kind::Linear || !counts.is_empty())
    {
        profile.features.entry(kind).or_default().insert(name.clone(), counts);
    }
    let queries = instances.triples.iter().map(|triple| triple.name.clone()).zip(queries);
    profile.queries = queries.filter(|(_, queries)| *queries != [0.0; 4]).collect();
    profile
}

impl From<&Profile> for BaseCounts {
    fn from(profile: &Profile) -> BaseCounts {
        let features = profile.features.iter().map(|(&kind, instances)| {
            (kind, instances.iter().map(|(name, n)| (name.clone(), Target::scaled(n, 1.0).cells)).collect())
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

/// Runs each tool's generator: resizes `base_counts` to `rows`, which may be fractions, puts the user's targets
/// in place of the resized ones, and repairs what cannot be met.
pub fn generate(
    base_counts: &BaseCounts,
    source: &Source,
    instances: &FeatureInstances,
    rows: &[f64],
    config: &Config,
) -> Result<(Targets, Vec<Repair>)> {
    let schema = &source.schema;
    let given = user::targets(config, schema, instances)?;
    let based = |kind, name: &str| base_counts.features.get(&kind).and_then(|instances| instances.get(name));
    let old_rows =
        schema.tables.iter().map(|table| base_counts.rows.get(&table.name).copied().unwrap_or(0.0));
    let mut sizes = Sizes { source, rows: [old_rows.collect(), rows.to_vec()], linked: Default::default() };
    for link in &schema.links {
        let old = based(Kind::Fanout, &link.name).map_or(0.0, children);
        let null_share = config.columns.get(&link.name).and_then(|column| column.null_share);
        let asked = given.get(&(Kind::Fanout, link.name.clone())).filter(|_| link.optional).map(children);
        let asked = asked.or(null_share.map(|share| rows[link.child] * (1.0 - share)));
        let new = asked.unwrap_or(old * sizes.growth(link.child)).min(rows[link.child]);
        sizes.linked[0].push(old);
        sizes.linked[1].push(if rows[link.parent] > 0.0 { new } else { 0.0 });
    }
    for link in 0..schema.links.len() {
        let room = sizes.most_sharing(&[link]).map_or(f64::MAX, |most| most * sizes.parents(link));
        sizes.linked[1][link] = sizes.linked[1][link].min(room);
    }

    let (mut targets, mut repairs) = (Targets::default(), Vec::new());
    type Resize<'a> = &'a dyn Fn(&Cells) -> Target;
    type Mend<'a> = &'a dyn Fn(&mut Target) -> Vec<&'static str>;
    let mut add = |targets: &mut Targets, kind, name: &String, resize: Resize, repair: Mend| {
        let own =
            given.get(&(kind, name.clone())).map(|cells| Target { cells: cells.clone(), multiplier: 1.0 });
        let Some(asked) = own.or_else(|| based(kind, name).map(resize)) else { return };
        let mut target = asked.clone();
        let conditions = repair(&mut target).into_iter().unique().map(String::from).collect_vec();
        if !conditions.is_empty() {
            repairs.push(Repair {
                feature: kind,
                instance: name.clone(),
                conditions,
                moved: moved(&asked, &target),
            });
        }
        target.cells.retain(|_, count| kind == Kind::Linear || *count > 1e-9);
        if !target.cells.is_empty() && target.multiplier > 0.0 {
            targets.features.entry(kind).or_default().insert(name.clone(), target);
        }
    };
    for &link in &instances.fanouts {
        let resize = |cells: &Cells| fanout::generate::resize(cells, link, &sizes);
        let repair = |target: &mut Target| fanout::generate::repair(target, link, &sizes);
        add(&mut targets, Kind::Fanout, &schema.links[link].name, &resize, &repair);
    }
    for chain in &instances.chains {
        let with_children = chain.links.iter().map(|&link| {
            let target =
                targets.features.get(&Kind::Fanout).and_then(|all| all.get(&schema.links[link].name));
            target.map_or(0.0, |t| {
                t.cells.iter().map(|(c, n)| (f64::from(c.0[0]) * t.multiplier).min(1.0) * n).sum()
            })
        });
        let with_children = with_children.collect_vec();
        let resize = |cells: &Cells| linear::generate::resize(cells, chain, &sizes, &with_children);
        add(&mut targets, Kind::Linear, &chain.name, &resize, &|t| {
            linear::generate::repair(t, chain, &sizes)
        });
    }
    for group in &instances.groups {
        let resize = |cells: &Cells| coappear::generate::resize(cells, group, &sizes);
        add(&mut targets, Kind::Coappear, &group.name, &resize, &|t| {
            coappear::generate::repair(t, group, &sizes)
        });
    }
    for triple in &instances.triples {
        let resize = |cells: &Cells| pairwise::generate::resize(cells, triple, &sizes);
        add(&mut targets, Kind::Pairwise, &triple.name, &resize, &|t| {
            pairwise::generate::repair(t, triple, &sizes)
        });
        if let Some(&old) = base_counts.queries.get(&triple.name) {
            let queries = pairwise::generate::queries(old, triple, &sizes, &targets);
            targets.queries.insert(triple.name.clone(), queries);
        }
    }
    for (table, rows) in schema.tables.iter().zip(rows) {
        targets.rows.insert(table.name.clone(), sizes::whole(*rows));
        targets.lookups.extend(table.lookup.then(|| table.name.clone()));
    }
    Ok((targets, repairs))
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
    use crate::model::{Cell, Random};
    use crate::report::Fidelity;
    use crate::scalers::{ScaleRequest, Scaler};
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
                let data = scaler.scale(&ScaleRequest { source, rows: &rows, targets: &targets, replicas: 0, future: None }, seed).unwrap();
                let means = Fidelity::of(&targets, &profile(&data, &instances)).means();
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
                let data = scaler.scale(&ScaleRequest { source, rows: &rows, targets: &targets, replicas: 0, future: None }, seed).unwrap();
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
        let check = |kind: Kind, name: &str, cells: &[(&[u32], f64)], conditions: &[&str]| {
            let cells = cells.iter().map(|(cell, count)| (Cell(cell.to_vec()), *count)).collect();
            let config =
                Config { targets: [(kind, [(name.into(), cells)].into())].into(), ..Config::default() };
            let (mut targets, repairs) =
                generate(&base_counts, source, &instances, &[4.0, 10.0, 30.0], &config).unwrap();
            let repair = repairs.iter().find(|repair| repair.instance == name).unwrap();
            assert_eq!(repair.conditions, conditions);
            assert!(repair.moved > 0.0);
            targets.features.remove(&kind).unwrap().remove(name).unwrap()
        };
        let (chain, triple) = ("t2.l1 > t1.l0", "t2.l1, t2.l2, t1.l0");
        let linear =
            check(Kind::Linear, chain, &[(&[0, 1], 2.0), (&[1, 2], 50.0), (&[0, 2], 9.0)], &["L1", "L2"]);
        assert_eq!(linear.cells.into_values().collect_vec(), [2.0, 2.0, 4.0]);
        check(Kind::Linear, chain, &[(&[0, 1], 9.0), (&[1, 2], 2.0), (&[0, 2], 4.0)], &["L3"]);
        check(Kind::Linear, chain, &[(&[0, 1], 10.0), (&[1, 2], 4.0), (&[0, 2], 1.0)], &["L4"]);
        let coappear = check(Kind::Coappear, "t0 x t1", &[(&[2], 5.0)], &["C1"]);
        assert_eq!(coappear.cells.into_values().collect_vec(), [20.0, 5.0]);
        let pairwise = check(
            Kind::Pairwise,
            triple,
            &[(&[3, 0], 40.0), (&[1], 9.0)],
            &["P1", "SP1", "P3", "P2 and SP2"],
        );
        assert!(
            (pairwise.cells.iter().map(|(cell, n)| f64::from(cell.0[0]) * n).sum::<f64>() - 30.0).abs()
                < 1e-6
        );
        assert!(
            (check(
                Kind::Fanout,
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
