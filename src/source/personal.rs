//! Reads real values that the spool lacks, so that a copy can be searched for them: those that `mask_sql` replaces
//! on the server, and those of rows outside a selection, which the selected rows may mention.

use anyhow::{Context, Result};
use itertools::Itertools;

use super::select::Finder;
use crate::analysis::personal::search::{Identifiers, Vocabulary};
use crate::analysis::personal::sources::PersonalColumns;
use crate::sql::ident;

/// Streams some columns of all rows, and keeps the hashes of the values whose words are all in `vocabulary`.
pub async fn add_identifiers(
    finder: Finder<'_>,
    personal: &PersonalColumns,
    vocabulary: &Vocabulary,
    identifiers: &mut Identifiers,
) -> Result<()> {
    let table = &finder.catalog.tables[personal.table];
    let columns =
        personal.columns.iter().map(|&column| format!("{}::text", ident(&table.columns[column].name)));
    let sql = format!("select {} from {}", columns.format(", "), finder.relation(personal.table));
    let add = |row: tokio_postgres::Row| {
        let values = (0..row.len()).map(|at| row.get(at)).collect_vec();
        personal.add_row(&values, |text| vocabulary.may_hold(text), identifiers);
    };
    finder
        .each(&sql, add)
        .await
        .with_context(|| format!("cannot read the masked columns of `{}`", table.label))
}
