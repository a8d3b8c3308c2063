//! Puts the difference between a schema and its future into a run's working schema, with the steps that apply it.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use itertools::Itertools;
use tokio_postgres::Client;

use super::keys::{self, KeyCheck, Touched};
use super::{Autovacuum, Kind, Step};
use crate::catalog::definitions::{self, SchemaDdl};
use crate::catalog::{Catalog, Table};
use crate::connect::Database;
use crate::history::order::Ordering;
use crate::model::{RowChanges, TableId};
use crate::progress::Progress;
use crate::publish::changes::{self, Action, IN_ORDER, Pending};
use crate::publish::load::Load;
use crate::rows::difference::Differences;
use crate::rows::generator::RowGenerator;
use crate::sql::literal;

/// A batch is so many pages of pending rows: 4 MB.
const BATCH_PAGES: i32 = 512;

pub struct Stager<'a> {
    /// In a transaction. Unless addresses are recorded, that has held the tables' locks since before they were read.
    pub client: &'a Client,
    /// For a second connection, which stages the new rows meanwhile.
    pub database: &'a Database,
    pub generator: &'a Arc<RowGenerator>,
    pub ddl: &'a SchemaDdl,
    /// From the date that the schema has, to the generator's.
    pub dates: Range<i64>,
    pub differences: &'a Differences,
    /// Unless just the written rows are checked, the schema advances more than once. Its rows' addresses are then in the
    /// tables of [`record_addresses`], and are kept up there.
    pub key_check: KeyCheck,
    pub work_schema: &'a str,
    pub progress: &'a Progress,
}

/// What happens to one table.
struct Staged<'a> {
    id: TableId,
    table: &'a Table,
    counts: RowChanges,
    loses_rows: bool,
    steps: Vec<Step>,
}

impl<'a> Staged<'a> {
    fn nothing(id: TableId, table: &'a Table) -> Staged<'a> {
        Staged { id, table, counts: RowChanges::default(), loses_rows: false, steps: Vec::new() }
    }

    /// A step without a table waits for all before it.
    fn into_steps(self) -> impl Iterator<Item = Step> {
        let wait = self
            .table
            .partitioned
            .then(|| Step { rows: 0, ..Step::new(Kind::Plain, "growing", "select".into()) });
        let relation = self.table.oid;
        wait.into_iter().chain(self.steps.into_iter().map(move |step| step.on(relation)))
    }
}

/// Notes where each row is, for a schema that is to be advanced more than once.
pub async fn record_addresses(client: &Client, catalog: &Catalog, work_schema: &str) -> Result<()> {
    for (id, table) in catalog.tables.iter().enumerate().filter(|(_, table)| !table.outside) {
        let (name, addresses) = (address_table(work_schema, id), changes::addresses(table));
        client
            .batch_execute(&format!(
                "{IN_ORDER} create unlogged table {name} as {addresses}; analyze {name} (n)"
            ))
            .await?;
    }
    Ok(())
}

fn address_table(work_schema: &str, table: TableId) -> String {
    format!("{work_schema}.address_{table}")
}

impl<'a> Stager<'a> {
    /// Stages everything, and leaves the transaction open. Returns what will happen to each table that changes.
    pub async fn stage(&self, autovacuum: &mut [Autovacuum]) -> Result<BTreeMap<String, RowChanges>> {
        let catalog = &self.generator.analysis.catalog;
        // What is outside the schemas is never written to.
        let tables = catalog.tables.iter().enumerate().filter(|(_, table)| !table.outside).collect_vec();
        let inside = tables.iter().map(|(_, table)| table.oid).collect_vec();
        let silencer = keys::silencer(self.client, &inside).await?;
        let new_slots = self.differences.tables.iter().flat_map(|difference| &difference.new_slots);
        self.progress.begin("staging", new_slots.map(|slots| slots.end - slots.start).sum());
        let failure = |table: &Table| format!("cannot stage the changes of `{}`", table.label);
        let of_old_rows = async {
            let mut changed = Vec::new();
            for &(id, table) in &tables {
                changed.push(
                    self.stage_old_rows(id, table, &autovacuum[id]).await.with_context(|| failure(table))?,
                );
            }
            anyhow::Ok(changed)
        };
        let of_new_rows = async {
            let (client, mut inserts) = (self.database.connect().await?, Vec::new());
            for &(id, table) in &tables {
                inserts.push(self.stage_new_rows(&client, id, table).await.with_context(|| failure(table))?);
            }
            anyhow::Ok(inserts)
        };
        let (mut changed, inserts) = tokio::try_join!(of_old_rows, of_new_rows)?;
        // Rows go or change before new ones come, which may take the unique keys that they held.
        for (staged, new) in changed.iter_mut().zip(inserts) {
            staged.counts.inserted = new.counts.inserted;
            staged.steps.extend(new.steps);
        }
        changed.retain(|staged| !staged.steps.is_empty());
        // Partitioned tables come last, and parents first. If a run is given up, theirs are the keys that cannot be
        // put back over rows without parents.
        let order = Ordering::of(&self.generator.analysis.source).tables;
        changed.sort_by_cached_key(|staged| {
            (staged.table.partitioned, order.iter().position(|&table| table == staged.id))
        });

        let counts = changed.iter().map(|staged| (staged.table.label.clone(), staged.counts)).collect();
        let touched = Touched {
            inside,
            written: changed.iter().map(|staged| staged.table.oid).collect(),
            shrinking: changed
                .iter()
                .filter(|staged| staged.loses_rows)
                .map(|staged| staged.table.oid)
                .collect(),
        };
        let keys =
            keys::steps(self.client, &touched, self.ddl, self.key_check, silencer.map(|_| self.work_schema))
                .await?;
        let last_steps = self.last_steps(&changed, autovacuum);
        let partitions = self.ddl.added_partitions(&self.dates).into_iter();
        let partitions = partitions.map(|sql| Step::new(Kind::Plain, "preparing", sql));
        let batches = changed.into_iter().flat_map(Staged::into_steps).map(|step| match silencer {
            Some(silencer) if step.kind == Kind::Rows => {
                Step { sql: format!("{silencer} {}", step.sql), ..step }
            }
            _ => step,
        });
        self.store(itertools::chain!(keys.before, partitions, batches, keys.after, last_steps).collect())
            .await?;
        Ok(counts)
    }

