//! Loads tables, builds indexes and validates keys on all connections at once.

use std::cmp::Reverse;
use std::sync::Mutex;

use anyhow::{Context, Result, anyhow};
use futures_util::future::try_join_all;
use itertools::Itertools;

use super::citus::Unenforced;
use super::{Build, Builder};
use crate::model::TableId;
use crate::source::ddl::{Phase, Statement};
use crate::sql::qualified;
use crate::target::load::Load;

/// Work that needs nothing else to be done first.
pub enum Task<'a> {
    Load(TableId),
    Sql(TableId, String),
    Statements(Vec<&'a Statement>),
    /// With the rows of its table.
    Check(Unenforced, u64),
}

impl<'a> Builder<'a> {
    /// Works tasks off on all connections, largest first. A table's indexes become tasks once it is loaded.
    pub(super) async fn work(&self, tasks: Vec<Task<'a>>, notes: &mut Vec<String>) -> Result<()> {
        let generator = &self.build.generator;
        let table_of = |oid: u32| generator.analysis.catalog.tables.iter().position(|table| table.oid == oid);
        let rows = |statement: &Statement| table_of(statement.table).map_or(0, |table| generator.rows(table));
        let urgency = |task: &Task| match task {
            Task::Load(table) => (true, generator.rows(*table)),
            Task::Sql(table, _) => (false, generator.rows(*table) / 8),
            Task::Check(_, rows) => (false, *rows),
            Task::Statements(statements) => (false, statements.iter().map(|statement| rows(statement)).sum()),
        };
        let queue =
            Mutex::new((tasks.into_iter().map(|task| (urgency(&task), task)).collect_vec(), 0, Vec::new()));
        let changed = tokio::sync::Notify::new();
        let worker = async |_| {
            loop {
                let woken = changed.notified();
                let next = {
                    let (tasks, running, _) = &mut *queue.lock().expect("no holder panics");
                    let next =
                        tasks.iter().position_min_by_key(|task| Reverse(task.0)).map(|at| tasks.remove(at).1);
                    if next.is_none() && *running == 0 {
                        return anyhow::Ok(());
                    }
                    *running += usize::from(next.is_some());
                    next.map(|task| (task, !tasks.is_empty()))
                };
                let Some((task, is_crowded)) = next else {
                    woken.await;
                    continue;
                };
                let (more, said) = self.perform(task, is_crowded, &rows).await?;
                let (tasks, running, notes) = &mut *queue.lock().expect("no holder panics");
                tasks.extend(more.into_iter().map(|task| (urgency(&task), task)));
                notes.extend(said);
                *running -= 1;
                changed.notify_waiters();
            }
        };
        try_join_all((0..self.pool.max_size()).map(worker)).await?;
        notes.extend(queue.into_inner().map_err(|_| anyhow!("a worker panicked"))?.2.into_iter().sorted());
        Ok(())
    }

    /// Returns the tasks that can start now, and notes for the report.
    async fn perform(
        &self,
        task: Task<'a>,
        is_crowded: bool,
        rows: &(dyn Fn(&Statement) -> u64 + Sync),
    ) -> Result<(Vec<Task<'a>>, Vec<String>)> {
        let (Build { generator, progress, distribution, work_schema, .. }, client) =
            (self.build, self.pool.get().await?);
        let (mut more, mut notes) = (Vec::new(), Vec::new());
        // While other tasks wait for a connection, an index's parallel workers would only take their processors.
        let workers = if is_crowded { "0" } else { "default" };
        client.batch_execute(&format!("set max_parallel_maintenance_workers = {workers}")).await?;
        match task {
            Task::Load(table) => {
                let (name, staging_table) =
                    (&self.name(table), &qualified(work_schema, &format!("passage_{table}")));
                let load = Load { generator, table, name, staging_table, freeze: distribution.is_none() };
                let label = &generator.analysis.catalog.tables[table].label;
                let needs_vacuum = load
                    .run(&client, &self.renamer, progress)
                    .await
                    .with_context(|| format!("cannot load `{label}`"))?;
                let mut indexes = self
                    .of_table(table, Phase::Index)
                    .into_iter()
                    .map(|index| Task::Statements(vec![index]))
                    .collect_vec();
                if needs_vacuum {
                    client.batch_execute(&format!("vacuum (freeze) {name}")).await?;
                }
                more.append(&mut indexes);
                more.push(Task::Sql(
                    table,
                    format!("{} {name}", if needs_vacuum { "analyze" } else { "vacuum (analyze)" }),
                ));
            }
            Task::Sql(_, sql) => client.batch_execute(&sql).await?,
            Task::Check(constraint, _) => notes.push(constraint.check(&client).await?),
            Task::Statements(statements) => {
                for statement in statements {
                    if let Err(error) = self.execute(&client, statement).await {
                        let lacking = self.go_without(&client, statement, error).await?;
                        more.extend(lacking.map(|constraint| Task::Check(constraint, rows(statement))));
                    }
                    progress.advance(if [Phase::Index, Phase::Validate].contains(&statement.phase) {
                        rows(statement)
                    } else {
                        0
                    });
                }
            }
        }
        Ok((more, notes))
    }
}
