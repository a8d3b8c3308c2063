//! Foreign keys that count as valid in the source although some of its rows break them, as after a delete with
//! triggers turned off.

use anyhow::Result;
use itertools::Itertools;

use crate::analysis::Analysed;
use crate::catalog::definitions::{ForeignKey, Kind, SchemaDdl, Statement};
use crate::connect::Database;
use crate::model::{NO_VALUE, NULL};
use crate::sql::ident;

impl SchemaDdl {
    /// Leaves such keys unchecked in the copy, which has the orphans too.
    pub async fn allow_orphans(&mut self, source: &Database, analysed: &Analysed) -> Result<()> {
        let catalog = &analysed.analysis.catalog;
        let keys = self.statements.iter().filter_map(|statement| match &statement.kind {
            Kind::ForeignKey(key) if has_read_orphans(analysed, statement, key) => {
                Some((statement.clone(), key.clone()))
            }
            _ => None,
        });
        for (statement, key) in keys.collect_vec() {
            // A parent that only a selection missed must still fail the copy's check.
            if !has_orphans(source, &catalog.search_path(&catalog.schemas), &key).await? {
                continue;
            }
            let is_partitioned =
                catalog.tables.iter().any(|table| table.oid == statement.relation && table.partitioned);
            let outcome = if is_partitioned {
                self.statements
                    .retain(|other| other.id != statement.id && !other.needs.contains(&statement.id));
                "the copy lacks that key, since it cannot be NOT VALID on a partitioned table"
            } else {
                self.leave_unchecked(&statement);
                "the key is NOT VALID in the copy"
            };
            self.broken_keys.push(key.clone());
            let ForeignKey { name, table, parent, .. } = key;
            self.notes.push(format!(
                "in the source, rows of {table} have no parent in {parent}, although the key {name} counts as valid; {outcome}"
            ));
        }
        Ok(())
    }

    fn leave_unchecked(&mut self, key: &Statement) {
        let count = self.statements.len();
        self.statements.retain(|other| other.kind != Kind::Validation || !other.needs.contains(&key.id));
        // A key without a validation of its own is checked as it is added.
        if self.statements.len() == count
            && let Some(own) = self.statements.iter_mut().find(|other| other.id == key.id)
        {
            own.sql += " not valid";
        }
    }
}

/// Whether some row that was read has a value for the key and no parent.
fn has_read_orphans(analysed: &Analysed, statement: &Statement, key: &ForeignKey) -> bool {
    let catalog = &analysed.analysis.catalog;
    catalog.links.iter().zip(&analysed.analysis.source.fields).any(|(link, parents)| {
        let child = &catalog.tables[link.child];
        let columns = link.columns.iter().map(|&column| &child.columns[column].name);
        let is_orphan =
            |row: usize| parents[row] == NULL && analysed.scan[link.child].of(&link.columns, row) != NO_VALUE;
        child.oid == statement.table && columns.eq(&key.columns) && (0..parents.len()).any(is_orphan)
    })
}

async fn has_orphans(source: &Database, search_path: &str, key: &ForeignKey) -> Result<bool> {
    let columns = key.columns.iter().map(|column| format!("c.{}", ident(column))).join(", ");
    let keys = key.keys.iter().map(|column| format!("p.{}", ident(column))).join(", ");
    let sql = format!(
        "select from {} c where ({columns}) is not null and not exists (select from {} p where ({keys}) = ({columns})) limit 1",
        key.table, key.parent
    );
    let client = source.read().await?;
    client.batch_execute(&format!("set local search_path = {search_path}")).await?;
    Ok(client.query_opt(&sql, &[]).await?.is_some())
}
