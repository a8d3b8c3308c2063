//! The steps that build a copy in its hidden schemas.

use std::collections::BTreeSet;
use std::sync::Mutex;

use anyhow::{Context, Result, ensure};
use itertools::Itertools;
use tokio_postgres::Client;

use super::Build;
use super::access::Roles;
use super::citus::{self, Unenforced};
use super::tasks::Task;
use crate::catalog::definitions::{Kind, Section, Statement, StatementId};
use crate::connect::Pool;
use crate::error::explain;
use crate::model::TableId;
use crate::source::ddl::Renamer;
use crate::sql::qualified;

pub struct Builder<'a> {
    pub build: &'a Build<'a>,
    pub pool: Pool,
    /// To the hidden schemas, and to the names that they will get.
    pub renamer: Renamer<'a>,
    pub published: Renamer<'a>,
    pub roles: Roles,
    /// The statements that did not run, for a missing role or for Citus. What needs one of them does not run either.
    pub left_out: Mutex<BTreeSet<StatementId>>,
    pub notes: Mutex<Vec<String>>,
}

impl<'a> Builder<'a> {
    pub async fn build(&self) -> Result<()> {
        let progress = self.build.progress;
        let rows: u64 = self.tables().map(|table| self.build.generator.rows(table)).sum();
        progress.begin("loading", rows + self.rows_in(Section::Indexes));
        self.run_in_order(Section::BeforeRows).await?;
        if let Some(distribution) = self.build.distribution {
            self.distribute(distribution).await?;
        }
        self.load_and_index().await?;

        progress.begin("checking keys", self.rows_in(Section::Validations));
        self.run_in_order(Section::Keys).await?;
        self.validate_keys().await?;

        progress.begin("finishing", 1);
        self.run_in_order(Section::AfterRows).await?;
        self.publish_function_bodies().await?;
        self.give_access().await
    }

    async fn run_in_order(&self, section: Section) -> Result<()> {
        self.work(vec![Task::Statements(self.build.ddl.section(section).collect())]).await
    }

    async fn load_and_index(&self) -> Result<()> {
        let tables = &self.build.generator.analysis.catalog.tables;
        let mut indexes = self.build.ddl.section(Section::Indexes).into_group_map_by(|index| index.table);
        let mut tasks = Vec::new();
        for (table, described) in tables.iter().enumerate() {
            tasks.push(Task::Load { table, indexes: indexes.remove(&described.oid).unwrap_or_default() });
        }
        // The rest are on relations that get no rows here, such as a table that only a function needs.
        tasks.extend(indexes.into_values().map(Task::Statements));
        self.work(tasks).await
    }

    /// The keys of one table are validated in turn, since each locks it.
    async fn validate_keys(&self) -> Result<()> {
        let by_table = self.build.ddl.section(Section::Validations).into_group_map_by(|key| key.table);
        self.work(by_table.into_values().map(Task::Statements).collect()).await
    }

    /// So far the bodies name the hidden schemas, so that indexes, checks and views could call them.
    async fn publish_function_bodies(&self) -> Result<()> {
        let client = self.pool.get().await?;
        let statements = self.build.ddl.statements.iter();
        for function in statements.filter(|statement| matches!(statement.kind, Kind::Function { .. })) {
            let sql = self.renamer.statement(function, &self.published);
            if !self.is_left_out(function.id) && sql != self.renamer.statement(function, &self.renamer) {
                client.batch_execute(&sql).await.with_context(|| failure(function))?;
            }
        }
        Ok(())
    }

    /// The SQL for the swap's transaction.
    pub fn last_steps(&self) -> Vec<String> {
        let statements = self.build.ddl.section(Section::Published);
        let possible = statements.filter(|statement| !self.lacks_need(statement));
        possible.map(|statement| self.published.statement(statement, &self.published)).collect()
    }

