//! Foreign keys with a `PERIOD`. Such a row needs all the parents that together cover its range, and a link has one.

use anyhow::{Result, ensure};

use crate::analysis::Analysed;
use crate::analysis::links::orphans;
use crate::catalog::Origin;

/// Refuses such a key, unless its parents stay as they are or each row has one with just its range.
pub fn check(Analysed { analysis, scan, .. }: &Analysed) -> Result<()> {
    let catalog = &analysis.catalog;
    for link in catalog.links.iter().filter(|link| link.origin == Origin::Declared) {
        let parent = &catalog.tables[link.parent];
        let items = parent.uniques.iter().flat_map(|unique| &unique.items);
        let mut periods = items.filter(|item| item.plain && item.operator == "&&");
        let has_period = periods.any(|item| item.expression.columns.first() == link.keys.last());
        ensure!(
            !has_period
                || analysis.source.schema.tables[link.parent].lookup
                || orphans(catalog, scan, link).0 == 0,
            "{} is a foreign key with a PERIOD, which Aspect cannot follow; add `{}` to --also-keep, so that the \
             copy has all its rows",
            link.name,
            parent.label
        );
    }
    Ok(())
}