    async fn stage_old_rows(
        &self,
        id: TableId,
        table: &'a Table,
        autovacuum: &Autovacuum,
    ) -> Result<Staged<'a>> {
        let &Stager { client, generator, work_schema, .. } = self;
        let recorded = self.recorded(id);
        let changes =
            changes::stage(client, (id, table), self.differences, work_schema, recorded.as_deref()).await?;
        let mut staged = Staged::nothing(id, table);
        if let Some(deletes) = changes.deletes {
            staged.counts.deleted = self.add_batches(client, deletes, &mut staged).await?;
        }
        staged.counts.updated = match changes.updates {
            Some(updates) if updates.changes_key(table) => {
                let (deletes, inserts) = updates.as_replacements(client, table).await?;
                self.add_batches(client, deletes, &mut staged).await?;
                self.add_batches(client, inserts, &mut staged).await?
            }
            Some(updates) => self.add_batches(client, updates.pending(table), &mut staged).await?,
            None => 0,
        };
        // A real table is purged and vacuumed bit by bit, so its new rows fill the room of the old ones.
        if autovacuum.would_clear(staged.counts.deleted, generator.rows(id)) {
            let vacuum = literal(&format!("vacuum (truncate off) {}", table.qualified()));
            let step = Step::new(Kind::Listed, "growing", format!("select {vacuum}::text"));
            staged.steps.push(Step { rows: 0, ..step });
        }
        Ok(staged)
    }

