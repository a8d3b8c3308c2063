//! Small sources for the unit tests.

use std::sync::Arc;

use proptest::test_runner::{Config, RngSeed};

use crate::model::{Link, NULL, Random, Schema, Source, Table};

/// So many cases, the same on every run.
pub fn cases(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

/// Tables `t0`, `t1` and so on with these sizes, and links as (child, parent, the parent of each row).
pub fn source(rows: &[u32], links: &[(usize, usize, Vec<u32>)]) -> Arc<Source> {
    let tables = (0..rows.len()).map(|table| Table { name: format!("t{table}"), lookup: false });
    let described = links.iter().enumerate().map(|(id, &(child, parent, ref values))| Link {
        name: format!("t{child}.l{id}"),
        child,
        parent,
        key: "id".into(),
        optional: values.contains(&NULL),
        hidden: false,
    });
    Arc::new(Source {
        schema: Schema { tables: tables.collect(), links: described.collect(), attributes: Vec::new() },
        rows: rows.to_vec(),
        fields: links.iter().map(|link| link.2.clone()).collect(),
        births: vec![None; rows.len()],
        traits: vec![Vec::new(); rows.len()],
        rules: Vec::new(),
        lives: Vec::new(),
        kept_rows: Vec::new(),
        pinned: Default::default(),
    })
}

/// Links with these ends, whose rows prefer the first parents. With `nulls`, some links are optional.
pub fn linked(rows: &[u32], ends: &[(usize, usize)], nulls: bool, random: &mut Random) -> Arc<Source> {
    let links = ends.iter().map(|&(child, parent)| {
        let (null_share, skew) = (if nulls && random.chance(0.4) { 0.3 } else { 0.0 }, 1.0 + random.unit());
        let draw = |_| {
            if random.chance(null_share) {
                NULL
            } else {
                (f64::from(rows[parent]) * random.unit().powf(skew)) as u32
            }
        };
        (child, parent, (0..rows[child]).map(draw).collect())
    });
    source(rows, &links.collect::<Vec<_>>())
}

/// Users, posts and responses, with further tables and links at random, self links and cycles among them.
pub fn random_source(random: &mut Random) -> Arc<Source> {
    let rows: Vec<u32> = (0..3 + random.below(3)).map(|table| 3 + random.below(6 + 8 * table)).collect();
    let mut ends = vec![(1, 0), (2, 1), (2, 0)];
    for _ in 0..random.below(6) {
        ends.push((random.below(rows.len() as u32) as usize, random.below(rows.len() as u32) as usize));
    }
    linked(&rows, &ends, true, random)
}
