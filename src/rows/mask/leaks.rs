//! Tells where the real values of masked columns were found.

use anyhow::{Result, ensure};
use itertools::Itertools;

use crate::catalog::{Catalog, ColumnId};
use crate::model::TableId;

/// Real values of a masked column in another place. It names no value.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Leak {
    pub masked: String,
    pub found_in: String,
    /// What to do if they cannot be replaced there.
    pub remedy: String,
}

impl Leak {
    pub(super) fn new(catalog: &Catalog, origin: (TableId, ColumnId), found_in: &str, remedy: &str) -> Leak {
        Leak {
            masked: catalog.column_name(origin.0, origin.1),
            found_in: found_in.into(),
            remedy: remedy.into(),
        }
    }
}

/// Fails if there is any leak.
pub(super) fn refuse(leaks: &[Leak]) -> Result<()> {
    let describe = |Leak { masked, found_in, remedy }: &Leak| {
        format!("the real values of [columns.\"{masked}\"] still occur in {found_in}: {remedy}")
    };
    ensure!(
        leaks.is_empty(),
        "{}. Nothing was published",
        leaks.iter().map(describe).unique().join("; and ")
    );
    Ok(())
}

/// The lines of a report that say where values were replaced beyond the config's masks.
pub fn notes(replaced: &[Leak]) -> Vec<String> {
    let by_column = replaced.iter().sorted().dedup().chunk_by(|leak| &leak.masked);
    let places =
        by_column.into_iter().map(|(masked, leaks)| (masked, leaks.map(|leak| &leak.found_in).join(", ")));
    places
        .map(|(masked, places)| format!("the real values of {masked} were also replaced in {places}"))
        .collect()
}
