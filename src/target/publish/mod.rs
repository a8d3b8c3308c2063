//! Builds a copy in hidden schemas, and puts it in its place in one transaction.

mod access;
pub mod citus;
pub mod swap;
mod tasks;

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, Result};
use itertools::Itertools;
use tokio_postgres::Client;

pub use self::access::DEFAULT_GRANTS;
use self::citus::Distribution;
use self::tasks::Task;
use crate::connect::{Database, Pool};
use crate::error::code;
use crate::model::TableId;
use crate::progress::Progress;
use crate::rows::generator::RowGenerator;
use crate::source::ddl::{Naming, Phase, Renamer, SchemaDdl, Statement};
use crate::source::read::search_path;
use crate::sql::{ident, qualified};

/// Nothing built here counts until the swap commits, which waits for the log of all of it.
const SETTINGS: &str = "set synchronous_commit = off; set check_function_bodies = off; set lock_timeout = 0;
    set maintenance_work_mem = '256MB'; set work_mem = '128MB'; set default_tablespace = ''";

pub struct Build<'a> {
    pub run: i64,
    pub work_schema: &'a str,
    pub ddl: &'a SchemaDdl,
    pub naming: &'a Naming,
    pub distribution: Option<&'a Distribution>,
    pub generator: Arc<RowGenerator>,
    pub progress: &'a Progress,
}

struct Builder<'a> {
    build: &'a Build<'a>,
    pool: Pool,
    renamer: Renamer<'a>,
    by_table: BTreeMap<(u32, u8), Vec<&'a Statement>>,
    /// The roles of the target, and whether this one can act as each.
    roles: BTreeMap<String, bool>,
}

impl Build<'_> {
    /// Builds the copy anew, and returns notes for the report.
    pub async fn build(&self, database: &Database, jobs: usize) -> Result<Vec<String>> {
        let hidden = self.naming.building(self.run);
        let first = hidden.0[&self.generator.analysis.catalog.schemas[0]].clone();
        let path = search_path(&itertools::chain([first], hidden.targets()).unique().collect_vec());
        let pool = database.pool(jobs, &format!("{SETTINGS}; set search_path = {path}")).await?;
        let client = pool.get().await?;
        for schema in hidden.targets() {
            client.batch_execute(&format!("create schema {}", ident(&schema))).await?;
        }
        access::revoke_defaults(&client, &hidden.targets()).await?;
        let extensions = self.extensions(&client).await?;
        let renamer = Renamer { ddl: self.ddl, naming: &hidden, extensions: &extensions };
        let roles =
            client.query("select rolname::text, pg_has_role(oid, 'usage') from pg_roles", &[]).await?;
        let roles =
            roles.iter().map(|row| (row.get(0), row.get(1))).chain([(String::new(), false)]).collect();
        drop(client);
        let by_table =
            self.ddl.statements.iter().map(|statement| ((statement.table, statement.phase as u8), statement));
        let site = Builder {
            build: self,
            pool,
            renamer,
            by_table: by_table.into_group_map().into_iter().collect(),
            roles,
        };
        site.raise(&Renamer { ddl: self.ddl, naming: self.naming, extensions: &extensions }).await
    }

    /// Installs the extensions that are missing, and returns the schema of each.
    async fn extensions(&self, client: &Client) -> Result<BTreeMap<String, String>> {
        let installed = async || -> Result<BTreeMap<String, String>> {
            let sql = "select extname::text, nspname::text from pg_extension join pg_namespace n on n.oid = extnamespace";
            Ok(client.query(sql, &[]).await?.iter().map(|row| (row.get(0), row.get(1))).collect())
        };
        let present = installed().await?;
        for (name, schema) in self.ddl.extensions.iter().filter(|(name, _)| !present.contains_key(name)) {
            let schema = self.naming.0.get(schema).unwrap_or(schema);
            let exists =
                client.query_opt("select from pg_namespace where nspname = $1", &[schema]).await?.is_some();
            let create = if exists { String::new() } else { format!("create schema {};", ident(schema)) };
            let sql = format!(
                "{create} create extension if not exists {} schema {} cascade",
                ident(name),
                ident(schema)
            );
            let remedy = || {
                format!(
                    "cannot install the extension {name} in the target database; have an administrator do so"
                )
            };
            client.batch_execute(&sql).await.with_context(remedy)?;
        }
        installed().await
    }
}

/// As much of a statement as tells what it makes.
fn start(statement: &Statement) -> String {
    statement.sql.lines().next().unwrap_or_default().chars().take(160).collect()
}

