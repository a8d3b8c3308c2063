//! How many of the source's own references match no row, as in a history of deleted rows.

use anyhow::Result;
use rustc_hash::FxHashSet;

use crate::analysis::links::orphans_among;
use crate::analysis::sample::texts;
use crate::analysis::scan::Scan;
use crate::catalog::{Catalog, Link, Origin, Reference, WireType};
use crate::spool::embedded::Container;
use crate::spool::{Spool, wire};

/// Shares of the values, by the catalog's links and by its references.
#[derive(Clone, Debug, Default)]
pub struct Dangling {
    pub links: Vec<f64>,
    pub references: Vec<f64>,
}

fn share((part, all): (usize, usize)) -> f64 {
    part as f64 / all.max(1) as f64
}

impl Dangling {
    pub fn of(catalog: &Catalog, scan: &Scan, spool: &Spool) -> Result<Dangling> {
        let of_link = |link: &Link| match link.origin {
            Origin::Declared => 0.0,
            Origin::Configured | Origin::Found => {
                // As `Catalog::is_set_sql` has it.
                let is_blank = |value: i64| match link
                    .columns
                    .first()
                    .map(|&at| &catalog.tables[link.child].columns[at].wire_type)
                {
                    Some(WireType::Text) => value == wire::hash(b""),
                    other => other.is_some_and(WireType::is_integer) && value <= 0,
                };
                share(orphans_among(catalog, scan, link, |value| !link.may_be_blank() || !is_blank(value)))
            }
        };
        let references = catalog.references.iter().map(|reference| of_reference(catalog, spool, reference));
        Ok(Dangling {
            links: catalog.links.iter().map(of_link).collect(),
            references: references.collect::<Result<_>>()?,
        })
    }
}

fn of_reference(catalog: &Catalog, spool: &Spool, reference: &Reference) -> Result<f64> {
    let Some(container) = Container::of(&catalog.tables[reference.child].columns[reference.column]) else {
        return Ok(0.0);
    };
    let keys: FxHashSet<String> =
        texts(catalog, spool, reference.parent, reference.key)?.into_iter().flatten().collect();
    let values = spool.column(reference.child, reference.column)?;
    let held = values.iter().flatten().flat_map(|value| container.contents(value));
    let misses = held.filter(|inner| inner.path == reference.path).map(|inner| !keys.contains(&inner.text));
    Ok(share(misses.fold((0, 0), |(part, all), is_miss| (part + usize::from(is_miss), all + 1))))
}
