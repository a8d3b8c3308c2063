//! Spreads a copy over a Citus cluster.

mod choose;
mod unenforced;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

pub(super) use self::unenforced::Unenforced;
use super::Builder;
use crate::catalog::definitions::Kind;
use crate::catalog::{ColumnId, Placement};
use crate::error::{code, explain};
use crate::model::TableId;
use crate::rows::ColumnStrategy;
use crate::sql::literal;

/// Citus refuses a transaction that changes both kinds of its tables in parallel. Other servers ignore this.
pub(super) const ONE_SHARD_AT_A_TIME: &str = "set citus.multi_shard_modify_mode = sequential";

/// Where each table of the copy goes.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Distribution(Vec<Placement>);

/// Whether a cluster's copy may go without what a statement makes. It must not if it would then lack rows, show more
/// of them, or fire a trigger that is meant to be off.
pub(super) fn is_dispensable(kind: &Kind) -> bool {
    !matches!(
        kind,
        Kind::Table { .. }
            | Kind::Partition { .. }
            | Kind::Index { unique: None, .. }
            | Kind::Policy { is_restrictive: true, .. }
            | Kind::RowSecurity
            | Kind::Revoke
            | Kind::Firing
            | Kind::SequenceAdvance
    )
}

impl Builder<'_> {
    /// Distributes the empty tables. One that Citus does not take stays on the coordinator, with a note.
    ///
    /// Their defaults, sequences and policies are there already. Citus lets nobody alter a distribution column later,
    /// and a table with a policy that it refuses must stay, since it might show more rows without.
    pub(super) async fn distribute(&self, distribution: &Distribution) -> Result<()> {
        let client = self.pool.get().await?;
        let tables = &self.build.generator.analysis.catalog.tables;
        for (id, (table, placement)) in tables.iter().zip(&distribution.0).enumerate() {
            let name = literal(&self.name(id));
            let stays = |why: String| self.note(format!("`{}` stays on the coordinator: {why}", table.label));
            let sql = match *placement {
                Placement::Local => continue,
                Placement::Reference => format!("select create_reference_table({name})"),
                Placement::Distributed(column) if self.has_unlinked_rows(id, column) => {
                    stays(format!("some of the copy's rows have no {}", table.columns[column].name));
                    continue;
                }
                Placement::Distributed(column) => {
                    format!(
                        "select create_distributed_table({name}, {})",
                        literal(&table.columns[column].name)
                    )
                }
            };
            match client.batch_execute(&sql).await.map_err(anyhow::Error::from) {
                Err(error) if matches!(code(&error), Some("0A000" | "42809")) => stays(explain(&error)),
                done => done.with_context(|| {
                    format!(
                        "cannot distribute `{0}`; check that the workers are up, or name another column in the config's \
                         [tables.\"{0}\"] distribute",
                        table.label
                    )
                })?,
            }
        }
        Ok(())
    }

    fn has_unlinked_rows(&self, table: TableId, column: ColumnId) -> bool {
        let (generator, catalog) = (&self.build.generator, &self.build.generator.analysis.catalog);
        matches!(&generator.strategies.columns[table][column], ColumnStrategy::Link(providers) if providers.iter().any(|&(link, _)| {
            catalog.free_columns(link).contains(&column) && generator.copy.has_nulls(link)
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stored_distribution_has_a_column_or_null_for_each_table() {
        let stored: Distribution = serde_json::from_str(r#"[2, null, "local"]"#).unwrap();
        assert_eq!(stored.0, [Placement::Distributed(2), Placement::Reference, Placement::Local]);
        assert_eq!(serde_json::to_string(&stored).unwrap(), r#"[2,null,"local"]"#);
    }
}