    /// Runs a statement, unless the copy has to go without it. Returns a constraint that then needs a check.
    pub async fn execute(&self, client: &Client, statement: &Statement) -> Result<Option<Unenforced>> {
        let is_moot = statement.is_optional && self.lacks_need(statement);
        let Some(sql) = self.sql(statement).filter(|_| !is_moot) else {
            self.leave_out(statement);
            return Ok(None);
        };
        if self.lacks_need(statement) {
            // What only changes an object has nothing to do without it.
            ensure!(
                !statement.kind.creates() || citus::is_dispensable(&statement.kind),
                "{}: it needs what Citus refused",
                failure(statement)
            );
            return self.go_without(client, statement).await;
        }
        let on_citus = self.build.distribution.is_some();
        match client.batch_execute(&sql).await {
            Ok(()) => Ok(None),
            Err(error) if on_citus && is_refusal(&error) && citus::is_dispensable(&statement.kind) => {
                self.go_without(client, statement).await
            }
            Err(error) if statement.is_optional && is_refusal(&error) => {
                self.leave_out(statement);
                let reason = explain(&error.into());
                self.note(format!(
                    "the copy lacks `{}`, which one of its functions may need: {reason}",
                    statement.summary()
                ));
                Ok(None)
            }
            Err(error) => Err(error).with_context(|| failure(statement)),
        }
    }

    /// A whole statement for the hidden schemas. There is none if it is only for roles that the target lacks.
    fn sql(&self, statement: &Statement) -> Option<String> {
        let is_function = matches!(statement.kind, Kind::Function { .. });
        let start =
            self.renamer.statement(statement, if is_function { &self.renamer } else { &self.published });
        match &statement.kind {
            Kind::Policy { roles, conditions, .. } => {
                let roles = self.roles.list(roles)?;
                Some(format!("{start} to {roles}{}", self.renamer.definition(conditions, &self.published)))
            }
            Kind::Owner { .. } | Kind::Grant { .. } => self.access_sql(&statement.kind, &start),
            _ => Some(start),
        }
    }

    pub fn leave_out(&self, statement: &Statement) {
        self.left_out.lock().expect("no holder panics").insert(statement.id);
    }

    pub fn is_left_out(&self, id: StatementId) -> bool {
        self.left_out.lock().expect("no holder panics").contains(&id)
    }

    pub fn lacks_need(&self, statement: &Statement) -> bool {
        statement.needs.iter().any(|&need| self.is_left_out(need))
    }

    pub fn note(&self, note: String) {
        self.notes.lock().expect("no holder panics").push(note);
    }

    /// Sorted, since tasks end in any order.
    pub fn into_notes(self) -> Vec<String> {
        self.notes.into_inner().expect("no holder panics").into_iter().sorted().collect()
    }

    fn tables(&self) -> std::ops::Range<TableId> {
        0..self.build.generator.analysis.catalog.tables.len()
    }

    /// A table's quoted name in the hidden schemas.
    pub fn name(&self, table: TableId) -> String {
        let table = &self.build.generator.analysis.catalog.tables[table];
        qualified(&self.renamer.naming.0[&table.schema], &table.name)
    }

    /// The rows that a statement goes through, as a measure of its work.
    pub fn rows(&self, statement: &Statement) -> u64 {
        if !matches!(statement.section, Section::Indexes | Section::Validations) {
            return 0;
        }
        let generator = &self.build.generator;
        let table = generator.analysis.catalog.tables.iter().position(|table| table.oid == statement.table);
        table.map_or(0, |table| generator.rows(table))
    }

    fn rows_in(&self, section: Section) -> u64 {
        self.build.ddl.section(section).map(|statement| self.rows(statement)).sum()
    }
}

/// Whether the server will not or cannot make something, as against failing for a while. Citus gives some of its
/// refusals no code of their own, so they count as internal errors.
fn is_refusal(error: &tokio_postgres::Error) -> bool {
    const CLASSES: [&str; 4] = ["0A", "42", "55", "XX"];
    error.code().is_some_and(|code| CLASSES.contains(&&code.code()[..2]))
}

fn failure(statement: &Statement) -> String {
    format!("cannot make the copy of `{}`", statement.summary())
}