impl<'a> Builder<'a> {
    fn phase(&self, phases: &[Phase]) -> Vec<&'a Statement> {
        self.build.ddl.statements.iter().filter(|statement| phases.contains(&statement.phase)).collect()
    }

    fn of_table(&self, table: TableId, phase: Phase) -> Vec<&'a Statement> {
        let oid = self.build.generator.analysis.catalog.tables[table].oid;
        self.by_table.get(&(oid, phase as u8)).cloned().unwrap_or_default()
    }

    fn name(&self, table: TableId) -> String {
        let table = &self.build.generator.analysis.catalog.tables[table];
        qualified(&self.renamer.naming.0[&table.schema], &table.name)
    }

    /// A statement for the hidden schemas; none if it is only for roles that the target lacks.
    fn sql(&self, statement: &Statement) -> Option<String> {
        let Some(roles) = &statement.roles else {
            return Some(match statement.phase {
                Phase::Function => self.renamer.function(&statement.sql, &self.renamer),
                _ => self.renamer.printed(&statement.sql),
            });
        };
        let roles = roles
            .iter()
            .filter(|&role| self.roles.contains_key(role))
            .map(|role| access::role(role))
            .join(", ");
        (!roles.is_empty())
            .then(|| self.renamer.printed(&statement.sql) + &roles + &self.renamer.printed(&statement.tail))
    }

    async fn execute(&self, client: &Client, statement: &Statement) -> Result<()> {
        let Some(sql) = self.sql(statement) else { return Ok(()) };
        client
            .batch_execute(&sql)
            .await
            .with_context(|| format!("cannot make the copy of `{}`", start(statement)))
    }

    /// Forgives a statement about something that was left out, for a missing role or for Citus.
    fn unless_left_out(&self, done: Result<()>) -> Result<()> {
        done.or_else(|error| match code(&error) {
            Some("42704") => Ok(()),
            Some("42P01" | "42883") if self.build.distribution.is_some() => Ok(()),
            _ => Err(error),
        })
    }

    /// Runs statements whose order is not known, again and again while any succeeds. Returns those that are left.
    async fn settle(
        &self,
        mut statements: Vec<&'a Statement>,
    ) -> Result<Vec<(&'a Statement, anyhow::Error)>> {
        let client = self.pool.get().await?;
        loop {
            let mut failed = Vec::new();
            for &statement in &statements {
                if let Err(error) = self.execute(&client, statement).await {
                    match code(&error).map(|code| &code[..2]) {
                        Some("42" | "55" | "3F" | "0A") => {}
                        // Citus gives some of its refusals no code of their own.
                        Some("XX") if self.build.distribution.is_some() => {}
                        _ => return Err(error),
                    }
                    failed.push((statement, error));
                }
            }
            if failed.is_empty() || failed.len() == statements.len() {
                return Ok(failed);
            }
            statements = failed.into_iter().map(|(statement, _)| statement).collect();
        }
    }

    async fn raise(&self, published: &Renamer<'_>) -> Result<Vec<String>> {
        let (generator, progress) = (&self.build.generator, self.build.progress);
        let tables = (0..generator.analysis.catalog.tables.len()).collect_vec();
        let rows: u64 = tables.iter().map(|&table| generator.rows(table)).sum();
        progress.begin(
            "loading",
            rows + tables
                .iter()
                .map(|&t| generator.rows(t) * self.of_table(t, Phase::Index).len() as u64)
                .sum::<u64>(),
        );
        let (mut waiting, mut notes) = (Vec::new(), Vec::new());
        for (statement, error) in
            self.settle(self.phase(&[Phase::Before, Phase::Function, Phase::Table])).await?
        {
            waiting.push((statement.phase != Phase::Table).then_some(statement).ok_or(error)?);
        }
        let mut after = self.phase(&[Phase::After]);
        if let Some(distribution) = self.build.distribution {
            let left = self.settle(after.extract_if(.., |own| citus::must_come_first(own)).collect()).await?;
            waiting.extend(left.into_iter().map(|(statement, _)| statement));
            self.distribute(distribution, &mut notes).await?;
        }
        // Tables that are only there because a view or a function needs them have no rows to wait for.
        let loaded = generator.analysis.catalog.tables.iter().map(|table| table.oid).collect_vec();
        let bare = |phase| {
            Task::Statements(
                self.phase(&[phase]).into_iter().filter(|s| !loaded.contains(&s.table)).collect(),
            )
        };
        self.work(
            tables.iter().map(|&table| Task::Load(table)).chain([bare(Phase::Index)]).collect(),
            &mut notes,
        )
        .await?;

        progress.begin(
            "checking keys",
            tables.iter().map(|&t| generator.rows(t) * self.of_table(t, Phase::Validate).len() as u64).sum(),
        );
        self.work(
            vec![Task::Statements([self.phase(&[Phase::Attach]), self.phase(&[Phase::Foreign])].concat())],
            &mut notes,
        )
        .await?;
        let validations = tables.iter().map(|&table| Task::Statements(self.of_table(table, Phase::Validate)));
        self.work(validations.chain([bare(Phase::Validate)]).collect(), &mut notes).await?;

        progress.begin("finishing", 1);
        waiting.extend(after);
        for (statement, error) in self.settle(waiting).await? {
            if self.build.distribution.is_none() || !citus::is_dispensable(statement) {
                return Err(error);
            }
            notes.push(format!("Citus does not allow this, and the copy lacks it: {}", start(statement)));
        }
        let client = self.pool.get().await?;
        for statement in
            [Phase::Last, Phase::Security, Phase::Comment].iter().flat_map(|&phase| self.phase(&[phase]))
        {
            self.unless_left_out(self.execute(&client, statement).await)?;
        }
        for statement in self.phase(&[Phase::Function]) {
            let done = client.batch_execute(&self.renamer.function(&statement.sql, published)).await;
            self.unless_left_out(done.map_err(Into::into))?;
        }
        self.give_access(&client, &mut notes).await?;
        Ok(notes)
    }
}
