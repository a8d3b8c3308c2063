//! Makes what was found in a source true of a selection of its rows. A parent that came only because it was needed
//! lacks some of its children.

use std::sync::Arc;

use anyhow::Result;
use itertools::Itertools;

use super::computed::Computed;
use super::generator::RowGenerator;
use super::{ColumnStrategy, Strategies};
use crate::analysis::finding::Finding;
use crate::analysis::scan::{Scan, scan};
use crate::analysis::{Analysis, describe};
use crate::catalog::Catalog;
use crate::config::Config;
use crate::model::{CopyRow, Dataset};
use crate::spool::Spool;

/// Rewrites the columns of `findings` in the spool, as a copy that has each of its rows once would write them, and
/// brings `digests` up to date.
pub fn recompute(
    catalog: &Catalog,
    lookups: &[String],
    findings: Vec<Finding>,
    digests: &mut Scan,
    spool: &Arc<Spool>,
) -> Result<()> {
    if findings.is_empty() {
        return Ok(());
    }
    let analysis = describe(catalog.clone(), digests, spool, &Config::default(), Some(lookups))?;
    let written = findings.iter().filter_map(Finding::written).collect_vec();
    let mut strategies = Strategies::unchanged(&analysis.catalog);
    for &(table, column) in &written {
        strategies.columns[table][column] = ColumnStrategy::Derived;
    }
    let rows = Arc::new(Dataset::of_source(&analysis.source));
    let generator = RowGenerator::with(
        Computed::of_selection(),
        Analysis { findings, ..analysis },
        strategies,
        rows,
        spool.clone(),
    )?;
    for (table, columns) in written.into_iter().into_group_map() {
        spool.rewrite(table, &columns, |row, nth, old| {
            let row = CopyRow { template: row as u32, copy_index: 0 };
            Ok(generator
                .computed_value((table, columns[nth]), row, old)
                .unwrap_or_else(|| old.map(<[u8]>::to_vec)))
        })?;
    }
    *digests = scan(catalog, spool)?;
    Ok(())
}
