//! Puts the difference between a schema and its future into a run's working schema, with the steps that apply it.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use itertools::Itertools;
use tokio_postgres::Client;

use super::Kind;
use crate::catalog::Table;
use crate::catalog::definitions::{self, SchemaDdl};
use crate::model::{RowChanges, TableId};
use crate::progress::Progress;
use crate::publish::changes::{self, Pending};
use crate::publish::load::Load;
use crate::rows::generator::RowGenerator;
use crate::sql::literal;

/// A batch is so many pages of pending rows: 4 MB.
const BATCH_PAGES: i32 = 512;

pub struct Stager<'a> {
    /// In the transaction that has held the tables' locks since before they were read.
    pub client: &'a Client,
    pub generator: &'a Arc<RowGenerator>,
    pub ddl: &'a SchemaDdl,
    pub work_schema: &'a str,
    pub progress: &'a Progress,
}

struct NewStep {
    kind: Kind,
    title: &'static str,
    sql: String,
    relation: u32,
    rows: i64,
    deletes: bool,
}

/// The steps that drop the foreign keys, and those that put them back and check them.
#[derive(Default)]
struct KeySteps {
    before: Vec<NewStep>,
    after: Vec<NewStep>,
}

impl NewStep {
    fn new(kind: Kind, title: &'static str, sql: String) -> NewStep {
        NewStep { kind, title, sql, relation: 0, rows: 1, deletes: false }
    }
}

