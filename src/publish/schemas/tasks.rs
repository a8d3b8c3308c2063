//! Loads tables, builds indexes and validates keys on all connections at once.

use anyhow::{Context, Result};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio_postgres::Client;

use super::citus::Unenforced;
use super::{Build, Builder};
use crate::catalog::definitions::Statement;
use crate::model::TableId;
use crate::publish::load::Load;
use crate::sql::qualified;

/// Work that needs nothing else to be done first.
pub enum Task<'a> {
    /// The indexes become tasks once the table is loaded.
    Load {
        table: TableId,
        indexes: Vec<&'a Statement>,
    },
    /// Gathers a table's statistics, by this SQL.
    Analyze(TableId, String),
    /// These run in their order.
    Statements(Vec<&'a Statement>),
    Check(Unenforced),
}

impl<'a> Builder<'a> {
    /// Works tasks off on all connections, the most urgent first.
    pub(super) async fn work(&self, tasks: Vec<Task<'a>>) -> Result<()> {
        let mut waiting = Vec::new();
        let mut running = FuturesUnordered::new();
        let mut arrived = tasks;
        loop {
            // The most urgent is last, and of equals the one that came first.
            for task in arrived {
                let urgency = self.urgency(&task);
                let place = waiting.partition_point(|(other, _)| *other < urgency);
                waiting.insert(place, (urgency, task));
            }
            while running.len() < self.pool.max_size()
                && let Some((_, task)) = waiting.pop()
            {
                running.push(self.perform(task, !waiting.is_empty()));
            }
            match running.next().await {
                Some(more) => arrived = more?,
                None => return Ok(()),
            }
        }
    }

    /// Loads come first, and then whatever takes longest.
    fn urgency(&self, task: &Task) -> (bool, u64) {
        let generator = &self.build.generator;
        match task {
            Task::Load { table, .. } => (true, generator.rows(*table)),
            Task::Analyze(table, _) => (false, generator.rows(*table) / 8),
            Task::Statements(statements) => {
                (false, statements.iter().map(|statement| self.rows(statement)).sum())
            }
            Task::Check(_) => (false, 0),
        }
    }

    /// Returns the tasks that can start now. `is_crowded` says that others wait for a connection.
    async fn perform(&self, task: Task<'a>, is_crowded: bool) -> Result<Vec<Task<'a>>> {
        let client = self.pool.get().await?;
        // An index's parallel workers would only take the processors of those others.
        let workers = if is_crowded { "0" } else { "default" };
        client.batch_execute(&format!("set max_parallel_maintenance_workers = {workers}")).await?;
        let mut more = Vec::new();
        match task {
            Task::Load { table, indexes } => {
                let analyze = self.load(&client, table).await?;
                more.extend(indexes.into_iter().map(|index| Task::Statements(vec![index])));
                more.push(analyze);
            }
            Task::Analyze(_, sql) => client.batch_execute(&sql).await?,
            Task::Check(constraint) => self.note(constraint.check(&client).await?),
            Task::Statements(statements) => {
                for statement in statements {
                    more.extend(self.execute(&client, statement).await?.map(Task::Check));
                    self.build.progress.advance(self.rows(statement));
                }
            }
        }
        Ok(more)
    }

    /// Returns the task that gathers the table's statistics.
    async fn load(&self, client: &Client, table: TableId) -> Result<Task<'a>> {
        let Build { generator, progress, distribution, work_schema, .. } = self.build;
        let name = &self.name(table);
        let staging_table = &qualified(work_schema, &format!("passage_{table}"));
        let load =
            Load { generator, table, name, staging_table, freeze: distribution.is_none(), slots: None };
        let label = &generator.analysis.catalog.tables[table].label;
        let loaded = load.run(client, &self.renamer, progress).await;
        let needs_vacuum = loaded.with_context(|| format!("cannot load `{label}`"))?;
        if !needs_vacuum {
            return Ok(Task::Analyze(table, format!("vacuum (analyze) {name}")));
        }
        client.batch_execute(&format!("vacuum (freeze) {name}")).await?;
        Ok(Task::Analyze(table, format!("analyze {name}")))
    }
}
