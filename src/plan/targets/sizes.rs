//! How many rows each table of a copy has.

use std::collections::BTreeMap;

use anyhow::{Result, anyhow, ensure};
use itertools::Itertools;

use crate::error::{Usage, unknown};
use crate::model::{NULL, RuleKind, Sizes, Source, TableId};
use crate::text::count;

/// The most rows in one table of a copy.
const MAX_ROWS: f64 = 1e11;

/// A table that has rows keeps at least one.
pub fn whole(rows: f64) -> u64 {
    if rows > 0.0 { (rows.round() as u64).max(1) } else { 0 }
}

/// The size of each table, as a fraction where a factor makes one. `base` is what the factor multiplies.
pub fn plan(
    source: &Source,
    base: &[f64],
    factor: Option<f64>,
    named: &BTreeMap<String, u64>,
) -> Result<Vec<f64>> {
    let schema = &source.schema;
    let mut factors: Vec<Option<f64>> = schema.tables.iter().map(|t| t.lookup.then_some(1.0)).collect();
    let mut exact = BTreeMap::new();
    for (name, &rows) in named {
        let names = schema.tables.iter().map(|table| table.name.as_str());
        let table = schema.table(name).ok_or_else(|| anyhow!("--rows: {}", unknown("table", name, names)))?;
        ensure!(
            !schema.tables[table].lookup,
            "--rows names `{name}`, which is a lookup; take it out of --keep"
        );
        ensure!(
            source.rows[table] > 0 || rows == 0,
            "--rows asks for rows in `{name}`, which has none to model them on; put some into the source"
        );
        factors[table] = Some(rows as f64 / base[table].max(1.0));
        exact.insert(table, rows as f64);
    }
    let factors = match factor {
        Some(factor) => factors.iter().map(|own| own.unwrap_or(factor)).collect(),
        None => follow_parents(source, &factors),
    };
    let size = |table: TableId| match source.rows[table] {
        rows if rows == 0 || schema.tables[table].lookup => f64::from(rows),
        _ => exact.get(&table).copied().unwrap_or(base[table] * factors[table]),
    };
    let pinned = |table: TableId| source.pinned_in(table).count() as f64;
    let rows = (0..schema.tables.len()).map(|table| size(table).max(pinned(table))).collect_vec();
    if let Some(table) = rows.iter().position(|&rows| rows > MAX_ROWS) {
        let (name, most) = (&schema.tables[table].name, count(MAX_ROWS as u64));
        return Err(
            Usage(format!("`{name}` would have more than {most} rows; ask for a smaller size")).into()
        );
    }
    Ok(rows)
}

/// A table without a factor of its own takes the largest among its parents.
fn follow_parents(source: &Source, given: &[Option<f64>]) -> Vec<f64> {
    let schema = &source.schema;
    let parents =
        |table| schema.links_from(table).filter(|&l| schema.grows(l)).map(|l| schema.links[l].parent);
    let largest = |table: TableId| {
        let (mut seen, mut open, mut found) = (vec![table], vec![table], None::<f64>);
        while let Some(next) = open.pop() {
            let above = parents(next).filter(|&parent| parent != next).collect_vec();
            if let Some(own) = given[next].or(above.is_empty().then_some(1.0)) {
                found = Some(found.map_or(own, |found| found.max(own)));
                continue;
            }
            for parent in above {
                if !seen.contains(&parent) {
                    seen.push(parent);
                    open.push(parent);
                }
            }
        }
        found.unwrap_or(1.0)
    };
    (0..given.len()).map(largest).collect()
}

/// Refuses sizes that the links and unique keys make impossible.
pub fn check(source: &Source, rows: &[u64]) -> Result<()> {
    let schema = &source.schema;
    let name = |table: TableId| &schema.tables[table].name;
    let sizes = rows.iter().map(|&rows| rows as f64).collect_vec();
    let is_required =
        |link: usize| !schema.links[link].optional && source.linked(link) == source.fields[link].len();
    let linked =
        (0..schema.links.len()).map(|l| if is_required(l) { sizes[schema.links[l].child] } else { 0.0 });
    let sizes = Sizes {
        source,
        linked: [Vec::new(), linked.collect()],
        rows: [Vec::new(), sizes.clone()],
        targets: Default::default(),
    };
    for (id, link) in schema.links.iter().enumerate().filter(|&(_, link)| rows[link.child] > 0) {
        let (child, parent) = (name(link.child), name(link.parent));
        if schema.tables[link.child].lookup {
            let needed = source.fields[id].iter().filter(|&&parent| parent != NULL).unique().count() as u64;
            ensure!(
                needed <= rows[link.parent],
                "the lookup `{child}` points at {needed} rows of `{parent}`, which would have only {}; add `{parent}` \
                 to --keep, or take `{child}` out",
                rows[link.parent]
            );
        } else if is_required(id) {
            ensure!(rows[link.parent] > 0, "`{child}` needs rows in `{parent}`; add `{child}` to --empty");
            let most = sizes.most_sharing(&[id]).map_or(f64::MAX, |most| most * sizes.parents(id));
            ensure!(
                rows[link.child] as f64 <= most,
                "`{child}` cannot have {} rows: with {} rows in `{parent}`, its unique key (one-to-one, or on several \
                 links) allows {}; ask for fewer, let `{parent}` grow, or add `{child}` to --keep",
                count(rows[link.child]),
                count(rows[link.parent]),
                count(most as u64),
            );
        }
    }
    Ok(())
}

/// Whether plain replicas keep every unique key, which needs each to hold something that differs between them.
pub fn allows_replicas(source: &Source) -> bool {
    let schema = &source.schema;
    let differs = |path: &Vec<usize>| path.iter().all(|&link| schema.grows(link));
    source.rules.iter().all(|rule| match &rule.kind {
        RuleKind::Unique(unique) if rule.declared => {
            unique.per_copy || !unique.nulls_clash && unique.paths.iter().any(differs)
        }
        _ => true,
    })
}
