//! Holds the values that `mask_sql` made against the constraints.

use anyhow::{Result, ensure};
use itertools::Itertools;

use crate::analysis::links;
use crate::analysis::masks::all_columns;
use crate::analysis::scan::Scan;
use crate::catalog::Catalog;
use crate::config::Config;
use crate::model::NO_VALUE;
use crate::spool::wire;

/// Fails where a `mask_sql` breaks NOT NULL, a unique key or a link.
pub fn check(catalog: &Catalog, scan: &Scan, config: &Config) -> Result<()> {
    for (id, at) in all_columns(catalog) {
        let name = catalog.column_name(id, at);
        if config.mask_sql(&name).is_none() {
            continue;
        }
        let (table, digest) = (&catalog.tables[id], &scan[id]);
        let fault = |what: &str| format!("the `mask_sql` of `{name}` {what}; change it in the config");
        ensure!(
            !table.columns[at].not_null || !digest.columns[at].contains(&NO_VALUE),
            fault("gives NULL in a NOT NULL column")
        );
        for (unique, own) in table.uniques.iter().zip(&digest.uniques) {
            let reads = unique.items.iter().any(|item| table.inputs(&item.expression).contains(&at));
            let key = |row: usize| {
                let parts = unique.items.iter().zip(&own.items);
                let part = |(item, values): (&crate::catalog::Item, &Vec<i64>)| match item.plain
                    || table.is_masked(&item.expression)
                {
                    true => digest.of(&item.expression.columns, row),
                    false => values[row],
                };
                Some(parts.map(part).fold(0, wire::combine))
                    .filter(|&key| key != NO_VALUE && own.covered.get(row) != Some(&false))
            };
            ensure!(
                !reads || (0..digest.rows as usize).filter_map(key).all_unique(),
                fault(&format!("repeats values under the unique key {}", unique.name))
            );
        }
        for link in catalog.links.iter().filter(|link| link.child == id && link.columns.contains(&at)) {
            ensure!(
                links::orphans(catalog, scan, link).0 == 0,
                fault("no longer matches the key that it points at")
            );
        }
    }
    Ok(())
}
