//! Changes the sizes that Aspect derived itself until the links and rules allow them. Sizes that the user named stay.

use std::collections::BTreeMap;

use itertools::Itertools;

use super::sizes::whole;
use crate::model::{NULL, Relation, Row, RuleKind, Sizes, Source, TableId};
use crate::text::count;

/// Returns a note for each table that had to get fewer rows.
pub fn fit(source: &Source, rows: &mut [f64], named: &BTreeMap<String, u64>) -> Vec<String> {
    let tables = &source.schema.tables;
    let is_derived = |&table: &TableId| !tables[table].lookup && !named.contains_key(&tables[table].name);
    let derived = (0..tables.len()).filter(is_derived).collect_vec();
    let mut sizes = rows.iter().map(|&rows| whole(rows)).collect_vec();
    for &table in &derived {
        sizes[table] = sizes[table].max(needed_rows(source, table).len() as u64);
    }
    for &table in &derived {
        fit_kinds(source, table, &mut sizes);
    }
    for &table in &derived {
        sizes[table] = sizes[whole_base(source, table)];
    }
    let wanted = sizes.clone();
    // A table that gets fewer rows may leave less room for its own children.
    while let Some((table, most)) = derived
        .iter()
        .map(|&table| (table, room(source, table, &sizes)))
        .find(|&(table, most)| most < sizes[table])
    {
        sizes[table] = most;
    }
    for (rows, &size) in rows.iter_mut().zip(&sizes).filter(|(rows, size)| whole(**rows) != **size) {
        *rows = size as f64;
    }
    let note = |table: TableId| {
        let (name, size, wanted) = (&tables[table].name, count(sizes[table]), count(wanted[table]));
        format!(
            "`{name}` has {size} rows in place of {wanted}, since its parents and keys leave no room for more"
        )
    };
    derived.into_iter().filter(|&table| sizes[table] < wanted[table]).map(note).collect()
}

/// The rows that every copy has: those that lookups point at, the top of a tree, and the rows that extend these.
fn needed_rows(source: &Source, table: TableId) -> Vec<Row> {
    let links = &source.schema.links;
    let mut needed = source.needed_rows(table);
    for link in source.subtypes().filter(|&link| links[link].child == table) {
        let in_base = source.needed_rows(links[link].parent);
        needed
            .extend(source.fields[link].iter().positions(|row| in_base.contains(row)).map(|row| row as Row));
    }
    needed.into_iter().unique().collect()
}

/// The topmost table of which a table extends every row; else itself.
fn whole_base(source: &Source, table: TableId) -> TableId {
    let links = &source.schema.links;
    let above = |&table: &TableId| {
        let link = source.subtypes().find(|&link| links[link].child == table && source.extends_all(link))?;
        Some(links[link].parent)
    };
    std::iter::successors(Some(table), above).take(source.rows.len()).last().unwrap_or(table)
}

/// A table has as many rows of each kind as the table that extends that kind, and what fits of the others.
fn fit_kinds(source: &Source, table: TableId, sizes: &mut [u64]) {
    let kinds = source.kinds(table);
    if kinds.is_empty() {
        return;
    }
    let singles = source.single_rows(table);
    for (extension, rows) in &kinds {
        if rows.iter().all(|row| singles.contains(row)) {
            sizes[*extension] = rows.len() as u64;
        }
    }
    let is_extended = |row: &Row| kinds.iter().any(|(_, rows)| rows.binary_search(row).is_ok());
    let others = (0..source.rows[table]).filter(|row| !is_extended(row)).collect_vec();
    let least = source.needed_rows(table).iter().filter(|row| !is_extended(row)).count() as u64;
    let most = if others.iter().all(|row| singles.contains(row)) { least } else { u64::MAX };
    let extended: u64 = kinds.iter().map(|(extension, _)| sizes[*extension]).sum();
    sizes[table] = extended + sizes[table].saturating_sub(extended).clamp(least, most);
}

/// The most rows that a table's required links and unique keys allow.
fn room(source: &Source, table: TableId, sizes: &[u64]) -> u64 {
    let schema = &source.schema;
    let is_required = |&link: &usize| !schema.links[link].optional && !source.fields[link].contains(&NULL);
    let linked = (0..schema.links.len()).map(|link| sizes[schema.links[link].child] as f64).collect();
    let rows = sizes.iter().map(|&rows| rows as f64).collect();
    let limits =
        Sizes { source, linked: [Vec::new(), linked], rows: [Vec::new(), rows], targets: Default::default() };
    let of_link = |link: usize| {
        let parents = sizes[schema.links[link].parent];
        let most = limits.most_sharing(&[link]).map_or(u64::MAX, |most| (most * parents as f64) as u64);
        // A table that is left empty on purpose is refused with a remedy, and one that had to shrink is not.
        if parents == 0 && source.rows[schema.links[link].parent] > 0 {
            0
        } else if parents == 0 {
            u64::MAX
        } else {
            most
        }
    };
    let by_keys = schema.links_from(table).filter(is_required).map(of_link).min().unwrap_or(u64::MAX);
    by_keys.min(pairs(source, table, sizes, is_required).unwrap_or(u64::MAX))
}

/// How many rows there can be where a constraint asks for two different parents in one table.
fn pairs(
    source: &Source,
    table: TableId,
    sizes: &[u64],
    is_required: impl Fn(&usize) -> bool,
) -> Option<u64> {
    let rules = || source.rules.iter().filter(|rule| rule.table == table && rule.declared);
    let of_rule = |kind: &RuleKind| {
        let RuleKind::Compare { left, right, relation, .. } = kind else { return None };
        let (&[a], &[b]) = (&left[..], &right[..]) else { return None };
        let parents = sizes[source.schema.links[a].parent];
        let ordered = parents.saturating_mul(parents.saturating_sub(1));
        let pairs = match relation {
            Relation::Different => ordered,
            Relation::Less => ordered / 2,
            Relation::LessOrEqual => ordered / 2 + parents,
        };
        let is_pair = |kind: &RuleKind| match kind {
            RuleKind::Unique(unique) => {
                unique.classes.is_empty()
                    && !unique.per_copy
                    && unique.paths.iter().all(|path| path == left || path == right)
            }
            _ => false,
        };
        let is_limited = pairs == 0 || rules().any(|rule| is_pair(&rule.kind));
        (is_required(&a) && is_required(&b) && is_limited).then_some(pairs)
    };
    rules().filter_map(|rule| of_rule(&rule.kind)).min()
}
