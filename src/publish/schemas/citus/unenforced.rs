//! Checks by a query the constraints that Citus cannot declare.

use anyhow::{Context, Result, ensure};
use itertools::Itertools;
use tokio_postgres::Client;

use crate::catalog::Unique;
use crate::catalog::definitions::{ForeignKey, Kind, Statement, UniqueKey};
use crate::publish::schemas::Builder;
use crate::sql::ident;

/// A constraint that the copy lacks.
pub struct Unenforced {
    name: String,
    /// A query for the rows that break it, unless the source has not validated it either.
    faults: Option<String>,
}

impl Unenforced {
    /// Fails if any row breaks it, and else returns a note for the report.
    pub async fn check(&self, client: &Client) -> Result<String> {
        let name = &self.name;
        let Some(faults) = &self.faults else {
            return Ok(format!(
                "Citus cannot declare the constraint {name}, which the source has not validated"
            ));
        };
        let counted = client.query_one(&format!("select count(*) from ({faults}) faults"), &[]).await;
        let faulty: i64 = counted.with_context(|| format!("cannot check {name}"))?.get(0);
        ensure!(
            faulty == 0,
            "{faulty} rows of the copy break {name}; give one of its columns a `new_value` in the config"
        );
        Ok(format!("Citus cannot declare the constraint {name}; a query found that it holds"))
    }
}

impl Builder<'_> {
    /// Leaves out a statement that Citus refused, or that needs something which is left out. Returns the constraint
    /// that the copy then lacks, if any.
    pub(in crate::publish::schemas) async fn go_without(
        &self,
        client: &Client,
        statement: &Statement,
    ) -> Result<Option<Unenforced>> {
        self.leave_out(statement);
        let (name, faults) = match &statement.kind {
            Kind::Index { unique: Some(key), .. } | Kind::Key(key) => {
                let tables = self.build.generator.analysis.catalog.tables.iter();
                let mut uniques =
                    tables.filter(|own| own.oid == statement.table).flat_map(|own| &own.uniques);
                // A partition's share of its table's key is checked with that key, and so is a key's duplicate.
                let Some(unique) = uniques.find(|unique| unique.name == key.name) else { return Ok(None) };
                if let Some(index) = plain_index(key, unique) {
                    let made = client.batch_execute(&self.renamer.printed(&index)).await;
                    made.with_context(|| format!("cannot make an index for {}", key.name))?;
                }
                (&key.name, Some(self.clashes(&key.table, unique)))
            }
            Kind::ForeignKey(key) => (&key.name, Some(self.renamer.printed(&orphans(key)))),
            Kind::UncheckedConstraint { name } => (name, None),
            // These are later steps of a key or an index, which has its own note.
            Kind::KeyOnIndex | Kind::IndexPartition | Kind::Validation => return Ok(None),
            kind if !kind.creates() && *kind != Kind::IndexUse && self.lacks_need(statement) => {
                return Ok(None);
            }
            _ => {
                self.note(format!(
                    "Citus does not allow this, and the copy lacks it: {}",
                    statement.summary()
                ));
                return Ok(None);
            }
        };
        Ok(Some(Unenforced { name: name.clone(), faults }))
    }

    /// A query for the rows that break a unique key or an exclusion constraint.
    fn clashes(&self, table: &str, unique: &Unique) -> String {
        let items = unique.items.iter().filter(|item| item.expression.sql != "tableoid").collect_vec();
        let keys =
            items.iter().enumerate().map(|(n, item)| format!("{} as k{n}", item.expression.sql)).join(", ");
        let predicate = unique.predicate.as_ref().map_or("true", |predicate| &predicate.sql);
        let rows = self.renamer.printed(&format!("(select {keys} from {table} where {predicate} offset 0)"));
        if items.iter().all(|item| item.operator == "=") {
            let (columns, nulls_clash) =
                ((0..items.len()).map(|n| format!("k{n}")).join(", "), !unique.nulls_distinct);
            format!(
                "select 1 from {rows} k where num_nulls({columns}) = 0 or {nulls_clash} group by {columns} having count(*) > 1"
            )
        } else {
            let clash = items.iter().enumerate().map(|(n, item)| format!("a.k{n} {} b.k{n}", item.operator));
            format!(
                "with r as materialized (select row_number() over () as n, * from {rows} k) \
                 select 1 from r a join r b on a.n < b.n and {}",
                clash.format(" and ")
            )
        }
    }
}

/// A query for the values of a foreign key that its parent lacks.
fn orphans(key: &ForeignKey) -> String {
    let list = |names: &[String]| names.iter().map(|name| ident(name)).join(", ");
    let ForeignKey { table, parent, .. } = key;
    let columns = list(&key.columns);
    let keys = list(&key.keys);
    // The offsets make Citus gather both sides, whatever they are distributed by.
    format!(
        "(select distinct {columns} from {table} where ({columns}) is not null offset 0) \
         except (select {keys} from {parent} offset 0)"
    )
}

/// An index that serves the queries which the refused key would have served.
fn plain_index(key: &UniqueKey, unique: &Unique) -> Option<String> {
    let is_on_columns = unique.items.iter().all(|item| item.plain && item.operator == "=");
    let columns = unique.items.iter().map(|item| &item.expression.sql).join(", ");
    key.plain_index.clone().or(is_on_columns.then(|| format!("create index on {} ({columns})", key.table)))
}