impl Stager<'_> {
    /// Stages everything, and leaves the transaction open. Returns what will happen to each table that changes.
    pub async fn stage(&self) -> Result<BTreeMap<String, RowChanges>> {
        let catalog = &self.generator.analysis.catalog;
        // What is outside the schemas is never written to.
        let tables = catalog.tables.iter().enumerate().filter(|(_, table)| !table.outside).collect_vec();
        self.progress.begin("staging", tables.iter().map(|&(id, _)| self.generator.rows(id)).sum());
        let mut batches = Vec::new();
        let mut changed = Vec::new();
        for (id, table) in tables {
            let counts = self.stage_table(id, &mut batches).await;
            let counts = counts.with_context(|| format!("cannot stage the changes of `{}`", table.label))?;
            changed.extend((counts != RowChanges::default()).then_some((id, table, counts)));
        }
        let keys =
            self.key_steps(&changed, &batches.iter().filter(|step| step.deletes).collect_vec()).await?;
        let partitions =
            self.ddl.added_partitions().into_iter().map(|sql| NewStep::new(Kind::Plain, "preparing", sql));
        let steps =
            itertools::chain!(keys.before, partitions, batches, keys.after, self.last_steps(&changed));
        self.store(steps.collect()).await?;
        Ok(changed.into_iter().map(|(_, table, counts)| (table.label.clone(), counts)).collect())
    }

    /// Rows go or change before new ones come, which may take the unique keys that they held.
    async fn stage_table(&self, id: TableId, steps: &mut Vec<NewStep>) -> Result<RowChanges> {
        let &Stager { client, generator, work_schema, progress, .. } = self;
        let table = &generator.analysis.catalog.tables[id];
        let changes = changes::stage(client, generator, id, work_schema).await?;
        let mut inserts = None;
        if generator.copy.new_rows(id) > 0 {
            let staging_table = format!("{work_schema}.new_{id}");
            let name = &table.qualified();
            let load = Load {
                generator,
                table: id,
                name,
                staging_table: &staging_table,
                freeze: false,
                only_new: true,
            };
            load.stage(client, progress).await?;
            let sql = format!("{} c where true", load.insert(&str::to_owned));
            inserts = Some(Pending { table: staging_table, sql, deletes: false });
        }
        let deleted = self.add_batches(changes.deletes, table, steps).await?;
        let updated = match changes.updates {
            Some(updates) if updates.changes_key => {
                let (deletes, inserts) = updates.as_replacements(client, table).await?;
                self.add_batches(Some(deletes), table, steps).await?;
                self.add_batches(Some(inserts), table, steps).await?
            }
            updates => self.add_batches(updates.map(|updates| updates.pending(table)), table, steps).await?,
        };
        let counts =
            RowChanges { deleted, updated, inserted: self.add_batches(inserts, table, steps).await? };
        progress.advance(generator.rows(id).saturating_sub(counts.inserted));
        Ok(counts)
    }

    /// Returns the number of rows.
    async fn add_batches(
        &self,
        pending: Option<Pending>,
        table: &Table,
        steps: &mut Vec<NewStep>,
    ) -> Result<u64> {
        let Some(Pending { table: rows, sql, deletes }) = pending else { return Ok(0) };
        let batches = format!(
            "select (ctid::text::point)[0]::int / {BATCH_PAGES}, count(*) from {rows} group by 1 order by 1"
        );
        let mut total = 0;
        for batch in self.client.query(&batches, &[]).await? {
            let (first, rows) = (batch.get::<_, i32>(0) * BATCH_PAGES, batch.get::<_, i64>(1));
            let sql = format!("{sql} and c.ctid >= '({first},0)' and c.ctid < '({},0)'", first + BATCH_PAGES);
            steps.push(NewStep {
                relation: table.oid,
                rows,
                deletes,
                ..NewStep::new(Kind::Rows, "growing", sql)
            });
            total += rows as u64;
        }
        Ok(total)
    }

    /// `deleting` are the batches that delete rows.
    async fn key_steps(
        &self,
        changed: &[(TableId, &Table, RowChanges)],
        deleting: &[&NewStep],
    ) -> Result<KeySteps> {
        let tables = &self.generator.analysis.catalog.tables;
        let inside = tables.iter().filter(|table| !table.outside).map(|table| table.oid).collect_vec();
        let written = changed.iter().map(|(_, table, _)| table.oid).collect_vec();
        let shrinking = deleting.iter().map(|step| step.relation).dedup().collect_vec();
        let keys = self
            .client
            .query(include_str!("../../../sql/grow/keys.sql"), &[&inside, &written, &shrinking])
            .await?;
        let mut steps = KeySteps::default();
        let mut checks = Vec::new();
        for key in keys {
            let (name, child): (&str, &str) = (key.get(0), key.get(1));
            let (is_inside, is_partitioned): (bool, bool) = (key.get(2), key.get(3));
            ensure!(
                is_inside,
                "rows would go that {child} may point at by {name}; add its schema to --schema"
            );
            let has_orphans =
                self.ddl.broken_keys.iter().any(|broken| broken.name == name && broken.table == child);
            ensure!(
                !(has_orphans && is_partitioned),
                "rows of {child} have no parent although {name} counts as valid; delete them, or drop that key"
            );
            steps.before.push(NewStep::new(Kind::Plain, "preparing", key.get(4)));
            steps.after.push(NewStep::new(Kind::Key, "checking keys", key.get(5)));
            let check = key.get::<_, Option<String>>(6).filter(|_| !has_orphans);
            checks.extend(check.map(|sql| NewStep::new(Kind::Plain, "checking keys", sql)));
        }
        steps.after.extend(checks);
        Ok(steps)
    }

    /// Moves the sequences on, fills the materialized views, and gathers statistics.
    fn last_steps(&self, changed: &[(TableId, &Table, RowChanges)]) -> Vec<NewStep> {
        let listed = |sql: String| NewStep::new(Kind::Listed, "finishing", sql);
        let mut steps = Vec::new();
        for &(id, table, counts) in changed {
            let name = table.qualified();
            // Autovacuum by default leaves a table alone until a fifth of its rows are dead or new.
            let most = (counts.deleted + counts.updated).max(counts.inserted);
            let is_due = 5 * most > self.generator.analysis.source.rows[id].into();
            let command = if is_due { "vacuum (analyze)" } else { "analyze" };
            steps.push(listed(format!("select {}::text", literal(&format!("{command} {name}")))));
            if table.columns.iter().any(|column| column.holds_large_objects) {
                steps.push(listed(Load::large_object_access(self.work_schema, &name)));
            }
        }
        let schemas = &self.generator.analysis.catalog.schemas;
        let is_inside = |relation: u32| {
            let mut own = self.ddl.statements.iter().filter(|statement| statement.relation == relation);
            own.any(|statement| statement.makes.as_ref().is_some_and(|(schema, _)| schemas.contains(schema)))
        };
        let statements = self.ddl.statements.iter().filter(|statement| match statement.kind {
            definitions::Kind::SequenceAdvance => true,
            definitions::Kind::Refresh => is_inside(statement.relation),
            _ => false,
        });
        steps.extend(
            statements.map(|statement| NewStep::new(Kind::Plain, "finishing", statement.sql.clone())),
        );
        steps
    }

    async fn store(&self, steps: Vec<NewStep>) -> Result<()> {
        let table = format!("{}.step", self.work_schema);
        let create = format!(
            "create table {table} (n int primary key, kind text, title text, sql text, relation oid, rows bigint, search_path text)"
        );
        self.client.batch_execute(&create).await?;
        let insert =
            self.client.prepare(&format!("insert into {table} values ($1, $2, $3, $4, $5, $6, $7)")).await?;
        let catalog = &self.generator.analysis.catalog;
        let search_path = catalog.search_path(&catalog.schemas);
        for (n, NewStep { kind, title, sql, relation, rows, .. }) in (0i32..).zip(steps) {
            let kind = format!("{kind:?}").to_lowercase();
            self.client.execute(&insert, &[&n, &kind, &title, &sql, &relation, &rows, &search_path]).await?;
        }
        Ok(())
    }
}