    async fn stage_new_rows(&self, client: &Client, id: TableId, table: &'a Table) -> Result<Staged<'a>> {
        let mut staged = Staged::nothing(id, table);
        let new_slots = &self.differences.tables[id].new_slots;
        if new_slots.is_empty() {
            return Ok(staged);
        }
        let (name, rows) = (&table.qualified(), format!("{}.new_{id}", self.work_schema));
        let slots = Some(new_slots.clone());
        let load =
            Load { generator: self.generator, table: id, name, staging_table: &rows, freeze: false, slots };
        load.stage(client, self.progress).await?;
        let sql = format!("{} c where true", load.insert(&str::to_owned));
        let inserts = Pending { table: rows, sql, action: Action::Insert };
        staged.counts.inserted = self.add_batches(client, inserts, &mut staged).await?;
        let made: u64 = new_slots.iter().map(|slots| slots.end - slots.start).sum();
        ensure!(
            staged.counts.inserted == made,
            "{} of its {made} new rows reached the server",
            staged.counts.inserted
        );
        Ok(staged)
    }

    fn recorded(&self, table: TableId) -> Option<String> {
        (self.key_check != KeyCheck::Written).then(|| address_table(self.work_schema, table))
    }

    /// Returns the number of rows. Only the connection that staged them is sure to see them.
    async fn add_batches(&self, client: &Client, pending: Pending, staged: &mut Staged<'_>) -> Result<u64> {
        let mut total = 0;
        for batch in client.query(&pending.batches(BATCH_PAGES), &[]).await? {
            let statement = match batch.get::<_, Option<&str>>(1) {
                Some(part) => format!(
                    "{} and c.part = {}",
                    pending.statement(&format!("only {part}")),
                    batch.get::<_, u32>(0)
                ),
                None => pending.statement(&staged.table.qualified()),
            };
            let (first, rows): (i32, i64) = (batch.get(2), batch.get(3));
            let in_batch = format!("c.ctid >= '({first},0)' and c.ctid < '({},0)'", first + BATCH_PAGES);
            let sql = self.batch(&pending, &statement, &in_batch, staged.id);
            staged.steps.push(Step { rows, ..Step::new(Kind::Rows, "growing", sql) });
            total += rows as u64;
        }
        let drop = Step::new(Kind::Plain, "growing", format!("drop table {}", pending.table));
        staged.steps.push(Step { rows: 0, ..drop });
        staged.loses_rows |= pending.action == Action::Delete;
        Ok(total)
    }

    fn batch(&self, pending: &Pending, statement: &str, in_batch: &str, table: TableId) -> String {
        let change = format!("{statement} and {in_batch}");
        // Where no date is to follow, nobody asks for the new addresses.
        let recorded = self.recorded(table).filter(|_| self.key_check == KeyCheck::Later);
        let (recorded, returned, slot) = match (recorded, pending.action) {
            (Some(recorded), Action::Update) => (recorded, "c.n, t.tableoid, t.ctid", "n".into()),
            // An insert cannot return what it has read, but returns its rows in that order.
            (Some(recorded), Action::Insert) => {
                let slots = format!("array(select n from {} c where {in_batch})", pending.table);
                (recorded, "tableoid, ctid", format!("({slots})[row_number() over ()]"))
            }
            _ => return change,
        };
        format!(
            "with done as ({change} returning {returned})
             insert into {recorded} select {slot}, tableoid, ctid, pg_current_xact_id()::xid from done"
        )
    }

    /// Gathers statistics, moves the sequences on, and fills the materialized views.
    fn last_steps(&self, changed: &[Staged], autovacuum: &mut [Autovacuum]) -> Vec<Step> {
        let listed = |sql: String| Step::new(Kind::Listed, "finishing", sql);
        let mut steps = Vec::new();
        for &Staged { id, table, counts, .. } in changed {
            let name = table.qualified();
            let rows_before = self.generator.rows(id) + counts.deleted - counts.inserted;
            let command =
                if autovacuum[id].is_due_after(counts, rows_before) { "vacuum (analyze)" } else { "analyze" };
            steps.push(
                listed(format!("select {}::text", literal(&format!("{command} {name}")))).on(table.oid),
            );
            if table.columns.iter().any(|column| column.holds_large_objects) {
                steps.push(listed(Load::large_object_access(self.work_schema, &name)).on(table.oid));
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
        steps.extend(statements.map(|statement| Step::new(Kind::Plain, "finishing", statement.sql.clone())));
        steps
    }

    async fn store(&self, steps: Vec<Step>) -> Result<()> {
        let table = format!("{}.step", self.work_schema);
        let columns =
            "n int primary key, kind text, title text, sql text, relation oid, rows bigint, search_path text";
        self.client.batch_execute(&format!("create table if not exists {table} ({columns})")).await?;
        let insert =
            self.client.prepare(&format!("insert into {table} values ($1, $2, $3, $4, $5, $6, $7)")).await?;
        let catalog = &self.generator.analysis.catalog;
        let search_path = catalog.search_path(&catalog.schemas);
        for (n, Step { kind, title, sql, relation, rows, .. }) in (0i32..).zip(steps) {
            let (kind, relation) = (format!("{kind:?}").to_lowercase(), relation.map(|relation| relation.0));
            self.client.execute(&insert, &[&n, &kind, &title, &sql, &relation, &rows, &search_path]).await?;
        }
        Ok(())
    }
}
