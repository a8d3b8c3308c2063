//! Which tables keep their rows while the rest grows. docs/schemas.md states the rule.

use itertools::Itertools;

use super::names;
use super::scan::Scan;
use crate::catalog::{Catalog, ColumnId, WireType};

pub fn detect(catalog: &Catalog, scan: &Scan, time_columns: &[Option<ColumnId>]) -> Vec<bool> {
    let mut lookups =
        catalog.tables.iter().map(|table| table.outside || names::is_migrations(&table.name)).collect_vec();
    let certain = lookups.clone();
    loop {
        let is_lookup = |id: usize| {
            let (table, rows) = (&catalog.tables[id], scan[id].rows);
            let others = catalog.links.iter().filter(|link| link.child != link.parent);
            let upward = others.clone().filter(|link| link.child == id).collect_vec();
            let largest_child =
                others.filter(|link| link.parent == id).map(|link| scan[link.child].rows).max();
            let is_small = rows <= 50
                && table.columns.len() <= 4
                && time_columns[id].is_none()
                && !names::is_party(&table.name);
            let is_vocabulary = largest_child.is_some_and(|child| {
                rows <= 1000 && names::is_vocabulary(&table.name) || is_small && child / 10 >= rows
            });
            // Such a table has no room to grow.
            let to_lookups =
                upward.iter().filter(|link| lookups[link.parent]).flat_map(|link| link.columns.clone());
            let few_values =
                table.columns.iter().positions(|c| matches!(c.wire_type, WireType::Bool | WireType::Label));
            let is_full = table.is_key(&to_lookups.chain(few_values).collect_vec());
            let is_settings =
                rows == 1 && table.primary_key().is_some() && largest_child.is_none() && upward.is_empty();
            rows > 0
                && upward.iter().all(|link| lookups[link.parent])
                && (is_vocabulary || is_full || is_settings)
        };
        let more = (0..lookups.len()).filter(|&id| !lookups[id] && is_lookup(id)).collect_vec();
        if more.is_empty() {
            return if lookups.contains(&false) { lookups } else { certain };
        }
        more.into_iter().for_each(|id| lookups[id] = true);
    }
}
