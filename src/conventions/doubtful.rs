//! A column that may be a reference, to one of several tables. It is copied as it is, so a copy is right for each
//! plausible parent if it has the rows that the column would name there.

use anyhow::Result;
use itertools::Itertools;

use super::evidence::Evidence;
use crate::analysis::finding::{CopyTables, Finding, Invariant, Need};
use crate::analysis::links::resolve;
use crate::catalog::Link;
use crate::model::{NULL, TableId};

/// Keeping more rows than this for a mere guess would defeat a smaller copy.
const MOST_KEPT: usize = 10_000;

#[derive(Debug)]
struct Plausible;

pub fn find(evidence: &Evidence, table: TableId) -> Result<Vec<Finding>> {
    let is_open = |link: &&Link| {
        link.child == table && evidence.grows(link.parent) && !evidence.is_written((table, link.columns[0]))
    };
    let finding = |link: &Link| {
        let named =
            resolve(evidence.catalog, evidence.scan, link).into_iter().filter(|&row| row != NULL).unique();
        let rows = named.map(|row| (link.parent, row)).collect_vec();
        let name = format!("{} may name rows of {}", link.name, evidence.table(link.parent).label);
        Finding {
            kept_rows: if rows.len() <= MOST_KEPT { rows } else { Vec::new() },
            needs: vec![Need::Parents(link.clone())],
            ..Finding::new(name, table, 0, Plausible)
        }
    };
    Ok(evidence.catalog.doubtful_links.iter().filter(is_open).map(finding).collect())
}

impl Invariant for Plausible {
    /// The report names every doubtful column as it is.
    fn check_sql(&self, _: &dyn CopyTables) -> Option<String> {
        None
    }
}
