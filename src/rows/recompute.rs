//! Makes the columns that are derived from children true of a selection's rows.

use anyhow::Result;

use crate::analysis::scan::Scan;
use crate::analysis::{Counter, links};
use crate::catalog::Catalog;
use crate::model::NULL;
use crate::spool::Spool;
use crate::spool::wire;

/// A parent that came only because it was needed lacks some of its children.
pub fn recompute(catalog: &Catalog, derived: &[Counter], scan: &Scan, spool: &Spool) -> Result<()> {
    for counter in derived.iter().filter(|counter| catalog.links[counter.link].tree.is_none()) {
        let link = &catalog.links[counter.link];
        let mut children = vec![0; scan[link.parent].rows as usize];
        for parent in links::resolve(catalog, scan, link).into_iter().filter(|&parent| parent != NULL) {
            children[parent as usize] += 1;
        }
        let wire_type = &catalog.tables[link.parent].columns[counter.column].wire_type;
        spool.rewrite(link.parent, &[counter.column], |row, _, old| {
            let mut field = Vec::new();
            wire::put_number(&mut field, wire_type, children[row]);
            Ok((old.is_some() || children[row] > 0).then(|| field.split_off(4)))
        })?;
    }
    Ok(())
}
